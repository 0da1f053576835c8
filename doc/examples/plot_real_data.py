"""
Outliers, bounds and monotonicity
=================================

Each panel tells the spline something that it could not otherwise know: that some readings are
wrong, that rain cannot be negative, or that a response only grows with the dose.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import DuchonSpline

rng = np.random.default_rng(1)
x, t = np.sort(rng.uniform(0, 10, 60)), np.linspace(0.2, 9.8, 500)
spikes = (rng.random(60) < 0.12) * rng.uniform(2, 4, 60)
cases = [
    ({"loss": "cauchy"}, np.sin(x) + rng.normal(0, 0.1, 60) + spikes),
    ({"bounds": (0, None)}, np.maximum(6 * np.sin(x) - 3, 0) * rng.uniform(0.7, 1.3, 60)),
    ({"monotonic_cst": [1]}, np.tanh(3 * x - 15) + rng.normal(0, 0.2, 60)),
]

_, panels = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
for ax, (options, y) in zip(panels, cases):
    ax.plot(x, y, ".", color="0.4")
    ax.plot(t, DuchonSpline().fit(x[:, None], y).predict(t[:, None]), label="plain")
    label = ", ".join(f"{name}={value!r}" for name, value in options.items())
    ax.plot(t, DuchonSpline(**options).fit(x[:, None], y).predict(t[:, None]), label=label)
    ax.legend(loc="upper left")
plt.show()
