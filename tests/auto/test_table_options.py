"""Covariates, a known noise, robust losses and constraints on a table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, central_differences, rmse
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.isotonic import isotonic_regression

from skspline import AutoSpline
from skspline.auto._monotone import isotonic
from skspline.exceptions import AccuracyWarning


def frame(rng, n):
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "dose"])
    X["town"], X["sensor"] = rng.choice(["Ely", "Rye"], n), rng.choice(["new", "old"], n)
    f = np.tanh(2 * X["a"]) + np.sin(X["b"]) * (X["town"] == "Rye")
    return X, (f + 2 * X["dose"] + (X["sensor"] == "old")).to_numpy()


def test_every_option_at_once(rng):
    (X, f), (T, truth) = frame(rng, 160), frame(rng, 200)
    y = rng.normal(f, 0.1)
    y[:8] += 30
    X.loc[8:12, "b"] = np.nan
    model = AutoSpline(
        covariates=["dose", "sensor"],
        noise_std=0.1,
        loss="cauchy",
        bounds=(-20, 20),
        monotonic_cst={"a": 1, "dose": 1},
    ).fit(X, y)
    assert (model.kind_, model.noise_std_) == ("table", pytest.approx(0.1))
    assert list(model.covariate_names_) == ["dose", "sensor=new", "sensor=old"]
    assert_close(model.covariate_coef_, [2, 0, 1], 0.03)
    assert 0.004 < model.covariate_std_[0] < 0.02
    assert model.robust_weights_[:8].max() < 0.01 < 0.5 < np.median(model.robust_weights_)
    assert rmse(model.predict(T), truth) < 0.13
    assert model.predict(T.assign(dose=100.0)).tolist() == [20] * 200
    assert_close(model.gradient(T[:3])[:, 2], np.full(3, 2.0), 0.03)
    assert_close(pickle.loads(pickle.dumps(model)).predict(T[:9]), model.predict(T[:9]))
    with pytest.raises(ValueError, match="'sensor' has a level"):
        model.predict(T.assign(sensor="newer"))
    with pytest.raises(ValueError, match="covariate"):
        model.predict(T.assign(dose=np.nan))


def test_bounds_shape_the_fit_and_clip_it(rng):
    X, T = rng.normal(size=(2, 120, 4))
    model = AutoSpline(bounds=(0, None)).fit(X, rng.normal(X[:, 0].clip(0), 0.05))
    assert model.predict(3 * T).min() == 0
    assert rmse(model.predict(T), T[:, 0].clip(0)) < 0.05


@pytest.mark.parametrize("signs", [[1, 0, 0, 0, 0], [1, -1, 0, 0, 0], [1, -1, 1, 1, 1]])
def test_predictions_are_monotone_everywhere_and_beat_boosting(signs, rng):
    X, T = rng.normal(size=(2, 120, 5))
    f, truth = (np.tanh(P[:, 0] - P[:, 1]) + (P[:, 2] > 0) for P in (X, T))
    y = rng.normal(f, 0.2)
    model = AutoSpline(monotonic_cst=signs).fit(X, y)
    boosted = HistGradientBoostingRegressor(monotonic_cst=signs, max_iter=40).fit(X, y)
    assert rmse(model.predict(T), truth) < rmse(boosted.predict(T), truth)
    far, values = 3 * T[:6], np.r_[-np.inf, -1e9, np.sort(rng.normal(0, 3, 200)), 1e9, np.inf]
    far[0, 3] = np.nan
    for j in np.flatnonzero(signs):
        lines = np.tile(far, (len(values), 1, 1))
        lines[..., j] = values[:, None]
        along = model.predict(lines.reshape(-1, 5)).reshape(len(values), -1)
        assert (signs[j] * np.diff(along, axis=0)).min() > -1e-12
    assert_close(model.predict(T[:3], return_std=True)[0], model.predict(T[:3]))
    assert_close(model.gradient(T[:3]), central_differences(model.predict, T[:3], 1e-6), 1e-3)


def test_data_that_go_against_a_sign_are_reported(rng):
    X = pd.DataFrame({"x": rng.random(60), "flag": rng.random(60) < 0.5, "g": list("abc") * 20})
    y = rng.normal(X["x"] + X["flag"], 0.02)
    assert AutoSpline(monotonic_cst={"x": 1, "flag": 1}).fit(X, y).score(X, y) > 0.99
    with pytest.warns(AccuracyWarning, match="far more than the noise"):
        model = AutoSpline(monotonic_cst={"flag": -1}).fit(X, y)
    assert_close(model.predict(X.assign(flag=True)), model.predict(X.assign(flag=False)))
    with pytest.warns(AccuracyWarning, match="Draws scatter"):
        assert_close(model.sample_y(X[:3], 500).mean(axis=1), model.predict(X[:3]), 0.02)
    with pytest.raises(ValueError, match="no meaning for the categories"):
        AutoSpline(monotonic_cst={"g": 1}).fit(X, y)


def test_isotonic_regression_is_scikit_learns(rng):
    values = rng.normal(np.arange(20)[:, None] / 5, size=(20, 4))
    assert_close(isotonic(values).T, [isotonic_regression(column) for column in values.T])


def sum_of_effects(rng, n, width=4):
    X = rng.normal(size=(n + 300, width))
    f = X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2]
    return X, f, rng.normal(f, 0.2)[:n]


def test_a_sign_costs_nothing_in_a_collinear_column(rng):
    X, f, y = sum_of_effects(rng, 150)
    X[:, 2] = X[:, 3] + 0.03 * X[:, 2]
    model = AutoSpline(monotonic_cst=[0, 0, 1, -1]).fit(X[:150], y)
    assert rmse(model.predict(X[150:]), f[150:]) < 0.2


def test_a_wild_entry_is_not_held_against_a_sign(rng):
    X, f, y = sum_of_effects(rng, 120)
    X[3, 0] = -9999
    model = AutoSpline(monotonic_cst=[1, 0, 0, 0]).fit(X[:120], y)
    assert rmse(model.predict(X[120:]), f[120:]) < 0.2


@pytest.mark.parametrize(("slope", "count", "size"), [(300, 6, 10), (0, 24, 1000)])
def test_outliers_are_found_beside_a_steep_column_or_in_a_fifth_of_the_rows(slope, count, size):
    X, f, y = sum_of_effects(np.random.default_rng(0), 120)
    f, y = f + slope * X[:, 3], y + slope * X[:120, 3] + size * (np.arange(120) < count)
    model = AutoSpline(loss="cauchy").fit(X[:120], y)
    assert model.robust_weights_[:count].max() < 0.05
    assert rmse(model.predict(X[120:]), f[120:]) < 0.2


def test_a_typing_error_in_a_collinear_column_does_not_hide_the_contrast(rng):
    X, f, y = sum_of_effects(rng, 150)
    X[:, 2] = X[:, 3] + 0.01 * X[:, 2]
    X[0, 2] += 1
    model = AutoSpline(loss="cauchy").fit(X[:150], y)
    assert rmse(model.predict(X[150:]), f[150:]) < 0.2
