"""The fast solver against the dense one."""

import os
import signal
import threading

import numpy as np
import pytest
from cases import CASES, layout, make_case
from helpers import assert_close, flow, grid, rmse, smooth
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from skspline import (
    DuchonSpline,
    KernelSpline,
)
from skspline.kernels import Matern
from skspline.solvers.fast import _posterior


@pytest.mark.parametrize("n", [5, 40, 1600])
@pytest.mark.parametrize("name", CASES)
def test_fast_equals_dense(name, n, rng):
    spline, X, y, T = make_case(name, n, rng)
    noisy, weights = y + 0.1 * rng.standard_normal(y.shape), rng.uniform(0.1, 10, n)
    for smoothing, data in [(0, (X, y)), (0.01, (X, noisy, weights))]:
        fast, dense = (
            clone(spline).set_params(smoothing=smoothing, solver=s).fit(*data)
            for s in ("fast", "dense")
        )
        assert (fast.solver_, dense.solver_) == ("fast", "dense")
        assert_close(fast.predict(T), dense.predict(T), 1e-6)
        assert_close(fast.seminorm_, dense.seminorm_, 1e-4)


@pytest.mark.parametrize("kind", ["lines", "clusters", "grid"])
def test_uneven_sites_interpolate_in_few_iterations(kind, rng):
    X = layout(kind, 20000, rng)
    spline = DuchonSpline(smoothing=0).fit(X, smooth(X))
    assert spline.solver_ == "fast"
    assert spline.n_iter_ < 25
    assert_close(spline.predict(X[::20]), smooth(X[::20]), 1e-6)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("noise", [0.003, 0.2])
def test_fast_smoothing_matches_dense(criterion, noise, rng):
    X, T = rng.random((2500, 2)), rng.random((2000, 2))
    y, held_out = (smooth(P) + noise * rng.standard_normal(len(P)) for P in (X, T))
    fast, dense = (DuchonSpline(smoothing=criterion, solver=s).fit(X, y) for s in ("fast", "dense"))
    assert_close(rmse(fast.predict(T), held_out), rmse(dense.predict(T), held_out), 0.01)
    if criterion == "reml":  # the minimum of GCV is too flat to pin the noise down
        assert_close(fast.noise_std_, dense.noise_std_, 0.02)


@pytest.mark.parametrize("smoothing", [0, 1e-3, 1.0])
@pytest.mark.parametrize("name", ["plate", "tension", "vector", "sphere"])
def test_local_error_bars_are_close_to_exact(name, smoothing, rng, monkeypatch):
    spline, X, y, T = make_case(name, 1500, rng)
    spline.set_params(smoothing=smoothing)
    dense = clone(spline).fit(X, y)
    monkeypatch.setattr(_posterior, "EXACT_VARIANCE_UP_TO", 0)
    fast = spline.set_params(solver="fast").fit(X, y)
    ratio = fast.predict(T, return_std=True)[1] / dense.predict(T, return_std=True)[1]
    assert ratio.min() > 0.9
    assert ratio.max() < 1.15
    assert_close(fast.edf_, dense.edf_, 0.2)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_smoothing_finds_detail_that_a_subsample_misses(criterion, rng):
    X = rng.random((20000, 2))
    y = X[:, 0] + np.sin(130 * X).prod(axis=1) + 0.1 * rng.standard_normal(20000)
    assert DuchonSpline(smoothing=criterion).fit(X, y).noise_std_ < 0.12


def test_fast_smoothing_on_three_rows():
    X, y = [[0.0], [1.0], [3.0]], [0.0, 2.0, 1.0]
    fast, dense = (DuchonSpline(solver=s).fit(X, y).predict(X) for s in ("fast", "dense"))
    assert_close(fast, dense, 1e-6)


