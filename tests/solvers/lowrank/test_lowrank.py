"""The low-rank solver, and wide tables."""

import numpy as np
import pytest
from helpers import assert_close, flow, rmse, smooth, sphere_mesh, to_lonlat, unit_vectors
from sklearn.base import clone

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline import functionals as fn
from skspline.exceptions import UndeterminedTrendWarning
from skspline.manifolds import Mesh


@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        TensionSpline(),
        KernelSpline(),
        VectorSpline(rho=np.inf),
        ManifoldSpline(kappa=0),
        ManifoldSpline("torus"),
        ManifoldSpline(Mesh(*sphere_mesh(500))),
        SphereVectorSpline(),
    ],
    ids=lambda spline: type(spline).__name__,
)
def test_a_knot_at_every_site_equals_dense(spline, rng):
    points = unit_vectors(rng, 70)
    X, y = points, flow(points) + 0.1 * rng.standard_normal((70, 3))
    if isinstance(spline, SphereVectorSpline):
        X, y = to_lonlat(X), y[:, :2]
    weights = rng.uniform(1, 4, 60)
    low, dense = (
        clone(spline).set_params(solver=s, smoothing=0.01).fit(X[:60], y[:60], weights)
        for s in ("lowrank", "dense")
    )
    for found, expected in zip(
        low.predict(X[60:], return_cov=True), dense.predict(X[60:], return_cov=True)
    ):
        assert_close(found, expected, 1e-7)
    for name in ("edf_", "noise_std_", "seminorm_", "loo_residuals_"):
        assert_close(getattr(low, name), getattr(dense, name), 1e-7)


def test_error_falls_with_knots_and_chunks_do_not_matter(rng, monkeypatch):
    X, T = rng.random((3000, 5)), rng.random((500, 5))
    y = smooth(X) + 0.02 * rng.standard_normal(3000)
    fits = [DuchonSpline(solver="lowrank", n_knots=n).fit(X, y) for n in (40, 400)]
    assert rmse(fits[1].predict(T), smooth(T)) < rmse(fits[0].predict(T), smooth(T)) / 4
    mean, std = fits[1].predict(T, return_std=True)
    assert np.mean(np.abs(mean - smooth(T)) < 1.96 * std) > 0.9
    monkeypatch.setattr("skspline.data._stream.CHUNK", 1000)
    assert_close(clone(fits[1]).fit(X, y).predict(T), mean, 1e-7)


def test_functionals_on_knots(rng):
    X, T = rng.random((500, 2)), rng.random((50, 2))
    slopes = 3 * np.cos(3 * X[:, 0]) - 2 * np.sin(2 * X.sum(axis=1))
    groups = [(fn.Value(X[:80]), smooth(X[:80])), (fn.Derivative(X, (1, 0)), slopes)]
    low, dense = (
        DuchonSpline(3, solver=s, n_knots=400).fit_functionals(groups) for s in ("lowrank", "dense")
    )
    assert rmse(low.predict(T), smooth(T)) < 3 * rmse(dense.predict(T), smooth(T))


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
class TestWideTables:
    def test_more_features_than_rows(self, solver, rng):
        X, T, y = rng.random((20, 3000)), rng.random((5, 3000)), rng.random(20)
        with pytest.warns(UndeterminedTrendWarning):
            spline = DuchonSpline(solver=solver).fit(X, y)
        least_norm = np.linalg.pinv(X - X.mean(axis=0), 1e-10) @ y
        assert_close(spline.predict(T), y.mean() + (T - X.mean(axis=0)) @ least_norm, 1e-8)

    def test_one_hot_and_duplicated_columns(self, solver, rng):
        x, group = rng.random((400, 1)), rng.integers(4, size=400)
        X, y = np.hstack([x, x, np.eye(4)[group]]), np.sin(4 * x[:, 0]) + group**2
        with pytest.warns(UndeterminedTrendWarning):
            spline = DuchonSpline(solver=solver).fit(X[:300], y[:300])
        assert rmse(spline.predict(X[300:]), y[300:]) < 0.01

    def test_huge_trend_is_refused(self, solver, rng):
        with pytest.raises(ValueError, match=r"polynomials.*Lower m"):
            DuchonSpline(8, solver=solver).fit(rng.random((50, 100)), rng.random(50))
