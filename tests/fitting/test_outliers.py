"""What a robust loss takes for outliers and for signal, against the truth and the plain fit."""

import numpy as np
import pytest
from helpers import rmse, smooth
from sklearn.base import clone

import skspline as sk


def hill(X):
    return np.exp(-((X - 0.5) ** 2).sum(axis=1) / (0.08 * X.shape[1] / 2) ** 2)


def step(X):
    return (X.mean(axis=1) > 0.52) + 0.3 * np.sin(3 * X[:, 0])


def wave(X):
    return np.sin(6 * X[:, 0]) * np.cos(5 * X[:, -1])


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize(
    ("truth", "dim", "noise"),
    [(hill, 1, 0.003), (hill, 2, 0.02), (step, 1, 0.02), (step, 2, 0), (wave, 1, 0), (wave, 5, 0)],
)
def test_clean_features_are_kept(loss, truth, dim, noise):
    rng = np.random.default_rng(1)
    X, T = rng.random((300, dim)), rng.random((1000, dim))
    y = truth(X) + noise * rng.standard_normal(300)
    robust, plain = (sk.DuchonSpline(loss=x).fit(X, y).predict(T) for x in (loss, "squared_error"))
    assert rmse(robust, truth(T)) < 1.1 * rmse(plain, truth(T))


def test_a_hill_is_kept_among_outliers():
    rng = np.random.default_rng(3)
    X, bad = rng.random((400, 2)), np.arange(400) < 20
    y = hill(X) + rng.normal(0, 0.02, 400) + bad * rng.uniform(3, 6, 400)
    spline = sk.DuchonSpline(loss="cauchy").fit(X, y)
    assert np.array_equal(spline.robust_weights_ < 0.1, bad)
    assert spline.predict([[0.5, 0.5]])[0] > 0.9


@pytest.mark.filterwarnings("ignore:The spline is too rough")
@pytest.mark.parametrize("n", [400, 1001])
def test_outliers_that_a_plain_fit_interpolates_are_found(n):
    rng = np.random.default_rng(0)
    X = rng.random((n, 3))
    y = wave(X) + rng.normal(0, 0.02, n) + np.r_[1.5, -1.5, 1.5, -1.5, np.zeros(n - 4)]
    spline = sk.DuchonSpline(loss="cauchy").fit(X, y)
    assert np.abs(spline.predict(X[:4]) - wave(X[:4])).max() < 0.25


@pytest.mark.parametrize("signs", [[1], [-1, 1]])
@pytest.mark.parametrize("dim", [1, 2, 20])
def test_a_quarter_of_outliers_is_ignored(dim, signs):
    rng = np.random.default_rng(0)
    X, bad = rng.random((300, dim)), np.arange(300) < 75
    y = np.sin(2 * X[:, 0]) + rng.normal(0, 0.05, 300)
    y += bad * rng.uniform(3, 6, 300) * rng.choice(signs, 300)
    spline = sk.DuchonSpline(1, (dim - 1) / 2, loss="cauchy").fit(X, y)
    assert np.array_equal(spline.robust_weights_ < 0.05, bad)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("kind", ["counts", "amounts", "trials", "rounded", "varying"])
def test_ties_and_uneven_noise_leave_the_scale_alone(kind, loss):
    rng = np.random.default_rng(0)
    X = rng.random((400, 1))
    mean = np.exp(-(((X[:, 0] - 0.5) / 0.08) ** 2))
    y = {
        "counts": rng.poisson(8 * mean) / 8,
        "amounts": np.where(mean > 0.05, mean, 0) * rng.lognormal(0, 0.15, 400),
        "trials": 1.0 * (rng.random(400) < mean),
        "rounded": np.round(4 * mean + rng.normal(0, 0.1, 400)) / 4,
        "varying": mean + rng.normal(0, 0.3 * mean + 0.003),
    }[kind]
    plain, robust = sk.DuchonSpline().fit(X, y), sk.DuchonSpline(loss=loss).fit(X, y)
    assert robust.noise_std_ == pytest.approx(plain.noise_std_, rel=0.1)
    assert rmse(robust.predict(X), mean) < 1.1 * rmse(plain.predict(X), mean)
    y[:4] = 30
    assert rmse(robust.fit(X, y).predict(X), mean) < 1.3 * rmse(plain.predict(X), mean)


def test_short_abrupt_runs_are_outliers_unless_the_width_is_zero():
    t = np.linspace(0, 27, 4000)
    trend, dip = 4 * np.sin(1.3 * t), np.abs(t % 3.37 - 1) < 0.06
    y = trend + np.random.default_rng(0).standard_normal(4000) - 14 * dip
    spline = sk.DuchonSpline(loss="cauchy")
    assert rmse(spline.fit(t[:, None], y).predict(t[:, None]), trend) < 0.2
    followed = spline.set_params(outlier_width=0).fit(t[:, None], y).predict(t[:, None])
    assert np.mean((trend - followed)[dip]) > 10


def test_a_long_run_of_a_code_is_outliers():
    rng = np.random.default_rng(0)
    X = np.linspace(0, 1, 200)[:, None]
    y = np.sin(4 * X[:, 0]) + rng.normal(0, 0.1, 200)
    y[90:96] = -9999
    assert rmse(sk.DuchonSpline(loss="cauchy").fit(X, y).predict(X), np.sin(4 * X[:, 0])) < 0.05


@pytest.mark.parametrize(
    ("spline", "dim", "extent", "width"),
    [
        (sk.DuchonSpline(), 1, 1e4, 0.06),
        (sk.DuchonSpline(), 2, 1e-3, 0.2),
        (sk.TensionSpline(), 3, 1.0, 0.4),
        (sk.ManifoldSpline("sphere"), 2, 40.0, 0.2),
        (sk.AutoSpline(), 2, 50.0, 0.2),
    ],
    ids=["line", "plane", "space", "sphere", "auto"],
)
def test_outlier_width_decides_what_a_patch_is(spline, dim, extent, width):
    rng = np.random.default_rng(0)
    X = rng.random((400, dim))
    patch, truth = np.linalg.norm(X - 0.5, axis=1) < width / 2, np.sin(2 * X.mean(axis=1))
    y = truth + rng.normal(0, 0.03, 400) + patch
    robust = clone(spline).set_params(loss="cauchy", outlier_width=width * extent)
    assert rmse(robust.fit(extent * X, y).predict(extent * X[patch]), truth[patch]) < 0.05
    if not isinstance(spline, sk.AutoSpline):
        robust.set_params(outlier_width=width * extent / 4).fit(extent * X, y)
        assert robust.robust_weights_[patch].min() > 0.5


@pytest.mark.parametrize("estimator", [sk.DuchonSpline, sk.AutoSpline])
def test_outlier_width_needs_a_robust_loss(estimator):
    X = np.random.default_rng(0).random((30, 2))
    with pytest.raises(ValueError, match=r'outlier_width .* loss="squared_error"'):
        estimator(outlier_width=0.1).fit(X, smooth(X))


def test_amounts_that_are_nearly_all_zero_keep_their_mean(rng):
    X = rng.random((300, 2))
    y = np.where(rng.random(300) < 0.2 * X[:, 0], rng.gamma(2, 1, 300), 0)
    model = sk.DuchonSpline(loss="huber").fit(X, y)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.2)
