"""Distances between the user's sites, and the spatial cross-validation that uses them."""
