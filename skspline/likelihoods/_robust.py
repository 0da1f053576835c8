"""Likelihoods with heavy tails, whose fits are M-estimators (Huber, 1964).

Each loss is a function of the size u of a residual, in units of the noise, and is u^2 near zero.
Its working weight is its slope over that of u^2. The tuning constants give 95% of the efficiency
of least squares under normal noise (Holland and Welsch, 1977).
"""

from abc import abstractmethod

import numpy as np

from skspline.likelihoods._base import Likelihood, Working, item_norms
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array

_HUBER, _CAUCHY = 1.345, 2.385
# Normal noise reaches this many standard deviations once in 500 million rows.
_CUTOFF = 6.0
# Rows beyond the cutoff keep this share of their weight, so that they can still determine a trend.
_BEYOND_CUTOFF = 1e-6
# The equation of a row with a smaller factor on its weight would be met only roughly.
_LEAST_FACTOR = ACCUMULATED / 10


class Robust(Likelihood):
    """A loss that depends on the size of each item's residual alone."""

    is_robust = True

    @abstractmethod
    def _loss(self, u: Array) -> Array: ...

    @abstractmethod
    def _slope_ratio(self, u: Array) -> Array: ...

    def _sizes(self, values: Array, fitted: Array, items: Array) -> Array:
        assert self.noise_std is not None
        residuals = np.sqrt(self.weights) * (values - fitted) / self.noise_std
        return item_norms(residuals / self.scales, items)

    def deviance(self, values: Array, fitted: Array, items: Array) -> float:
        return float(np.sum(self.scales**2 * self._loss(self._sizes(values, fitted, items))))

    def working(self, values: Array, fitted: Array, items: Array) -> Working:
        ratio = self._slope_ratio(self._sizes(values, fitted, items))
        return Working(values, np.maximum(ratio, _LEAST_FACTOR))


class Huber(Robust):
    """The loss that is quadratic for small residuals and linear for large ones."""

    loss = "huber"

    def _loss(self, u: Array) -> Array:
        return np.minimum(u, _HUBER) * (2 * u - np.minimum(u, _HUBER))

    def _slope_ratio(self, u: Array) -> Array:
        return _HUBER / np.maximum(u, _HUBER)


class Cauchy(Robust):
    """Cauchy's loss, truncated.

    Its influence falls only as 1 / u. Without the truncation, outliers on one side would leave a
    bias that no number of rows averages away.
    """

    loss, is_convex = "cauchy", False

    def _loss(self, u: Array) -> Array:
        return _CAUCHY**2 * np.log1p((np.minimum(u, _CUTOFF) / _CAUCHY) ** 2)

    def _slope_ratio(self, u: Array) -> Array:
        return np.where(u < _CUTOFF, 1.0, _BEYOND_CUTOFF) / (1 + (u / _CAUCHY) ** 2)
