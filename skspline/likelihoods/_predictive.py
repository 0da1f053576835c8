"""The distributions of new counts, amounts and proportions, each set by its mean and variance.

The variance includes the error of the fitted mean. So Poisson counts become negative binomial, and
binomial ones beta-binomial, as they do under their conjugate priors.
"""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.utils._tolerances import NEGLIGIBLE, SAME, SINGLE, TINY
from skspline.utils._typing import Array

# Beyond this many terms from either end, a beta distribution gives a beta-binomial's sum to 1e-3.
_MOST_TERMS = 200
# Tweedie's series is summed at this many terms, which span this many of its standard deviations.
_TERMS, _DEVIATIONS = 49, 16
# Newton's method needs about eight steps for a quantile, and bisection alone never this many.
_MOST_STEPS = 100


class _ByMoments(PredictiveDistribution):
    def __init__(self, mean: Array, variance: Array) -> None:
        self._mean, self._variance, self.shape = mean, variance, mean.shape

    def _moments(self) -> tuple[Array, Array]:
        return self._mean, self._variance


class FromSciPy(_ByMoments):
    """One of SciPy's continuous distributions."""

    def __init__(self, frozen: Any) -> None:
        super().__init__(frozen.mean(), frozen.var())
        self._frozen = frozen

    def _ppf(self, q: Any) -> Array:
        return self._frozen.ppf(q)

    def _cdf(self, y: Array) -> Array:
        return self._frozen.cdf(y)

    def _sf(self, y: Array) -> Array:
        return self._frozen.sf(y)

    def _log_density(self, y: Array) -> Array:
        return self._frozen.logpdf(y)


def gamma_with(mean: Array, variance: Array) -> FromSciPy:
    ratio = np.maximum(variance / mean, SAME * mean)
    return FromSciPy(stats.gamma(mean / ratio, scale=ratio))


def _beta_total(mean: Array, correlation: Array) -> tuple[Array, Array]:
    """Return the parameters of the beta distribution whose variance is that share of its limit."""
    total = 1 / correlation.clip(NEGLIGIBLE, 1 - SINGLE) - 1
    return total * mean + TINY, total * (1 - mean) + TINY


def beta_with(mean: Array, variance: Array) -> FromSciPy:
    return FromSciPy(stats.beta(*_beta_total(mean, variance / (mean * (1 - mean) + TINY))))


class _Counts(_ByMoments):
    """A count divided by its exposure. The methods of a subclass take the counts themselves."""

    is_discrete = True
    _exposure: Array
    _most: Any = math.inf

    def _at_most(self, counts: Array) -> Array:
        raise NotImplementedError

    def _log_mass(self, counts: Array) -> Array:
        raise NotImplementedError

    def _counts(self, y: Array) -> Array:
        counts = y * self._exposure
        return np.where(np.isclose(counts, counts.round(), SAME, SINGLE), counts.round(), counts)

    def _cdf(self, y: Array) -> Array:
        counts = np.floor(self._counts(y))
        is_outside = (counts < 0) | (counts >= self._most)
        return np.where(is_outside, counts >= 0, self._at_most(np.where(is_outside, 0.0, counts)))

    def _sf(self, y: Array) -> Array:
        return 1 - self._cdf(y)

    def _log_density(self, y: Array) -> Array:
        counts = self._counts(y)
        is_impossible = (counts % 1 > 0) | (counts < 0) | (counts > self._most) | np.isinf(counts)
        return np.where(is_impossible, -np.inf, self._log_mass(counts))

    def _ppf(self, q: Any) -> Array:
        """Bisect between the limits that Cantelli's inequality sets."""
        inner = np.clip(q, SAME, 1 - SAME)
        mean, std = self._mean * self._exposure, np.sqrt(self._variance) * self._exposure
        odds = np.sqrt(inner / (1 - inner))
        low = np.maximum(np.floor(mean - std / odds) - 1, -1.0)
        high = np.minimum(np.ceil(mean + std * odds), self._most)
        while (is_open := high - low > np.maximum(1, SAME * high)).any():
            middle = np.where(is_open, np.floor((low + high) / 2), 0.0)
            is_enough = self._at_most(middle) >= inner
            low = np.where(is_open & ~is_enough, middle, low)
            high = np.where(is_open & is_enough, middle, high)
        return np.where(q == 1, self._most, np.where(q == 0, 0.0, high)) / self._exposure

    def _censored(self, low: Any, high: Any) -> PredictiveDistribution:
        with np.errstate(invalid="ignore"):
            ends = np.ceil(self._counts(low)), np.floor(self._counts(high))
        return super()._censored(*(end / self._exposure for end in ends))


class KatzCounts(_Counts):
    """Katz's (1965) family: negative binomial counts, or binomial ones if they vary too little."""

    def __init__(self, mean: Array, variance: Array, exposure: Array) -> None:
        expected, ratio = mean * exposure, variance * exposure / mean
        self._is_binomial = ratio < 1 - SINGLE
        excess = np.maximum(np.abs(ratio - 1), NEGLIGIBLE)
        self._size = np.where(self._is_binomial, np.ceil(expected / excess), expected / excess)
        self._chance = expected / (self._size + ~self._is_binomial * expected)
        ratio = np.where(self._is_binomial, 1 - self._chance, 1 + excess)
        super().__init__(mean, ratio * mean / exposure)
        self._exposure, self._most = exposure, np.where(self._is_binomial, self._size, np.inf)

    def _at_most(self, counts: Array) -> Array:
        rest = self._size - self._is_binomial * counts
        return 1 - special.betainc(counts + 1, rest, self._chance)

    def _log_mass(self, counts: Array) -> Array:
        size, chance = self._size, self._chance
        of_binomial = stats.binom.logpmf(counts, np.ceil(size), chance)
        ways = -special.betaln(counts + 1, size) - np.log(counts + size)
        others = ways + special.xlogy(counts, chance) + size * np.log1p(-chance)
        return np.where(self._is_binomial, of_binomial, others)


