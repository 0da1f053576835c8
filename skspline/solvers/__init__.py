"""Private: the dense, fast and low-rank solvers, and the choice of parameters."""
