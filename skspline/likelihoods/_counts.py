"""The likelihoods of counts and of positive amounts. Their spline is the logarithm of the mean."""

import math

import numpy as np
from scipy import special

from skspline.exceptions import AccuracyWarning
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.likelihoods._exponential import UNSEEN, Barrier, ExponentialFamily
from skspline.likelihoods._links import LOG
from skspline.likelihoods._predictive import CompoundPoisson, KatzCounts, gamma_with
from skspline.utils._reporting import name_rows, warn
from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array

# With this power, the start follows the rows by half if a tenth of them are zero.
_START_POWER = 7
# Weights with a smaller mean were normalised, and are no exposures.
_LEAST_MEAN_WEIGHT = 0.25
# Amounts under Poisson's loss get Tweedie's distribution of this power, which is nearly Poisson's.
_QUASI_POWER = 1.2
# Tweedie's series is summed at this many terms, which span this many of its standard deviations.
_TERMS, _DEVIATIONS = 33, 16


def _log_ratios(values: Array, fitted: Array) -> Array:
    """Return the log of each value over its mean, or zero for a value of zero."""
    return np.where(values > 0, np.log(np.where(values > 0, values, 1.0)) - fitted, 0.0)


def are_whole(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) <= VISIBLE * values).all())


class LogLink(ExponentialFamily):
    """A likelihood of values that are never negative."""

    link = LOG

    def check_values(self, values: Array, weights: Array) -> None:
        if len(rows := np.flatnonzero((values < 0).any(axis=1) & (weights > 0))):
            raise ValueError(
                f'y is negative in {name_rows(rows)}, which loss="{self.loss}" does not allow. If '
                "that is a code for a missing value, drop those rows. Otherwise use another loss."
            )
        if not values[weights > 0].any(axis=0).all():
            raise ValueError(
                f'y, or a column of it, is all zero, so loss="{self.loss}" has no logarithm of its '
                "mean to fit. Include rows with a positive value."
            )

    def _least(self, values: Array) -> float:
        """Return the least positive value. In a block of zeros, that of one count stands in."""
        return float(values[values > 0].min() if values.any() else 1 / self.weights.max())

    def start(self, values: Array) -> Array:
        """Return the log of the mean, moved towards each row's own value if zeros are rare.

        Small counts say little one by one, and weights that followed them would bias the fit.
        """
        least = self._least(values)
        mean = np.average(values, weights=self.weights) or least / len(values)
        own = np.log(np.maximum(values, least / 2) / mean)
        return math.log(mean) + own * np.mean(values > 0) ** _START_POWER

    def n_informative(self, values: Array, fitted: Array) -> float:
        return float(np.sum(values / LOG.inverse(fitted)))

    def barrier(self, values: Array) -> Barrier:
        least = self._least(values)
        row = self.weights * self.information(np.full(len(values), math.log(least)))
        event = np.max(row, where=values == least, initial=row.min())
        return Barrier(math.log(least / (UNSEEN * len(values))), math.inf, float(event))


class Poisson(LogLink):
    """The variance equals the mean, unless the data show a dispersion other than one."""

    loss, is_quasi = "poisson", True

    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        logs = _log_ratios(values, fitted)
        return 2 * np.where(values > 0, values * (logs + _expm1(-logs)), LOG.inverse(fitted))

    def score(self, values: Array, fitted: Array) -> Array:
        return values - LOG.inverse(fitted)

    def curvature(self, values: Array, fitted: Array) -> Array:
        return LOG.inverse(fitted)

    def are_counts(self, values: Array) -> bool:
        return are_whole(self.weights * values) or are_whole(values)

    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        variance = self.dispersion * mean / self.weights + of_mean
        if is_counted:
            return KatzCounts(mean, variance, self.weights)
        return CompoundPoisson(mean, variance, _QUASI_POWER)

    def saturated(self, values: Array) -> Array:
        counts = np.where(values > 0, self.weights * values, 1.0)
        return np.where(values > 0, counts * np.log(counts) - counts - special.gammaln(counts), 0.0)


def _expm1(x: Array) -> Array:
    """Return exp(x) - 1, with all its digits near zero and without overflow."""
    return np.where(x < 1, np.expm1(np.minimum(x, 1)), LOG.inverse(x) - 1)


