"""Several targets, which share what is learned only as far as they agree."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, central_differences, rmse

from skspline import AutoSpline, DuchonSpline
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning
from skspline.selection._targets import left_out_residuals


def stripes(X, columns):
    return np.sin(10 * X[:, columns])


@pytest.fixture(scope="module")
def grouped():
    rng = np.random.default_rng(0)
    X, T = rng.random((2, 70, 2))
    Y = rng.normal(stripes(X, [0, 1, 0]), 0.1)
    return AutoSpline(kind="map").fit(X, Y), X, Y, T


def test_targets_that_disagree_are_fitted_as_they_are_alone(grouped):
    model, X, Y, T = grouped
    alone = AutoSpline(kind="map").fit(X, Y[:, 1])
    assert model.target_groups_.tolist() == [0, 1, 0]
    assert rmse(model.predict(T), stripes(T, [0, 1, 0])) < 0.08
    assert_close(np.array(model.predict(T, return_std=True))[..., 1], alone.predict(T, True))
    for name in ("noise_std_", "smoothing_", "edf_", "loo_residuals_", "widening_"):
        assert_close(getattr(model, name)[..., 1], getattr(alone, name))


def test_every_result_has_the_targets_in_their_order(grouped):
    model, T = pickle.loads(pickle.dumps(grouped[0])), grouped[3][:4]
    mean, std = grouped[0].predict(T, return_std=True)
    assert_close(np.einsum("iij->ij", model.predict(T, return_cov=True)[1]), std**2)
    assert_close(model.apply(fn.Value(T), return_std=True), [mean, std])
    assert_close(model.gradient(T), central_differences(model.predict, T), 1e-5)
    assert (np.abs(model.sample_y(T, 2000).mean(axis=2) - mean) < 0.1 * std).all()
    assert_close(model.feature_importances_, [2 / 3, 1 / 3], 0.02)
    lazy = pytest.importorskip("dask.array").from_array(T, (3, 2))
    assert_close([part.compute() for part in model.predict(lazy, return_std=True)], [mean, std])


def test_one_odd_target_among_many_is_found_and_the_rest_share(rng):
    X = rng.random((400, 4))
    F = np.sin(4 * X[:, :1] + rng.uniform(0, 6, 60))
    F[:, 37] = stripes(X, 3)
    model = AutoSpline().fit(X[:80], rng.normal(F, 0.1)[:80])
    assert len(model.group_estimators_) <= 3
    assert np.sqrt(np.mean((model.predict(X[80:]) - F[80:]) ** 2, axis=0)).max() < 0.15


def test_a_single_spline_learns_alike_in_any_order(rng):
    X, order = rng.random((150, 2)), [0, 2, 4, 1, 3, 5]
    F = stripes(X, [0, 1] * 3)
    Y = rng.normal(F, 0.1)
    first, second = (DuchonSpline(length_scale="auto").fit(X, own) for own in (Y, Y[:, order]))
    assert_close(first.length_scale_, second.length_scale_, 1e-6)
    assert first.score(X, F) > 0.98


def test_a_single_spline_names_a_target_that_it_serves_badly(rng):
    X = rng.random((100, 5))
    with pytest.warns(AccuracyWarning, match="column 2 of y"):
        DuchonSpline(length_scale="auto").fit(X, rng.normal(stripes(X, [0, 0, 4, 0, 0]), 0.03))


def test_shared_leave_one_out_is_the_spline_s_own(rng):
    X, weights = rng.random((60, 2)), rng.uniform(1, 4, 60)
    spline = DuchonSpline().fit(X, rng.normal(np.sin(4 * X), [0.1, 0.3]), weights)
    found = left_out_residuals(spline._model.space, spline._model.data)
    assert_close(found / np.sqrt(weights)[:, None], spline.loo_residuals_, 0.05)
