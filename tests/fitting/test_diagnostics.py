"""Where rounding decides a fit, it says why, and the remedy helps."""

import warnings

import numpy as np
import pytest
from helpers import (
    SOLVERS,
    rmse,
    smooth,
)

from skspline import (
    DuchonSpline,
)
from skspline.exceptions import (
    AccuracyWarning,
)


def messages(spline, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            spline.fit(X, y)
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("smoothing", ["reml", "gcv", 0.01])
@pytest.mark.parametrize("code", [-99999, 1e9])
@pytest.mark.parametrize("solver", SOLVERS)
def test_wild_row_is_named(solver, code, smoothing, rng):
    X, spline = rng.random((400, 3)), DuchonSpline(s=1.0, smoothing=smoothing, solver=solver)
    y = rng.normal(smooth(X), 0.05)
    assert not messages(spline, X, y)
    X[17] = code
    assert "far from all the other sites in row 17" in messages(spline, X, y)


def test_far_row_that_does_no_harm_is_not(rng):
    X, T = rng.random((2, 1000, 4))
    y = rng.normal(smooth(X), 0.05)
    clean = rmse(DuchonSpline().fit(X, y).predict(T), smooth(T))
    X[17] = -99
    assert rmse(DuchonSpline().fit(X, y).predict(T), smooth(T)) < 1.05 * clean
    X[17] = y[17] = -9999
    with pytest.warns(AccuracyWarning, match="row 17"):
        DuchonSpline().fit(X, y)


@pytest.mark.parametrize(
    ("n", "m", "period"), [(30000, 2, 24), (100000, 2, 8), (2000, 3, 8), (1500, 3, 24)]
)
def test_long_series_needs_a_band_or_a_rougher_kernel(n, m, period, rng):
    x = np.arange(n)[:, None]
    truth = np.sin(2 * np.pi * x[:, 0] / period)
    y = rng.normal(truth, 0.1)
    assert rmse(DuchonSpline(m).fit(x, y).predict(x), truth) < 0.11
    solver = "fast" if n > 5000 else "dense"
    said = messages(DuchonSpline(m, solver=solver), x, y)
    assert "lower m" in said
    assert "more smoothing" not in said
    assert "closest" not in said
    assert rmse(DuchonSpline(1, solver=solver).fit(x, y).predict(x), truth) < 0.11


def test_even_sites_are_not_said_to_coincide(rng):
    spline = DuchonSpline(3, smoothing=0, solver="dense")
    said = messages(spline, np.arange(2000)[:, None], rng.random(2000))
    assert "too flat" in said
    assert "closest" not in said


@pytest.mark.parametrize("solver", SOLVERS)
def test_noiseless_data_may_rest_on_the_floor(solver, rng):
    X = rng.random((1000, 1))
    assert rmse(DuchonSpline(solver=solver).fit(X, smooth(X)).predict(X), smooth(X)) < 1e-6
