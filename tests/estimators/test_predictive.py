"""The distributions of new observations, from every regressor and for every loss."""

import pickle
from functools import partial

import numpy as np
import pytest
from helpers import assert_close, flow, smooth
from scipy import special, stats
from sklearn import config_context
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import (
    AdditiveSpline,
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline.metrics import neg_crps_scorer

X, T = np.random.default_rng(0).random((400, 2)), np.random.default_rng(1).random((200, 2))
y = np.random.default_rng(2).normal(smooth(X), 0.2)
LEVELS = [0.05, 0.5, 0.95]


@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        TensionSpline(noise_std=0.3),
        KernelSpline(solver="lowrank", n_knots=20),
        ManifoldSpline(),
        AdditiveSpline(),
        VectorSpline(),
        SphereVectorSpline(),
    ],
    ids=repr,
)
def test_least_squares_gives_the_normal_of_both_errors(spline):
    is_field = isinstance(spline, VectorSpline | SphereVectorSpline)
    spline.fit(50 * X[:80], flow(X[:80]) + X[80:160] / 9 if is_field else y[:80])
    (mean, std), weights = spline.predict(50 * T[:5], return_std=True), np.arange(1.0, 6)
    for given, root in (
        (None, 1),
        (weights, weights[:, None] ** 0.5 if is_field else weights**0.5),
    ):
        found = spline.predict_distribution(50 * T[:5], given)
        expected = stats.norm(mean, np.hypot(std, spline.noise_std_ / root))
        assert_close(found.interval(0.8), expected.interval(0.8))
        assert_close(found.logpdf(1.0), expected.logpdf(1.0))
    quantiles, found = (
        spline.predict(50 * T[:5], quantiles=LEVELS),
        spline.predict_distribution(50 * T[:5]),
    )
    assert_close(quantiles, np.stack([*map(found.ppf, LEVELS)], axis=-1))
    assert_close(spline.predict_noise_std(50 * T[:5]), 0 * mean + spline.noise_std_)


def tweedie(rng, mean, weights):
    return rng.gamma(rng.poisson(weights * mean**0.5), mean**0.5 / weights)


SAMPLERS = {
    "poisson": lambda rng, f, w: rng.poisson(w * np.exp(f)) / w,
    "negative_binomial": lambda rng, f, w: (
        rng.poisson(w * np.exp(f) * rng.gamma(3, 1 / 3, len(f))) / w
    ),
    "gamma": lambda rng, f, w: rng.gamma(2 * w, np.exp(f) / (2 * w)),
    "tweedie": lambda rng, f, w: tweedie(rng, np.exp(f), w),
    "log_loss": lambda rng, f, w: rng.binomial(w, special.expit(f - 1)) / w,
    "huber": lambda rng, f, w: f + 0.2 * rng.standard_t(2, len(f)) / w**0.5,
    "cauchy": lambda rng, f, w: f + 0.2 * rng.standard_t(2, len(f)) / w**0.5,
}


@pytest.mark.parametrize("loss", SAMPLERS)
def test_every_loss_is_calibrated_at_the_weights_of_new_rows(loss):
    rng = np.random.default_rng(0)
    (seen, line), sample = rng.random((2, 3000, 1)), partial(SAMPLERS[loss], rng)
    weights, new_weights = rng.integers(1, 6, len(seen)), rng.integers(1, 12, len(line))
    spline = DuchonSpline(loss=loss).fit(seen, sample(smooth(seen), weights), weights)
    new, found = sample(smooth(line), new_weights), spline.predict_distribution(line, new_weights)
    low, high = found._below(new), found.cdf(new)
    assert stats.kstest(low + rng.random(len(line)) * (high - low), "uniform").statistic < 0.04
    assert_close(found.mean(), spline.predict(line))
    quantiles = found.ppf(np.linspace(0.01, 0.99, 5)[:, None])
    assert (np.diff(quantiles, axis=0) >= 0).all()
    assert found.is_discrete == (loss in ("poisson", "negative_binomial", "log_loss"))
    if found.is_discrete:
        assert_close(quantiles * new_weights, np.round(quantiles * new_weights))


def test_the_noise_of_a_link_follows_from_the_mean():
    counts = np.random.default_rng(0).poisson(np.exp(smooth(X)))
    spline = DuchonSpline(loss="negative_binomial").fit(X, np.c_[counts, counts[::-1] ** 2])
    mean = spline.predict(T[:9])
    assert_close(spline.predict_noise_std(T[:9]), np.sqrt(mean + mean**2 / spline.theta_), 1e-6)
    assert spline.predict(T[:9], quantiles=LEVELS).shape == (9, 2, 3)


