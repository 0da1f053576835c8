"""Private: the banded solver, exact in linear time for splines on a line."""
