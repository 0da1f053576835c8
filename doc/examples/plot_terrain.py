"""
Terrain with error bars
=======================

This example rebuilds matplotlib's sample elevation grid of the Jacksboro fault from 1,500 of its
nodes.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from sklearn.metrics import r2_score, root_mean_squared_error
from sklearn.model_selection import train_test_split

from skspline import AutoSpline, DuchonSpline
from skspline.plot import SurfaceDisplay

elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1][:160, :200]
rows, columns = np.indices(elevation.shape)
# The coordinates are in kilometres.
nodes = np.column_stack([0.0745 * columns.ravel(), 0.0926 * rows.ravel()])
X, X_test, y, y_test = train_test_split(
    nodes, elevation.ravel(), train_size=1500, test_size=5000, random_state=0
)

learned = AutoSpline().fit(X, y)
for name, spline in {"AutoSpline": learned, "thin plate": DuchonSpline().fit(X, y)}.items():
    mean, std = spline.predict(X_test, return_std=True)
    inside = np.abs(mean - y_test) < 1.96 * np.hypot(std, spline.noise_std_)
    print(
        f"{name:<11} held-out RMSE {root_mean_squared_error(y_test, mean):.1f} m, "
        f"R2 {r2_score(y_test, mean):.3f}, {inside.mean():.0%} in the 95% interval"
    )

figure, panels = plt.subplots(1, 3, figsize=(15, 4), layout="constrained")
style = {
    "levels": np.linspace(elevation.min(), elevation.max(), 21).round(),
    "cmap": "terrain",
    "extend": "both",
}
truth = panels[0].contourf(*nodes.T.reshape(2, *elevation.shape), elevation, **style)
figure.colorbar(truth, label="elevation")
SurfaceDisplay.from_estimator(learned, X, resolution=150, ax=panels[1:], **style)
for panel, title in zip(
    panels, ["All 32,000 nodes (m)", "AutoSpline, from 1,500", "Error bar, and the sites"]
):
    panel.set(title=title, xlabel="km", aspect="equal")
figure.savefig("terrain.png", dpi=100)
print("saved terrain.png")
