"""This private package handles observations that stay on the workers of a Dask cluster."""
