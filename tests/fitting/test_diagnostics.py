"""Where rounding decides a fit, it says why, and the remedy helps."""

import re
import warnings

import numpy as np
import pytest
from helpers import (
    SOLVERS,
    assert_close,
    follows_noise,
    rmse,
    smooth,
)

from skspline import (
    AutoSpline,
    DuchonSpline,
    TensionSpline,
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
@follows_noise
@pytest.mark.slow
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


def waves(X):
    return np.sin(6 * X[:, 0]) * np.cos(3 * X[:, -1])


@pytest.mark.parametrize(
    ("spline", "dim", "noise"),
    [
        (DuchonSpline(), 3, 0.1),
        (DuchonSpline(solver="fast"), 3, 0.1),
        (DuchonSpline(solver="lowrank"), 3, 0.05),
        (DuchonSpline(), 4, 0.03),
        (DuchonSpline(1, s=0.5), 2, 0.03),
        (TensionSpline(), 3, 0.05),
    ],
    ids=str,
)
def test_rough_space_says_that_it_follows_noise_but_not_exact_data(spline, dim, noise, rng):
    X = rng.random((300, dim))
    said = messages(spline, X, rng.normal(waves(X), noise))
    assert_close(float(re.search(r"too rough.* finds (\S+)\. ", said)[1]), noise, 0.3)
    for exact in (waves(X), np.abs(X[:, 0] - 0.5), np.linalg.norm(X - 0.5, axis=1)):
        assert not messages(spline, X, exact)


def test_remedies_for_a_rough_space_find_the_noise(rng):
    X = rng.random((300, 3))
    y = rng.normal(waves(X), 0.1)
    for spline in (DuchonSpline(s=1), DuchonSpline(noise_std=0.1), AutoSpline()):
        assert_close(spline.fit(X, y).noise_std_, 0.1, 0.25)


@pytest.mark.parametrize(
    ("spline", "code"),
    [
        (DuchonSpline(), -9999),
        (DuchonSpline(), 1e20),
        (DuchonSpline(solver="lowrank"), 99),
        (DuchonSpline(loss="cauchy"), -9999),
        (AutoSpline(), -9999),
    ],
    ids=str,
)
@pytest.mark.parametrize("is_flag", [False, True])
def test_wild_covariate_is_named_once(is_flag, spline, code, rng):
    X, weights = rng.random((120, 3)), np.arange(120) > 2
    X[:, 2] = X[:, 2] < 0.2 if is_flag else X[:, 2]
    y = rng.normal(smooth(X[:, :2]) + 2 * X[:, 2], 0.1)
    X[[17, 40], 2] = code
    with pytest.warns(AccuracyWarning, match="'x2' reaches .* in rows 17, 40, ") as caught:
        spline.set_params(covariates=[2]).fit(X, y, weights)
    assert len(caught) == 1


def test_wild_covariate_on_dask_is_named_by_its_value(rng):
    X = rng.random((200, 3))
    y = rng.normal(smooth(X[:, :2]) + 2 * X[:, 2], 0.1)
    X[17, 2] = -9999
    lazy = pytest.importorskip("dask.array").from_array(X, (80, -1))
    assert "'x2' reaches -9999, " in messages(DuchonSpline(covariates=[2]), lazy, y)


@pytest.mark.parametrize("slope", [0, 0.5])
def test_large_covariates_that_the_fit_agrees_with_pass(slope, rng):
    n = 200
    for column in (
        rng.lognormal(0, 3, n),
        np.arange(n) < 2,
        rng.pareto(1, n) * (np.arange(n) < 20),
    ):
        X = np.c_[rng.random((n, 2)), column]
        y, spline = rng.normal(smooth(X[:, :2]) + slope * column, 0.1), DuchonSpline(covariates=[2])
        assert not messages(spline, X, y)
        assert abs(spline.covariate_coef_[0] - slope) < 4 * spline.covariate_std_[0]
