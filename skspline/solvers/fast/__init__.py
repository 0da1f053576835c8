"""Private: the fast solver, for point values in up to three dimensions."""
