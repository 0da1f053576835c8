"""Private tools for linear algebra, threads, memory, messages and tolerances."""
