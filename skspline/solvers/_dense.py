"""The dense solver, and exact error bars for any fit whose matrix fits in memory."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline._reporting import warn
from skspline._threads import slices
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.exceptions import AccuracyWarning
from skspline.solvers._criteria import can_leave_out, solve_blocks
from skspline.solvers._factors import Cholesky, Eigen, Projected, Tridiagonal
from skspline.solvers._memory import fits
from skspline.solvers._solution import Problem, Solution
from skspline.summation._rows import Rows, row_ranges

_MOST_CHOLESKYS = 6
_CHUNK = 2**23  # entries of a cross-covariance block


def dense_doubles(data: Observations, smoothing: float | str) -> float:
    """The peak memory of a dense fit."""
    copies = 3.1 + data.size / data.n_samples if smoothing == "loo" else 1.05
    return copies * float(data.size) ** 2


def dense_path(problem: Problem, criterion: str) -> Eigen | Tridiagonal:
    return Eigen(problem) if criterion == "loo" else Tridiagonal(problem)


def solve_dense(problem: Problem, smoothing: float | str) -> Solution:
    count = problem.values.shape[1]
    chosen = np.full(count, 0.0 if isinstance(smoothing, str) else smoothing)
    if problem.dof == 0:
        nothing = np.zeros_like(problem.values)
        solution = problem.solution("dense", nothing, nothing, chosen)
        return replace(solution, edf=np.full(count, float(problem.data.size)))
    if not isinstance(smoothing, str):
        factor = Cholesky(problem, smoothing)
        solution = _refined(problem, factor.solve, chosen)
        dof = problem.dof - factor.dropped
        edf = None if smoothing else np.full(count, float(problem.data.size - factor.dropped))
        return replace(solution, dof=dof, dropped=factor.dropped, edf=edf)
    path = dense_path(problem, smoothing)
    chosen = path.choose(smoothing)
    if path.is_exact:
        solution = _refined(problem, partial(path.solve, smoothing=chosen), chosen)
        return replace(solution, edf=path.edf(chosen))
    del path

    def one_by_one(values: Array) -> Array:
        return np.hstack([Cholesky(problem, x).solve(values[:, [j]]) for j, x in enumerate(chosen)])

    return _refined(problem, one_by_one, chosen)


def _refined(problem: Problem, solve: Callable[[Array], Array], smoothing: Array) -> Solution:
    """Solve, check the equations by kernel sums, and correct once if they are off."""
    kernel, groups = problem.space.kernel, problem.data.groups

    def multiply(coef: Array) -> Array:
        columns = list(zip(groups, row_ranges(groups)))
        return np.vstack(
            [sum(kernel.apply(a, b, coef[span]) for b, span in columns) for a in groups]
        )

    coef = solve(problem.values)
    kernel_part = multiply(coef)
    solution = problem.solution("dense", coef, kernel_part, smoothing)
    if solution.residual < 1e-9:
        return solution
    coef = coef + solve(problem.misfit(coef, kernel_part, smoothing)[1])
    corrected = problem.solution("dense", coef, multiply(coef), smoothing)
    return corrected if corrected.residual < solution.residual else solution


class _Conditioner(NamedTuple):
    system: Projected
    aq: Array
    whiten: Callable[[Array], Array]
    dropped: int


class DensePosterior:
    """Universal kriging at each target's smoothing, in units of that target's scale."""

    def __init__(self, problem: Problem, smoothing: Array) -> None:
        self._problem = problem
        self._smoothings, self._which = np.unique(smoothing, return_inverse=True)
        self._cache: dict[float, _Conditioner] = {}
        self._eigen = None
        size = problem.data.size
        if len(self._smoothings) > _MOST_CHOLESKYS and fits(3.1 * size**2):
            self._eigen = Eigen(problem)

    def _conditioner(self, smoothing: float) -> _Conditioner:
        if self._eigen is not None and self._eigen.is_exact:
            system, whiten = self._eigen.system, partial(self._eigen.whiten, smoothing=smoothing)
            return _Conditioner(system, system.aq + smoothing * system.q, whiten, 0)
        found = self._cache.get(smoothing)
        if found is None:
            if not fits(2 * self._problem.data.size**2):
                self._cache = {}
            factor = Cholesky(self._problem, smoothing)
            found = _Conditioner(factor.system, factor.system.aq, factor.whiten, factor.dropped)
            self._cache[smoothing] = found
        return found

    def _by_target(self, per_smoothing: list[Array]) -> Array:
        return np.stack(per_smoothing, axis=-1)[..., self._which]

    def _reductions(self, rows: Rows, full: bool) -> Array:
        """What conditioning subtracts from the prior covariance, or from its diagonal."""
        space, mix = self._problem.space, self._problem.mix
        cross = np.vstack([space.kernel.matrix(g, rows) for g in self._problem.data.groups])
        trend, out = (space.trend.basis(rows) @ mix).T, []
        for smoothing in self._smoothings:
            system, aq, whiten, _ = self._conditioner(smoothing)
            scaled = cross * system.scale[:, None]
            # Start from weights that reproduce the trend, then improve them.
            start = linalg.solve_triangular(system.r, trend, trans="T") if len(trend) else trend
            gain = system.q.T @ scaled - system.q.T @ aq @ start / 2
            scaled -= aq @ start
            white = whiten(scaled)
            if full:
                out.append(start.T @ gain + gain.T @ start + white.T @ white)
            else:
                out.append(2 * (start * gain).sum(axis=0) + np.einsum("ij,ij->j", white, white))
        return self._by_target(out)

    def variance(self, rows: Rows) -> Array:
        parts = slices(rows.n_items, _CHUNK / (self._problem.data.size * rows.n_outputs))
        reduction = np.vstack([self._reductions(rows.take(part), False) for part in parts])
        return self._problem.space.kernel.diagonal(rows)[:, None] - reduction

    def covariance(self, rows: Rows) -> Array:
        return self._problem.space.kernel.matrix(rows, rows)[..., None] - self._reductions(
            rows, True
        )

    def _inverse_blocks(self, smoothing: float, blocks: Array) -> Array:
        """Diagonal blocks of the matrix that maps values to coefficients."""
        system, _, whiten, _ = self._conditioner(smoothing)
        size, out = len(system.scale), []
        for part in slices(len(blocks), _CHUNK / (size * blocks.shape[1])):
            index = blocks[part].ravel()
            units = np.zeros((size, len(index)), order="F")
            units[index, np.arange(len(index))] = system.scale[index] * (index >= 0)
            white = whiten(units).T.reshape(*blocks[part].shape, -1)
            out.append(np.einsum("iak,ibk->iab", white, white))
        return np.vstack(out)

    def edf(self) -> Array:
        data = self._problem.data
        each = np.arange(data.size)[:, None]
        free = [
            x * (self._inverse_blocks(x, each).ravel() @ (1 / data.weights))
            for x in self._smoothings
        ]
        return data.size - np.array(free)[self._which]

    def leave_one_out(self, coef: Array) -> Array:
        """Residuals by row; NaN for a sample without which the trend is undetermined."""
        problem, out = self._problem, np.empty_like(coef)
        blocks = problem.data.blocks()
        usable = can_leave_out(blocks, np.linalg.qr(problem.basis / problem.magnitudes[:, None])[0])
        for i, smoothing in enumerate(self._smoothings):
            if self._conditioner(smoothing).dropped:
                warn(
                    "The data are linearly dependent, so closed-form leave-one-out residuals "
                    "are not defined and are NaN. Use smoothing > 0.",
                    AccuracyWarning,
                )
                return np.full_like(coef, np.nan)
            inverse = self._inverse_blocks(smoothing, blocks)
            for target in np.flatnonzero(self._which == i):
                out[:, target] = solve_blocks(blocks, inverse, coef[:, target], usable)
        out[~usable[problem.data.samples]] = np.nan
        return out
