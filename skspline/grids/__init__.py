"""Predictions on grids, as labelled and georeferenced rasters."""
