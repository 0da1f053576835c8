"""Private tools that compile and cache loops with Numba, and the vector type that loops use."""
