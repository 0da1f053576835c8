"""
Radon inversion
===============

An even function on the sphere is recovered from its integrals along 120 great circles.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import ManifoldSpline
from skspline.functionals import GreatCircle


def blobs(points):
    return np.exp(8 * ((points @ [0.8, 0, 0.6]) ** 2 - 1)) + 0.6 * np.exp(
        12 * (points[..., 1] ** 2 - 1)
    )


poles = np.random.default_rng(0).standard_normal((120, 3))
poles /= np.linalg.norm(poles, axis=1, keepdims=True)
angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
circles = (
    np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.svd(poles[:, None])[2][:, 1:]
)
integrals = 2 * np.pi * blobs(circles).mean(axis=1)
spline = ManifoldSpline(t=3, smoothing=0).fit_functionals([(GreatCircle(poles), integrals)])

lon, lat = np.meshgrid(np.linspace(-np.pi, np.pi, 121), np.linspace(-np.pi / 2, np.pi / 2, 61))
nodes = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
truth, recovered = blobs(nodes), spline.predict(nodes.reshape(-1, 3)).reshape(lon.shape)

figure, panels = plt.subplots(
    1, 2, figsize=(11, 3.2), subplot_kw={"projection": "mollweide"}, layout="constrained"
)
titles = ["truth", f"recovered: largest error {np.abs(recovered - truth).max():.3f}"]
for ax, values, title in zip(panels, (truth, recovered), titles):
    shading = ax.pcolormesh(lon, lat, values, vmin=0, vmax=1, shading="gouraud")
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(shading, ax=panels, shrink=0.8)
plt.show()
