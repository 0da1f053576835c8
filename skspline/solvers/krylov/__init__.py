"""This package holds what the two solvers by conjugate gradients share."""
