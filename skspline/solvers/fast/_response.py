"""The response of a large fit to the Lagrange multipliers of constraints."""

from collections.abc import Callable

import numpy as np

from skspline.solvers.dense._response import ExactResponse
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._surroundings import Surroundings
from skspline.summation._rows import Rows
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array

# The coupling uses this many cells for each point. The exchange method corrects what they miss.
_NEIGHBORS = 16
# The cells around this many rows are factorised in a few hundredths of a second.
_LOCAL_PATCH = 160


class FastResponse(ExactResponse):
    """A response whose change is exact, by iteration, and whose coupling is by local kriging."""

    def __init__(
        self,
        iteration: Iteration,
        surroundings: Surroundings,
        smoothing: float,
        through_covariates: Callable[[list[Rows]], Array] | None,
    ) -> None:
        super().__init__(iteration.problem, smoothing)
        self._iteration, self._surroundings = iteration, surroundings
        self._through_covariates = through_covariates
        if surroundings.whole is None:
            self.patch_size = _LOCAL_PATCH

    def coupling(self, groups: list[Rows]) -> Array:
        coupling = self._surroundings.around(groups, _NEIGHBORS).covariance(groups)[..., 0]
        return coupling + self._through_covariates(groups) if self._through_covariates else coupling

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        with serial_blas:
            return self._iteration.solve(values, self.smoothing, np.array([tolerance]))[:2]

    def change(
        self, groups: list[Rows], multipliers: Array, tolerance: float
    ) -> tuple[Array, Array]:
        coef, trend_coef = super().change(groups, multipliers, tolerance)
        return self._iteration.unsorted(coef), trend_coef
