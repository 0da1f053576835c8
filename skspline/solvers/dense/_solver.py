"""The dense solver, which solves the equations of a `Problem` by factorising them.

A given smoothing needs a Cholesky factorisation. A criterion needs a `Path`, which then solves the
equations too. One step of iterative refinement follows if sums of the kernel show a residual.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skspline.data._problem import Problem
from skspline.selection._paths import DensePath, Eigen, dense_doubles, dense_path
from skspline.selection._residuals import hold_a_signal
from skspline.solvers._interface import Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.dense._band import Band
from skspline.solvers.dense._cholesky import Cholesky
from skspline.solvers.dense._posterior import DensePosterior
from skspline.spaces._expansion import Expansion
from skspline.utils._memory import fits
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array, Plain, Smoothing

# Choosing the smoothing takes these times, per cubed equation, on two cores.
_CRITERION_SECONDS_PER_CUBE = {"reml": 6e-11, "gcv": 6e-11, "loo": 1.6e-10}
# A solve with a given smoothing takes this time, per cubed equation.
CHOLESKY_SECONDS_PER_CUBE = 6e-12
# Fast sums may err by this share of the spread, which is too little to cause a refinement.
_SUM_ERROR = NEGLIGIBLE / 10
# Each further target adds this time for each entry of the kernel matrix.
_SECONDS_PER_ENTRY_AND_TARGET = 1e-10
# The search for one target's smoothing takes this time on a tridiagonal matrix.
_SECONDS_PER_SEARCH = 1e-3
# Up to this many targets, the reduction of the matrix costs more than the searches on it.
_FEW_TARGETS = 3
# With fewer equations, the slower trials on a band cost more than its quicker reduction saves.
_BAND_ABOVE = 2500


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseSolution(Solution):
    """A solution that counts the equations which pivoting left out."""

    dropped: int = 0

    @classmethod
    def _joined_fields(cls, parts: Sequence[Solution]) -> Plain:
        return {**super()._joined_fields(parts), "dropped": max(part.dropped for part in parts)}


class DenseSolver(Solver):
    """The direct solver, which takes cubic time and accepts any problem in memory."""

    name, posterior, solution = "dense", DensePosterior, DenseSolution

    def cost(self, task: Task) -> Cost:
        data, size = task.stream.data, task.stream.size
        rate = _CRITERION_SECONDS_PER_CUBE.get(str(task.smoothing), CHOLESKY_SECONDS_PER_CUBE)
        nodes = sum(len(rows.points) * rows.n_outputs for rows in data.groups)
        by_targets = _SECONDS_PER_ENTRY_AND_TARGET * size * nodes * (data.values.shape[1] - 1)
        return Cost(rate * size**3 + by_targets, dense_doubles(data, task.smoothing))

    def solve(self, task: Task) -> Solution:
        return solve_dense(Problem(task.space, task.stream.data), task.smoothing)


def _quickest_path(problem: Problem, criterion: str) -> DensePath:
    """Return the reduction of the matrix on which all targets are searched soonest."""
    size, count = problem.values.shape
    saved = _SECONDS_PER_SEARCH * (count - 1) - _CRITERION_SECONDS_PER_CUBE["loo"] * size**3
    if count > _FEW_TARGETS and saved > 0 and fits(dense_doubles(problem.data, "loo")):
        return Eigen(problem)
    if criterion == "reml" and size > _BAND_ABOVE and count <= _FEW_TARGETS:
        return Band(problem)
    return dense_path(problem, criterion)


def solve_dense(problem: Problem, smoothing: Smoothing) -> Solution:
    """Solve a problem exactly, at a given smoothing or at those that a criterion chooses."""
    count = problem.values.shape[1]
    chosen = np.full(count, 0.0 if isinstance(smoothing, str) else smoothing)
    if problem.dof == 0:
        nothing = np.zeros_like(problem.values)
        solution = DenseSolution.of(DenseSolver.name, problem, nothing, nothing, chosen)
        return replace(solution, edf=np.full(count, float(problem.data.size)))
    if not isinstance(smoothing, str):
        factor = Cholesky(problem, smoothing)
        solution = _refined(problem, factor.solve, chosen)
        dof = problem.dof - factor.dropped
        edf = None if smoothing else np.full(count, float(problem.data.size - factor.dropped))
        return replace(solution, dof=dof, dropped=factor.dropped, edf=edf)
    path = _quickest_path(problem, smoothing)
    chosen, floor = path.choose(smoothing), np.full(count, path.floor)
    if path.is_mostly_rounding:
        residuals = floor * path.solve(problem.values, floor) / problem.data.weights[:, None]
        floor = np.where(
            hold_a_signal(problem.space.domain, problem.data, residuals), chosen, floor
        )
    if path.is_exact:
        solution = _refined(problem, partial(path.solve, smoothing=chosen), chosen)
        return replace(solution, edf=path.edf(chosen), floor=floor)
    del path

    def one_by_one(values: Array) -> Array:
        return np.hstack([Cholesky(problem, x).solve(values[:, [j]]) for j, x in enumerate(chosen)])

    return replace(_refined(problem, one_by_one, chosen), floor=floor)


def _refined(problem: Problem, solve: Callable[[Array], Array], smoothing: Array) -> DenseSolution:
    """Solve, and keep one step of iterative refinement if it lowers a noticeable residual."""
    space, groups = problem.space, problem.data.groups
    nothing, tolerance = (
        np.zeros((space.trend.width, problem.values.shape[1])),
        _SUM_ERROR * problem.spread,
    )

    def multiply(coef: Array) -> Array:
        kernels = Expansion(space, groups, coef, nothing)
        return np.vstack([kernels(rows, tolerance) for rows in groups])

    coef = solve(problem.values)
    kernel_part = multiply(coef)
    solution = DenseSolution.of(DenseSolver.name, problem, coef, kernel_part, smoothing)
    if solution.residual < NEGLIGIBLE:
        return solution
    coef = coef + solve(problem.misfit(coef, kernel_part, smoothing).rest)
    corrected = DenseSolution.of(DenseSolver.name, problem, coef, multiply(coef), smoothing)
    return corrected if corrected.residual < solution.residual else solution
