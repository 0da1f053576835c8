"""Private: what the two solvers by conjugate gradients share."""
