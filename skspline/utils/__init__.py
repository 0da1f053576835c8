"""Private: linear algebra, threads, memory, messages and tolerances."""
