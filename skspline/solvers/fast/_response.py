"""The response of a large fit to forces: exact by iteration, with an approximate coupling.

Data screen a row from those far away, so the coupling among a few rows is that of a dense fit
to the cells around them.
"""

from collections.abc import Callable

import numpy as np

from skspline._threads import serial_blas
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._problem import Problem
from skspline.solvers.dense._kriging import Kriging
from skspline.solvers.dense._response import ExactResponse
from skspline.solvers.fast._iteration import Iteration
from skspline.summation._rows import Rows

_FINER = 8.0  # less noise than the fit's, so that the cells hide little
_ALL_CELLS_UP_TO = 3000  # one factorisation then serves every call
_NEIGHBORS = (12, 2, 2)  # cells for each point: the nearest, and some from coarser levels
_LOCAL_PATCH = 160  # rows, whose cells are factorised in a few hundredths of a second


class FastResponse(ExactResponse):
    def __init__(
        self,
        iteration: Iteration,
        smoothing: float,
        through_covariates: Callable[[list[Rows]], Array] | None,
    ) -> None:
        super().__init__(iteration.problem, smoothing)
        self._iteration, self._through_covariates = iteration, through_covariates
        self._hierarchy = hierarchy = iteration.hierarchy(smoothing / _FINER)
        width = hierarchy.rows.n_outputs
        self._weights = np.bincount(hierarchy.cell_of, self.problem.data.weights[::width])
        self._anchors, self._whole = hierarchy.cell_of[hierarchy.anchors.index // width], None
        if hierarchy.cells.size <= _ALL_CELLS_UP_TO:
            self._whole = self._kriging(np.arange(hierarchy.cells.n_items))
        else:
            self.patch_size = _LOCAL_PATCH

    def _kriging(self, cells: Array) -> Kriging:
        rows = self._hierarchy.cells.take(cells)
        samples = np.arange(len(cells)).repeat(rows.n_outputs)
        data = Observations(
            [rows], np.zeros((rows.size, 1)), self._weights[cells][samples], samples
        )
        problem = Problem(self.problem.space, data, self._iteration.spatial)
        return Kriging(problem, np.array([self.smoothing]))

    def coupling(self, groups: list[Rows]) -> Array:
        kriging = self._whole
        if kriging is None:
            points = np.vstack([rows.points for rows in groups])
            last = np.full(len(points), self._hierarchy.cells.n_items)
            near = self._hierarchy.search(points, last, _NEIGHBORS)[:, :-1]
            kriging = self._kriging(np.union1d(near[near >= 0], self._anchors))
        coupling = kriging.covariance(groups)[..., 0]
        return coupling + self._through_covariates(groups) if self._through_covariates else coupling

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        with serial_blas:
            return self._iteration.solve(values, self.smoothing, np.array([tolerance]))[:2]

    def change(self, groups: list[Rows], forces: Array, tolerance: float) -> tuple[Array, Array]:
        coef, trend_coef = super().change(groups, forces, tolerance)
        return coef[np.argsort(self._iteration.order)], trend_coef
