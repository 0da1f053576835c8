"""The error of a fast fit: exact while that is affordable, and then approximate."""

from functools import cached_property

import numpy as np

from skspline._typing import Array
from skspline.solvers._interface import Response
from skspline.solvers._probed_posterior import ProbedPosterior
from skspline.solvers.fast._covariates import CovariateVariance
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._response import FastResponse
from skspline.solvers.fast._variance import LocalVariance
from skspline.summation._rows import Rows

EXACT_VARIANCE_UP_TO = 6000  # equations, whose factorisation takes about a second
_DENSE_RESPONSE_UP_TO = 3000  # a coupling is needed many times over, so the limit is lower


class FastPosterior(ProbedPosterior):
    @property
    def _is_large(self) -> bool:
        return self.data.size > EXACT_VARIANCE_UP_TO

    @cached_property
    def _iteration(self) -> Iteration:
        return Iteration(self.space, self.data, self.solution.determined, 0)

    @cached_property
    def _local_variance(self) -> LocalVariance:
        return LocalVariance(self._iteration)

    @cached_property
    def _covariate_variances(self) -> dict[float, CovariateVariance]:
        shared = self.space, self.data, self.solution.determined
        return {x: CovariateVariance(*shared, x) for x in np.unique(self.solution.smoothing)}

    def _by_target(self, found: dict[float, Array]) -> Array:
        return np.column_stack([found[x] for x in self.solution.smoothing])

    def variance(self, rows: Rows) -> Array:
        if not (self._is_large and self.space.domain.are_values(rows)):
            return super().variance(rows)
        smoothings = np.unique(self.solution.smoothing)
        variance = self._by_target({x: self._local_variance(rows, x) for x in smoothings})
        if self.space.trend.n_covariates:
            variance += self.coefficient_variance(rows)
        return variance

    def coefficient_variance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super().variance(rows)
        return self._by_target({x: of(rows) for x, of in self._covariate_variances.items()})

    def response(self, target: int) -> Response:
        if self.data.size <= _DENSE_RESPONSE_UP_TO:
            return super().response(target)
        smoothing, through_covariates = float(self.solution.smoothing[target]), None
        if self.space.trend.n_covariates:
            through_covariates = self._covariate_variances[smoothing].covariance
        return FastResponse(self._iteration, smoothing, through_covariates)
