"""This package quasi-interpolates a vector field on a regular grid."""
