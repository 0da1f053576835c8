"""The response of an iterative fit to the Lagrange multipliers of constraints, in linear memory."""

import numpy as np

from skspline.geometry._blocks import nearest_to_set
from skspline.solvers.dense._response import ExactResponse
from skspline.solvers.iterative._iteration import DirectIteration
from skspline.summation._rows import Rows
from skspline.utils._linalg import cross_products, solve_lower
from skspline.utils._typing import Array

# The remainder at a patch of constraints is conditioned on this many rows of the data. They must
# outnumber the constraints, each of which may lie at a site.
_NEIGHBOR_ROWS = 1500


class IterativeResponse(ExactResponse):
    """A response whose change is exact, by iteration, and whose coupling is approximate."""

    patch_size = 600

    def __init__(self, iteration: DirectIteration, smoothing: float) -> None:
        super().__init__(iteration.problem, smoothing)
        self._iteration, self._lower = iteration, iteration.approximation(smoothing).lower

    def coupling(self, groups: list[Rows]) -> Array:
        layout, (space, data) = self._iteration.layout, (self.problem.space, self.problem.data)
        positions = space.domain.positions(np.vstack([rows.points for rows in groups]))
        count = int(_NEIGHBOR_ROWS / layout.rows_per_sample)
        part, index = data.subset(nearest_to_set(positions, layout.positions, count))
        own, terms = (
            np.vstack([*map(of, groups)]) for of in (layout.regressors_of, layout.terms_of)
        )
        regressors, rank = layout.regressors[index], layout.basis.rank
        cross = space.kernel.between_groups(groups, part.groups)
        cross -= layout.anchoring(terms, index) + own[:, :rank] @ regressors[:, :rank].T
        factor = layout.factor(part, index, regressors, self.smoothing)
        white = solve_lower(factor, cross.T)
        coupling = layout.basis.missed(groups, own[:, :rank].T) - cross_products(white)
        own -= solve_lower(factor, white, transposed=True).T @ regressors
        return coupling + cross_products(solve_lower(self._lower, own.T)) if own.size else coupling

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        return self._iteration.solve(values, self.smoothing, np.array([tolerance]))[:2]
