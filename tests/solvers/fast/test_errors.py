"""Covariances, draws and leave-one-out after a large fast fit, against the dense ones."""

import numpy as np
import pytest
from helpers import assert_close, central_differences, flow, rmse, smooth
from sklearn.base import clone

from skspline import DuchonSpline, ManifoldSpline, VectorSpline
from skspline import functionals as fn
from skspline.solvers.fast import _posterior, _surroundings

N = 2400
RNG = np.random.default_rng(0)
X = np.vstack([RNG.random((N // 2, 2)), 0.3 + 0.05 * RNG.standard_normal((N // 2, 2))])
NOISE, T = (
    RNG.standard_normal((N, 3)),
    np.vstack([RNG.random((450, 2)), 0.6 + 0.03 * RNG.random((150, 2))]),
)


def detail(X):
    return smooth(8 * X)


CASES = {
    "noisy": (DuchonSpline(smoothing=0.01), X, detail(X) + NOISE[:, 0], {}),
    "exact": (DuchonSpline(s=0.3, smoothing=0), X, detail(X), {}),
    "slopes": (
        DuchonSpline(s=0.5, smoothing=1e-5),
        X[::3],
        detail(X[::3]) + 0.1 * NOISE[::3, 0],
        {
            "gradients": central_differences(detail, X[::3]) + NOISE[::3, 1:],
            "gradient_weight": 0.01,
        },
    ),
    "field": (
        VectorSpline(rho=5.0, smoothing=1e-4),
        X[::2],
        flow(4 * X[::2]) + 0.1 * NOISE[::2, 1:],
        {},
    ),
    "sphere": (ManifoldSpline(smoothing=1e-4), X, detail(X) + 0.1 * NOISE[:, 0], {}),
    "covariate": (
        DuchonSpline(smoothing=1e-4, covariates=[2]),
        np.c_[X, NOISE[:, 1]],
        detail(X),
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_all_errors_are_near_the_dense_ones(name, monkeypatch):
    monkeypatch.setattr(_posterior, "EXACT_VARIANCE_UP_TO", 100)
    monkeypatch.setattr(_posterior, "_SMALL_REGION", 400)
    monkeypatch.setattr(_surroundings, "_FEW_CELLS", 100)
    monkeypatch.setattr(_surroundings, "_ONE_PATCH_ROWS", 100)
    monkeypatch.setattr(_surroundings, "_PATCH_ROWS", 1200)
    spline, sites, y, more = CASES[name]
    unit, points = 50 if name == "sphere" else 1, np.c_[T, NOISE[:600, 2]][:, : sites.shape[1]]
    fast, dense = (
        clone(spline).set_params(solver=s).fit(unit * sites, y, **more) for s in ("fast", "dense")
    )
    exact = dense.loo_residuals_
    assert rmse(fast.loo_residuals_, exact) < 0.02 * rmse(exact, 0)

    mean, cov = dense.predict(unit * points, return_cov=True)
    std = np.sqrt(np.einsum("ii...->i...", cov))
    found = fast.predict(unit * points, return_cov=True)[1]
    assert np.abs((found - cov) / std / std[:, None]).max() < 0.2
    assert np.linalg.eigvalsh(found.reshape(600, 600, -1)[..., 0]).min() > -1e-9 * found.max()

    errors = (fast.sample_y(unit * points, 12) - mean[..., None]).reshape(600, -1, 12)[:450, 0]
    white = np.linalg.solve(np.linalg.cholesky(cov.reshape(600, 600, -1)[:450, :450, 0]), errors)
    assert abs(white.std() - 1) < 0.05

    functionals = [fn.Gradient(T[::10])] * (name in ("exact", "slopes"))
    if name in ("noisy", "exact", "field"):
        functionals.append(fn.BoxIntegral([[0, 0], [0.7, 0.7]], [[1, 1], [0.75, 0.8]], order=20))
    for functional in functionals:
        np.testing.assert_allclose(
            fast.apply(functional, True)[1], dense.apply(functional, True)[1], 0.05
        )


def test_dense_draws_at_repeated_points_and_sites():
    spline = DuchonSpline(smoothing=0).fit(X[:30], detail(X[:30]))
    points = np.vstack([T[:5], T[:2], X[:2]])
    draws = spline.sample_y(points, 20_000)
    assert_close(np.cov(draws), spline.predict(points, return_cov=True)[1], 0.04)
    assert_close(draws[5:7], draws[:2], 1e-6)