def test_values_that_are_no_counts_get_no_integer_quantiles():
    rng = np.random.default_rng(0)
    amounts = DuchonSpline(loss="poisson").fit(X, tweedie(rng, np.exp(smooth(X)), 1.0) / 1000)
    shares = DuchonSpline(loss="log_loss").fit(X, rng.beta(20 * X[:, 0] + 1, 5))
    for spline in (amounts, shares):
        quantiles = spline.predict(T[:50], quantiles=[0.9, 0.99])
        assert ((quantiles > 0) & (quantiles < 1)).all()


def test_trials_must_be_whole():
    spline = DuchonSpline(loss="log_loss").fit(X, y > np.median(y))
    assert_close(spline.predict_distribution(T[:5]).pmf(1), spline.predict(T[:5]))
    with pytest.raises(ValueError, match="number of trials"):
        spline.predict_distribution(T[:5], 2.5)


@pytest.mark.parametrize("estimator", [DuchonSpline, AutoSpline])
def test_bounds_are_respected(estimator):
    line, values = (
        X[:150, :1],
        np.random.default_rng(0).normal(2 * X[:150, 0] - 0.5, 0.2).clip(0, 1),
    )
    found = estimator(bounds=(0, 1)).fit(line, values).predict_distribution(2 * T[:200, :1] - 0.5)
    for own in (*found.interval(0.999), found.rvs(9, 0), found.mean()):
        assert own.min() >= 0 and own.max() <= 1
    assert (found.cdf(1) == 1).all() and not found.cdf(-1e-12).any() and found.cdf(0).max() > 0.4


def test_a_bound_on_a_rate_limits_counts_only_if_they_obey_it():
    counts = np.random.default_rng(0).poisson(1 + 5 * X[:100, 0]).clip(0, 6)
    spline = DuchonSpline(loss="poisson", bounds=(1.5, 6.5)).fit(X[:100, :1], counts)
    low, high = spline.predict_distribution(T[:50, :1]).interval(0.999)
    assert low.min() == 0 and high.max() == 6


def test_an_interpolant_is_certain_at_its_sites():
    spline = DuchonSpline(smoothing=0).fit(X[:30], y[:30])
    assert_close(spline.predict(X[:30], quantiles=LEVELS), y[:30, None].repeat(3, axis=1), 1e-5)


def test_wrong_arguments_are_named():
    spline = DuchonSpline().fit(X[:30], y[:30])
    for arguments, message in [
        ({"quantiles": [5, 95]}, "from 0 to 1"),
        ({"quantiles": [np.nan]}, "from 0 to 1"),
        ({"quantiles": []}, "one or more"),
        ({"quantiles": [0.5], "return_std": True}, "Predict twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            spline.predict(X, **arguments)
    with pytest.raises(ValueError, match="zero in row 1"):
        spline.predict_distribution(X[:2], [1, 0])
    with pytest.raises(ValueError, match="not fitted"):
        AutoSpline().predict_distribution(X)


def test_quantiles_pass_through_pipelines_dask_and_pickles():
    pipeline = make_pipeline(StandardScaler(), DuchonSpline(loss="huber")).fit(X, y**3)
    spline, scaled = pipeline[-1], pipeline[0].transform(T[:20])
    fresh, expected = pickle.dumps(spline), spline.predict_distribution(scaled).ppf(np.c_[LEVELS]).T
    assert_close(pipeline.predict(T[:20], quantiles=LEVELS), expected)
    with config_context(enable_metadata_routing=True):
        spline.set_predict_request(quantiles=True)
        assert_close(pipeline.predict(T[:20], quantiles=LEVELS), expected)
    for saved in (fresh, pickle.dumps(spline)):
        assert_close(pickle.loads(saved).predict(scaled, quantiles=LEVELS), expected)
    lazy = spline.predict(pytest.importorskip("dask.array").from_array(scaled, 7), quantiles=LEVELS)
    assert_close(lazy.compute(), expected)
    assert_close(spline.fit(X, y).predict_distribution(X).std(), 0.2 + 0 * y, 0.5)


def test_the_scorer_searches_through_a_pipeline():
    noisy = np.random.default_rng(0).normal(smooth(X), 0.02 + X[:, 0] ** 2)
    pipeline, grid = make_pipeline(StandardScaler(), DuchonSpline()), [None, "varying"]
    search = GridSearchCV(
        pipeline, {"duchonspline__noise_std": grid}, scoring=neg_crps_scorer, cv=2
    )
    assert search.fit(X, noisy).best_index_ == 1
    mean, std = pipeline.fit(X, y).predict(X, return_std=True)
    weights = np.arange(len(X)) % 3
    std = np.hypot(std, pipeline[-1].noise_std_ / np.maximum(weights, 1) ** 0.5)
    z = (noisy - mean) / std
    closed = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    found = neg_crps_scorer(pipeline, X, np.where(weights, noisy, np.nan)[:, None], weights)
    assert_close(found, -np.average(closed, weights=weights), 1e-4)
    with pytest.raises(ValueError, match="Ridge does not have"):
        neg_crps_scorer(Ridge().fit(X, y), X, y)
