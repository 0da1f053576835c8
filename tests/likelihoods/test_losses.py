"""Robust losses, against a convex solve and against fits to clean data."""

import pickle

import dask.array
import numpy as np
import pytest
from helpers import assert_close, flow, rmse, smooth
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist
from sklearn.base import clone

import skspline as sk
from skspline import functionals as fn


def spoiled(n, share=0.1, seed=0, noise=0.1, size=3.0):
    rng = np.random.default_rng(seed)
    X, bad = rng.random((n, 2)), rng.random(n) < share
    clean = smooth(X) + noise * rng.standard_normal(n)
    return X, clean, clean + bad * size * rng.uniform(0.5, 2, n), bad


T = np.random.default_rng(9).random((500, 2))


@pytest.mark.parametrize("solver", ["dense", "fast", "iterative", "lowrank"])
def test_huber_equals_a_convex_solve(solver):
    X, _, y, _ = spoiled(70)
    weights, kernel = np.random.default_rng(1).uniform(0.5, 2, 70), -cdist(X, X)
    contrasts = linalg.null_space(np.ones((1, 70)))
    root = np.linalg.cholesky(contrasts.T @ kernel @ contrasts)
    design = np.c_[kernel @ contrasts @ np.linalg.inv(root.T), np.ones(70)]

    def objective(x):
        residuals, limit = np.sqrt(weights) * (y - design @ x), 1.345 * 0.1
        pull = design.T @ (np.sqrt(weights) * residuals.clip(-limit, limit))
        value = 2 * special.huber(limit, residuals).sum() + 0.3 * x[:-1] @ x[:-1]
        return value, 0.6 * np.r_[x[:-1], 0] - 2 * pull

    best = optimize.minimize(objective, np.zeros(70), jac=True, method="BFGS", tol=1e-12).x
    spline = sk.DuchonSpline(1, 0.5, smoothing=0.3, loss="huber", noise_std=0.1, solver=solver)
    assert_close(spline.fit(X, y, weights).predict(X), design @ best, 3e-6)


@pytest.mark.parametrize(
    ("spline", "n"),
    [
        (sk.DuchonSpline(), 500),
        (sk.DuchonSpline(smoothing="gcv"), 500),
        (sk.DuchonSpline(noise_std=0.1), 500),
        (sk.DuchonSpline(solver="fast"), 2500),
        (sk.TensionSpline(solver="lowrank", n_knots=300), 3000),
        (sk.KernelSpline(length_scale="auto"), 400),
        (sk.ManifoldSpline("torus"), 300),
        (sk.AutoSpline(), 400),
    ],
    ids=["reml", "gcv", "known", "fast", "lowrank", "learned", "torus", "auto"],
)
@pytest.mark.slow
def test_cauchy_is_nearly_as_good_as_clean_data(spline, n):
    X, clean, y, bad = spoiled(n)
    plain = clone(spline).fit(X[~bad], clean[~bad])
    least = rmse(plain.predict(T), smooth(T))
    robust = pickle.loads(pickle.dumps(clone(spline).set_params(loss="cauchy").fit(X, y)))
    mean, std = robust.predict(T, True)
    assert rmse(mean, smooth(T)) < 1.2 * least
    assert np.mean(np.abs(mean - smooth(T)) < 1.96 * std) > 0.9
    assert robust.robust_weights_[bad].max() < 0.01 < robust.robust_weights_[~bad].min()
    assert_close(robust.noise_std_, plain.noise_std_, 0.1)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("noise", [0.0, 0.003, 0.3])
