"""Each distribution against SciPy, a closed form or a simulation."""

import numpy as np
import pytest
from helpers import assert_close
from scipy import integrate, optimize, stats

from skspline.likelihoods._distribution import ByColumn
from skspline.likelihoods._location_scale import LocationScale
from skspline.likelihoods._predictive import (
    BetaBinomial,
    CompoundPoisson,
    KatzCounts,
    beta_with,
    gamma_with,
)
from skspline.likelihoods._shapes import ErrorShape, fit_shape
from skspline.likelihoods._transform import LogTransform

LEVELS = np.array([0.001, 0.05, 0.3, 0.5, 0.9, 0.999])[:, None]
MEAN, ONES = np.array([0.02, 0.7, 9.0, 4000.0]), np.ones(4)
SHARE, TRIALS = np.array([0.001, 0.3, 0.6, 0.99]), np.array([20_000.0, 1.0, 12.0, 150.0])
SKEWED = ErrorShape(np.array([0.9, 0.1]), np.array([-0.3, 2.7]), np.array([0.2, 1.0]))


def beta_binomial(total):
    frozen = stats.betabinom(TRIALS, total * SHARE, total * (1 - SHARE))
    return BetaBinomial(SHARE, frozen.var() / TRIALS**2, TRIALS), frozen, TRIALS


