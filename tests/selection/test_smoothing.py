"""The choice of smoothing."""

import numpy as np
import pytest
from helpers import assert_close, smooth
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from skspline import (
    DuchonSpline,
)


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
@pytest.mark.parametrize("criterion", ["reml", "gcv", "loo"])
def test_choice_minimises_the_textbook_criterion(criterion, solver, rng):
    X, w = 5 * rng.random((50, 2)), rng.uniform(0.5, 3, 50)
    y = smooth(X / 5) + 0.2 * rng.standard_normal(50) / np.sqrt(w)
    K, Z = cdist(X, X) ** 3, linalg.null_space(np.c_[np.ones(50), X].T)

    def score(log_smoothing):
        A = Z.T @ (K + np.diag(np.exp(log_smoothing) / w)) @ Z
        M = Z @ np.linalg.solve(A, Z.T)
        return {
            "reml": 47 * np.log(y @ M @ y) + np.linalg.slogdet(A)[1],
            "gcv": np.sum((M @ y) ** 2 / w) / np.sum(np.diag(M) / w) ** 2,
            "loo": np.sum(w * (M @ y / np.diag(M)) ** 2),
        }[criterion]

    best = np.exp(optimize.minimize_scalar(score, bounds=(-5, 6), options={"xatol": 1e-8}).x)
    spline = DuchonSpline(s=0.5, smoothing=criterion, solver=solver).fit(X, y, w)
    assert_close(
        spline.smoothing_, best, 1e-2 if (criterion, solver) == ("loo", "lowrank") else 1e-5
    )
    fixed = DuchonSpline(s=0.5, smoothing=spline.smoothing_).fit(X, y, w)
    for name in ("edf_", "noise_std_", "seminorm_", "loo_residuals_"):
        assert_close(getattr(spline, name), getattr(fixed, name), 1e-7)


@pytest.mark.parametrize("n_targets", [2, 9])
def test_targets_are_smoothed_separately(n_targets, rng):
    X, T = rng.random((60, 2)), rng.random((8, 2))
    noise = np.geomspace(0.02, 0.5, n_targets) * rng.standard_normal((60, n_targets))
    y = (smooth(X)[:, None] + noise) * np.geomspace(1e-8, 1e8, n_targets)
    together = DuchonSpline().fit(X, y)
    mean, std = together.predict(T, return_std=True)
    for j in range(n_targets):
        alone = DuchonSpline().fit(X, y[:, j])
        assert_close(together.smoothing_[j], alone.smoothing_, 1e-6)
        assert_close(np.array([mean[:, j], std[:, j]]), alone.predict(T, return_std=True), 1e-7)


@pytest.mark.parametrize("smoothing", ["reml", 0.01])
def test_extreme_weights(smoothing, rng):
    X, T = rng.random((60, 2)), rng.random((8, 2))
    y = smooth(X) + 0.1 * rng.standard_normal(60)
    spline = DuchonSpline(smoothing=smoothing)
    expected = spline.fit(X, y, np.r_[1e6, np.ones(59)]).predict(T)
    assert_close(spline.fit(X, y, np.r_[1e15, np.ones(59)]).predict(T), expected, 1e-5)
    assert_close(spline.predict(X[:1]), y[:1])