def test_few_distinct_sites_with_many_rows(rng):
    sites = grid(np.arange(6), np.arange(5))
    X = np.repeat(sites, 4000, axis=0)
    y = smooth(X) + rng.standard_normal(len(X))
    expected = DuchonSpline(smoothing=500.0).fit(sites, y.reshape(30, -1).mean(axis=1), 4000)
    assert_close(
        DuchonSpline(smoothing=500.0).fit(X, y).predict(sites + 0.3),
        expected.predict(sites + 0.3),
        1e-5,
    )


def test_unreachable_tolerance_warns_with_the_residual(rng):
    X = rng.random((2000, 2))
    with pytest.warns(ConvergenceWarning, match=r"residual of \d.*direct sums"):
        spline = DuchonSpline(smoothing=0, solver="fast", tol=1e-17).fit(X, smooth(X))
    assert_close(spline.predict(X), smooth(X), 1e-9)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_leaves_an_unfitted_estimator(rng):
    X, spline = rng.random((400000, 2)), DuchonSpline(n_jobs=2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1.0, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while True:
                spline.fit(X, smooth(X))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    with pytest.raises(NotFittedError):
        check_is_fitted(spline)


@pytest.mark.parametrize("smoothing", [1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("kind", ["lines", "tracks", "clusters"])
@pytest.mark.parametrize("name", ["plate", "tension", "matern", "vector", "sphere", "cubic"])
def test_local_error_bars_on_uneven_sites(name, kind, smoothing, rng, monkeypatch):
    spline, dim = (
        clone(CASES[name][0]).set_params(smoothing=smoothing, solver="fast"),
        CASES[name][1],
    )
    X = layout(kind, 700 if name == "vector" else 1400, rng)
    T = np.r_[rng.random((80, 2)), X[:40] + 1e-3]
    if dim != 2:
        X, T = (80 * P if dim == "sphere" else np.c_[P, P.prod(axis=1)] for P in (X, T))
    exact = spline.fit(X, flow(X)[:, :2]).predict(T, return_std=True)[1]
    monkeypatch.setattr(_posterior, "EXACT_VARIANCE_UP_TO", 0)
    ratio = spline.predict(T, return_std=True)[1] / exact
    assert 0.95 < ratio.min() <= ratio.max() < 1.15
    assert (ratio != 1).any()


def test_close_pairs_on_survey_lines_cost_no_iterations(rng):
    X = np.column_stack([rng.random(40_000), rng.integers(20, size=40_000) / 19])
    assert DuchonSpline(smoothing=0, solver="fast").fit(X, smooth(X)).n_iter_ <= 10


@pytest.mark.parametrize("smoothing", [0, 1.0])
def test_an_error_bar_does_not_depend_on_the_other_points(smoothing, rng):
    X, T = layout("clusters", 7000, rng), rng.uniform(-0.5, 1.5, (3000, 2))
    spline = DuchonSpline(smoothing=smoothing, solver="fast").fit(X, smooth(X))
    T[:1500] = X[:1500] + 1e-3 * rng.standard_normal((1500, 2))
    together = spline.predict(T, return_std=True)[1]
    for some in (slice(None, None, -7), slice(3, 4), slice(2000, 2001)):
        assert_close(
            spline.predict(T[some], return_std=True)[1] / together[some], 1 + 0 * T[some, 0], 1e-4
        )


def test_a_very_smooth_kernel_on_noisy_data_takes_few_iterations(rng):
    X = rng.random((10_000, 2))
    spline = KernelSpline(Matern(8), length_scale=1.0, smoothing=2e-4, solver="fast")
    assert spline.fit(X, rng.normal(smooth(X), 0.05)).n_iter_ <= 35


@pytest.mark.slow
def test_the_iterations_do_not_grow_with_the_sites(rng):
    X = rng.random((1_000_000, 2))
    few, many = (DuchonSpline(smoothing=0).fit(P, smooth(P)).n_iter_ for P in (X[:50_000], X))
    assert many <= few + 1
