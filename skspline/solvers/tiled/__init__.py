"""Exact fits on overlapping tiles, on Dask."""
