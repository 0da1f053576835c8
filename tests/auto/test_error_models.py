"""What AutoSpline decides about its errors: their scale and shape, a logarithm, and roughness."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, central_differences, grid, rmse, smooth
from scipy import stats

from skspline import AutoSpline, DuchonSpline
from skspline import functionals as fn

LEVELS = np.arange(1, 20) / 20


def pinball(y, quantiles):
    errors = y[:, None] - quantiles
    return np.mean(errors * (LEVELS - (errors < 0)))


def coverage_by_thirds(found, y, by):
    low, high = found.interval(0.9)
    inside = (low <= y) & (y <= high)
    return np.array([inside[rows].mean() for rows in np.array_split(np.argsort(by), 3)])


@pytest.mark.parametrize("width", [2, 5])
def test_plain_data_keep_the_normal_of_the_error_bars(width):
    rng = np.random.default_rng(0)
    X, T = rng.random((2, 200, width))
    spline = AutoSpline().fit(X, rng.normal(smooth(X), 0.2))
    mean, std = spline.predict(T, return_std=True)
    expected = stats.norm(mean, np.hypot(std, spline.noise_std_))
    assert_close(spline.predict_distribution(T).interval(0.9), expected.interval(0.9))
    assert_close(spline.predict_noise_std(T), 0 * mean + spline.noise_std_)
    assert not hasattr(spline, "log_origin_")


def test_a_table_finds_a_skewed_noise_that_follows_an_idle_column():
    rng = np.random.default_rng(0)
    X = rng.random((3600, 5))
    law = stats.gamma(2, smooth(X[:, :2]) - 2 * (scale := 0.05 * 10 ** X[:, 4]), scale)
    y = law.rvs(random_state=rng)
    spline = AutoSpline().fit(X[:600], y[:600])
    found = spline.predict_distribution(X[600:])
    assert np.abs(coverage_by_thirds(found, y[600:], X[600:, 4]) - 0.9).max() < 0.05
    best = pinball(y[600:], law.ppf(LEVELS[:, None]).T[600:])
    assert pinball(y[600:], spline.predict(X[600:], quantiles=LEVELS)) < 1.08 * best
    assert rmse(np.log(spline.predict_noise_std(X) / law.std()), 0) < 0.3
    assert_close(found.mean(), spline.predict(X[600:]))


def test_each_target_has_its_own_errors():
    rng = np.random.default_rng(0)
    X = rng.random((400, 1))
    noises = np.c_[0.05 + 0.5 * X, 0.55 - 0.5 * X, 0.2 + 0 * X]
    spline = AutoSpline().fit(X, rng.normal(np.sin(5 * X), noises))
    assert rmse(np.log(spline.predict_noise_std(X) / noises), 0) < 0.2
    assert spline.predict(X, quantiles=LEVELS).shape == (400, 3, 19)


def test_zeros_are_a_limit_but_a_sign_is_given_up_far_beyond_the_data():
    rng = np.random.default_rng(0)
    X = rng.random((300, 4))
    y = rng.normal(3 * X[:, 0] - 0.5, 0.4).clip(0)
    spline = AutoSpline().fit(X, y)
    found = spline.predict_distribution(X)
    assert found.ppf(0.001).min() == 0 and abs(found.cdf(0).mean() - np.mean(y == 0)) < 0.06
    warm = AutoSpline().fit(X, np.abs(rng.normal(30 * X[:, 0], 2.0)))
    assert warm.predict(X, quantiles=[0.01]).min() > 0
    assert warm.predict([[-1.5, 0.5, 0.5, 0.5]], quantiles=[0.5]) < -5


def lognormal(width, n):
    rng = np.random.default_rng(0)
    X = rng.random((n + 2000, width))
    law = stats.lognorm(0.4, scale=100 * np.exp(2 * np.sin(4 * X).sum(axis=1) / width**0.5))
    y = law.rvs(random_state=rng)
    return AutoSpline().fit(X[:n], y[:n]), X, y, law, n


@pytest.fixture(scope="module")
def on_a_map():
    return lognormal(2, 400)


@pytest.mark.xdist_group("lognormal")
@pytest.mark.parametrize("kind", ["map", "table"])
def test_a_product_is_fitted_as_a_sum_of_logarithms(kind, on_a_map):
    spline, X, y, law, n = on_a_map if kind == "map" else lognormal(4, 400)
    assert (spline.kind_, spline.log_origin_) == (kind, 0)
    mean, found = spline.predict(X), spline.predict_distribution(X[n:])
    assert abs(np.mean(mean / law.mean()) - 1) < 0.07 and rmse(mean / law.mean(), 1) < 0.2
    assert_close(found.mean(), mean[n:], 1e-8)
    assert np.abs(coverage_by_thirds(found, y[n:], mean[n:]) - 0.9).max() < 0.05
    assert found.ppf(1e-6).min() > 0
    assert rmse(spline.predict_noise_std(X) / law.std(), 1) < 0.25
    assert_close(spline.noise_std_, rmse(spline.predict_noise_std(X[:n]), 0), 0.02)
    assert 0.9 < np.std(spline.loo_residuals_ / mean[:n]) / np.std(y[n:] / mean[n:]) < 1.1
    far = spline.predict_distribution(np.array([[-3.0], [4.0]]).repeat(X.shape[1], axis=1))
    assert far.mean().max() < 10 * y.max()
    again = pickle.loads(pickle.dumps(spline))
    assert_close(again.predict(X[:9], quantiles=LEVELS), spline.predict(X[:9], quantiles=LEVELS))


@pytest.mark.xdist_group("lognormal")
def test_all_results_stay_on_the_scale_of_y(on_a_map):
    spline, points = on_a_map[0], on_a_map[1][-5:]
    mean, std = spline.predict(points, return_std=True)
    assert_close(spline.apply(fn.Value(points), return_std=True), (mean, std))
    assert_close(spline.sample_y(points, 2000).std(axis=1), std, 0.1)
    slopes = central_differences(spline.predict, points)
    assert_close(spline.gradient(points), slopes, 1e-5)
    assert_close(spline.apply(fn.Gradient(points)), slopes, 1e-5)
    cells = grid(*[np.linspace(0.2, 0.8, 41)[1::2]] * 2)
    found = spline.apply(fn.BoxIntegral([[0.2, 0.2]], [[0.8, 0.8]], average=True), return_std=True)
    assert_close(found[0], [spline.predict(cells).mean()], 2e-3)
    assert_close(found[1], [spline.predict(cells, return_cov=True)[1].mean() ** 0.5], 0.02)


def test_what_is_stated_on_the_scale_of_y_stays_there():
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    y = np.exp(rng.normal(3 * np.sin(5 * X[:, 0]) + 2 * X[:, 1], 0.1))
    assert AutoSpline(kind="map", bounds=(0, None)).fit(X, y).log_origin_ == 0
    assert AutoSpline(kind="map").fit(X, -y).log_origin_ == 0
    assert not hasattr(AutoSpline(kind="map", covariates=[1]).fit(X, y), "log_origin_")


def half_rippled(X):
    return 0.5 * X[:, 0] + np.sin(40 * X).prod(axis=1) * (X[:, 0] < 1 / 3)


@pytest.mark.slow
def test_the_plain_of_a_half_rippled_map_is_smooth():
    rng = np.random.default_rng(0)
    X, T = rng.random((2, 3000, 2))
    spline, plain = AutoSpline().fit(X, rng.normal(half_rippled(X), 0.1)), T[T[:, 0] > 0.4]
    assert rmse(spline.predict(plain), half_rippled(plain)) < 0.02
    assert rmse(spline.predict(T), half_rippled(T)) < 0.06


def test_a_series_is_smoothed_more_where_it_is_flat():
    rng = np.random.default_rng(0)
    X, T = rng.random((2, 900, 1))

    def doppler(X):
        return np.sin(9 / (X[:, 0] + 0.25) ** 1.5) * np.exp(-((3 * X[:, 0]) ** 4))

    y, is_flat = rng.normal(doppler(X), 0.1), T[:, 0] > 0.6
    spline = AutoSpline().fit(X, y)
    stationary = AutoSpline()._fit_groups(X, y, None, is_trial=True)
    mean, std = spline.predict(T, return_std=True)
    assert rmse(mean[is_flat], 0) < 0.5 * rmse(stationary.predict(T[is_flat]), 0)
    assert std[is_flat].mean() < 0.5 * std[T[:, 0] < 0.3].mean()
    assert np.mean(np.abs(mean - doppler(T)) < 2 * std) > 0.85
    assert_close(spline.predict_noise_std(T), 0.1 + 0 * mean, 0.15)
    assert_close(np.diag(spline.predict(T[:9], return_cov=True)[1]) ** 0.5, std[:9], 1e-6)
    assert_close(spline.apply(fn.Integral(T[:9], np.eye(9)), return_std=True)[1], std[:9], 1e-6)
    assert_close(spline.sample_y(T[:9], 2000).std(axis=1) / std[:9], np.ones(9), 0.1)
    assert_close(pickle.loads(pickle.dumps(spline)).predict(T, return_std=True), (mean, std))


@pytest.mark.parametrize("smoothing", ["reml", 0])
def test_error_bars_follow_the_roughness_of_exact_data(smoothing):
    rng = np.random.default_rng(0)
    X = np.linspace(0, 1, 4000)[:, None]
    y, order = np.cumsum(rng.normal(0, 10 ** np.sin(6 * X[:, 0]))), rng.permutation(4000)
    seen, new = order[:700], order[700:]
    found = AutoSpline(smoothing=smoothing).fit(X[seen], y[seen]).predict_distribution(X[new])
    assert np.abs(coverage_by_thirds(found, y[new], np.sin(6 * X[new, 0])) - 0.9).max() < 0.06


def field(X):
    return np.sin(5 * X[:, 0]) + np.cos(4 * X[:, 1])


SKEWED = {
    "rain": lambda rng, f: rng.normal(f - 1, 0.3).clip(0),
    "catches": lambda rng, f: (rng.random(len(f)) < 0.4) * rng.lognormal(f, 1),
    "counts": lambda rng, f: rng.poisson(np.exp(1.5 * f - 1)),
}


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize(
    "spline", [AutoSpline(kind="map"), DuchonSpline(noise_std="varying")], ids=repr
)
def test_skewed_errors_do_not_draw_the_fit_from_the_mean(spline, name):
    rng = np.random.default_rng(8)
    X = rng.random((1120, 2))
    y = SKEWED[name](rng, field(X))
    spline.fit(X[:120], y[:120])
    assert abs(spline.predict(X[:120]).mean() - y[:120].mean()) < 0.5 * stats.sem(y[:120])
    low, high = spline.predict_distribution(X[120:]).interval(0.95)
    assert np.mean((low <= y[120:]) & (y[120:] <= high)) > 0.87
    assert not hasattr(spline, "log_origin_")


def test_a_positive_y_has_no_probability_at_zero():
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    y = rng.lognormal(field(X), 0.7)
    spline = AutoSpline(covariates=[1]).fit(X, y)  # A covariate rules the logarithm out.
    found, mean = spline.predict_distribution(X), spline.predict(X)
    assert not found.cdf(0).any() and found.ppf(0.001).min() > 0
    assert_close(found.mean()[mean > 1], mean[mean > 1], 1e-8)
    assert_close(found.cdf(found.ppf(0.3)), 0.3 + 0 * mean, 1e-6)


def test_one_outlier_calls_for_no_logarithm():
    rng = np.random.default_rng(0)
    X = rng.random((120, 2))
    y = rng.normal(field(X), 0.3) + 30 * (np.arange(120) == 0)
    assert not hasattr(AutoSpline(kind="map").fit(X, y), "log_origin_")


def test_the_total_of_a_map_of_logarithms_includes_a_narrow_peak():
    rng, center, width = np.random.default_rng(0), np.array([0.37, 0.61]), 0.003
    X = np.r_[rng.random((200, 2)), rng.normal(center, 2.5 * width, (120, 2))]
    logs = 2 * np.sin(4 * X[:, 0]) + 9 * np.exp(-((X - center) ** 2).sum(axis=1) / (2 * width**2))
    spline = AutoSpline(kind="map").fit(X, np.exp(rng.normal(logs, 0.3)))
    assert spline.log_origin_ == 0
    axis = (np.arange(600) + 0.5) / 600
    expected = spline.predict(grid(axis, axis)).mean()
    assert_close(spline.apply(fn.BoxIntegral([[0, 0]], [[1, 1]])), [expected], 0.01)
