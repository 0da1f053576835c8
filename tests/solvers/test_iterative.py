"""The iterative solver against the dense one, and the step from it to low rank."""

import numpy as np
import pytest
from helpers import assert_close, flow, follows_noise, rmse, smooth
from scipy.spatial.distance import cdist
from sklearn.base import clone

from skspline import DuchonSpline, KernelSpline, ManifoldSpline, TensionSpline, VectorSpline
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.solvers._registry import SOLVERS
from skspline.solvers.iterative import _approximation, _posterior, _solver


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """So that a thousand rows are a large problem."""
    for module in (_approximation, _solver):
        monkeypatch.setattr(module, "BLOCK_ROWS", 64)
        monkeypatch.setattr(module, "NEIGHBOR_ROWS", 128)
    monkeypatch.setattr(_posterior, "EXACT_VARIANCE_UP_TO", 0)


def both(spline, fit):
    return [fit(clone(spline).set_params(solver=solver)) for solver in ("iterative", "dense")]


def sites(rng, kind, n, dim):
    if kind == "clusters":
        return rng.random((8, dim))[rng.integers(8, size=n)] + 0.01 * rng.normal(size=(n, dim))
    if kind == "pairs":
        return np.tile(rng.random((n // 2, dim)), (2, 1)) + 1e-4 * rng.normal(size=(n, dim))
    return rng.integers(6, size=(n, dim)) / 5 if kind == "grid" else rng.random((n, dim))


@pytest.mark.parametrize("kind", ["uniform", "clusters", "pairs", "grid"])
@pytest.mark.parametrize(
    ("spline", "dim"),
    [
        (DuchonSpline(smoothing=0), 6),
        (DuchonSpline(1, 2.2, smoothing=1e-6), 5),
        (DuchonSpline(smoothing=3.0), 2),
        (TensionSpline(smoothing=1e-3), 4),
        (KernelSpline(smoothing=1e-4, degree=-1), 7),
        (KernelSpline(lambda a, b: np.exp(-cdist(a, b, "cityblock")), smoothing=1e-3), 4),
        (VectorSpline(rho=10.0, smoothing=1e-4), 3),
    ],
)
def test_equals_the_dense_solver(spline, dim, kind, rng):
    is_vector = isinstance(spline, VectorSpline)
    X, T = sites(rng, kind, 400 if is_vector else 1100, dim), rng.random((30, dim))
    y, weights = flow(X) if is_vector else smooth(X), rng.uniform(0.2, 5, len(X))
    found, expected = both(spline.set_params(tol=1e-8), lambda each: each.fit(X, y, weights))
    assert found.solver_ == "iterative"
    assert found.n_iter_ < 90
    assert_close(found.predict(T), expected.predict(T), 1e-5)
    ratio = found.predict(T, return_std=True)[1] / expected.predict(T, return_std=True)[1]
    assert 0.9 < ratio.min() <= ratio.max() < 1.35


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_chooses_like_the_dense_solver(criterion, rng):
    X, T = rng.random((2, 1500, 4))
    Y = np.c_[rng.normal(smooth(X), 0.03), rng.normal(smooth(X), 1.0), X[:, 0]]
    found, expected = both(DuchonSpline(smoothing=criterion), lambda each: each.fit(X, Y))
    errors = [np.std(each.predict(T)[:, :2].T - smooth(T), axis=1) for each in (found, expected)]
    assert (errors[0] < 1.04 * errors[1]).all()
    assert_close(found.noise_std_, expected.noise_std_, 0.01)
    assert_close(found.edf_[:2] / expected.edf_[:2], np.ones(2), 0.2)


def test_noise_free_data_are_interpolated(rng):
    X = rng.random((1200, 5))
    spline = DuchonSpline(solver="iterative").fit(X, smooth(X))
    assert_close(spline.predict(X), smooth(X), 1e-5)
    assert spline.edf_ > 1190


def test_slopes_and_integrals(rng):
    X, T = rng.random((2, 300, 3))
    data = [
        (fn.Value(X), smooth(X)),
        (fn.Gradient(X[:200] / 2), rng.normal(size=(200, 3)), 0.01),
        (fn.SegmentIntegral(X[:20], T[:20]), rng.random(20)),
    ]
    found, expected = both(DuchonSpline(3, smoothing=1e-4), lambda each: each.fit_functionals(data))
    assert found.solver_ == "iterative"
    assert_close(found.predict(T), expected.predict(T), 1e-4)
    stds = [each.apply(fn.Gradient(T[:9]), return_std=True)[1] for each in (found, expected)]
    assert_close(*stds, 0.25)


def test_a_trend_that_one_row_determines(rng):
    X = np.c_[rng.random((900, 4)), np.arange(900) == 77]
    found, expected = both(DuchonSpline(smoothing=1e-3), lambda each: each.fit(X, smooth(X)))
    assert_close(found.predict(X / 2), expected.predict(X / 2), 1e-5)


@pytest.mark.parametrize("manifold", ["sphere", "torus"])
def test_on_manifolds(manifold, rng):
    X, spline = rng.random((400, 2)), ManifoldSpline(manifold, smoothing=1e-6)
    sites = X * (80 if manifold == "sphere" else 6)
    found, expected = both(spline, lambda each: each.fit(sites, smooth(X)))
    assert found.solver_ == "iterative"
    assert_close(found.predict(sites / 2), expected.predict(sites / 2), 1e-5)


def test_leave_one_out_falls_back(rng):
    X, spline = rng.random((30, 2)), DuchonSpline(smoothing="loo", solver="iterative")
    with pytest.warns(SplineWarning, match="iterative solver does not apply"):
        assert spline.fit(X, smooth(X)).solver_ == "dense"


@follows_noise
def test_the_step_to_low_rank_says_what_it_costs(rng, monkeypatch):
    X, T = rng.random((2, 1500, 5))
    y, truth = (rng.normal(np.sin(7 * P[:, 0] + 5 * P[:, 1] * P[:, 2]), 0.05) for P in (X, T))
    exact = DuchonSpline().fit(X, y)
    for name in ("dense", "iterative"):
        monkeypatch.setattr(SOLVERS[name], "longest_wait", 1e-9)
    with pytest.warns(AccuracyWarning, match=r"on 200 knots.* minutes .* GB") as caught:
        spline = DuchonSpline(n_knots=200).fit(X, y)
    claimed = int(str(caught[0].message).split("by about ")[1].split("%")[0]) / 100
    loss = 1 - rmse(exact.predict(T), truth) / rmse(spline.predict(T), truth)
    assert_close(claimed, loss, 0.4)


@pytest.mark.parametrize("noise", [0.0, 0.3, 2.0])
@pytest.mark.parametrize("dim", [2, 8])
def test_low_rank_intervals_are_calibrated(dim, noise, rng):
    X, T = rng.random((2, 4000, dim))
    y, truth = (
        rng.normal(np.sin(40 / dim * P[:, :2]).prod(axis=1) + P[:, -1], noise) for P in (X, T)
    )
    spline = DuchonSpline(solver="lowrank", n_knots=300).fit(X, y)
    mean, std = spline.predict(T, return_std=True)
    assert 0.8 < np.std((mean - truth) / np.hypot(std, spline.noise_std_)) < 1.15
    assert not noise or 0.9 < spline.noise_std_ / noise < 1.15
    assert_close(np.diag(spline.predict(T[:9], return_cov=True)[1]), std[:9] ** 2, 1e-6)
