"""
Smoothing within a boundary
===========================

The function rises along a horseshoe. A thin plate spline blends the two arms across the gap between
them, but a spline on a mesh of the outline does not.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import DuchonSpline, ManifoldSpline
from skspline.manifolds import Mesh
from skspline.plot import SurfaceDisplay


def horseshoe(along, radius):
    angle = np.pi * np.clip(along, -0.5, 0.5)
    return np.column_stack(
        [radius * np.cos(angle) - np.maximum(np.abs(along) - 0.5, 0), radius * np.sin(angle)]
    )


steps = np.r_[-3, np.linspace(-0.5, 0.5, 30), 3]
outline = np.vstack([horseshoe(steps, 0.85), horseshoe(steps[::-1], 0.08)])
rng = np.random.default_rng(0)
along, radius = rng.uniform([-3, 0.1], [3, 0.84], (2200, 2)).T
points = horseshoe(along, radius)
X, y = points[:200], along[:200] + 0.1 * rng.standard_normal(200)

_, panels = plt.subplots(1, 2, figsize=(12, 3.2), layout="constrained")
splines = {
    "thin plate": DuchonSpline(),
    "in the outline": ManifoldSpline(Mesh.from_polygon(outline)),
}
for ax, (name, spline) in zip(panels, splines.items()):
    error = np.sqrt(np.mean((spline.fit(X, y).predict(points[200:]) - along[200:]) ** 2))
    colours = {"levels": np.linspace(-3.5, 3.5, 29), "cmap": "Spectral", "extend": "both"}
    SurfaceDisplay.from_estimator(spline, outline, uncertainty=False, ax=ax, **colours)
    ax.fill(*outline.T, fill=False)
    ax.plot(*X.T, "k.", markersize=2)
    ax.set(title=f"{name}: RMSE {error:.3f}", aspect="equal")
plt.show()
