"""The variance that the unknown coefficients of covariates add to a fit.

Each covariate Z is fitted as if it were y, by the spline without covariates. That gives the
coefficients C, and leaves the part gap(x) of the covariate unexplained. By block elimination,

    variance(x) = variance without covariates + gap(x) (Z'C)^-1 gap(x)'.
"""

from dataclasses import replace

import numpy as np

from skspline.data._observations import Observations
from skspline.solvers.fast._iteration import COLUMNS_AT_ONCE, Iteration
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._threads import serial_blas, slices
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# The solves must be accurate, as a smooth covariate leaves a gap of far less than its range.
_TOLERANCE = SINGLE / 10


class CovariateVariance:
    """The added variance at one smoothing. Calling it gives the variance of each row."""

    def __init__(
        self, space: NativeSpace, data: Observations, determined: Array, smoothing: float
    ) -> None:
        spatial = space.trend.spatial(determined)
        own = determined[:, spatial.shape[1] :]
        as_targets = replace(data, values=space.trend.stacked(data.groups) @ own)
        iteration = Iteration(space, as_targets, spatial)
        problem, goal = iteration.problem, np.full(own.shape[1], _TOLERANCE)
        coef, kernel_part = np.empty_like(problem.values), np.empty_like(problem.values)
        with serial_blas:
            for part in slices(len(goal), COLUMNS_AT_ONCE):
                coef[:, part], kernel_part[:, part], _ = iteration.solve(
                    problem.values[:, part], smoothing, goal[part]
                )
        trend = problem.offset + problem.misfit(coef, kernel_part, np.array(smoothing)).trend
        self._gap = Expansion(space, problem.data.groups, -coef, own - spatial @ trend)
        self._covariance = np.linalg.inv(problem.values.T @ coef)
        self.absorbed = iteration.unsorted(coef) @ np.linalg.cholesky(self._covariance)
        """The covariates subtract absorbed absorbed' from the inverse system."""

    def __call__(self, rows: Rows) -> Array:
        gap = self._gap(rows, _TOLERANCE)
        return np.sum(gap @ self._covariance * gap, axis=1)

    def covariance(self, groups: list[Rows]) -> Array:
        gap = np.vstack([self._gap(rows, _TOLERANCE) for rows in groups])
        return gap @ self._covariance @ gap.T
