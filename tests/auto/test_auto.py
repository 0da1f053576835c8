"""AutoSpline."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SOLVERS,
    assert_close,
    central_differences,
    flow,
    grid,
    matern_field,
    rmse,
    shared_table,
    smooth,
)
from sklearn.base import clone

from skspline import (
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    TensionSpline,
    predict_grid,
)
from skspline import functionals as fn
from skspline.auto import _maps
from skspline.exceptions import AccuracyWarning
from skspline.kernels import Matern


@pytest.fixture(scope="module")
def blend():
    """A small rough field, on which two families share the weight."""
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    y = rng.normal(matern_field(rng, X, 0.7, 0.3 * np.eye(2)), 0.1)
    model = AutoSpline().fit(X, y)
    assert len(model.estimators_) == 2
    return model, X, y, rng.random((5, 2))


def test_what_it_shows_is_what_it_predicts(blend):
    model, X, y, T = blend
    refits = [clone(estimator).fit(X, y).predict(T) for estimator in model.estimators_]
    assert_close(model.weights_ @ refits, model.predict(T), 1e-7)
    assert "auto" not in repr(model.estimators_)
    assert_close(model.weights_.sum(), 1.0)


def test_edf_and_leave_one_out_are_those_of_the_average(blend):
    model, X, y, _ = blend
    fixed = [clone(e).set_params(smoothing=e.smoothing_) for e in model.estimators_]
    hats = [spline.fit(X, np.eye(len(X))).predict(X) for spline in fixed]
    assert_close(model.edf_, model.weights_ @ np.trace(hats, axis1=1, axis2=2), 1e-6)
    others = [spline.fit(X[1:], y[1:]).predict(X[:1])[0] for spline in fixed]
    assert_close(model.loo_residuals_[0], y[0] - model.weights_ @ others, 1e-6)
    assert (model.solver_, model.n_iter_) == ("dense", 0)
    assert not hasattr(AutoSpline(), "solver_")


def test_error_bars_allow_for_an_anisotropy_learned_from_few_rows(rng):
    X = rng.random((40, 2))
    ridged, round_ = np.sin(9 * X[:, 0]), np.exp(-8 * ((X - 0.5) ** 2).sum(axis=1))
    first, second = (AutoSpline(kind="map").fit(X, rng.normal(f, 0.05)) for f in (ridged, round_))
    assert first.anisotropy_.ratio > 2
    assert_close(second.anisotropy_.ratio, 1.0)
    assert first.widening_ > 1.05 * second.widening_


def test_std_covariance_draws_and_gradient_agree(blend):
    model, _, _, T = blend
    (mean, std), cov = model.predict(T, return_std=True), model.predict(T, return_cov=True)[1]
    draws = model.sample_y(T, 40000)
    assert_close(np.diag(cov), std**2)
    assert_close(np.cov(draws), cov, 0.03)
    assert (np.abs(draws.mean(axis=1) - mean) < 0.02 * std).all()
    assert_close(model.gradient(T), central_differences(model.predict, T), 1e-6)
    assert_close(model.apply(fn.Value(T), return_std=True), [mean, std])


@pytest.mark.parametrize(
    ("dim", "nu", "n"), [(1, 2.5, 200), (2, 0.5, 400), (2, 2.5, 400), (3, 1.5, 600)]
)
def test_nearly_as_good_as_the_true_model(dim, nu, n, rng):
    X, axes = rng.random((n + 1500, dim)), np.diag([0.1, 0.4, 0.3][:dim])
    y = rng.normal(matern_field(rng, X, nu, axes), 0.05)
    true = KernelSpline(Matern(nu), length_scale=axes, smoothing=0.05**2).fit(X[:n], y[:n])
    model = AutoSpline().fit(X[:n], y[:n])
    mean, std = model.predict(X[n:], return_std=True)
    assert rmse(mean, y[n:]) < 1.04 * rmse(true.predict(X[n:]), y[n:])
    assert 0.91 < np.mean(np.abs(mean - y[n:]) < 1.96 * np.hypot(std, model.noise_std_)) < 0.98


@pytest.mark.parametrize("model", [AutoSpline(), KernelSpline(length_scale="full")], ids=repr)
def test_oblique_ridges_between_survey_lines(model, rng):
    X = np.c_[rng.uniform(0, 20, 400), 2.5 * rng.integers(9, size=400)]
    waves = rng.normal(0, [0.3, 2.0], (60, 2)) @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    ridges = np.cos(X @ waves.T + rng.uniform(0, 2 * np.pi, 60)).sum(axis=1) / np.sqrt(30)
    assert abs(model.fit(X, rng.normal(ridges, 0.1)).anisotropy_.angle - 45) < 4


def test_units_and_origins(rng):
    X, T = rng.random((2, 300, 2))
    y, expected = rng.normal(smooth(X), 0.05), smooth(T)
    plain = AutoSpline().fit(X, y).predict(T)
    assert_close(
        AutoSpline().fit(1e4 * X + 5e6, 1e-6 * y).predict(1e4 * T + 5e6), 1e-6 * plain, 1e-3
    )
    for units in ([1, 30], [1e-4, 1e5]):
        assert rmse(AutoSpline().fit(X * units, y).predict(T * units), expected) < 1.1 * rmse(
            plain, expected
        )


@pytest.mark.parametrize("solver", SOLVERS)
def test_targets_weights_and_frames_on_every_solver(solver, rng):
    X, weights = rng.random((300, 2)), rng.uniform(1, 100, 300)
    Y = rng.normal(flow(X), np.array([0.1, 0.5]) / np.sqrt(weights)[:, None])
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = pickle.loads(pickle.dumps(AutoSpline(solver=solver).fit(frame, Y, weights)))
    assert {estimator.solver_ for estimator in model.estimators_} == {solver}
    assert_close(model.noise_std_ / [0.1, 0.5], np.ones(2), 0.15)
    assert rmse(model.predict(frame), flow(X)) < 0.02
    assert model.sample_y(frame[:4], 3).shape == (4, 2, 3)
    assert predict_grid(model, [(0, 1), (0, 1)], 3, return_std=True)["uncertainty"].shape == (
        3,
        3,
        2,
    )
    with pytest.raises(ValueError, match="same order"):
        model.apply(fn.Value(frame[["b", "a"]]))


def test_interpolates_on_request(rng):
    X = grid(np.arange(12), np.arange(9))
    y = rng.standard_normal(len(X))
    assert_close(AutoSpline(smoothing=0).fit(X, y).predict(X), y, 1e-6)
    with pytest.raises(ValueError, match="smoothing"):
        AutoSpline(smoothing=0.1).fit(X, y)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 40])
def test_few_rows_constant_columns_and_constant_y(n, rng):
    X = np.c_[rng.random(n), np.full(n, 7.0)]
    assert_close(AutoSpline().fit(X, np.full(n, 2.5)).predict(X + 1), np.full(n, 2.5))
    assert (
        np.abs(AutoSpline().fit(X, X[:, 0]).predict(X) - X[:, 0]) <= np.ptp(X[:, 0]) / n + 1e-9
    ).all()


def test_a_fit_that_fails_its_equations_gives_way(blend, monkeypatch):
    _, X, y, T = blend
    monkeypatch.setattr(_maps, "_is_sound", lambda model: False)
    model = AutoSpline().fit(X, y)
    assert [type(estimator) for estimator in model.estimators_] == [TensionSpline]
    assert_close(model.predict(T), blend[0].predict(T), 0.1)


def test_a_wild_point_to_predict_at_is_named(blend):
    model, _, _, T = blend
    with pytest.warns(AccuracyWarning, match="row 5"):
        model.predict(np.r_[T, [[0.5, -999]]])
    with pytest.raises(ValueError, match="NaN"):
        model.predict([[0.5, np.nan]])


def test_importances_on_a_map(rng):
    X = rng.random((300, 3))
    model = AutoSpline().fit(X, rng.normal(X @ [2, 1, 0], 0.01))
    assert model.kind_ == "map"
    assert_close(model.feature_importances_, [0.8, 0.2, 0], 0.1)


def test_on_dask(rng):
    da = pytest.importorskip("dask.array")
    X = rng.random((3000, 2))
    y = rng.normal(smooth(X), 0.1)
    model = AutoSpline(n_knots=100).fit(da.from_array(X, (1000, 2)), y)
    assert rmse(model.predict(da.from_array(X)).compute(), smooth(X)) < 0.02
    assert model.feature_importances_.shape == (2,)
    wide = rng.random((2000, 4))
    model = AutoSpline(n_knots=100).fit(da.from_array(wide, (1000, 4)), smooth(wide))
    assert [type(estimator) for estimator in model.estimators_] == [DuchonSpline]
    assert model.score(wide, smooth(wide)) > 0.99


@pytest.mark.slow
def test_beats_the_published_methods_on_the_satellite_data():
    table = shared_table("satellite.csv.gz")
    train, test = table[table[:, 3] == 0], table[table[:, 3] == 1]
    errors = AutoSpline().fit(train[:, :2], train[:, 2]).predict(test[:, :2]) - test[:, 2]
    assert np.abs(errors).mean() < 1.10
    assert rmse(errors, 0) < 1.53


@pytest.mark.slow
def test_the_order_of_gridded_rows_does_not_matter(rng):
    X, order = grid(np.arange(90.0), np.arange(70.0)), rng.permutation(6300)
    y = matern_field(rng, X, 0.8, np.array([[20, 8], [8, 10]])) + rng.normal(0, 0.05, 6300)
    first, second = AutoSpline().fit(X, y), AutoSpline().fit(X[order], y[order])
    assert_close(second.length_scale_, first.length_scale_, 1e-5)
    assert_close(second.weights_, first.weights_, 1e-5)


@pytest.mark.parametrize("seed", [0, 2, 10])
def test_a_few_hard_sites_do_not_bring_in_a_far_worse_spline(seed):
    def field(X):
        return np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1])

    rng = np.random.default_rng(seed)
    T = rng.random((550, 2))[150:]
    X = rng.random((15, 2))[rng.integers(15, size=150)] + 0.015 * rng.normal(size=(150, 2))
    assert rmse(AutoSpline().fit(X, field(X)).predict(T), field(T)) < 0.004


def test_a_noisy_plane_is_fitted_about_as_well_as_by_least_squares():
    ours, theirs = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, T = rng.normal(size=(2, 70, 2))
        y = rng.normal(X @ [1, -0.5], 0.5)
        slopes = np.linalg.lstsq(np.c_[X, np.ones(70)], y, rcond=None)[0]
        ours.append(rmse(AutoSpline().fit(X, y).predict(T), T @ [1, -0.5]))
        theirs.append(rmse(np.c_[T, np.ones(70)] @ slopes, T @ [1, -0.5]))
    assert np.mean(ours) < 1.1 * np.mean(theirs)
