"""The response of a fit on knots to the Lagrange multipliers of constraints.

Few functions in the span of the knots are flat or monotonic over a region, so the part of the
kernel that the knots miss responds as well. The data restrain it as they would one more knot.
"""

import numpy as np

from skspline.solvers._interface import Response
from skspline.solvers.lowrank._regression import KnotRegression
from skspline.summation._rows import Rows
from skspline.utils._linalg import cross_products
from skspline.utils._typing import Array


class KnotResponse(Response):
    """The response within the span of the knots, plus a share of the kernel that they miss."""

    def __init__(self, regression: KnotRegression, smoothing: float, usually_missed: float) -> None:
        self._regression, self._smoothing = regression, smoothing
        self._design, self._basis = regression.design, regression.design.basis
        per_knot = regression.total_weight / self._basis.knots.size
        self.kernel_share = smoothing / (smoothing + per_knot * max(usually_missed, 0.0))

    def coupling(self, groups: list[Rows]) -> Array:
        regressors = np.hstack([*map(self._design.regressors, groups)])
        missed = self._basis.missed(groups, regressors[: self._basis.rank])
        white = self._regression.whitened(regressors, self._smoothing)
        return cross_products(white) + self.kernel_share * missed

    def change(
        self, groups: list[Rows], multipliers: Array, tolerance: float
    ) -> tuple[Array, Array]:
        summed = np.hstack([*map(self._design.regressors, groups)]) @ multipliers[:, None]
        white = self._regression.whitened(summed, self._smoothing)
        weights, trend = self._regression.unwhitened(white, self._smoothing)
        cardinal, cross = map(np.vstack, zip(*map(self._basis.anchors.terms, groups)))
        coef, anchor_trend = self._basis.expand(
            weights - self.kernel_share * summed[: self._basis.rank],
            self.kernel_share * np.hstack([cross, cardinal]).T @ multipliers[:, None],
        )
        return coef, self._design.trend @ trend + anchor_trend
