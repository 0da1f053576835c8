"""The posterior of a robust fit, in which each target has weights of its own."""

from collections.abc import Callable

import numpy as np

from skspline.data._observations import Observations
from skspline.selection._criteria import Path
from skspline.solvers._interface import Contrast, Posterior, Response
from skspline.solvers._refusals import refuse
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class PosteriorByTarget(Posterior):
    """A posterior that hands each target to a posterior of its own.

    `factors` holds the robust weights, by row and target. They multiply the weights of the data.
    """

    def __init__(
        self, space: NativeSpace, data: Observations, solution: Solution, factors: Array
    ) -> None:
        super().__init__(space, data, solution)
        self._parts = [
            SOLVERS[solution.solver].posterior(
                space, data.target(j).with_weights(data.weights * own), solution.target(j)
            )
            for j, own in enumerate(factors.T)
        ]

    def _each(self, result: Callable[[Posterior], Array]) -> Array:
        """Compute a result for each target, and join them along the last axis."""
        return np.concatenate([result(part) for part in self._parts], axis=-1)

    def variance(self, rows: Rows) -> Array:
        return self._each(lambda part: part.variance(rows))

    def coefficient_variance(self, rows: Rows) -> Array:
        return self._each(lambda part: part.coefficient_variance(rows))

    def contrast_variance(self, contrast: Contrast) -> Array:
        return self._each(lambda part: part.contrast_variance(contrast))

    def term_edf(self) -> Array:
        return self._each(lambda part: part.term_edf())

    def squared_power(self, rows: Rows) -> Array:
        return self._each(lambda part: part.squared_power(rows))

    def _covariance(self, rows: Rows) -> Array:
        return self._each(lambda part: part._covariance(rows))

    def edf(self) -> Array:
        return self._each(lambda part: part.edf())

    def leave_one_out(self) -> Array:
        return self._each(lambda part: part.leave_one_out())

    def response(self, target: int) -> Response:
        return self._parts[target].response(0)

    def path(self, criterion: str) -> Path:
        refuse(self.solution.solver, "curve_robust")
