"""
A surface from points and normals
=================================

A scanner gives points on a surface, and the direction out of it at each. A spline that is zero at
the points, and has the normals for its gradient, is zero all over the surface, even where the
scanner saw nothing.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import DuchonSpline, predict_grid

rng = np.random.default_rng(0)
around, across = rng.uniform(0, 2 * np.pi, (2, 600))
ring = np.column_stack([np.cos(around), np.sin(around), 0 * around])
normals = np.cos(across)[:, None] * ring + np.outer(np.sin(across), [0, 0, 1])
points = ring + 0.35 * normals
seen = np.linalg.norm(points - [0.9, -0.5, 0.3], axis=1) > 0.4
points, normals = points[seen], normals[seen]

spline = DuchonSpline(m=2, s=1, smoothing=0).fit(points, np.zeros(len(points)), gradients=normals)

# Nodes of a grid that are near the surface slide onto it by Newton's method.
grid = predict_grid(spline, [(-1.5, 1.5), (-1.5, 1.5), (-0.5, 0.5)], (120, 120, 40))
near = np.nonzero(np.abs(np.asarray(grid["prediction"])) < 0.02)
surface = np.column_stack([np.asarray(grid[f"x{i}"])[index] for i, index in enumerate(near)])
for _ in range(3):
    slopes = spline.gradient(surface)
    surface -= (spline.predict(surface) / (slopes**2).sum(axis=1))[:, None] * slopes

_, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4), subplot_kw={"projection": "3d"}, layout="constrained"
)
left.quiver(*points.T, *normals.T, length=0.1, linewidth=0.6)
right.scatter(*surface.T, c=slopes @ [0.3, -0.6, 0.7], cmap="copper", s=8, depthshade=False)
for ax, title in ((left, "points and normals"), (right, "where the spline is zero")):
    ax.set(title=title, xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), zlim=(-0.5, 0.5))
    ax.set_box_aspect((2.8, 2.8, 1), zoom=1.35)
    ax.set_axis_off()
plt.show()
