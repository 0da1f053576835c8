"""A noise that is learned as a second spline."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, flow, rmse, shared_table, smooth, to_lonlat, unit_vectors

from skspline import AdditiveSpline, AutoSpline, DuchonSpline, ManifoldSpline, VectorSpline

X, T = np.random.default_rng(0).random((600, 2)), np.random.default_rng(1).random((300, 2))
DRAWS = np.random.default_rng(2).standard_normal((600, 2))


def noise(X):
    return 0.02 * 30 ** X[:, 0]


def log_error(found, expected):
    return rmse(np.log(found), np.log(expected))


@pytest.mark.parametrize("spline", [DuchonSpline(noise_std="varying"), AutoSpline()], ids=repr)
def test_the_motorcycle_is_quiet_before_the_impact(spline):
    times, acceleration = shared_table("mcycle.csv").T
    low, high = (
        spline.fit(times[:, None], acceleration).predict_distribution([[8], [30]]).interval(0.9)
    )
    assert high[0] - low[0] < 10 and 70 < high[1] - low[1] < 140
    low, high = spline.predict_distribution(times[:, None]).interval(0.9)
    assert 0.87 < np.mean((low < acceleration) & (acceleration < high)) < 0.98


@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        DuchonSpline(solver="lowrank", n_knots=60),
        DuchonSpline(solver="fast"),
        DuchonSpline(loss="huber"),
        AutoSpline(kind="map"),
        AutoSpline(kind="table"),
    ],
    ids=repr,
)
def test_the_noise_is_found_and_gives_the_fit_its_weights(spline):
    y = smooth(X) + noise(X) * DRAWS[:, 0]
    spline.set_params(noise_std="varying").fit(X, y)
    assert log_error(spline.predict_noise_std(T), noise(T)) < 0.2
    assert_close(spline.noise_std_, rmse(spline.predict_noise_std(X), 0), 1e-3)
    quiet = T[T[:, 0] < 0.3]
    known = DuchonSpline().fit(X, y, noise(X) ** -2)
    errors = [rmse(own.predict(quiet), smooth(quiet)) for own in (spline, known)]
    assert errors[0] < 1.1 * errors[1]
    bars = [own.predict(quiet, return_std=True)[1].mean() for own in (spline, known)]
    assert bars[0] < 1.1 * bars[1]
    again = pickle.loads(pickle.dumps(spline))
    assert_close(again.predict(T, quantiles=[0.1]), spline.predict(T, quantiles=[0.1]))


def test_the_fit_is_that_of_the_weights_which_it_states():
    weights = 1 + np.arange(600) % 4
    y = smooth(X) + noise(X) * DRAWS[:, 0] / weights**0.5
    spline = DuchonSpline(noise_std="varying").fit(X, y, weights)
    assert log_error(spline.predict_noise_std(T), noise(T)) < 0.2
    stated = weights * (spline.noise_std_ / spline.predict_noise_std(X)) ** 2
    expected = DuchonSpline().fit(X, y, stated).predict(T, return_std=True)
    assert_close(spline.predict(T, return_std=True), expected, 1e-6)


def test_an_even_noise_stays_even():
    y = smooth(X) + 0.2 * DRAWS[:, 0]
    spline = DuchonSpline(noise_std="varying").fit(X, y)
    assert log_error(spline.predict_noise_std(T), 0.2) < 0.08
    assert rmse(spline.predict(T), DuchonSpline().fit(X, y).predict(T)) < 0.005


def test_units_and_the_order_of_rows_do_not_matter():
    y, order = (smooth(X) + noise(X) * DRAWS[:, 0])[:200], np.random.default_rng(0).permutation(200)
    one = DuchonSpline(noise_std="varying").fit(X[:200], y)
    other = DuchonSpline(noise_std="varying").fit(1e5 + 1e3 * X[order], 7 + 1e-4 * y[order])
    assert_close(1e4 * other.predict_noise_std(1e5 + 1e3 * T), one.predict_noise_std(T), 1e-3)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"bounds": (None, 9)}], ids=str)
def test_each_target_has_a_noise_of_its_own(options):
    expected = np.c_[noise(X), noise(1 - X)]
    spline = DuchonSpline(noise_std="varying", **options).fit(
        X, smooth(X)[:, None] + expected * DRAWS
    )
    assert log_error(spline.predict_noise_std(X), expected) < 0.2
    assert 0.85 < np.median(getattr(spline, "robust_weights_", 1.0)) <= 1


def test_a_vector_field_a_sphere_and_a_covariate():
    field = VectorSpline(noise_std="varying").fit(
        X[:300], (flow(X) + noise(X)[:, None] * DRAWS)[:300]
    )
    assert log_error(field.predict_noise_std(T), noise(T)[:, None]) < 0.25
    sites = unit_vectors(np.random.default_rng(0), 600)
    expected = 0.1 * 4 ** sites[:, 0]
    sphere = ManifoldSpline(noise_std="varying").fit(
        to_lonlat(sites), sites[:, 2] + expected * DRAWS[:, 0]
    )
    assert log_error(sphere.predict_noise_std(to_lonlat(sites)), expected) < 0.2
    table, y = np.c_[X[:, 1], X[:, 0] > 0.5], np.sin(6 * X[:, 1])
    expected = 0.05 + 0.4 * table[:, 1]
    for spline in (DuchonSpline(covariates=[1]), AdditiveSpline()):
        spline.set_params(noise_std="varying").fit(table, y + expected * DRAWS[:, 0])
        assert log_error(spline.predict_noise_std(table), expected) < 0.15


@pytest.mark.parametrize("y", [0 * X[:, 0], X[:, 0], (X[:, 0] > 0.5) * DRAWS[:, 0]])
def test_rows_without_noise_do_no_harm(y):
    spline = DuchonSpline(noise_std="varying").fit(X[:200, :1], y[:200])
    low, high = spline.predict_distribution([[0.1], [0.2]]).interval(0.9)
    assert (
        np.abs([low, high] - np.interp([0.1, 0.2], *np.c_[X[:, 0], y][X[:, 0].argsort()].T)).max()
        < 0.05
    )
