"""The quicker decompositions choose as the tridiagonal one does."""

import numpy as np
import pytest
from helpers import assert_close, follows_noise, rmse, smooth

from skspline import DuchonSpline, KernelSpline
from skspline.data._problem import Problem
from skspline.kernels import Gaussian
from skspline.selection._paths import Tridiagonal
from skspline.solvers.dense._band import Band


@pytest.mark.parametrize("n", [98, 193, 450])
@pytest.mark.parametrize("spline", [DuchonSpline(), KernelSpline(Gaussian(), degree=-1)], ids=repr)
def test_a_band_equals_the_tridiagonal_form(spline, n, rng):
    X = rng.random((n, 2))
    Y = smooth(X)[:, None] + [0.01, 0.5] * rng.standard_normal((n, 2))
    model = spline.fit(X, Y, rng.uniform(0.5, 2, n))._model
    problem = Problem(model.space, model.data)
    band, expected = Band(problem), Tridiagonal(problem)
    chosen = expected.choose("reml")
    np.testing.assert_allclose(band.choose("reml"), chosen, 1e-4)
    assert_close(band.edf(chosen), expected.edf(chosen), 1e-5)
    assert_close(band.solve(problem.values, chosen), expected.solve(problem.values, chosen), 1e-6)
    assert band.is_mostly_rounding == expected.is_mostly_rounding
    # The band bounds the largest eigenvalue by its column sums, which errs on the safe side.
    assert expected.floor / 2 <= band.floor <= 4 * expected.floor


@pytest.mark.parametrize("parameters", [{}, {"smoothing": "gcv"}, {"noise_std": 0.1}], ids=str)
@follows_noise
def test_many_targets_are_each_chosen_as_alone(parameters, rng):
    X = rng.random((60, 2))
    Y = smooth(X)[:, None] + np.r_[0, np.geomspace(1e-3, 30, 20)] * rng.standard_normal((60, 21))
    Y[:, 1] = X[:, 0]
    together = DuchonSpline(**parameters).fit(X, Y).predict(X + 0.01)
    for j, y in enumerate(Y.T):
        assert_close(together[:, j], DuchonSpline(**parameters).fit(X, y).predict(X + 0.01), 1e-6)


def test_a_default_length_scale_shrinks_only_if_it_must(rng):
    X, noise = rng.random((2500, 2)), 0.05 * rng.standard_normal(2500)
    radius, fine = np.sqrt(X.var(axis=0).sum()), np.sin(45 * X[:, 0]) * np.sin(45 * X[:, 1])
    assert_close(KernelSpline(Gaussian()).fit(X, smooth(X) + noise).length_scale_, [radius] * 2)
    spline = KernelSpline(Gaussian(), solver="fast").fit(X, fine + noise)
    assert spline.length_scale_[0] < radius / 3 and rmse(spline.predict(X), fine) < 0.04
