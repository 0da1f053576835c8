"""SplineFeatures."""

import numpy as np
import pytest
from helpers import assert_close, rmse, smooth
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline

from skspline import (
    DuchonSpline,
    SplineFeatures,
)
from skspline.exceptions import UndeterminedTrendWarning


@pytest.mark.parametrize(("m", "s", "dim"), [(2, None, 2), (1, None, 5), (3, 0.2, 2)])
def test_ridge_on_features_is_the_spline(m, s, dim, rng):
    X, T = 4 * rng.random((300, dim)), 4 * rng.random((30, dim))
    y = smooth(X / 4) + 0.1 * rng.standard_normal(300)
    ridge = make_pipeline(
        SplineFeatures(m, s, n_knots=60, trend_scale=1e4), Ridge(0.5, solver="svd")
    ).fit(X, y)
    spline = DuchonSpline(m, s, n_knots=60, solver="lowrank", smoothing=0.5).fit(X, y)
    assert_close(ridge.predict(T), spline.predict(T), 1e-8)
    assert ridge[0].transform(T).shape == (30, 59)
    assert np.abs(ridge[0].knots_[:, None] - X).max(axis=2).min(axis=1).max() < 1e-12


def test_features_model_counts(rng):
    X = rng.random((2000, 2))
    rate = np.exp(1 + smooth(X))
    model = make_pipeline(SplineFeatures(), PoissonRegressor(alpha=1e-4, max_iter=1000)).fit(
        X, rng.poisson(rate)
    )
    log_linear = PoissonRegressor(alpha=0).fit(X, rate)
    assert rmse(model.predict(X), rate) < rmse(log_linear.predict(X), rate) / 3


def test_purely_linear_features_warn(rng):
    X = rng.random((300, 99))
    with pytest.warns(UndeterminedTrendWarning, match=r"purely linear.*n_knots"):
        SplineFeatures().fit(X)
    assert np.linalg.matrix_rank(SplineFeatures(n_knots=150).fit_transform(X)) == 149


def test_automatic_length_scale_is_free_of_units(rng):
    X, units = rng.random((300, 2)), np.array([1e-3, 1e3])
    model = make_pipeline(SplineFeatures(length_scale="auto"), Ridge())
    expected = model.fit(X, smooth(X)).predict(X)
    assert rmse(expected, smooth(X)) < 0.03
    assert_close(model.fit(X * units, smooth(X)).predict(X * units), expected, 1e-7)