def test_clean_data_lose_little(loss, noise):
    errors = []
    for seed in range(4):
        X, y, _, _ = spoiled(300, seed=seed, noise=noise)
        fits = (sk.DuchonSpline(loss=x).fit(X, y) for x in (loss, "squared_error"))
        errors.append([rmse(fit.predict(T), smooth(T)) for fit in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 1.1


@pytest.mark.parametrize("solver", ["dense", "fast"])
@pytest.mark.parametrize("code", [-9999.0, 3.4e38])
def test_a_code_for_missing_values_does_no_harm(solver, code):
    X, clean, _, bad = spoiled(2000 if solver == "fast" else 300, 0.02)
    least = rmse(sk.DuchonSpline().fit(X[~bad], clean[~bad]).predict(T), smooth(T))
    spline = sk.DuchonSpline(loss="cauchy", solver=solver).fit(X, np.where(bad, code, clean))
    assert rmse(spline.predict(T), smooth(T)) < 1.2 * least


def test_the_weights_reproduce_the_fit():
    X, _, y, _ = spoiled(120)
    weights = np.r_[0, np.random.default_rng(0).uniform(0.5, 2, 119)]
    robust = sk.DuchonSpline(loss="cauchy").fit(X, y, weights)
    plain = sk.DuchonSpline(smoothing=robust.smoothing_, noise_std=robust.noise_std_)
    plain.fit(X, y, weights * robust.robust_weights_)
    assert_close(plain.predict(T, True), robust.predict(T, True), 1e-6)
    assert_close(plain.edf_, robust.edf_, 1e-6)
    assert robust.robust_weights_[0] == 0


@pytest.mark.parametrize("solver", ["dense", "lowrank"])
def test_targets_have_their_own_outliers(solver):
    X, clean, y, _ = spoiled(150)
    spline = sk.DuchonSpline(loss="cauchy", solver=solver, n_knots=60)
    both = pickle.loads(pickle.dumps(clone(spline).fit(X, np.c_[y, 1e3 * clean])))
    for j, column in enumerate((y, 1e3 * clean)):
        alone = spline.fit(X, column)
        assert_close(np.array(both.predict(T, True))[..., j], alone.predict(T, True), 1e-7)
        assert_close(both.robust_weights_[:, j], alone.robust_weights_)


def test_a_vector_is_an_outlier_as_a_whole():
    X, clean, y, bad = spoiled(200)
    Y = flow(X) + 0.05 * np.random.default_rng(1).standard_normal((200, 2))
    spline = sk.VectorSpline(loss="cauchy").fit(X, Y + np.c_[y - clean, 0 * y])
    assert np.array_equal(spline.robust_weights_ < 0.05, bad)
    assert rmse(spline.predict(T), flow(T)) < 0.04


def test_with_covariates_and_functionals():
    X, _, y, bad = spoiled(200)
    height = np.random.default_rng(1).random(200)
    spline = sk.DuchonSpline(loss="cauchy", covariates=[2]).fit(np.c_[X, height], y + 2 * height)
    assert abs(spline.covariate_coef_[0] - 2) < 3 * spline.covariate_std_[0] < 0.1
    groups = [(fn.Value(X[:80]), y[:80]), (fn.Value(X[80:]), y[80:])]
    spline = sk.DuchonSpline(loss="cauchy").fit_functionals(groups)
    assert np.array_equal(spline.robust_weights_ < 0.05, bad)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_data_that_the_trend_fits(loss):
    X = np.random.default_rng(0).random((30, 2))
    for y in (np.zeros(30), np.full(30, 7.0), X[:, 0]):
        assert_close(sk.DuchonSpline(loss=loss).fit(X, y).predict(X), y, 1e-8)
        assert_close(sk.DuchonSpline(loss=loss).fit(X[:3], y[:3]).predict(X), y, 1e-8)
    spike = np.r_[50.0, X[1:, 0]]
    assert_close(sk.DuchonSpline(loss=loss).fit(X, spike).predict(X), X[:, 0], 1e-5)


def test_what_cannot_work_is_refused():
    X, _, y, _ = spoiled(40)
    with pytest.raises(ValueError, match=r'smoothing=0 .* loss="huber"'):
        sk.DuchonSpline(loss="huber", smoothing=0).fit(X, y)
    with pytest.raises(ValueError, match='loss="cauchy" needs X in memory'):
        sk.DuchonSpline(loss="cauchy").fit(dask.array.from_array(X), y)
