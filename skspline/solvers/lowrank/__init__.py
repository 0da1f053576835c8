"""Private: the low-rank solver, which approximates on a few knots."""
