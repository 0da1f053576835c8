"""Exact leave-one-out residuals and error bars."""

import numpy as np
import pytest
from helpers import assert_close, flow, to_lonlat, unit_vectors
from scipy import linalg
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as gp

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline.exceptions import AccuracyWarning
from skspline.kernels import Matern


@pytest.mark.parametrize("smoothing", [0, 0.01])
@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        TensionSpline(tau=3.0),
        VectorSpline(rho=4.0),
        ManifoldSpline(),
        SphereVectorSpline(),
    ],
    ids=repr,
)
def test_loo_residuals_equal_refitting(spline, smoothing, rng):
    on_sphere = isinstance(spline, ManifoldSpline | SphereVectorSpline)
    X = to_lonlat(unit_vectors(rng, 14)) if on_sphere else rng.random((14, 2))
    y, w = rng.standard_normal((14, 2)), np.r_[rng.uniform(1, 3, 13), 0]
    spline.set_params(smoothing=smoothing)
    refits = [
        clone(spline).fit(X, y, w * (np.arange(14) != i)).predict(X[[i]])[0] for i in range(14)
    ]
    assert_close(spline.fit(X, y, w).loo_residuals_, y - refits, 1e-8)


def test_loo_leaves_out_a_row_with_its_slopes(rng):
    X, y, G = rng.random((10, 2)), rng.standard_normal(10), rng.standard_normal((10, 2))
    G[::3, 1] = np.nan
    spline = DuchonSpline(s=0.5, smoothing=0.01)
    refits = [clone(spline).fit(X, y, np.arange(10) != i, G).predict(X[[i]])[0] for i in range(10)]
    assert_close(spline.fit(X, y, gradients=G).loo_residuals_, y - refits)


def test_loo_is_nan_where_the_trend_hangs_on_the_row():
    spline = DuchonSpline(smoothing=1).fit(
        [[0, 0], [1, 0], [2, 0], [3, 0], [1, 1]], [1, 3, 2, 5, 4]
    )
    with pytest.warns(AccuracyWarning, match="NaN"):
        assert np.isnan(spline.loo_residuals_).tolist() == [False] * 4 + [True]


def test_posterior_equals_gaussian_process(rng):
    X, T, y = rng.random((30, 2)), rng.random((7, 2)), rng.standard_normal((30, 2))
    spline = KernelSpline(Matern(1.5), degree=-1, length_scale=0.4, smoothing=0.1).fit(X, y)
    process = GaussianProcessRegressor(gp.Matern(0.4, nu=1.5), alpha=0.1, optimizer=None).fit(X, y)
    (mean, cov), expected = (
        spline.predict(T, return_cov=True),
        process.predict(T, return_cov=True),
    )
    assert_close(mean, expected[0])
    assert_close(cov, expected[1] * spline.noise_std_**2 / 0.1)


@pytest.mark.parametrize(
    "spline",
    [DuchonSpline(), VectorSpline(rho=9.0), DuchonSpline(solver="lowrank", n_knots=15)],
    ids=repr,
)
def test_std_covariance_and_samples_agree(spline, rng):
    X, T = rng.random((40, 2)), rng.random((5, 2))
    spline.fit(X, flow(X) + 0.1 * rng.standard_normal((40, 2)))
    (mean, std), cov = spline.predict(T, return_std=True), spline.predict(T, return_cov=True)[1]
    assert_close(np.einsum("iik->ik", cov), std**2)
    draws = spline.sample_y(T, 20000)
    assert_close((draws.mean(axis=2) - mean) / std + 1, np.ones((5, 2)), 0.03)
    assert_close(np.cov(draws[:, 1]), cov[..., 1], 0.04)


def test_intervals_cover_draws_from_the_model(rng):
    X = rng.random((250, 2))
    Z = linalg.null_space(np.c_[np.ones(250), X].T)
    root = Z @ np.linalg.cholesky(Z.T @ cdist(X, X) ** 3 @ Z)
    f = root @ rng.standard_normal((247, 60)) + 5 * X[:, :1]
    spline = DuchonSpline(s=0.5).fit(X[:150], f[:150] + 0.05 * rng.standard_normal((150, 60)))
    mean, std = spline.predict(X[150:], return_std=True)
    assert 0.93 < np.mean(np.abs(mean - f[150:]) < 1.96 * std) < 0.97
    assert_close(spline.noise_std_.mean(), 0.05, 0.03)


def test_no_error_bars_without_residual_freedom():
    spline = DuchonSpline().fit([[0.0], [1.0]], [1.0, 3.0])
    with pytest.warns(AccuracyWarning, match="say nothing"):
        mean, std = spline.predict([[2.0]], return_std=True)
    assert_close(mean, [5.0])
    assert np.isnan(std).all()
