"""
A species map from presences and counts
=======================================

A simulated survey sets lines of hooks at 500 stations. The fish live along a bank, and come in
schools. One map is fitted to whether any were caught, and another to how many were, for each hook.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import AutoSpline, SplineClassifier, predict_grid


def fish_per_hook(east, north):
    off_bank = north - 50 - 20 * np.sin(east / 16)
    return 0.06 * np.exp(east / 100 - 5 * np.tanh((off_bank / 30) ** 2))


rng = np.random.default_rng(0)
X, hooks = rng.uniform(0, 100, (500, 2)), rng.integers(50, 150, 500)
counts = rng.poisson(rng.gamma(2, hooks * fish_per_hook(*X.T) / 2))

presence = SplineClassifier(AutoSpline(kind="map")).fit(X, counts > 0)
rate = AutoSpline(kind="map", loss="negative_binomial").fit(X, counts / hooks, sample_weight=hooks)
print(f"theta is estimated as {rate.theta_:.1f}, and is 2")

nodes = np.linspace(0, 100, 60)
chance = predict_grid(presence, [(0, 100)] * 2, len(nodes))
catch = predict_grid(rate, [(0, 100)] * 2, len(nodes), return_std=True)
maps = {
    "chance of a catch": chance["prediction"],
    "true fish per hook": fish_per_hook(nodes[:, None], nodes),
    "fitted fish per hook": catch["prediction"],
    "its standard deviation": catch["uncertainty"],
}

_, panels = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for ax, (title, values) in zip(panels.flat, maps.items()):
    top = 1 if title.startswith("chance") else 0.16
    plt.colorbar(ax.pcolormesh(nodes, nodes, np.asarray(values).T, vmin=0, vmax=top))
    ax.set(title=title, aspect="equal")
panels[0, 0].scatter(*X.T, s=6, c=np.where(counts > 0, "black", "white"))
plt.show()
