"""
Rasters: masks and gaps
=======================

The first panel predicts on a grid that is left blank outside a boundary and far from the data. The
other two show a raster before and after ``fill_gaps`` fills the cells under its clouds.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

from skspline import AutoSpline, fill_gaps, predict_grid

heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:90, :110]
# The coordinates are in metres.
coords = {"y": -92.6 * np.arange(90), "x": 74.5 * np.arange(110)}
terrain = xr.DataArray(heights, coords, name="elevation (m)")

rng = np.random.default_rng(0)
survey = terrain.to_dataframe().reset_index().sample(900, random_state=0)
survey = survey[np.hypot(survey["x"] - 3000, survey["y"] + 3000) > 1200]
model = AutoSpline().fit(survey[["x", "y"]], survey[terrain.name])
boundary = [(200, -2500), (4500, -100), (8000, -2000), (7000, -8000), (1500, -7500)]
grid = predict_grid(model, spacing=50, polygon=boundary, max_distance=500)

clouded = terrain
for east, north in rng.uniform([0, -8000], [8000, 0], (14, 2)):
    clouded = clouded.where(np.hypot(terrain["x"] - east, terrain["y"] - north) > 500)
filled = fill_gaps(clouded)

_, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
maps = {"From a survey": grid["prediction"], "Under clouds": clouded, "Filled": filled}
for panel, (title, raster) in zip(panels, maps.items()):
    raster.plot(ax=panel, cmap="terrain", vmin=300, vmax=850, add_colorbar=title == "Filled")
    panel.set(title=title, aspect="equal", xlabel="m", ylabel="")
plt.show()
