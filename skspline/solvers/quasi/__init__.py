"""Quasi-interpolation of a vector field on a regular grid."""
