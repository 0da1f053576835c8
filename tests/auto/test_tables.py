"""AutoSpline on raw tables."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import SOLVERS, assert_close, central_differences, rmse, shared_table
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from skspline import AutoSpline
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.plot import VariogramDisplay


def messy(rng, n):
    """A frame, and the function without its noise."""
    a, b, flag, city = (
        rng.random(n),
        rng.normal(size=n),
        rng.random(n) < 0.3,
        rng.integers(5, size=n),
    )
    gone = rng.random(n) < 0.15
    frame = pd.DataFrame(
        {
            "tiny": 1e-9 * a,
            "copy": 5e8 + 1e7 * a,
            "skewed": np.exp(3 * b),
            "flag": flag,
            "city": np.array(list("vwxyz"))[city],
            "gappy": np.where(gone, np.nan, rng.random(n)),
            "idle": rng.random(n),
            "constant": 4,
            "empty": np.nan,
        }
    )
    return frame, np.sin(5 * a) + 0.5 * b + flag * a + np.array([0, 1, -1, 0.5, 2])[city] + gone


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    (X, f), (T, truth) = messy(rng, 400), messy(rng, 1000)
    y = rng.normal(f, 0.1)
    return AutoSpline().fit(X, y), X, y, T, truth


def covered(model, T, y):
    mean, std = model.predict(T, return_std=True)
    return np.mean(np.abs(mean - y) < 1.96 * np.hypot(std, model.noise_std_), axis=0)


def test_a_messy_frame_beats_boosting(fitted, rng):
    model, X, y, T, truth = fitted
    X, T = (frame.drop(columns="empty").astype({"city": "category"}) for frame in (X, T))
    boosted = HistGradientBoostingRegressor(categorical_features="from_dtype").fit(X, y)
    assert model.kind_ == "table"
    assert rmse(model.predict(fitted[3]), truth) < 0.6 * rmse(boosted.predict(T), truth)
    assert 0.92 < covered(model, fitted[3], rng.normal(truth, 0.1)) < 0.985
    assert 0.08 < model.noise_std_ < 0.13


def test_importances(fitted):
    shares = pd.Series(fitted[0].feature_importances_, fitted[1].columns)
    assert_close(shares.sum(), 1.0)
    assert shares.idxmax() == "city"
    assert shares["idle"] < 1e-3
    assert shares["constant"] == shares["empty"] == 0
    assert min(shares["skewed"], shares["gappy"], shares["tiny"] + shares["copy"]) > 0.03


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.to_numpy(),
        lambda frame: frame.astype({"city": "category", "flag": "boolean", "gappy": "Float64"}),
        lambda frame: pl.from_pandas(frame).with_columns(pl.col("city").cast(pl.Categorical)),
    ],
)
def test_every_container_is_read_alike(fitted, convert):
    model, X, y, T, _ = fitted
    before = X[:60].copy()
    assert_close(model.predict(convert(T[:50])), model.predict(T[:50]))
    expected = AutoSpline().fit(before, y[:60]).predict(T[:50])
    assert_close(AutoSpline().fit(convert(X[:60]), y[:60]).predict(T[:50]), expected)
    assert X[:60].equals(before)


def test_pickles_and_row_order(fitted):
    model, X, y, T, _ = fitted
    expected = model.predict(T[:20], return_std=True)
    assert_close(pickle.loads(pickle.dumps(model)).predict(T[:20], return_std=True), expected)
    assert_close(
        AutoSpline().fit(X[::-1], y[::-1]).predict(T[:20], return_std=True), expected, 1e-6
    )


@pytest.mark.parametrize("wild", [1e9, -1e300, np.inf, np.nan])
def test_wild_and_newly_missing_entries_widen_the_error_bar(fitted, wild):
    model, _, y, T, _ = fitted
    mean, std = model.predict(T[:50].assign(tiny=wild, copy=wild), return_std=True)
    assert y.min() - 0.5 < mean.min() < mean.max() < y.max() + 0.5
    assert np.median(std) > 3 * np.median(model.predict(T[:50], return_std=True)[1])


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize(("value", "count"), [(1e12, 1), (-999, 30), (np.inf, 2)])
@pytest.mark.slow
def test_wild_training_entries_do_little_harm(dim, value, count, rng):
    X, T = rng.random((2, 200, dim))
    y = rng.normal(np.sin(5 * X[:, 0]) + X[:, 1], 0.05)
    X[:count, 0] = value
    could_be_map = dim == 2 and np.isfinite(value)
    with pytest.warns(AccuracyWarning, match="in rows? 0") if could_be_map else nullcontext():
        model = AutoSpline().fit(X, y)
    assert rmse(model.predict(T), np.sin(5 * T[:, 0]) + T[:, 1]) < 0.1


def test_many_levels_and_unseen_ones(rng):
    effects, levels, x = rng.normal(size=200), rng.integers(200, size=1000), rng.random(1000)
    X = pd.DataFrame({"id": [f"shop {i}" for i in levels], "x": x})
    model = AutoSpline().fit(X[:700], rng.normal(effects[levels] + 3 * x, 0.1)[:700])
    seen = np.isin(levels[700:], levels[:700])
    assert rmse(model.predict(X[700:])[seen], (effects[levels] + 3 * x)[700:][seen]) < 0.1
    mean, std = model.predict(pd.DataFrame({"id": ["new", None], "x": 0.5}), return_std=True)
    assert mean[0] == mean[1]
    assert abs(mean[0] - 1.5) < 0.2
    assert 0.7 < std[0] < 1.4


@pytest.mark.parametrize("given", [[0], ["code"], [True, False], np.array([0])])
@pytest.mark.slow
def test_categorical_features(given, rng):
    X = pd.DataFrame({"code": rng.integers(4, size=80), "x": rng.random(80)})
    y = X["code"] % 2 + X["x"]
    expected = AutoSpline().fit(X.astype({"code": "category"}), y).predict(X)
    assert_close(AutoSpline(categorical_features=given).fit(X, y).predict(X), expected)
    assert (
        AutoSpline(categorical_features=None).fit(X.astype({"code": "category"}), y).kind_ == "map"
    )


@pytest.mark.parametrize("given", [[2], [-1], ["z"], [True], [0.5]])
def test_bad_categorical_features(given):
    model = AutoSpline(categorical_features=given)
    with pytest.raises(ValueError, match="categorical_features must be"):
        model.fit(pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 7]}), [1, 2, 3])
    assert not hasattr(model, "n_features_in_")


def test_numbers_as_text(rng):
    x = rng.random(60)
    with pytest.warns(SplineWarning, match="numbers as strings"):
        AutoSpline().fit(pd.DataFrame({"x": x.astype(str)}), x)
    rows = [[value, "ab"[i % 2]] for i, value in enumerate(x)]
    model = AutoSpline().fit(rows, x + np.arange(60) % 2)
    assert_close(model.predict([[0.5, "b"]]), [1.5], 0.01)
    with pytest.raises(ValueError, match="now holds text"):
        model.predict([["b", "b"]])


def test_dates_are_numbers(rng):
    days = np.sort(rng.random(100)) * 300
    stamps = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(days, "D")
    X = pd.DataFrame({"when": stamps.as_unit("us"), "span": pd.to_timedelta(rng.random(100), "h")})
    model = AutoSpline().fit(X[::2], np.sin(days[::2] / 50))
    assert rmse(model.predict(X[1:-1]), np.sin(days[1:-1] / 50)) < 0.01
    assert_close(model.predict(pl.from_pandas(X)), model.predict(X), 1e-6)


def test_more_columns_than_rows(rng):
    X, T = rng.normal(size=(2, 80, 120))
    model = AutoSpline().fit(X, rng.normal(X[:, 0] - X[:, 1], 0.1))
    assert model.score(T, T[:, 0] - T[:, 1]) > 0.8
    assert set(np.argsort(model.feature_importances_)[-2:]) == {0, 1}


def test_many_weak_columns_are_not_overfitted(rng):
    X, T = rng.normal(size=(120, 200)), rng.normal(size=(500, 200))
    y, truth = (rng.normal(P.sum(axis=1), 1) for P in (X, T))
    model = AutoSpline().fit(X, y)
    assert rmse(model.predict(T), truth) < 1.1 * rmse(RidgeCV().fit(X, y).predict(T), truth)
    assert covered(model, T, truth) > 0.88


def test_pure_noise_is_left_alone(rng):
    X = rng.random((400, 6))
    model = AutoSpline().fit(X, rng.standard_normal(400))
    assert model.predict(X).std() < 0.2
    assert 0.9 < model.noise_std_ < 1.15


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_targets_and_weights_on_every_solver(solver, rng):
    X, weights = rng.random((250, 4)), rng.uniform(1, 100, 250)
    F = np.c_[np.sin(4 * X[:, 0]), 1e4 * X[:, 1] * X[:, 2]]
    Y = rng.normal(F, np.array([0.1, 5e3]) / np.sqrt(weights)[:, None])
    weights[:5], Y[:5], X[:5] = 0, np.nan, 1e9
    model = AutoSpline(solver=solver)
    if solver == "fast":
        with pytest.warns(SplineWarning, match="does not apply"):
            model.fit(X[:50], Y[:50], weights[:50])
        return
    model.fit(X, Y, weights)
    assert {estimator.solver_ for estimator in model.estimators_} == {solver}
    assert_close(model.noise_std_ / [0.1, 5e3], np.ones(2), 0.3)
    assert model.score(X[5:], F[5:]) > 0.99
    assert model.gradient(X[:3]).shape == (3, 2, 4)
    assert model.sample_y(X[:3], 5).shape == (3, 2, 5)


def test_std_covariance_draws_and_gradient_agree(rng):
    X, y = make_friedman1(150, 5, noise=0.5, random_state=0)
    X[0, 0], T = np.nan, np.r_[rng.uniform(0.1, 0.9, (4, 5)), [[0.5, 0.5, 0.5, 9, 0.5]]]
    model = AutoSpline().fit(X, y)
    std, cov = model.predict(T, return_std=True)[1], model.predict(T, return_cov=True)[1]
    assert_close(np.diag(cov), std**2)
    assert_close(np.cov(model.sample_y(T, 40000)), cov, 0.03)
    assert_close(model.gradient(T), central_differences(model.predict, T, 1e-7), 1e-4)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 12])
def test_few_rows_and_nothing_to_learn(n, rng):
    X, y = messy(rng, n)
    assert_close(AutoSpline().fit(X, np.full(n, 2.5)).predict(X), np.full(n, 2.5))
    assert np.abs(AutoSpline().fit(X, y).predict(X) - y).max() <= np.ptp(y) + 1e-9
    assert_close(AutoSpline().fit(np.ones((n, 5)), y).predict(np.zeros((1, 5))), [y.mean()], 1e-6)


def test_interpolates_on_request(fitted):
    _, X, y, _, _ = fitted
    assert_close(AutoSpline(smoothing=0).fit(X[:100], y[:100]).predict(X[:100]), y[:100], 1e-6)


def test_what_is_for_maps_alone_says_so(rng):
    X = rng.random((20, 4))
    model = AutoSpline().fit(X, X[:, 0])
    assert not hasattr(model, "anisotropy_")
    with pytest.raises(ValueError, match="for maps"):
        model.apply(fn.Value(X))
    with pytest.raises(ValueError, match="for maps"):
        VariogramDisplay.from_estimator(model, X, X[:, 0])


@pytest.mark.slow
def test_learns_by_blocks(rng):
    X, y = make_friedman1(3700, 6, noise=1.0, random_state=0)
    model = AutoSpline().fit(X[:1700], y[:1700], np.full(1700, 4.0))
    assert rmse(model.predict(X[1700:]), y[1700:]) < 1.06
    assert 1.85 < model.noise_std_ < 2.25


def test_the_table_with_a_wild_entry():
    table = np.random.default_rng(0).permutation(shared_table("uci/machine.csv", skiprows=0))
    model = AutoSpline().fit(table[:139, :-1], table[:139, -1])
    assert rmse(model.predict(table[139:, :-1]), table[139:, -1]) < 0.39


@pytest.mark.parametrize("columns", [["store"], ["store", "size"]])
def test_a_category_that_determines_the_other_columns_is_kept(columns, rng):
    store = rng.integers(4, size=200)
    X = pd.DataFrame({"store": np.array(list("abcd"))[store], "size": store // 2})[columns]
    assert rmse(AutoSpline().fit(X, rng.normal(store, 0.1)).predict(X), store) < 0.03


def test_an_identifier_is_ignored(rng):
    X = pd.DataFrame({"x": rng.random(80), "g": list("ab") * 40})
    y, named = rng.normal(X["x"], 0.1), X.assign(name=[f"row {i}" for i in range(80)])
    assert_close(AutoSpline().fit(named, y).predict(named), AutoSpline().fit(X, y).predict(X))


def test_negative_codes_are_levels(rng):
    X = np.c_[rng.integers(-3, 2, size=200), rng.random(200)]
    f = X[:, 0] ** 2 + X[:, 1]
    assert (
        rmse(AutoSpline(categorical_features=[0]).fit(X, rng.normal(f, 0.1)).predict(X), f) < 0.05
    )


def test_the_gradient_holds_at_both_ends_of_a_column(rng):
    X = np.c_[rng.random((150, 3)), rng.integers(2, size=150)]
    model = AutoSpline().fit(X, X[:, 0] + 2 * X[:, 3])
    ends = X[[X[:, 0].argmin(), X[:, 0].argmax()]]
    assert_close(model.gradient(ends)[:, 0], [1.0, 1.0], 0.1)
    assert_close(model.gradient(X)[:, 3], np.full(150, 2.0), 0.2)


def test_a_lazy_frame_is_read_as_one_in_memory(rng):
    frames = pytest.importorskip("dask.dataframe")
    code = rng.integers(3, size=90)
    X = pd.DataFrame({"code": np.array(["01", "1", "001"])[code], "x": rng.random(90)})
    model = AutoSpline().fit(X, code + X["x"])
    assert_close(model.predict(frames.from_pandas(X, 3)).compute(), model.predict(X))
    assert rmse(model.predict(X), code + X["x"]) < 0.01
