"""What must hold for every registered solver."""

import pickle

import numpy as np
import pytest
from helpers import SOLVERS, assert_close, direct_fit, smooth
from sklearn.base import clone

from skspline import (
    DuchonSpline,
)


@pytest.mark.parametrize("n", [5, 60, 1600])
@pytest.mark.parametrize("solver", SOLVERS)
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


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_result_equals_a_direct_solve(solver, rng):
    """With a knot at every site, an approximate solver is exact too."""
    X, T, w = rng.random((40, 2)), rng.random((6, 2)), rng.uniform(0.5, 2, 40)
    y = smooth(X) + 0.1 * rng.standard_normal(40)
    fitted = DuchonSpline(s=0.5, smoothing=0.01, solver=solver, tol=1e-10).fit(X, y, w)
    spline, direct = pickle.loads(pickle.dumps(fitted)), direct_fit(X, y, T, 3, 2, 0.01 / w)
    assert spline.solver_ == solver
    assert_close(
        spline.predict(T, return_std=True), [direct.mean, np.diag(direct.cov) ** 0.5], 1e-8
    )
    assert_close(spline.predict(T, return_cov=True)[1], direct.cov, 1e-7)
    assert_close(np.cov(spline.sample_y(T, 40000)), direct.cov, 0.03)
    assert_close(spline.edf_, direct.edf, 1e-8)
    assert_close(spline.loo_residuals_, direct.left_out, 1e-7)
    smoothing, score = spline.smoothing_curve("loo")
    middle = len(score) // 2
    left_out = direct_fit(X, y, T, 3, 2, smoothing[middle] / w).left_out
    assert_close(score[middle], np.mean(w * left_out**2), 1e-3)
