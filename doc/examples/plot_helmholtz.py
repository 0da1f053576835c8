"""
A flow and its Helmholtz parts
==============================

A source beside a vortex, seen at 200 noisy sites, is split back into the two.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import VectorSpline
from skspline.plot import VectorFieldDisplay


def source(X, center):
    return (X - center) * np.exp(-4 * ((X - center) ** 2).sum(axis=1, keepdims=True))


rng = np.random.default_rng(0)
X = rng.uniform(-1.5, 1.5, (200, 2))
flow = source(X, [-0.5, 0.2]) + source(X, [0.5, -0.2]) @ [[0, 1], [-1, 0]]
spline = VectorSpline(rho="auto").fit(X, flow + 0.005 * rng.standard_normal(X.shape))

_, panels = plt.subplots(1, 3, figsize=(13, 4.5), layout="constrained")
for ax, part in zip(panels, [None, "curl_free", "divergence_free"]):
    VectorFieldDisplay.from_estimator(spline, X, part=part, ax=ax, scale=3.5, clim=(0, 0.3))
    ax.set(title=(part or "whole field").replace("_", "-"), aspect="equal")
plt.show()
