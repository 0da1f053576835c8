"""One suite of invariants over the solvers, and the fast solver against the dense one."""

import os
import signal
import threading

import numpy as np
import pytest
from helpers import assert_close, flow, grid, rmse, smooth, to_lonlat, unit_vectors
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline import functionals as fn
from skspline.exceptions import SplineWarning, TooLargeError
from skspline.kernels import Matern
from skspline.solvers import _memory, _model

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


@pytest.mark.parametrize("n", [5, 60, 1600])
@pytest.mark.parametrize("solver", ["dense", "fast", "lowrank"])
class TestInvariants:
    @pytest.fixture
    def spline(self, solver):
        return DuchonSpline(smoothing=0.01, solver=solver, n_knots=40)

    def test_reproduces_the_trend(self, spline, n, rng):
        X, T = rng.random((n, 2)), 9 * rng.random((9, 2))
        assert_close(spline.fit(X, 1 + X @ [2, 3]).predict(T), 1 + T @ [2, 3])

    def test_linear_in_the_data(self, spline, n, rng):
        X, y = rng.random((n, 2)), rng.standard_normal((n, 2))
        assert_close(
            spline.fit(X, y @ [1, 2]).predict(X), spline.fit(X, y).predict(X) @ [1, 2], 1e-5
        )

    def test_weights_equal_repeated_rows(self, spline, n, rng):
        X, y, counts = (
            rng.random((n, 2)),
            rng.standard_normal(n),
            np.r_[0, rng.integers(1, 4, n - 1)],
        )
        spline.set_params(smoothing="reml")
        expected = spline.fit(X, y, counts).predict(X)
        assert_close(
            spline.fit(np.repeat(X, counts, axis=0), np.repeat(y, counts)).predict(X), expected
        )

    def test_residuals_balance_the_penalty(self, spline, n, rng):
        """At the minimum, r . f = smoothing * |f|^2; the bare kernel is 8 pi Green's functions."""
        X, y = rng.random((n, 2)), rng.standard_normal(n)
        fitted = spline.fit(X, y).predict(X)
        assert_close((y - fitted) @ fitted, 0.01 * spline.seminorm_**2 / (8 * np.pi), 1e-4)

    def test_reproducible_on_any_threads(self, spline, n, rng):
        X, y = rng.random((n, 2)), rng.standard_normal(n)
        one, again, two = (
            clone(spline).set_params(n_jobs=j).fit(X, y).predict(X) for j in (1, 1, 2)
        )
        assert (one == again).all()
        assert_close(one, two, 1e-6)


def layout(kind, n, rng):
    if kind == "lines":
        return np.column_stack([rng.random(n), rng.integers(12, size=n) / 11])
    if kind == "clusters":
        return rng.random((8, 2))[rng.integers(8, size=n)] + 2e-3 * rng.standard_normal((n, 2))
    return grid(*[np.linspace(0, 1, round(n**0.5))] * 2)


@pytest.mark.parametrize("kind", ["lines", "clusters", "grid"])
def test_uneven_sites_interpolate_in_few_iterations(kind, rng):
    X = layout(kind, 20000, rng)
    spline = DuchonSpline(smoothing=0).fit(X, smooth(X))
    assert spline.solver_ == "fast"
    assert spline.n_iter_ < 25
    assert_close(spline.predict(X[::20]), smooth(X[::20]), 1e-6)


@pytest.mark.parametrize(
    "name", ["line", "plate", "fractional", "tension", "vector", "cubic", "sphere", "tangent"]
)
def test_fast_prediction_equals_direct_sums(name, rng, monkeypatch):
    spline, X, y, _ = make_case(name, 1200, rng)
    spline.set_params(smoothing=1e-4).fit(X, y + 0.01 * rng.standard_normal(y.shape))
    T = make_case(name, 6000, rng)[1]
    if CASES[name][1] != "sphere":
        T[::2] = (T[::2] - 0.5) * np.geomspace(1, 1e3, 3000)[:, None]
    methods = [spline.predict, spline.divergence if name == "tangent" else spline.gradient]
    direct = [method(T) for method in methods]
    monkeypatch.setattr("skspline.summation._dispatch._pays", lambda *sizes: True)
    for method, expected in zip(methods, direct):
        found = method(T)
        assert (found != expected).any()
        np.testing.assert_allclose(
            found, expected, rtol=1e-6, atol=1e-6 * np.abs(expected[1::2]).max()
        )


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
    monkeypatch.setattr(_model, "EXACT_VARIANCE_UP_TO", 0)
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


def test_what_fast_cannot_do_falls_back_or_is_refused(rng, monkeypatch):
    X, y = rng.random((50, 4)), rng.random(50)
    fits = {
        "three dimensions": lambda: DuchonSpline(solver="fast").fit(X, y),
        "leave-one-out": lambda: DuchonSpline(solver="fast", smoothing="loo").fit(X[:, :2], y),
        "point values": lambda: DuchonSpline(3, solver="fast").fit_functionals(
            [(fn.Value(X[:, :2]), y), (fn.Gradient(X[:, :2]), X[:, 2:])]
        ),
        "radial kernel": lambda: ManifoldSpline("torus", solver="fast").fit(X[:, :2], y),
    }
    for reason, fit in fits.items():
        with pytest.warns(SplineWarning, match=reason):
            assert fit().solver_ == "dense"
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 1000)
    for reason, fit in fits.items():
        with pytest.raises(TooLargeError, match=reason):
            fit()


def test_verbose_logs_iterations(rng, capsys):
    X = rng.random((100, 2))
    DuchonSpline(smoothing=0, solver="fast").fit(X, smooth(X))
    assert not capsys.readouterr().out
    DuchonSpline(smoothing=0, solver="fast", verbose=1).fit(X, smooth(X))
    assert "iteration 2" in capsys.readouterr().out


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
