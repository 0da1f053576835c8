"""The posterior of an iterative fit, which is exact while affordable and then approximate.

In the terms of `_approximation`, the remainder at a new row is predicted from its nearest data.
What that prediction leaves of the row's regressors adds the variance of their coefficients.
"""

from functools import cached_property

import numpy as np
from sklearn.neighbors import NearestNeighbors

from skspline.data._problem import Problem
from skspline.solvers._interface import Response
from skspline.solvers.iterative._iteration import DirectIteration
from skspline.solvers.iterative._response import IterativeResponse
from skspline.solvers.krylov._hutchinson import estimate_edf
from skspline.solvers.krylov._posterior import ProbedPosterior
from skspline.summation._rows import Rows
from skspline.utils._linalg import solve_lower
from skspline.utils._memory import fits
from skspline.utils._progress import tracked
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# The factorisation of this many equations takes about ten seconds.
EXACT_VARIANCE_UP_TO = 12_000
# The remainder at a new row is conditioned on this many rows of the data.
_NEIGHBOR_ROWS = 128
# The regressors of this many new items are held at once.
_ITEMS_AT_ONCE = 1024


class IterativePosterior(ProbedPosterior):
    """A posterior that approximates the variances of a large fit from its preconditioner."""

    @cached_property
    def _is_large(self) -> bool:
        size = self.data.size
        return self.solution.dof > 0 and not (size <= EXACT_VARIANCE_UP_TO and fits(2 * size**2))

    @property
    def leaves_out_cheaply(self) -> bool:
        return not self._is_large

    @cached_property
    def _iteration(self) -> DirectIteration:
        return DirectIteration(Problem(self.space, self.data, self.solution.determined), 0)

    @cached_property
    def _search(self) -> NearestNeighbors:
        layout = self._iteration.layout
        count = min(int(_NEIGHBOR_ROWS / layout.rows_per_sample) + 1, self.data.n_samples)
        return NearestNeighbors(n_neighbors=count).fit(layout.positions)

    def _variance_at(self, rows: Rows, smoothing: float) -> Array:
        """Return the approximate variance of some rows at one smoothing."""
        layout, lower = self._iteration.layout, self._iteration.approximation(smoothing).lower
        nearest = self._search.kneighbors(self.space.domain.positions(rows.centers()))[1]
        own, terms, rank = layout.regressors_of(rows), layout.terms_of(rows), layout.basis.rank
        variance = layout.basis.missed_variance(rows, own[:, :rank].T)

        def condition(item: int) -> None:
            part, index = self.data.subset(nearest[item])
            target, at = rows.take(slice(item, item + 1)), rows.rows_of(np.array([item]))
            regressors = layout.regressors[index]
            cross = np.hstack([self.space.kernel.block(target, g) for g in part.groups])
            cross -= layout.anchoring(terms[at], index) + own[at, :rank] @ regressors[:, :rank].T
            factor = layout.factor(part, index, regressors, smoothing)
            white = solve_lower(factor, cross.T)
            variance[at] -= (white**2).sum(axis=0)
            own[at] -= solve_lower(factor, white, transposed=True).T @ regressors

        run_tasks(condition, range(rows.n_items))
        return variance + (solve_lower(lower, own.T) ** 2).sum(axis=0) if own.size else variance

    def response(self, target: int) -> Response:
        if self.solution.dof <= 0:
            return super().response(target)
        return IterativeResponse(self._iteration, float(self.solution.smoothing[target]))

    def rough_edf(self) -> Array:
        if self.solution.edf is not None:
            return self.solution.edf
        return estimate_edf(self._iteration, self.solution.smoothing)

    def variance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super().variance(rows)
        parts = [rows.take(part) for part in slices(rows.n_items, _ITEMS_AT_ONCE)]
        return self._by_target(
            lambda x: np.concatenate([self._variance_at(part, x) for part in tracked(parts)])
        )
