"""The exact posterior of a dense fit, by universal kriging (Matheron, 1969).

A row whose kernel with the data is `cross` is predicted by a weighted sum of the data. The weights
start from q along, with r' along = trend, which reproduces the trend. They are then improved within
the projected system. In the names of `Projected`, this reduces the prior variance by

    2 along' gain + |white|^2,   gain = q' (cross - a_q along / 2),
                                 white = whiten(cross - a_q along).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.selection._leave_one_out import can_leave_out, solve_blocks
from skspline.selection._paths import Eigen
from skspline.selection._projected import Projected
from skspline.solvers._interface import by_smoothing
from skspline.solvers.dense._cholesky import Cholesky
from skspline.spaces._sum import kernel_of
from skspline.summation._rows import Rows
from skspline.utils._linalg import cross_products
from skspline.utils._memory import fits
from skspline.utils._progress import tracked
from skspline.utils._reporting import warn
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# For more smoothings than this, one eigendecomposition is cheaper than a factorisation for each.
_MOST_CHOLESKYS = 6


class _Factor(NamedTuple):
    """The parts of a factorisation that kriging needs, whichever way it was computed."""

    system: Projected
    a_q: Array
    whiten: Callable[[Array], Array]
    dropped: int


class Kriging:
    """The kriging equations of a problem, with a factorisation for each distinct smoothing."""

    def __init__(self, problem: Problem, smoothing: Array) -> None:
        self._problem, self._smoothing = problem, smoothing
        self._cache: dict[float, Cholesky] = {}
        self._eigen = None
        if len(np.unique(smoothing)) > _MOST_CHOLESKYS and fits(3.1 * problem.data.size**2):
            self._eigen = Eigen(problem)

    def _factor(self, smoothing: float) -> _Factor:
        if self._eigen is not None and self._eigen.is_exact:
            system, whiten = self._eigen.system, partial(self._eigen.whiten, smoothing=smoothing)
            return _Factor(system, system.a_q + smoothing * system.q, whiten, 0)
        factor = self.cholesky(smoothing)
        return _Factor(factor.system, factor.system.a_q, factor.whiten, factor.dropped)

    def cholesky(self, smoothing: float) -> Cholesky:
        """Return the factorisation at a smoothing. Earlier ones are kept while memory allows."""
        found = self._cache.get(smoothing)
        if found is None:
            if not fits(2 * self._problem.data.size**2):
                self._cache = {}
            found = self._cache[smoothing] = Cholesky(self._problem, smoothing)
        return found

    def _reductions(self, groups: list[Rows], full: bool) -> Array:
        """Return what conditioning subtracts from the prior covariance, or from its diagonal."""
        space, determined = self._problem.space, self._problem.determined
        cross = space.kernel.between_groups(self._problem.data.groups, groups)
        trend = (space.trend.stacked(groups) @ determined).T

        def at(smoothing: float) -> Array:
            system, a_q, whiten, _ = self._factor(smoothing)
            scaled = cross * system.scale[:, None]
            along = linalg.solve_triangular(system.r, trend, trans="T") if len(trend) else trend
            gain = system.q.T @ scaled - system.q.T @ a_q @ along / 2
            scaled -= a_q @ along
            white = whiten(scaled)
            if full:
                return along.T @ gain + gain.T @ along + cross_products(white)
            return 2 * (along * gain).sum(axis=0) + np.einsum("ij,ij->j", white, white)

        return by_smoothing(self._smoothing, at)

    def _reduction_by_columns(self, rows: Rows, smoothing: float, block: int) -> Array:
        """Return the diagonal of `_reductions`, by one kernel product for each equation."""
        problem, (system, a_q, whiten, _) = self._problem, self._factor(smoothing)
        times = problem.space.kernel.operator(rows, problem.data.groups)
        along = problem.space.trend.basis(rows) @ problem.determined
        total = np.zeros(rows.size)
        if along.size:
            along = linalg.solve_triangular(system.r, along.T, trans="T").T
            gain = times(system.scale[:, None] * system.q) - along @ (a_q.T @ system.q) / 2
            total += 2 * (along * gain).sum(axis=1)
        root, of_trend = whiten(np.diag(system.scale)), whiten(a_q)

        def squares(part: slice) -> Array:
            white = times(root[part].T) - along @ of_trend[part].T
            return np.einsum("ij,ij->i", white, white)

        return total + np.sum(run_tasks(squares, slices(len(root), block), advances=True), axis=0)

    def variance(self, rows: Rows) -> Array:
        kernel = self._problem.space.kernel
        if kernel.column_block and rows.size > self._problem.data.size:
            at = partial(self._reduction_by_columns, rows, block=kernel.column_block)
            return kernel.diagonal(rows)[:, None] - by_smoothing(self._smoothing, at)
        parts = slices(rows.n_items, CHUNK / (self._problem.data.size * rows.n_outputs))
        reduction = np.vstack(
            [self._reductions([rows.take(part)], False) for part in tracked(parts)]
        )
        return kernel.diagonal(rows)[:, None] - reduction

    def covariance(self, groups: list[Rows]) -> Array:
        prior = self._problem.space.kernel.between_groups(groups, groups)
        return prior[..., None] - self._reductions(groups, True)

    def _inverse_blocks(self, smoothing: float, blocks: Array) -> Array:
        """Return diagonal blocks of the matrix that maps values to coefficients."""
        system, _, whiten, _ = self._factor(smoothing)
        size, out = len(system.scale), []
        for part in slices(len(blocks), CHUNK / (size * blocks.shape[1])):
            index = blocks[part].ravel()
            units = np.zeros((size, len(index)), order="F")
            units[index, np.arange(len(index))] = system.scale[index] * (index >= 0)
            white = whiten(units).T.reshape(*blocks[part].shape, -1)
            out.append(np.einsum("iak,ibk->iab", white, white))
        return np.vstack(out)

    def edf(self) -> Array:
        data = self._problem.data
        each = np.arange(data.size)[:, None]
        return data.size - by_smoothing(
            self._smoothing,
            lambda x: x * (self._inverse_blocks(x, each).ravel() @ (1 / data.weights)),
        )

    def term_edf(self) -> Array:
        """Return, for each term of a sum, the trace of its kernel times the system's inverse."""
        terms, data = self._problem.space.terms, self._problem.data
        if not self._problem.dof:
            return np.zeros((len(terms), len(self._smoothing)))

        def at(smoothing: float) -> Array:
            system, _, whiten, _ = self._factor(smoothing)
            inverse = cross_products(whiten(np.diag(system.scale)))
            each = (kernel_of([term]).between_groups(data.groups, data.groups) for term in terms)
            return np.array([np.vdot(inverse, matrix) for matrix in each])

        return by_smoothing(self._smoothing, at)

    def leave_one_out(self, coef: Array) -> Array:
        """Return the leave-one-out residuals, by the closed form of Dubrule (1983)."""
        problem, out = self._problem, np.empty_like(coef)
        blocks = problem.data.blocks()
        usable = can_leave_out(blocks, np.linalg.qr(problem.basis / problem.magnitudes[:, None])[0])
        for smoothing in np.unique(self._smoothing):
            if self._factor(smoothing).dropped:
                warn(
                    "The data are linearly dependent, so closed-form leave-one-out residuals "
                    "are not defined and are NaN. Use smoothing > 0.",
                    AccuracyWarning,
                )
                return np.full_like(coef, np.nan)
            inverse = self._inverse_blocks(smoothing, blocks)
            for target in np.flatnonzero(self._smoothing == smoothing):
                out[:, target] = solve_blocks(blocks, inverse, coef[:, target], usable)
        out[~usable[problem.data.samples]] = np.nan
        return out