PAIRS = {
    "normal": (LocationScale(MEAN, MEAN**0.5, ErrorShape(), None), stats.norm(MEAN, MEAN**0.5), 1),
    "lognormal": (
        LocationScale(np.log(MEAN / 1e9), 0.6 * ONES, ErrorShape(), LogTransform(2.0, 1e9)),
        stats.lognorm(0.6, 2.0, MEAN),
        1,
    ),
    "poisson": (KatzCounts(MEAN / 2.5, MEAN / 2.5**2, 2.5 * ONES), stats.poisson(MEAN), 2.5),
    "overdispersed": (
        KatzCounts(MEAN, MEAN + MEAN**2 / 3, ONES),
        stats.nbinom(3, 3 / (3 + MEAN)),
        1,
    ),
    "underdispersed": (
        KatzCounts(8 * SHARE, 8 * SHARE * (1 - SHARE) - 1e-13, ONES),
        stats.binom(8, SHARE),
        1,
    ),
    "binomial": (BetaBinomial(SHARE, 0 * SHARE, TRIALS), stats.binom(TRIALS, SHARE), TRIALS),
    "beta-binomial": beta_binomial(2000.0),
    "gamma": (gamma_with(MEAN, MEAN**2 / 3), stats.gamma(3, scale=MEAN / 3), 1),
    "beta": (
        beta_with(SHARE, SHARE * (1 - SHARE) / 901),
        stats.beta(900 * SHARE, 900 * (1 - SHARE)),
        1,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_it_agrees_with_scipy(name):
    ours, theirs, exposure = PAIRS[name]
    expected = theirs.ppf(LEVELS)
    y = expected / exposure
    np.testing.assert_allclose(ours.ppf(LEVELS), y, rtol=1e-7)
    np.testing.assert_allclose(ours.cdf(y), theirs.cdf(expected), atol=1e-4)
    np.testing.assert_allclose(ours.sf(y), theirs.sf(expected), atol=1e-4)
    np.testing.assert_allclose(ours.mean(), theirs.mean() / exposure, rtol=1e-6)
    np.testing.assert_allclose(ours.std(), theirs.std() / exposure, rtol=1e-4)
    method, other = ("logpmf", "logpdf")[:: 1 if ours.is_discrete else -1]
    np.testing.assert_allclose(
        getattr(ours, method)(y), getattr(theirs, method)(expected), 1e-6, 1e-3
    )
    assert hasattr(theirs.dist, method) and not hasattr(ours, other)
    assert ours.ppf(0.5).shape == ours.cdf(1.0).shape == ours.interval(0.9)[1].shape == (4,)
    np.testing.assert_allclose(ours.interval(1.0)[1], theirs.support()[1] / exposure)


def test_many_trials_are_summed_to_a_thousandth():
    trials, frozen = np.array([3000.0]), stats.betabinom(3000, 20, 50)
    ours, counts = (
        BetaBinomial(frozen.mean() / trials, frozen.var() / trials**2, trials),
        np.arange(150, 1500, 90),
    )
    assert np.abs(ours.cdf(counts / 3000) - frozen.cdf(counts)).max() < 1e-3


def test_a_count_has_no_mass_between_the_integers():
    counts = PAIRS["overdispersed"][0]
    assert not counts.pmf(np.array([[-1], [0.5], [np.inf]])).any()
    assert_close(counts.cdf(2.9), counts.cdf(2))
    assert (counts.cdf(-0.1) == 0).all() and (counts.cdf(np.inf) == 1).all()


@pytest.mark.parametrize("power", [1.1, 1.5, 1.9])
def test_tweedie_is_a_sum_of_gamma_variables(power):
    rng, n = np.random.default_rng(0), 40_000
    found = CompoundPoisson(MEAN, 2 * MEAN**power, power)
    events = rng.poisson(MEAN ** (2 - power) / (2 * (2 - power)), (n, 4))
    y = rng.gamma(events * (2 - power) / (power - 1), 2 * (power - 1) * MEAN ** (power - 1))
    quantiles = found.ppf(LEVELS)
    assert np.abs(found.cdf(quantiles) - (y[:, None] <= quantiles).mean(axis=0)).max() < 0.01
    assert_close(found.cdf(quantiles), np.maximum(LEVELS, found.cdf(0.0)), 1e-8)
    assert_close(found.pdf(0.0), found.cdf(0.0))
    at = found.ppf(0.9995)
    np.testing.assert_allclose(
        found.pdf(at), (found.sf(at - 1e-6 * at) - found.sf(at + 1e-6 * at)) / (2e-6 * at), 1e-3
    )


def test_a_mixture_inverts_its_own_cdf():
    levels = np.r_[1e-12, np.linspace(0.001, 0.999, 400), 1 - 1e-9]
    quantiles = SKEWED.ppf(levels)
    expected = 0.9 * stats.norm.cdf(quantiles, -0.3, 0.2) + 0.1 * stats.norm.cdf(quantiles, 2.7)
    np.testing.assert_allclose(expected, levels, rtol=1e-7)
    assert SKEWED.ppf(np.array([0.0, 1.0])).tolist() == [-np.inf, np.inf]


def test_errors_are_normal_unless_they_show_otherwise():
    rng = np.random.default_rng(0)
    assert all(len(fit_shape(rng.normal(size=n), False).shares) == 1 for n in (30, 300, 3000))
    for law, is_symmetric in ((stats.expon(-1), False), (stats.t(3), True)):
        shape = fit_shape(law.rvs(4000, random_state=rng), is_symmetric)
        assert np.abs(law.cdf(shape.ppf(LEVELS)) - LEVELS).max() < 0.03


def test_censored_errors_are_taken_to_go_further():
    z = np.random.default_rng(0).normal(size=5000)
    shape = fit_shape(z.clip(-0.2), False, -1.0 * (z < -0.2))
    assert len(shape.shares) == 1 and abs(shape.stds[0] - 1) < 0.05


def test_a_bound_censors_and_keeps_the_mean():
    means = np.array([0.2, 1.0, 9.0])
    found = LocationScale(means, np.ones(3), ErrorShape(), None).with_mean(means, 0.0, np.inf)

    def censored_mean(at):
        return at * stats.norm.cdf(at) + stats.norm.pdf(at)

    at = np.array([optimize.brentq(lambda x, m=m: censored_mean(x) - m, -5, 10) for m in means])
    assert_close(found.mean(), means)
    assert_close(found.ppf(LEVELS), stats.norm.ppf(LEVELS, at).clip(0), 1e-4)
    assert_close(found.pdf(0.0), stats.norm.cdf(-at), 1e-3)
    variance = (at**2 + 1) * stats.norm.cdf(at) + at * stats.norm.pdf(at) - means**2
    assert_close(found.var(), variance, 1e-3)
    assert not found.cdf(-1e-9).any() and not found.pdf(-1e-9).any()


def test_no_error_bar_can_blow_a_logarithm_up():
    transform = LogTransform(0.0, 100.0)
    found = LocationScale(np.array([-1.0, 30.0]), np.array([20.0, 1.0]), SKEWED, transform)
    assert found.mean().max() < 40 * 100
    y = np.array([1e-3, 50.0, 100.0, 1e4])
    for own, values in ((transform, y), (LogTransform(7.0, -100.0), 7 - y)):
        assert_close(own.inverse(own.forward(values)), values)
        assert (own.derivative(own.forward(values), 1) > 0).all()


def test_the_crps_has_its_closed_forms():
    normal, frozen, _ = PAIRS["normal"]
    z = np.array([[-9.0], [0.0], [0.4], [2.0]])
    closed = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(normal.crps(MEAN + z * frozen.std()), closed * frozen.std(), 2e-3)
    counts, frozen, _ = PAIRS["overdispersed"]
    k = np.arange(60_000)[:, None]
    np.testing.assert_allclose(counts.crps(3), ((frozen.cdf(k) - (k >= 3)) ** 2).sum(axis=0), 0.02)
    skewed = LocationScale(np.zeros(1), np.ones(1), SKEWED, None)
    area = integrate.quad(lambda y: (SKEWED.cdf(y) - (y > 1)) ** 2, -9, 12, points=[1])[0]
    assert_close(skewed.crps(1.0), [area], 0.01)


def test_draws_have_the_shape_and_the_law():
    both = ByColumn([PAIRS["gamma"][0], PAIRS["normal"][0]])
    assert both.rvs().shape == both.rvs((4, 2)).shape == both.ppf([0.1, 0.9]).shape == (4, 2)
    draws = both.rvs(3000, np.random.default_rng(0))
    assert (
        draws.shape == (3000, 4, 2) and (both.rvs(random_state=1) == both.rvs(random_state=1)).all()
    )
    assert stats.kstest(draws[:, 2, 0], stats.gamma(3, scale=3).cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="from 0 to 1"):
        both.ppf(90)
