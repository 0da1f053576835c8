"""
A map without tuning
====================

A field of oblique ridges is sampled along survey lines. AutoSpline learns their direction and
carries them across the gaps, whereas a thin plate spline breaks them into separate bumps.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import AutoSpline, DuchonSpline
from skspline.plot import VariogramDisplay

rng = np.random.default_rng(0)
waves, phases = rng.normal(0, [0.3, 2.0], (60, 2)), rng.uniform(0, 2 * np.pi, 60)
turn = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


def field(points):
    return np.cos(points @ turn @ waves.T + phases).sum(axis=-1) / np.sqrt(30)


X = np.column_stack([rng.uniform(0, 20, 900), 2.5 * rng.integers(9, size=900)])
y = field(X) + 0.1 * rng.standard_normal(900)
model = AutoSpline().fit(X, y)
print(f"ridges at {model.anisotropy_.angle:.0f}°, noise {model.noise_std_:.2f}")

axis = np.linspace(0, 20, 120)
nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
maps = {"Truth, and the sites": field(nodes)}
for name, spline in {"Thin plate": DuchonSpline().fit(X, y), "AutoSpline": model}.items():
    values = spline.predict(nodes)
    maps[f"{name}: RMSE {np.sqrt(np.mean((values - field(nodes)) ** 2)):.2f}"] = values

figure, panels = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
for panel, (title, values) in zip(panels.flat, maps.items()):
    panel.pcolormesh(axis, axis, values.reshape(120, 120), vmin=-3, vmax=3, cmap="RdBu_r")
    panel.set(title=title, aspect="equal")
panels[0, 0].plot(*X.T, "k.", markersize=1)
VariogramDisplay.from_estimator(model, X, y, ax=panels[1, 1]).ax_.set_title("Variogram")
plt.show()
