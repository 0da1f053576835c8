"""Private: reads the user's arrays, frames and Dask collections as numbers."""
