"""Time large fits to slopes and integrals, and the draws and covariances of a large fit."""

import numpy as np
from common import franke, isolated, peak_bytes, report, rmse, timed, unit_vectors
from scipy.linalg import cholesky
from scipy.spatial import Voronoi

from skspline import DuchonSpline
from skspline.functionals import PolygonIntegral


def ellipsoid(with_normals: bool) -> tuple[float, float]:
    rng, axes = np.random.default_rng(0), np.array([1, 0.7, 0.5])
    directions = unit_vectors(rng, 25_000 if with_normals else 100_000)
    X, normals = directions * axes, directions / axes
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    spline = DuchonSpline(2, 1, smoothing=0, solver="fast")
    data = (X, np.zeros(len(X)), None, normals) if with_normals else (X, franke(X))
    # A small run first loads the compiled code, so that loading is not timed.
    spline.fit(*(None if part is None else part[:2000] for part in data))
    return timed(lambda: spline.fit(*data))[0], peak_bytes() / 1e9


def polygons(rng: np.random.Generator) -> None:
    centers = rng.random((1000, 2))
    mirrors = [
        centers * flip + shift
        for flip, shift in (([-1, 1], 0), ([1, -1], 0), ([-1, 1], [2, 0]), ([1, -1], [0, 2]))
    ]
    diagram = Voronoi(np.vstack([centers, *mirrors]))
    cells = [diagram.vertices[diagram.regions[i]] for i in diagram.point_region[:1000]]
    areas = [
        abs(np.sum(c[:, 0] * np.roll(c[:, 1], 1) - c[:, 1] * np.roll(c[:, 0], 1))) / 2
        for c in cells
    ]
    totals, regions = (
        areas * (1 + franke(centers) + 0.05 * rng.standard_normal(1000)),
        PolygonIntegral(cells),
    )
    seconds, spline = timed(lambda: DuchonSpline(smoothing=0).fit_functionals([(regions, totals)]))
    error = np.abs(spline.apply(regions) / totals - 1).max()
    report(
        "1,000 polygon totals: seconds", seconds, "<=", 60, f"largest error in a total {error:.0e}"
    )


def errors(rng: np.random.Generator) -> None:
    X = rng.random((200_000, 2))
    y = franke(X) + 0.01 * rng.standard_normal(len(X))
    fit, spline = timed(lambda: DuchonSpline(smoothing=1e-4).fit(X, y))
    nodes = np.mgrid[0:1:1000j, 0:1:1000j].reshape(2, -1).T
    predict = timed(lambda: spline.predict(nodes))[0]
    # A small run first loads the compiled code, so that loading is not timed.
    spline.sample_y(nodes[::999])
    seconds = timed(lambda: spline.sample_y(nodes, 4))[0]
    report(
        "A draw on 1e6 nodes / fit of 2e5 and predict",
        seconds / 4 / (fit + predict),
        "<=",
        3,
        f"{seconds / 4:.1f} s",
    )
    print(f"loo_residuals_ {timed(lambda: spline.loo_residuals_)[0]:.1f} s", end="; ")
    seconds = timed(lambda: spline.predict(X[:3000] + 1e-3, return_cov=True))[0]
    print(f"return_cov at 3,000 points {seconds:.1f} s")

    fast, dense = (
        DuchonSpline(smoothing=1e-4, solver=s).fit(X[:7000], y[:7000]) for s in ("fast", "dense")
    )
    exact = dense.loo_residuals_
    report(
        "loo_residuals_ at 7,000 rows: relative error",
        rmse(fast.loo_residuals_, exact) / rmse(exact, 0 * exact),
        "<=",
        0.02,
    )

    nodes, small = np.mgrid[0:1:70j, 0:1:70j].reshape(2, -1).T, DuchonSpline().fit(X[:300], y[:300])
    matrix = np.eye(len(nodes)) + 1
    seconds = timed(lambda: small.sample_y(nodes), 2)[0]
    bare = timed(lambda: cholesky(matrix), 2)[0]
    print(f"dense sample_y on 70 x 70: {seconds:.1f} s; a bare Cholesky {bare:.1f} s")


if __name__ == "__main__":
    (hermite, peak), (values, _) = isolated(ellipsoid, True), isolated(ellipsoid, False)
    report(
        "25,000 points with normals / 100,000 values", hermite / values, "<=", 3, f"{hermite:.1f} s"
    )
    report("  peak GB", peak, "<=", 3)
    generator = np.random.default_rng(0)
    polygons(generator)
    errors(generator)
