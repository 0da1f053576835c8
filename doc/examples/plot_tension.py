"""
Tension against overshoot
=========================

A cubic spline overshoots on both sides of a step. Tension pulls it towards straight lines between
the data.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import DuchonSpline, TensionSpline

x = np.array([0, 1.5, 3, 4.2, 4.6, 6, 7.5, 9])[:, None]
y = np.array([0, 0, 0, 0.05, 0.95, 1, 1, 1])
t = np.linspace(0, 9, 400)[:, None]

_, ax = plt.subplots(layout="constrained")
ax.plot(t, DuchonSpline(smoothing=0).fit(x, y).predict(t), label="cubic")
for tau in (3, 20):
    ax.plot(t, TensionSpline(tau=tau, smoothing=0).fit(x, y).predict(t), label=f"tau = {tau}")
ax.plot(x, y, "ko")
ax.legend()
plt.show()
