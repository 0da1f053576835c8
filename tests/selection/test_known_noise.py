"""A stated noise, against a Gaussian process and brute force."""

import dask.array
import numpy as np
import pytest
from helpers import assert_close, matern_field, smooth
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import skspline as sk
from skspline.kernels import Matern


def noisy(n, noise, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, smooth(X) + noise * rng.standard_normal(n)


@pytest.mark.parametrize("length_scale", [0.5, "auto"])
def test_equals_a_process_with_that_noise(length_scale):
    errors = np.random.default_rng(1).uniform(0.05, 0.3, 60)
    X, y = noisy(60, errors)
    spline = sk.KernelSpline(Matern(1.5), degree=-1, length_scale=length_scale, noise_std=1)
    spline.fit(X, y, 1 / errors**2)
    kernel = kernels.ConstantKernel() * kernels.Matern(spline.length_scale_, "fixed", nu=1.5)
    process = GaussianProcessRegressor(kernel, alpha=errors**2).fit(X, y)
    for found, expected in zip(spline.predict(X + 0.1, True), process.predict(X + 0.1, True)):
        assert_close(found, expected, 1e-4)
    assert spline.noise_std_ == 1


def test_error_bars_follow_the_noise():
    X, y = noisy(50, 0.1)
    small, large = (sk.DuchonSpline(smoothing=0.01, noise_std=s).fit(X, y) for s in (0.1, 10))
    assert_close(large.predict(X, True)[1], 100 * small.predict(X, True)[1])


def test_gcv_becomes_the_unbiased_risk():
    X, y = noisy(80, 0.1)

    def risk(x):
        fit = sk.DuchonSpline(smoothing=np.exp(x)).fit(X, y)
        return np.sum((y - fit.predict(X)) ** 2) + 2 * 0.15**2 * fit.edf_

    best = optimize.minimize_scalar(risk, bounds=(-8, 2), method="bounded").x
    chosen = sk.DuchonSpline(smoothing="gcv", noise_std=0.15).fit(X, y).smoothing_
    assert_close(chosen, np.exp(best), 1e-3)


@pytest.mark.parametrize("solver", ["fast", "iterative", "lowrank"])
def test_solvers_agree(solver):
    X, y = noisy(2200, 0.1)
    dense, other = (
        sk.DuchonSpline(noise_std=0.2, solver=s, n_knots=400).fit(X, y) for s in ("dense", solver)
    )
    assert_close(other.smoothing_, dense.smoothing_, 0.2)
    assert_close(other.predict(X[:50], True)[1], dense.predict(X[:50], True)[1], 0.08)
    assert dense.smoothing_ > 3 * sk.DuchonSpline(solver="fast").fit(X, y).smoothing_


def test_dask_equals_memory():
    X, y = noisy(400, 0.1)
    spline = sk.DuchonSpline(noise_std=0.3, solver="lowrank", n_knots=50)
    expected = spline.fit(X, y).predict(X, True)
    assert_close(spline.fit(dask.array.from_array(X, (90, 2)), y).predict(X, True), expected, 1e-6)


@pytest.mark.parametrize("kind", [sk.DuchonSpline, sk.TensionSpline])
def test_eight_points_of_known_error_are_covered(kind):
    rng, hits = np.random.default_rng(0), []
    for _ in range(150):
        X, errors = rng.random((8, 1)), rng.uniform(0.1, 0.3, 8)
        y, T = (
            np.sin(6 * X[:, 0]) + errors * rng.standard_normal(8),
            rng.uniform(X.min(), X.max(), (20, 1)),
        )
        mean, std = kind(noise_std=1).fit(X, y, errors**-2).predict(T, True)
        hits.append(np.abs(mean - np.sin(6 * T[:, 0])) < 1.96 * std)
    assert 0.9 <= np.mean(hits) <= 0.98


@pytest.mark.parametrize("n", [300, 2500])
def test_parameters_are_learned_beside_it(n):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    y = matern_field(rng, X, 1.5, np.diag([0.1, 0.4])) + 0.1 * rng.standard_normal(n)
    spline = sk.KernelSpline(Matern(1.5), length_scale="auto", noise_std=0.1).fit(X, y)
    np.testing.assert_allclose(spline.length_scale_, [0.1, 0.4], 0.35)
    assert_close(sk.AutoSpline(noise_std=0.1).fit(X[:300], y[:300]).noise_std_, 0.1)


def test_a_negligible_noise_leaves_the_error_bars_of_an_interpolant():
    X, y = noisy(60, 0)
    exact = sk.DuchonSpline(smoothing=0).fit(X, y).predict(X + 0.02, True)[1]
    assert_close(sk.DuchonSpline(noise_std=1e-13).fit(X, y).predict(X + 0.02, True)[1], exact, 1e-3)
    with pytest.raises(ValueError, match="noise_std has no meaning"):
        sk.DuchonSpline(smoothing=0, noise_std=0.1).fit(X, y)
