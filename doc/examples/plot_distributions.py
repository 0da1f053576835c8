"""
Intervals that follow the data
==============================

Simulated prices grow with the floor area, and so does their scatter, which is skewed. A spline with
one normal noise gives intervals that are too wide for small homes, reach below zero, and are too
narrow for large ones. AutoSpline finds the scale and the shape of the errors by itself.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import AutoSpline, DuchonSpline
from skspline.plot import CoverageDisplay

rng = np.random.default_rng(0)
area = rng.uniform(20, 250, (3000, 1))
price = rng.gamma(5, 0.01 * area[:, 0] ** 1.8)
line = np.linspace(20, 250, 200)

_, panels = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for (left, right), spline in zip(panels, (DuchonSpline(), AutoSpline())):
    spline.fit(area[:600], price[:600])
    low, median, high = spline.predict(line[:, None], quantiles=[0.05, 0.5, 0.95]).T
    left.scatter(area[:600], price[:600], s=5, color="0.4")
    left.fill_between(line, low, high, alpha=0.3)
    left.plot(line, median)
    left.set(xlabel="floor area", ylabel="price", title=f"{spline}: 90% intervals")
    CoverageDisplay.from_estimator(spline, area[600:], price[600:], ax=right)
plt.show()
