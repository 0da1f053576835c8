"""The banded solver, against the dense one and against SciPy."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, rmse
from scipy import interpolate
from sklearn.base import clone

from skspline import AutoSpline, DuchonSpline, TensionSpline
from skspline import functionals as fn
from skspline.exceptions import SplineWarning

SPLINES = {
    "linear": DuchonSpline(1),
    "cubic": DuchonSpline(),
    "quintic": DuchonSpline(3),
    "slack": TensionSpline(tau=1e-3),
    "tension": TensionSpline(2),
    "taut": TensionSpline(tau=300.0),
}
T = np.linspace(-2, 12, 29)[:, None]


def series(n=50, ties=False):
    rng = np.random.default_rng(0)
    x = rng.permutation(np.linspace(0, 10, n) + rng.uniform(-4, 4, n) / n)
    x = x.round() if ties else x
    noise = rng.standard_normal((n, 2)) * [0.1, 30]
    return x[:, None], np.c_[np.sin(x), 1e4 + 100 * np.cos(x)] + noise, rng.uniform(0.3, 3, n)


def pair(spline, *data, **parameters):
    fits = [
        clone(spline).set_params(solver=s, **parameters).fit(*data) for s in ("banded", "dense")
    ]
    return pickle.loads(pickle.dumps(fits[0])), fits[1]


@pytest.mark.parametrize(("smoothing", "ties"), [(0, False), (0.3, False), (0.3, True)])
@pytest.mark.parametrize("name", SPLINES)
def test_every_result_equals_the_dense_one(name, smoothing, ties):
    banded, dense = pair(SPLINES[name], *series(30, ties), smoothing=smoothing)
    boxes = fn.BoxIntegral([[-1], [2], [3.01]], [[11], [5], [3.02]], rtol=1e-8)
    results = [
        lambda s: s.predict(T, return_std=True),
        lambda s: s.predict(T[::-3], return_cov=True)[1:],
        lambda s: (s.gradient(T + 0.01), s.power_function(T)),
        lambda s: (s.edf_, s.seminorm_, s.noise_std_, s.loo_residuals_),
    ]
    if name not in ("linear", "taut"):
        results.append(lambda s: s.apply(fn.Gradient(T), return_std=True))
        results.append(lambda s: [s.apply(fn.Derivative(T, [2])), s.apply(boxes)])
    for result in results:
        for found, expected in zip(result(banded), result(dense)):
            assert_close(found, expected, 1e-6)
    rough = fn.SegmentIntegral([[11], [2]], [[-1], [2.5]], average=True)
    fine = fn.SegmentIntegral([[11], [2]], [[-1], [2.5]], average=True, order=1500)
    for found, expected in zip(banded.apply(rough, True), dense.apply(fine, True)):
        assert_close(found, expected, 2e-2 if name == "linear" else 2e-3)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    "parameters",
    [{}, {"smoothing": "gcv"}, {"smoothing": "loo"}, {"noise_std": 0.2}, {"loss": "cauchy"}],
    ids=["reml", "gcv", "loo", "known", "robust"],
)
@pytest.mark.parametrize("name", ["cubic", "tension"])
def test_criteria_choose_alike_with_covariates(name, parameters, ties):
    x, Y, weights = series(80, ties)
    z = np.random.default_rng(1).random((80, 1))
    Y = (Y - Y.mean(axis=0)) / Y.std(axis=0) + z
    Y[:4, 0] += 9 * ("loss" in parameters)
    X, points = np.c_[x, z], np.c_[T, T / 5]
    banded, dense = pair(SPLINES[name], X, Y, weights, covariates=[1], **parameters)
    for result in ("smoothing_", "edf_", "covariate_coef_", "covariate_std_", "loo_residuals_"):
        assert_close(getattr(banded, result), getattr(dense, result), 1e-3)
    assert_close(banded.predict(points, True), dense.predict(points, True), 1e-3)
    assert_close(banded.gradient(points), dense.gradient(points), 1e-3)


def test_draws_have_the_covariance():
    x, Y, _ = series()
    spline = DuchonSpline(solver="banded").fit(x, Y[:, 0])
    points = np.r_[T[3:12], T[5:6], x[:2]]
    mean, cov = spline.predict(points, return_cov=True)
    draws = spline.sample_y(points, 40_000)
    assert_close(np.cov(draws), cov, 0.03)
    assert_close(draws.mean(axis=1), mean, 0.01)


def test_equals_the_natural_cubic_spline_on_a_long_series(rng):
    x = np.cumsum(rng.uniform(0.05, 2, 100_000))
    y, t = rng.standard_normal(len(x)), rng.uniform(x[0], x[-1], 5000)
    spline = DuchonSpline(smoothing=0).fit(x[:, None], y)
    expected = interpolate.CubicSpline(x, y, bc_type="natural")
    assert spline.solver_ == "banded"
    for order in range(3):
        assert_close(spline.apply(fn.Derivative(t[:, None], [order])), expected(t, order), 1e-8)
    totals = [expected.integrate(a, x[-1]) for a in t[:3]]
    assert_close(spline.apply(fn.BoxIntegral(t[:3, None], [x[-1]])), totals, 1e-8)


def test_equals_the_smoothing_spline_of_scipy(rng):
    x = np.cumsum(rng.uniform(0.05, 2, 3000))
    y, weights = np.sin(x / 10) + 0.1 * rng.standard_normal(3000), rng.uniform(0.5, 2, 3000)
    expected = interpolate.make_smoothing_spline(x, y, weights, 50.0)(x)
    assert_close(
        DuchonSpline(smoothing=12 * 50.0).fit(x[:, None], y, weights).predict(x[:, None]), expected
    )


@pytest.mark.parametrize(
    "spline", [DuchonSpline(), DuchonSpline(4), TensionSpline(), AutoSpline()], ids=repr
)
@pytest.mark.slow
def test_thousands_of_oscillations_in_clusters(spline, rng):
    x = np.r_[rng.uniform(0, 3e4, 25_000), 1e5 + rng.uniform(0, 1e-3, 500)][:, None]
    truth = np.sin(x[:, 0] / 10)
    mean, std = spline.fit(x, truth + 0.1 * rng.standard_normal(len(x))).predict(x[::9], True)
    assert rmse(mean, truth[::9]) < 0.055 and np.mean(np.abs(mean - truth[::9]) < 1.96 * std) > 0.92


@pytest.mark.parametrize("smoothing", [1e-200, 1e12, 1e60, "reml"])
def test_heavy_smoothing_and_exact_trends(smoothing, rng):
    x, noise = rng.random((20_000, 1)), rng.standard_normal(20_000)
    spline = DuchonSpline(smoothing=smoothing)
    assert_close(spline.fit(x, 3 - 2 * x[:, 0]).predict(T), 3 - 2 * T[:, 0])
    if smoothing in (1e12, 1e60):
        assert_close(
            spline.fit(x, noise).predict(T),
            np.polyval(np.polyfit(x[:, 0], noise, 1), T[:, 0]),
            1e-6,
        )


def test_what_it_declines_goes_to_another_solver():
    x, Y, _ = series()
    with pytest.warns(SplineWarning, match="banded solver does not apply"):
        assert DuchonSpline(s=0.2, solver="banded").fit(x, Y).solver_ == "dense"
