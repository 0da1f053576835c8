"""Splines and layouts of sites that the tests of several solvers share."""

import numpy as np
from helpers import flow, grid, smooth, to_lonlat, unit_vectors
from sklearn.base import clone

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline.kernels import Matern

CASES = {
    "line": (DuchonSpline(), 1),
    "plate": (DuchonSpline(), 2),
    "fractional": (DuchonSpline(1, 0.35), 2),
    "cubic": (DuchonSpline(2, 1.0), 3),
    "tension": (TensionSpline(), 2),
    "matern": (KernelSpline(Matern(1.5), length_scale=0.2), 2),
    "vector": (VectorSpline(rho=10.0), 2),
    "solenoidal": (VectorSpline(rho=np.inf), 2),
    "vector 3": (VectorSpline(rho=0.2), 3),
    "sphere": (ManifoldSpline(), "sphere"),
    "tangent": (SphereVectorSpline(rho=5.0), "sphere"),
}


def make_case(name, n, rng):
    spline, dim = CASES[name]
    points = unit_vectors(rng, n + 200) if dim == "sphere" else rng.random((n + 200, dim))
    X = to_lonlat(points) if dim == "sphere" else points
    y = (
        flow(points)[:, : X.shape[1]]
        if hasattr(spline, "rho")
        else np.column_stack([smooth(points), points[:, 0] ** 2])
    )
    return clone(spline), X[:n], y[:n], X[n:]


def layout(kind, n, rng):
    if kind == "lines":
        return np.column_stack([rng.random(n), rng.integers(12, size=n) / 11])
    if kind == "tracks":
        (starts, ends), track, along = (
            rng.random((2, 10, 2)),
            rng.integers(10, size=n),
            rng.random((n, 1)),
        )
        return starts[track] + along * (ends - starts)[track] + 0.03 * np.sin(9 * along + [0, 1])
    if kind == "clusters":
        return rng.random((8, 2))[rng.integers(8, size=n)] + 2e-3 * rng.standard_normal((n, 2))
    return grid(*[np.linspace(0, 1, round(n**0.5))] * 2)
