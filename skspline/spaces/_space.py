"""Define the native space, which is all that a solver knows of an estimator.

The native space of a conditionally positive definite kernel is the space of functions whose
seminorm the kernel reproduces (Wendland, 2005, chapter 10). The null space of that seminorm is the
trend.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skspline.functionals._domain import Domain
from skspline.spaces._covariates import Covariate, CovariateDomain, CovariateTrend
from skspline.spaces._trend import Trend
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.utils._tolerances import SAME
from skspline.utils._typing import Array, Smoothing

# The exponential of this is still a finite float.
LARGEST_LOG = 700
# Outside this range of the log smoothing, a fit equals its limit and products would overflow.
_LOG_SMOOTHING_RANGE = (-600, 200)


@dataclass(frozen=True, eq=False)
class NativeSpace:
    """A kernel and its trend on a domain, in internal coordinates and units."""

    domain: Domain
    kernel: PairKernel
    trend: Trend
    log_green: float
    """The log of the Green's function of the true seminorm divided by `kernel`."""
    log_unit: float
    """The log of the user's smoothing divided by the internal one."""
    smoothness: float
    """The exponent of the kernel's first singular term."""
    remedy: Callable[[float], str]
    """A function that advises which parameters would exceed a given smoothness."""
    n_modes: float = math.inf
    """The dimension of the space."""
    covariates: CovariateDomain | None = None
    terms: "tuple[TermSpace, ...]" = ()
    """The terms, if the space is a sum."""

    @property
    def inputs(self) -> Domain:
        """The domain that turns the user's points and functionals into rows, with covariates."""
        return self.covariates or self.domain

    def with_covariates(self, covariates: Sequence[Covariate]) -> "NativeSpace":
        """Return this space with the covariates added to its trend."""
        if not covariates:
            return self
        inputs = CovariateDomain(self.domain, covariates, self.trend.dim > 0)
        trend, n_modes = CovariateTrend(self.trend, inputs), self.n_modes + inputs.width
        return replace(self, trend=trend, n_modes=n_modes, covariates=inputs)

    def internal_smoothing(self, smoothing: Smoothing) -> Smoothing:
        """Convert the user's smoothing to internal units. The name of a criterion is unchanged."""
        if isinstance(smoothing, str) or smoothing == 0:
            return smoothing
        low, high = _LOG_SMOOTHING_RANGE
        return math.exp(min(max(math.log(smoothing) - self.log_unit, low), high))

    def user_smoothing(self, internal: Any) -> Any:
        """Return a number or an array of internal smoothings in the user's units."""
        return internal * math.exp(min(self.log_unit, LARGEST_LOG))

    def require_bounded(self, rows: Rows, purpose: str) -> None:
        """Raise unless the rows are bounded functionals, of an order below half the smoothness."""
        self._require(2 * rows.order, rows.order, purpose)

    def require_continuous(self, rows: Rows) -> None:
        """Raise unless a fit has the derivatives that the rows ask for.

        A gradient is always allowed, since it exists away from the sites. Higher derivatives must
        exist at the sites too.
        """
        if rows.order > 1:
            self._require(rows.order, rows.order, "be evaluated")

    def _require(self, smoothness: float, order: int, purpose: str) -> None:
        if smoothness >= self.smoothness - SAME:
            raise ValueError(
                f"This space is too rough for derivatives of order {order} to {purpose}. "
                + self.remedy(smoothness)
            )


class TermSpace(NamedTuple):
    """One term of a sum of spaces."""

    space: NativeSpace
    features: Array
    """The columns of X that it depends on."""
    block: Array
    """The columns of the sum's internal points that hold its own."""
    variance: float
    """The factor on its kernel. It is zero if the term is all trend."""

    def rows(self, rows: Rows) -> Rows:
        """Return rows of the sum as they act on this term."""
        return rows.on_columns(self.block)

    def with_constant(self, rows: Rows) -> Array:
        """Return the constant and the term's own trend at rows of the sum."""
        trend = self.space.trend
        return np.hstack([rows.on_one(), trend.basis(self.rows(rows))])
