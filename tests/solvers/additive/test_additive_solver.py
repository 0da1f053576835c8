"""The additive solver against the dense one, for each way in which it divides the terms."""

import numpy as np
import pytest
from helpers import assert_close, rmse

from skspline import AdditiveSpline, DuchonSpline, KernelSpline, ManifoldSpline
from skspline.fitting import _variances
from skspline.kernels import Matern
from skspline.manifolds import Torus
from skspline.solvers.additive import _posterior

N = 1600
CURVE, SURFACE = ("curve", DuchonSpline(), 2), ("surface", DuchonSpline(), [0, 1])
ROUGH = KernelSpline(Matern(0.5), length_scale=0.2)
PARTS = {
    "curve": lambda X: np.sin(6 * X[:, 2]),
    "season": lambda X: np.sin(6 * np.pi * X[:, 0]),
    "surface": lambda X: np.sin(25 * X[:, 0] * X[:, 1]),
    "volume": lambda X: np.cos(15 * X[:, 1] * X[:, 2] + 9 * X[:, 0]),
    "wiggles": lambda X: np.sin(400 * X[:, 0]),
    "level": lambda X: np.sin(X[:, 3] ** 2),
}
SUMS = {
    "smooth terms": [CURVE, ("season", ManifoldSpline(Torus(1 / 3)), 0), ("slope", "linear", 1)],
    "a rough surface": [SURFACE, CURVE],
    "a rough series": [("wiggles", ROUGH, 0), ("season", ManifoldSpline(Torus(1 / 3)), 0), CURVE],
    "many levels": [("level", "random", 3), CURVE],
    "two rough terms": [("surface", ROUGH, [0, 1]), ("volume", ROUGH, [0, 1, 2])],
}


def simulated(terms, rng):
    X = np.c_[rng.random((N, 3)), rng.integers(3000, size=N)]
    weights, truth = rng.uniform(0.5, 2, N), sum(PARTS[k](X) for k, *_ in terms if k in PARTS)
    return X, truth + rng.normal(0, 0.1 / np.sqrt(weights)), weights


@pytest.mark.parametrize("name", SUMS)
def test_agrees_with_the_dense_solver(name, rng, monkeypatch):
    monkeypatch.setattr(_posterior.AdditivePosterior, "_is_large", True)
    data, T = simulated(SUMS[name], rng), np.c_[rng.random((40, 3)), np.arange(40)]
    model, dense = (
        AdditiveSpline(SUMS[name], smoothing=0.01, solver=solver).fit(*data)
        for solver in ("additive", "dense")
    )
    (mean, std), expected = (own.predict(T, return_std=True) for own in (model, dense))
    assert_close(mean, expected[0], 1e-5)
    np.testing.assert_allclose(std, expected[1], rtol=0.07)
    (values, std), expected = (own.predict_terms(T, return_std=True) for own in (model, dense))
    assert_close(values, expected[0], 1e-4)
    np.testing.assert_allclose(std, expected[1], rtol=0.12)
    assert rmse(model.loo_residuals_, dense.loo_residuals_) < 0.05 * dense.loo_residuals_.std()
    np.testing.assert_allclose(model.summary().edf, dense.summary().edf, rtol=0.08, atol=0.1)


@pytest.mark.parametrize("name", [*SUMS][:3])
def test_scoring_finds_the_exact_reml(name, rng, monkeypatch):
    X, y, weights = (own[:900] for own in simulated(SUMS[name], rng))
    exact = AdditiveSpline(SUMS[name]).fit(X, y, weights)
    monkeypatch.setattr(_variances, "EXACT_ROWS", 0)
    scored = AdditiveSpline(SUMS[name]).fit(X, y, weights)
    assert rmse(scored.predict(X), exact.predict(X)) < 0.1 * exact.noise_std_
    np.testing.assert_allclose(scored.summary().edf, exact.summary().edf, rtol=0.1, atol=0.01)
