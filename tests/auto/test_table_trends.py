"""The linear term of a table, its missing entries, and the calibration of its error bars."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, central_differences, rmse
from scipy import stats
from sklearn.linear_model import LinearRegression

from skspline import AutoSpline
from skspline.auto._gaps import variance_components
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.likelihoods._normal import Normal
from skspline.selection._ridge import likeliest_ridge
from skspline.spaces._table import constants
from skspline.summation._rows import Rows


def covered(model, T, y):
    mean, std = model.predict(T, return_std=True)
    return np.mean(np.abs(mean - y) < 1.96 * np.hypot(std, model.noise_std_))


@pytest.mark.parametrize("width", [14, 15])
def test_a_linear_truth_is_fitted_as_by_least_squares_with_honest_error_bars(width, rng):
    X, T, slopes = (
        rng.normal(size=(100, width)),
        rng.normal(size=(800, width)),
        rng.normal(size=width),
    )
    y = rng.normal(X @ slopes, 0.1)
    model, peer = AutoSpline().fit(X, y), LinearRegression().fit(X, y)
    assert rmse(model.predict(T), T @ slopes) < 1.2 * rmse(peer.predict(T), T @ slopes)
    assert 0.9 < covered(model, T, rng.normal(T @ slopes, 0.1)) < 0.995


def test_a_skewed_column_is_followed_into_its_tail(rng):
    X, T = rng.lognormal(0, 1.5, (2, 120, 4))
    T = T[(3 * X.max(axis=0) > T).all(axis=1)]
    model = AutoSpline().fit(X, rng.normal(X.sum(axis=1), 0.1))
    assert rmse(model.predict(T), T.sum(axis=1)) < 0.08


@pytest.mark.parametrize("flaw", [None, np.nan, -9999.0])
def test_the_difference_of_two_close_columns_is_found(flaw, rng):
    start, duration = 1e9 + 1e7 * rng.random(400), rng.exponential(300, 400)
    X = np.c_[start, start + duration, rng.normal(size=(400, 2))]
    y, fitted = rng.normal(duration, 10), X[:120].copy()
    if flaw is not None:
        fitted[:3, 1] = flaw
    model = AutoSpline().fit(fitted, y[:120])
    assert rmse(model.predict(X[120:]), duration[120:]) < 5
    assert_close(model.gradient(X[120:125])[:, :2], np.tile([-1.0, 1.0], (5, 1)), 0.03)
    # Without its end, a row gets the mean duration and the spread of the durations.
    mean, std = model.predict(X[120:] * [1, np.nan, 1, 1], return_std=True)
    assert abs(np.median(mean) - 300) < 80
    assert 200 < np.median(std) < 450


def test_a_trend_in_time_carries_on_but_not_to_a_wild_entry(rng):
    X = np.c_[np.arange(225) / 150, rng.normal(size=(225, 3))]
    f = 3 * X[:, 0] + np.tanh(X[:, 1])
    y = rng.normal(f, 0.1)
    model = AutoSpline().fit(X[:150], y[:150])
    assert rmse(model.predict(X[150:]), f[150:]) < 0.15
    assert covered(model, X[150:], y[150:]) > 0.88
    assert_close(model.gradient(X[200:]), central_differences(model.predict, X[200:], 1e-7), 1e-4)
    mean, std = model.predict([[1e6, 0, 0, 0], [-9999, 0, 0, 0]], return_std=True)
    assert y[:150].min() < mean.min() <= mean.max() < y[:150].max()
    assert std.min() > np.ptp(y[:150])


@pytest.mark.parametrize("count", [1, 30])
def test_a_missing_entry_has_its_own_error_bar_and_spares_the_noise(count, rng):
    X, T = rng.normal(size=(2, 150, 4))
    y, new = (rng.normal(3 * P[:, 0] + P[:, 1], 0.1) for P in (X, T))
    X[:count, 0] = np.nan
    model = AutoSpline().fit(X, y)
    assert 0.07 < model.noise_std_ < 0.14
    assert covered(model, T, new) > 0.9
    assert 2.3 < np.median(model.predict(T * [np.nan, 1, 1, 1], return_std=True)[1]) < 3.8


def test_one_missing_level_does_not_stand_for_all_that_are_missing(rng):
    level = rng.integers(4, size=300)
    X = pd.DataFrame({"g": np.array(list("abcd"), dtype=object)[level], "x": rng.random(300)})
    y = rng.normal(2 * level + X["x"], 0.1)
    X.loc[99:, "g"] = None
    assert covered(AutoSpline().fit(X[:100], y[:100]), X[100:], y[100:]) > 0.9


def test_variance_components_are_those_of_the_rows(rng):
    gaps, weights = rng.random((20_000, 2)) < [0.1, 0.3], rng.uniform(1, 4, 20_000)
    errors = rng.normal(0, np.sqrt(0.5 / weights + gaps @ [9.0, 2.0]))[:, None]
    assert_close(variance_components(errors, weights, gaps)[:, 0] / [0.5, 9, 2], np.ones(3), 0.08)


def test_the_ridge_deviance_is_that_of_a_normal_density(rng):
    X, weights = rng.normal(size=(30, 3)), rng.uniform(1, 3, 30)
    y = X @ rng.normal(size=3) + rng.normal(size=30)
    data = Observations([Rows(X)], y[:, None], Normal(weights), np.arange(30))
    space = type("Space", (), {"trend": constants(3)})
    found = likeliest_ridge(X, Problem(space, data))
    contrasts = np.linalg.svd(np.ones((1, 30)))[2][1:]

    def deviance(ratio):
        shape = contrasts @ (ratio * X @ X.T + np.diag(np.median(weights) / weights)) @ contrasts.T
        scale = contrasts @ y @ np.linalg.solve(shape, contrasts @ y) / 29
        return -2 * stats.multivariate_normal(cov=scale * shape).logpdf(contrasts @ y)

    assert deviance(found.ratio) < min(map(deviance, np.geomspace(1e-3, 1e3, 50))) + 0.3
