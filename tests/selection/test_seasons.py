"""A season of a few steps is fitted, or else reported, but never silently taken for noise."""

import numpy as np
import pytest
from helpers import SOLVERS, assert_close, rmse

from skspline import AutoSpline, DuchonSpline, TensionSpline
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.selection._paths import Eigen, Tridiagonal
from skspline.solvers.dense._band import Band


def series(n, period, noise, rng):
    x = np.arange(float(n))
    truth = x / 40 + np.sin(2 * np.pi * x / period + 0.3)
    return x[:, None], truth, rng.normal(truth, noise)


@pytest.mark.parametrize(
    "spline",
    [
        *(DuchonSpline(solver=name) for name in sorted({*SOLVERS, "banded", "tiled"})),
        TensionSpline(),
    ],
    ids=str,
)
def test_quarterly_season_is_found(spline, rng):
    x, truth, y = series(200, 4, 0.05, rng)
    assert rmse(spline.fit(x, y).predict(x), truth) < 0.06


def test_every_dense_path_arbitrates_for_each_target(rng):
    x, _, y = series(200, 4, 0.05, rng)
    model = DuchonSpline().fit(x, np.c_[y, rng.normal(x[:, 0] / 40, 0.7)])._model
    for kind in (Tridiagonal, Eigen, Band):
        path = kind(Problem(model.space, model.data))
        assert_close(np.log(path.choose("reml")[0]), np.log(model.solution.smoothing[0]), 1e-3)
        seasonal, straight = path.edf(path.choose("reml"))
        assert seasonal > 150
        assert straight < 10


def test_fast_solver_finds_waves_that_its_pilot_is_too_sparse_for(rng):
    x, truth, y = series(1500, 5, 0.2, rng)
    assert rmse(DuchonSpline(solver="fast", tol=1e-4).fit(x, y).predict(x), truth) < 0.22


@pytest.mark.parametrize("period", [2, 3])
def test_season_that_no_smoothing_predicts_is_reported_and_the_remedies_fit_it(period, rng):
    x, truth, y = series(120, period, 0.05, rng)
    with pytest.warns(AccuracyWarning, match=rf"repeat every {period}\b") as caught:
        DuchonSpline().fit(x, y)
    assert len(caught) == 1
    X = np.c_[x, x % period == np.arange(1, period)]
    for cls in (DuchonSpline, AutoSpline):
        assert rmse(cls(covariates=[*range(1, period)]).fit(X, y).predict(X), truth) < 0.03
    assert rmse(AutoSpline().fit(x, y).predict(x), truth) < 0.03


def test_white_noise_is_neither_followed_nor_reported(rng):
    for n in (12, 30, 100):
        x = np.sort(rng.random(n))[:, None]
        spline = DuchonSpline().fit(x, rng.normal(x, 1.0, (n, 200)))
        assert np.mean(spline.noise_std_ < 0.3) < 0.03


@pytest.mark.parametrize("n", [200, 600])
def test_auto_spline_finds_a_quarterly_season(n, rng):
    x, truth, y = series(n, 4, 0.05, rng)
    assert rmse(AutoSpline().fit(x, y).predict(x), truth) < 0.06


def test_weekends_that_a_robust_fit_takes_for_outliers_are_reported(rng):
    t = np.arange(364.0)
    with pytest.warns(AccuracyWarning, match="repeat every 7"):
        DuchonSpline(loss="cauchy").fit(t[:, None], rng.normal(1.5 * (t % 7 > 4), 0.2))