class BetaBinomial(_Counts):
    """The share of successes in some trials. It varies at least as much as a binomial one."""

    def __init__(self, mean: Array, variance: Array, trials: Array) -> None:
        limit = mean * (1 - mean) + TINY
        correlation = (trials * variance / limit - 1) / np.maximum(trials - 1, 1)
        # A smaller correlation would change nothing but the rounding error of the beta functions.
        self._a, self._b = _beta_total(mean, np.maximum(correlation, 10 * SINGLE / trials))
        super().__init__(mean, limit / trials * (1 + (trials - 1) / (self._a + self._b + 1)))
        self._exposure = self._most = trials

    def _log_mass(self, counts: Array) -> Array:
        return stats.betabinom.logpmf(counts, self._most, self._a, self._b)

    def _at_most(self, counts: Array) -> Array:
        """Sum the probabilities from the nearer end, each from the one before."""
        n = self._most
        is_low = counts < n / 2
        last = np.where(is_low, counts, n - counts - 1)
        a, b = np.where(is_low, self._a, self._b), np.where(is_low, self._b, self._a)
        logs, total = np.where(is_low, self._log_mass(0 * n), self._log_mass(n)), np.zeros(1)
        for k in range(int(np.max(last, where=last < _MOST_TERMS, initial=-1)) + 1):
            total = total + np.exp(np.where(k <= last, logs, -np.inf))
            left = np.maximum(n - k, 1)
            logs = logs + np.log(left * (k + a) / (k + 1)) - np.log(left - 1 + b)
        smooth = beta_with(self._mean, self._variance).cdf((counts + 0.5) / n)
        return np.where(last < _MOST_TERMS, np.where(is_low, total, 1 - total), smooth)


class CompoundPoisson(_ByMoments):
    """Tweedie's distribution: the sum of a Poisson number of gamma variables."""

    def __init__(self, mean: Array, variance: Array, power: float) -> None:
        super().__init__(mean, variance)
        self._alpha, self._rate = (2 - power) / (power - 1), mean**2 / variance / (2 - power)
        self._unit = mean / (self._rate * self._alpha)

    def _terms(self, middle: Array, width: Array) -> tuple[Array, Array]:
        """Return numbers of variables about a middle, along a first axis, with their log weights.

        The terms form a smooth peak, so a wide one is summed as well from every few of them.
        """
        stride = np.maximum(np.ceil(_DEVIATIONS / _TERMS * width), 1)
        steps = np.arange(_TERMS).reshape(-1, *[1] * middle.ndim)
        j = np.maximum(middle.round() - _TERMS // 2 * stride, 1) + stride * steps
        return j, np.log(stride) + j * np.log(self._rate) - self._rate - special.gammaln(j + 1)

    def _sf(self, y: Array) -> Array:
        rate = self._rate.reshape(*[1] * (y.ndim - 1), -1)
        j, logs = self._terms(rate, np.sqrt(rate))
        tails = special.gammaincc(j * self._alpha, np.maximum(y, 0) / self._unit)
        return np.where(y < 0, 1.0, -np.expm1(-rate) * (special.softmax(logs, 0) * tails).sum(0))

    def _cdf(self, y: Array) -> Array:
        return 1 - self._sf(y)

    def _log_density(self, y: Array) -> Array:
        """Sum the series of Dunn and Smyth (2005)."""
        alpha, x = self._alpha, np.maximum(y, TINY) / self._unit
        peak = (x / alpha) ** (alpha / (1 + alpha)) * self._rate ** (1 / (1 + alpha))
        j, logs = self._terms(peak, np.sqrt(peak / (1 + alpha)))
        logs = logs + (j * alpha - 1) * np.log(x) - x - special.gammaln(j * alpha)
        positive = special.logsumexp(logs, axis=0) - np.log(self._unit)
        return np.where(y == 0, -self._rate, np.where(y < 0, -np.inf, positive))

    def _ppf(self, q: Any) -> Array:
        """Apply Newton's method to the logarithm of y, and bisect where it leaves its bracket."""
        tail, chance = 1 - np.clip(q, SAME, 1 - SAME), -np.expm1(-self._rate)
        is_zero, mean = tail >= chance, self._mean / chance
        positive = gamma_with(mean, (self._variance + self._mean**2) / chance - mean**2)
        high = np.log(self._mean + np.sqrt(self._variance / tail))
        low = np.full(high.shape, math.log(TINY))
        start = positive._ppf(np.clip(1 - tail / chance, SAME, 1 - SAME))
        x = np.log(np.maximum(start, TINY)).clip(low, high)
        for _ in range(_MOST_STEPS):
            excess = self._sf(np.exp(x)) - tail
            low, high = np.where(excess > 0, x, low), np.where(excess > 0, high, x)
            is_open = ~is_zero & (np.abs(excess) > NEGLIGIBLE * tail) & (high - low > NEGLIGIBLE)
            if not is_open.any():
                break
            newton = x + excess / (np.exp(self._log_density(np.exp(x)) + x) + TINY)
            is_inside = (low < newton) & (newton < high)
            x = np.where(is_open, np.where(is_inside, newton, (low + high) / 2), x)
        return np.where(q == 1, np.inf, np.where(is_zero | (q == 0), 0.0, np.exp(x)))
