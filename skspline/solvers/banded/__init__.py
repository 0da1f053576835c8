"""The banded solver is a Kalman smoother, which is exact in linear time for splines on a line."""
