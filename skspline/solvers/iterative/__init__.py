"""Private: the iterative solver, which is exact in any dimension without the matrix."""
