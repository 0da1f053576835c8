"""Link functions, which lead from the mean of the observations to the scale of the spline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array

# Within this range the square of an exponential is still a positive, finite number.
_LARGEST_EXPONENT = 350.0


class Link(NamedTuple):
    forward: Callable[[Array], Array]
    """The link of a mean. It is infinite at the ends of the range of means, and beyond them."""
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    """The derivative of the inverse."""

    def response(self, result: Any) -> Any:
        """Convert a prediction, alone or with its standard deviation or covariance, to the mean.

        The errors are carried by the delta method.
        """
        if self is IDENTITY:
            return result
        if not isinstance(result, tuple):
            return self.inverse(result)
        (latent, errors), slopes = result, self.slope(result[0])
        if errors.ndim > latent.ndim:
            errors = errors * slopes[:, None]
        return self.inverse(latent), errors * slopes

    def chained(self, latent: Callable[[], Array], gradient: Array) -> Array:
        """Return the gradient of the mean, from that of the spline."""
        return gradient if self is IDENTITY else gradient * self.slope(latent())[..., None]

    def calibrated(
        self, intercept: float, slope: float, bounds: tuple[float, float] | None
    ) -> "Link":
        """Return the link that first maps the spline linearly, and clips it to its bounds again."""

        def moved(latent: Array) -> Array:
            return np.clip(intercept + slope * latent, *(bounds or (-np.inf, np.inf)))

        return Link(
            lambda mean: (self.forward(mean) - intercept) / slope,
            lambda latent: self.inverse(moved(latent)),
            lambda latent: slope * self.slope(moved(latent)),
        )

    def bounds(self, low: float, high: float) -> tuple[float, float]:
        """Return bounds on the spline within which even the rounded mean obeys these bounds."""
        if self is IDENTITY:
            return low, high
        ends = self.forward(np.array([low, high]))
        margins = ROUNDING * (1 + np.abs(np.where(np.isfinite(ends), ends, 0.0)))
        return float(ends[0] + margins[0]), float(ends[1] - margins[1])


def _log(mean: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(mean, 0.0))


def _exp(latent: Array) -> Array:
    return np.exp(np.clip(latent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


IDENTITY = Link(np.asarray, np.asarray, np.ones_like)
LOG = Link(_log, _exp, _exp)
LOGIT = Link(
    lambda mean: special.logit(np.clip(mean, 0.0, 1.0)),
    special.expit,
    lambda latent: special.expit(latent) * special.expit(-latent),
)
