"""The low-rank solver approximates the spline on a few knots."""
