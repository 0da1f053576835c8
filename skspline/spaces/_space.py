"""A native space: all that the solvers know of an estimator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from skspline.functionals._domain import Domain
from skspline.spaces._covariates import Covariate, CovariateDomain, CovariateTrend
from skspline.spaces._trend import Trend
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.utils._typing import Smoothing

LARGEST_LOG = 700
_LOG_SMOOTHING_RANGE = (-600, 200)  # beyond this the fit is its limit, and products overflow


@dataclass(frozen=True, eq=False)
class NativeSpace:
    """A kernel and its null space, in internal coordinates and units."""

    domain: Domain
    kernel: PairKernel
    trend: Trend
    log_green: float
    """Log of the Green's function of the true seminorm over `kernel`."""
    log_unit: float
    """Log of the user's smoothing over the internal one."""
    smoothness: float
    """The exponent of the kernel's first singular term."""
    remedy: Callable[[float], str]
    """Says which parameters would give more than a certain smoothness."""
    n_modes: float = math.inf
    """The dimension of the space."""
    covariates: CovariateDomain | None = None

    @property
    def inputs(self) -> Domain:
        """What lowers the user's points and functionals."""
        return self.covariates or self.domain

    def with_covariates(self, covariates: Sequence[Covariate]) -> "NativeSpace":
        if not covariates:
            return self
        inputs = CovariateDomain(self.domain, covariates, self.trend.dim > 0)
        trend, n_modes = CovariateTrend(self.trend, inputs), self.n_modes + inputs.width
        return replace(self, trend=trend, n_modes=n_modes, covariates=inputs)

    def internal_smoothing(self, smoothing: Smoothing) -> Smoothing:
        if isinstance(smoothing, str) or smoothing == 0:
            return smoothing
        low, high = _LOG_SMOOTHING_RANGE
        return math.exp(min(max(math.log(smoothing) - self.log_unit, low), high))

    def user_smoothing(self, internal: Any) -> Any:
        """Return a number or an array of internal smoothings in the user's units."""
        return internal * math.exp(min(self.log_unit, LARGEST_LOG))

    def require_bounded(self, rows: Rows, purpose: str) -> None:
        """Derivatives are bounded functionals only below half the smoothness."""
        self._require(2 * rows.order, rows.order, purpose)

    def require_continuous(self, rows: Rows) -> None:
        """A fit has a gradient off its sites, but higher derivatives must exist at them."""
        if rows.order > 1:
            self._require(rows.order, rows.order, "be evaluated")

    def _require(self, smoothness: float, order: int, purpose: str) -> None:
        if smoothness >= self.smoothness - 1e-12:
            raise ValueError(
                f"This space is too rough for derivatives of order {order} to {purpose}. "
                + self.remedy(smoothness)
            )
