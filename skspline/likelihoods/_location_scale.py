"""Observations that are a location plus a scaled error, perhaps on a transformed scale."""

from typing import Any

import numpy as np

from skspline.likelihoods._distribution import LEVEL_WEIGHTS, LEVELS, PredictiveDistribution
from skspline.likelihoods._shapes import ErrorShape
from skspline.likelihoods._transform import LogTransform
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import SAME, TINY
from skspline.utils._typing import Array

# To keep the mean, the location moves by at most this many standard deviations of the error.
_LONGEST_MOVE = 1.5
# The method of false position needs about eight steps, and never this many.
_MOST_STEPS = 40


class LocationScale(PredictiveDistribution):
    """The transformed observation of each row is `location + scale * error`."""

    def __init__(
        self, location: Array, scale: Array, error: ErrorShape, transform: LogTransform | None
    ) -> None:
        self._location, self._scale, self.shape = location, np.maximum(scale, TINY), location.shape
        self._error, self._transform = error, transform

    def _values(self, transformed: Array) -> Array:
        return self._transform.inverse(transformed) if self._transform else transformed

    def _standardised(self, y: Array) -> Array:
        transformed = self._transform.forward(y) if self._transform else y
        return (transformed - self._location) / self._scale

    def _ppf(self, q: Any) -> Array:
        return self._values(self._location + self._scale * self._error.ppf(q))

    def _cdf(self, y: Array) -> Array:
        return self._error.cdf(self._standardised(y))

    def _sf(self, y: Array) -> Array:
        return self._error.scaled(-1).cdf(-self._standardised(y))

    def _log_density(self, y: Array) -> Array:
        out = self._error.logpdf(self._standardised(y)) - np.log(self._scale)
        if not self._transform:
            return out
        slopes = self._transform.derivative(self._transform.forward(y), 1)
        return np.where(slopes == 0, -np.inf, out - np.log(slopes))

    def _moments(self) -> tuple[Array, Array]:
        if not self._transform:
            return self._location, self._scale**2 * self._error.variance
        mean = self._expectation(lambda _, y: y)
        return mean, self._expectation(lambda _, y: (y - mean) ** 2)

    def with_mean(self, mean: Array, low: float, high: float) -> PredictiveDistribution:
        """Return the distribution within bounds, moved so that it has this mean if it can.

        Both a bound and a transformation would otherwise take the mean away from the prediction.
        """
        errors = self._error.ppf(LEVELS)
        reach = _LONGEST_MOVE * self._scale * self._error.variance**0.5
        lowest, highest = (self._ppf(LEVELS[i]) for i in (0, -1))
        rows = np.flatnonzero((lowest < low) | (highest > high) | bool(self._transform))
        location = self._location.copy()

        def move(part: slice) -> None:
            own = rows[part]
            values = self._transform.take(own).inverse if self._transform else np.asarray

            def excess(at: Array) -> Array:
                free = values(at + self._scale[own] * errors[:, None])
                centre = LEVEL_WEIGHTS @ free if self._transform else at
                return centre + LEVEL_WEIGHTS @ (free.clip(low, high) - free) - mean[own]

            location[own] = _root(excess, location[own] - reach[own], location[own] + reach[own])

        run_tasks(move, slices(len(rows), BLOCK / len(errors)))
        moved = LocationScale(location, self._scale, self._error, self._transform)
        return moved._censored(low, high)


def _root(rising: Any, low: Array, high: Array) -> Array:
    """Return the root of each function between two ends, or else the end that is nearer to it.

    This is the Illinois variant of the method of false position (Dowell and Jarratt, 1971).
    """
    at_low, at_high = rising(low), rising(high)
    is_open, nearer = (at_low < 0) & (at_high > 0), np.where(at_low >= 0, low, high)
    old, new, at_old, at_new, tolerance = low, high, at_low, at_high, SAME * (at_high - at_low)
    for _ in range(_MOST_STEPS):
        if not (is_active := is_open & (np.abs(at_new) > tolerance)).any():
            break
        share = np.divide(at_new, at_new - at_old, out=np.zeros(len(low)), where=is_active)
        trial = new - share * (new - old)
        at_trial = rising(trial)
        has_crossed = np.signbit(at_trial) != np.signbit(at_new)
        old, at_old = np.where(has_crossed, new, old), np.where(has_crossed, at_new, at_old / 2)
        new, at_new = trial, at_trial
    return np.where(is_open, new, nearer)
