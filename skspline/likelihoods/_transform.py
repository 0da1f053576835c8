"""The shifted logarithm (Box and Cox, 1964), on whose scale a skewed y may be better modelled.

Beyond the most extreme value that was fitted, the transformation goes on along its tangent. So the
way back grows only linearly, and no extrapolation or wide error bar can blow up.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skspline.likelihoods._links import Link
from skspline.utils._typing import Array


class LogTransform(NamedTuple):
    """The increasing map t = sign * log((y - origin) / reach). Each row may have its own."""

    origin: Any
    reach: Any
    """The step from the origin to the furthest y. It is negative if y has a long lower tail."""
    smearing: float = 1.0
    """The factor by which the mean is further from the origin than the spline is (Duan, 1983)."""
    peak: float = 1.0
    """The share of the reach up to which the spline was fitted. The mean is linear beyond it."""

    @property
    def sign(self) -> Any:
        return np.sign(self.reach)

    def take(self, rows: Array) -> "LogTransform":
        """Return the transformation of some rows."""
        if not np.ndim(self.reach):
            return self
        return self._replace(origin=self.origin[rows], reach=self.reach[rows])

    def forward(self, y: Array) -> Array:
        """Return the transformed values, which are infinite at the origin and beyond it."""
        share = (y - self.origin) / self.reach
        with np.errstate(divide="ignore"):
            return self.sign * np.where(share > 1, share - 1, np.log(np.maximum(share, 0.0)))

    def derivative(self, t: Array, order: int) -> Array:
        """Return a derivative of the inverse."""
        own = self.sign * t
        beyond = 1 + own if order == 0 else float(order == 1)
        share = np.where(own > 0, beyond, np.exp(np.minimum(own, 0.0)))
        return self.origin * (order == 0) + self.reach * self.sign**order * share

    def inverse(self, t: Array) -> Array:
        return self.derivative(t, 0)

    def of_mean(self, t: Array, order: int = 0) -> Array:
        """Return the mean of y where the spline is t, or a derivative of that."""
        return self._to_mean.derivative(t - self.sign * np.log(self.peak), order)

    @property
    def _to_mean(self) -> "LogTransform":
        return LogTransform(self.origin, self.reach * self.smearing * self.peak)

    @property
    def link(self) -> Link:
        """The link between the mean of y and the spline."""

        def forward(mean: Array) -> Array:
            return self._to_mean.forward(mean) + self.sign * np.log(self.peak)

        return Link(forward, self.of_mean, partial(self.of_mean, order=1))

    def smeared(self, y: Array, predicted: Array, weights: Array) -> "LogTransform":
        """Return the transformation whose means, at these values of the spline, add up to y."""
        totals = weights @ (y - self.origin), weights @ (self.of_mean(predicted) - self.origin)
        return self._replace(smearing=self.smearing * float(totals[0] / totals[1]))
