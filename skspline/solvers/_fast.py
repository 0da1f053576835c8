"""The fast solver: what it takes, its solve, and its approximate error bars."""

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline._reporting import warn
from skspline._threads import serial_blas
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.solvers._dense import solve_dense
from skspline.solvers._iteration import Iteration
from skspline.solvers._solution import Options, Problem, Solution
from skspline.solvers._stochastic import Probes, SmoothingSearch, StalledError, pilot_choice
from skspline.summation._dispatch import has_multipole
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.summation._tree import Cube

_TARGETS_AT_ONCE = 4
_VARIANCE_NEIGHBORS = {1: (16, 4, 4), 2: (48, 8, 8), 3: (72, 12, 12)}


def is_values(space: NativeSpace, rows: Rows) -> bool:
    """Whether the rows are the values of every component at points."""
    if rows.quadrature is not None or rows.caps is not None:
        return False
    found, wanted = (
        [(term.output, term.operator, term.factor is None) for term in some.terms]
        for some in (rows, space.domain.values_near(rows.points[:1]))
    )
    return found == wanted


def fast_obstacle(space: NativeSpace, data: Observations, smoothing: float | str) -> str | None:
    """Why the fast solver cannot take this problem, if so."""
    if not isinstance(space.kernel, RadialPairKernel):
        return "it needs a radial kernel, on R^d or a sphere"
    if len(data.groups) > 1 or not is_values(space, data.groups[0]):
        return "it takes one set of point values, not other functionals"
    if not has_multipole(space.kernel, *data.groups):
        return "it works in at most three dimensions"
    if smoothing == "loo":
        return 'it has no leave-one-out residuals; "gcv" is their usual stand-in'
    return None


def _sorted_iteration(
    space: NativeSpace, data: Observations, mix: Array | None, verbose: int
) -> tuple[Iteration, Array]:
    """Nearby sites are put nearby in memory; also returns the order of the rows."""
    assert isinstance(space.kernel, RadialPairKernel)
    rows = data.groups[0]
    cube = Cube.around(rows.points)
    items, codes = cube.sort(rows.points)
    order = rows.rows_of(items)
    in_order = Observations(
        [rows.take(items)], data.values[order], data.weights[order], data.samples
    )
    return Iteration(Problem(space, in_order, mix), space.kernel, cube, codes, verbose), order


def solve_fast(
    space: NativeSpace, data: Observations, smoothing: float | str, options: Options
) -> Solution:
    iteration, order = _sorted_iteration(space, data, None, options.verbose)
    problem, count = iteration.problem, data.values.shape[1]
    if problem.dof == 0:
        return replace(solve_dense(Problem(space, data), smoothing), solver="fast")
    # The margin allows for errors that grow between and beyond the sites.
    goal = options.tol / 2 * problem.spread
    coef, kernel_part = np.empty_like(problem.values), np.empty_like(problem.values)
    chosen, edf, error = np.empty((3, count))
    pilot = (
        pilot_choice(space, data, smoothing, options.seed) if isinstance(smoothing, str) else None
    )
    with serial_blas:
        for first in range(0, count, _TARGETS_AT_ONCE if pilot is None else 1):
            part, start = slice(first, first + _TARGETS_AT_ONCE), None
            if pilot is None:
                chosen[part] = smoothing
            else:
                part, search = (
                    slice(first, first + 1),
                    SmoothingSearch(iteration, first, options.seed),
                )
                chosen[part], edf[part], start = search.run(str(smoothing), *pilot[first])
            coef[:, part], kernel_part[:, part], error[part] = iteration.solve(
                problem.values[:, part], chosen[first], goal[part], start
            )
    solution = problem.solution("fast", coef, kernel_part, chosen)
    solution = replace(
        solution, residual=max(solution.residual, float((error / problem.spread).max()))
    )
    unsorted = np.empty_like(coef)
    unsorted[order] = coef
    if smoothing == 0:
        edf[:] = data.size
    known = smoothing == 0 or pilot is not None
    return replace(solution, coef=unsorted, n_iter=iteration.n_iter, edf=edf if known else None)


class LocalPosterior:
    """Variances from nearby data only, and a stochastic edf."""

    def __init__(self, space: NativeSpace, data: Observations, solution: Solution) -> None:
        self._iteration = _sorted_iteration(space, data, solution.mix, 0)[0]
        self._smoothing = solution.smoothing
        self._hierarchies = {
            x: self._iteration.hierarchy(x, for_variance=True)
            for x in np.unique(solution.smoothing)
        }

    def variance(self, rows: Rows) -> Array:
        counts = _VARIANCE_NEIGHBORS[rows.points.shape[1]]
        found = {x: h.variance(rows, counts) for x, h in self._hierarchies.items()}
        return np.column_stack([found[x] for x in self._smoothing])

    def edf(self) -> Array:
        probes, size = Probes(self._iteration, 0), self._iteration.problem.data.size
        try:
            free = {x: probes.solve(np.zeros((size, 0)), x, 0.05)[2] for x in self._hierarchies}
        except StalledError:
            warn("The iteration for edf_ stalled; it is NaN.", ConvergenceWarning)
            return np.full(len(self._smoothing), np.nan)
        return size - np.array([free[x] for x in self._smoothing])
