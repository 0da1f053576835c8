"""Private: the fast solver, for radial kernels in up to three dimensions."""
