"""
A mesh stops leaks
==================

The function rises along a horseshoe. A thin plate blends the two arms across the gap;
a spline on a mesh of the domain does not.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Delaunay

from skspline import DuchonSpline, ManifoldSpline
from skspline.manifolds import Mesh


def horseshoe(strip):
    along, radius = strip.T
    angle = np.pi * np.clip(along, -0.5, 0.5)
    return np.column_stack(
        [radius * np.cos(angle) - np.maximum(np.abs(along) - 0.5, 0), radius * np.sin(angle)]
    )


strip = np.mgrid[-3:3:121j, 0.05:0.85:17j].reshape(2, -1).T
vertices, faces = horseshoe(strip), Delaunay(strip).simplices
rng = np.random.default_rng(0)
sample = rng.uniform([-3, 0.05], [3, 0.85], (200, 2))
X, y = horseshoe(sample), sample[:, 0] + 0.1 * rng.standard_normal(200)

figure, panels = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
splines = {"thin plate": DuchonSpline(), "mesh": ManifoldSpline(Mesh(vertices, faces), kappa=0)}
for ax, (name, spline) in zip(panels, splines.items()):
    values = spline.fit(X, y).predict(vertices)
    shading = ax.tricontourf(
        *vertices.T, faces, values, np.linspace(-3.5, 3.5, 29), cmap="Spectral", extend="both"
    )
    ax.plot(*X.T, "k.", markersize=2)
    ax.set(
        title=f"{name}: RMSE {np.sqrt(np.mean((values - strip[:, 0]) ** 2)):.3f}", aspect="equal"
    )
figure.colorbar(shading, ax=panels, shrink=0.8)
plt.show()
