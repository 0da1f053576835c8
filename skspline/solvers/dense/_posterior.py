"""The posterior of a fit whose matrix fits in memory."""

from functools import cached_property

from skspline.data._problem import Problem
from skspline.selection._criteria import Path
from skspline.selection._paths import dense_doubles, dense_path
from skspline.solvers._interface import Posterior, Response
from skspline.solvers.dense._kriging import Kriging
from skspline.solvers.dense._response import DenseResponse
from skspline.summation._rows import Rows
from skspline.utils._memory import require_memory
from skspline.utils._typing import Array


class DensePosterior(Posterior):
    """The exact posterior, which comes from the dense matrix of all the equations."""

    def _problem(self, criterion: str = "") -> Problem:
        """Return the equations, after checking that their matrix fits in memory."""
        require_memory(
            dense_doubles(self.data, criterion),
            f"This result comes from the dense matrix of {self.data.size:,} equations, which",
            'Fit fewer rows, or use solver="lowrank", which has all but error bounds.',
        )
        return Problem(self.space, self.data, self.solution.determined)

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._problem(), self.solution.smoothing)

    def variance(self, rows: Rows) -> Array:
        return self._kriging.variance(rows)

    def squared_power(self, rows: Rows) -> Array:
        return self._kriging.variance(rows)

    def _covariance(self, rows: Rows) -> Array:
        return self._kriging.covariance([rows])

    def edf(self) -> Array:
        return self._kriging.edf() if self.solution.edf is None else self.solution.edf

    def term_edf(self) -> Array:
        return self._kriging.term_edf()

    def leave_one_out(self) -> Array:
        return self._kriging.leave_one_out(self.solution.coef)

    def response(self, target: int) -> Response:
        return DenseResponse(self._problem(), float(self.solution.smoothing[target]))

    def path(self, criterion: str) -> Path:
        return dense_path(self._problem(criterion), criterion)