class NegativeBinomial(LogLink):
    """The count weight * y has the mean m = weight * mean, and the variance m + m^2 / theta.

    So the weight is an exposure, exactly as if its logarithm were an offset.
    """

    loss, shape_name, first_shape, has_dispersion = "negative_binomial", "theta_", 1.0, False
    shape: float

    def check_values(self, values: Array, weights: Array) -> None:
        super().check_values(values, weights)
        values, weights = values[weights > 0], weights[weights > 0, None]
        # Whole values may have weights that are precisions, unless those would hide the counts.
        is_weighted = are_whole(values) and weights.mean() > _LEAST_MEAN_WEIGHT
        if not are_whole(weights * values) and not is_weighted:
            warn(
                'loss="negative_binomial" is for counts, but y * sample_weight is not whole, so '
                "the fit depends on the units of y. Pass y = count / exposure with "
                'sample_weight = exposure, or use loss="tweedie" for amounts.',
                AccuracyWarning,
            )

    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        size, mean = self.shape / self.weights, LOG.inverse(fitted)
        change = (values - mean) / (mean + size)
        logs = np.where(
            change > -0.5, np.log1p(change.clip(-0.5)), np.log((values + size) / (mean + size))
        )
        return 2 * (values * _log_ratios(values, fitted) - (values + size) * logs)

    def score(self, values: Array, fitted: Array) -> Array:
        size, mean = self.shape / self.weights, LOG.inverse(fitted)
        return (values - mean) / (1 + mean / size)

    def curvature(self, values: Array, fitted: Array) -> Array:
        size, mean = self.shape / self.weights, LOG.inverse(fitted)
        return (values + size) / (mean + size) * mean / (1 + mean / size)

    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        variance = mean / self.weights + (mean**2 + of_mean) / self.shape + of_mean
        return KatzCounts(mean, variance, self.weights)

    def saturated(self, values: Array) -> Array:
        theta, counts = self.shape, np.where(values > 0, self.weights * values, 1.0)
        each = special.betaln(counts, theta) + theta * np.log1p(counts / theta)
        return np.where(values > 0, -each - counts * np.log1p(theta / counts), 0.0)


class Gamma(LogLink):
    """The standard deviation is proportional to the mean."""

    loss = "gamma"

    def check_values(self, values: Array, weights: Array) -> None:
        super().check_values(values, weights)
        if len(rows := np.flatnonzero((values == 0).any(axis=1) & (weights > 0))):
            raise ValueError(
                f'y is zero in {name_rows(rows)}, but loss="gamma" needs positive values. Use '
                'loss="tweedie", which allows zeros.'
            )

    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        logs = _log_ratios(values, fitted)
        return 2 * (_expm1(logs) - logs)

    def score(self, values: Array, fitted: Array) -> Array:
        return _expm1(_log_ratios(values, fitted))

    def curvature(self, values: Array, fitted: Array) -> Array:
        return values / LOG.inverse(fitted)

    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        return gamma_with(mean, self.dispersion * (mean**2 + of_mean) / self.weights + of_mean)

    def saturated(self, values: Array) -> Array:
        shape = self.weights / self.dispersion
        # For a large shape the exact terms cancel, and Stirling's series has all the digits.
        exact = shape * np.log(shape) - shape - special.gammaln(shape)
        return np.where(shape < 1e3, exact, np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape))


class Tweedie(LogLink):
    """The variance is proportional to mean^power, with a power between 1 and 2.

    Such an amount is the sum of a Poisson number of gamma variables, and is zero if there are none.
    """

    loss, shape_name, first_shape = "tweedie", "power_", 1.5
    shape: float

    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        p, logs = self.shape, _log_ratios(values, fitted)
        relative = _expm1((p - 1) * logs) / (p - 1) + _expm1((p - 2) * logs) / (2 - p)
        at_zero = LOG.inverse((2 - p) * fitted) / (2 - p)
        return 2 * np.where(values > 0, values ** (2 - p) * relative, at_zero)

    def score(self, values: Array, fitted: Array) -> Array:
        return (values - LOG.inverse(fitted)) * LOG.inverse(fitted) ** (1 - self.shape)

    def curvature(self, values: Array, fitted: Array) -> Array:
        p, mean = self.shape, LOG.inverse(fitted)
        return ((2 - p) * mean + (p - 1) * values) * mean ** (1 - p)

    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        variance = self.dispersion * mean**self.shape / self.weights + of_mean
        return CompoundPoisson(mean, variance, self.shape)

    def saturated(self, values: Array) -> Array:
        """Sum the series of Dunn and Smyth (2005) over the number of gamma variables."""
        p, out, is_positive = self.shape, np.zeros(len(values)), values > 0
        alpha = (2 - p) / (p - 1)
        rate = (self.weights * values ** (2 - p))[is_positive, None] / (self.dispersion * (2 - p))
        # The terms form a smooth peak, so a wide one is summed as well from every few of them.
        stride = np.ceil(_DEVIATIONS / _TERMS * np.sqrt(rate / (1 + alpha)))
        j = np.maximum(np.round(rate) - _TERMS // 2 * stride, 1) + stride * np.arange(_TERMS)
        terms = j * np.log(rate) + j * alpha * np.log(alpha * rate) - (1 + alpha) * rate
        terms += np.log(stride) - special.gammaln(j + 1) - special.gammaln(j * alpha)
        out[is_positive] = special.logsumexp(terms, axis=1)
        return out
