"""The tiled solver blends exact fits on overlapping tiles, which Dask computes."""
