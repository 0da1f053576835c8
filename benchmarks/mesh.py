"""A mesh of 100,000 vertices with 2,000 observations."""

import numpy as np
from common import fibonacci_sphere, peak_bytes, report, rmse, timed, unit_vectors
from scipy.spatial import ConvexHull

from skspline import ManifoldSpline
from skspline.manifolds import Mesh


def field(X: np.ndarray) -> np.ndarray:
    return np.sin(4 * X[:, 0]) * X[:, 2]


if __name__ == "__main__":
    vertices, rng = fibonacci_sphere(100000), np.random.default_rng(0)
    spline, X = (
        ManifoldSpline(Mesh(vertices, ConvexHull(vertices).simplices), t=2),
        unit_vectors(rng, 2000),
    )
    y = field(X) + 0.05 * rng.standard_normal(2000)
    seconds, found = timed(lambda: spline.fit(X, y).predict(vertices))
    report(
        "fit, REML and predict: seconds",
        seconds,
        "<=",
        60,
        f"error {rmse(found, field(vertices)):.3f}",
    )
    report("peak GB", peak_bytes() / 1e9, "<=", 3)
