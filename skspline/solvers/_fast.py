"""The fast solver: its choice of smoothing, and its approximate error bars."""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from skspline._reporting import log, warn
from skspline._threads import serial_blas
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.solvers._dense import solve_dense
from skspline.solvers._factors import Tridiagonal
from skspline.solvers._iteration import Iteration, State
from skspline.solvers._solution import Options, Problem, Solution
from skspline.summation._dispatch import has_multipole
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.summation._tree import Cube

_PILOT_SIZE = 1200
_MOST_TRIALS = 14
_TARGETS_AT_ONCE = 4
_VARIANCE_NEIGHBORS = {1: (16, 4, 4), 2: (48, 8, 8), 3: (72, 12, 12)}


def is_values(space: NativeSpace, rows: Rows) -> bool:
    """Whether the rows are the values of every component at points."""
    if rows.quadrature is not None or rows.caps is not None:
        return False
    model = space.domain.values_near(rows.points[:1])
    return [(*t[:2], t.factor is None) for t in rows.terms] == [
        (*t[:2], t.factor is None) for t in model.terms
    ]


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
    rows, width = data.groups[0], data.groups[0].n_outputs
    cube = Cube.around(rows.points)
    items, codes = cube.sort(rows.points)
    order = (items[:, None] * width + np.arange(width)).ravel()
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
    chosen, edf = np.empty(count), np.empty(count)
    pilot = _pilot(space, data, smoothing, options.seed) if isinstance(smoothing, str) else None
    with serial_blas:
        for first in range(0, count, _TARGETS_AT_ONCE if pilot is None else 1):
            part, start = slice(first, first + _TARGETS_AT_ONCE), None
            if pilot is None:
                chosen[part] = smoothing
            else:
                part, search = (slice(first, first + 1), _Search(iteration, first, options.seed))
                chosen[part], edf[part], start = search.run(str(smoothing), *pilot[first])
            coef[:, part], kernel_part[:, part] = iteration.solve(
                problem.values[:, part], chosen[first], goal[part], start
            )
    solution = problem.solution("fast", coef, kernel_part, chosen)
    unsorted = np.empty_like(coef)
    unsorted[order] = coef
    if smoothing == 0:
        edf[:] = data.size
    known = smoothing == 0 or pilot is not None
    return replace(solution, coef=unsorted, n_iter=iteration.n_iter, edf=edf if known else None)


def _pilot(
    space: NativeSpace, data: Observations, criterion: str, seed: int
) -> list[tuple[float, float, bool]]:
    """Per target: the exact choice on a subsample, the upper bound, and if that was all."""
    some = data.random_subset(_PILOT_SIZE, seed)
    problem = Problem(space, some)
    if problem.dof == 0:
        return [(1.0, 1e9, False)] * data.values.shape[1]
    path = Tridiagonal(problem)
    high = path.bounds[1] * data.size / some.size
    return [(value, high, some is data) for value in path.choose(criterion)]


class Probes:
    """Random signs z, for which z'(I - H)z estimates n - edf."""

    def __init__(self, iteration: Iteration, seed: int) -> None:
        self._iteration, weights = iteration, iteration.problem.data.weights[:, None]
        count = int(np.clip(1e5 / len(weights), 1, 16))
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(weights), count))
        # The trend's share of the trace is known, so the probes avoid it.
        q = np.linalg.qr(iteration.problem.basis * np.sqrt(weights))[0]
        signs -= q @ (q.T @ signs)
        signs *= math.sqrt(iteration.problem.dof) / np.linalg.norm(signs, axis=0)
        self._values = signs / np.sqrt(weights)

    def solve(self, values: Array, smoothing: float, accuracy: float) -> tuple[Array, Array, float]:
        """c and K c for `values`, and n - edf. Errors are `accuracy` of one degree of freedom."""
        both, dof = np.hstack([values, self._values]), self._iteration.problem.dof

        def stop(state: State) -> Array:
            energy = np.abs(state.energy)
            return np.sqrt(energy / (accuracy * state.objective / dof + 1e-30 * energy + 1e-300))

        while True:
            coef, kernel_part, converged = self._iteration.descend(both, smoothing, stop)
            if converged or not self._iteration.sharpen():
                break
        if not converged:
            raise ArithmeticError
        k = values.shape[1]
        free = smoothing * float(np.mean(np.sum(self._values * coef[:, k:], axis=0)))
        return coef[:, :k], kernel_part[:, :k], min(free, dof * (1 - 1e-12))


class _Search:
    """Chooses one target's smoothing from a few loose solves, starting at the pilot's."""

    def __init__(self, iteration: Iteration, target: int, seed: int) -> None:
        self._iteration, self._probes = iteration, Probes(iteration, seed)
        self._values = iteration.problem.values[:, [target]]
        self._trials: dict[float, tuple[float, float, float]] = {}
        self._last = np.zeros_like(self._values)
        self._wiggles = 30.0

    def _trial(self, x: float, accuracy: float) -> tuple[float, float, float]:
        """At log smoothing x: the log of REML's proposed change, log GCV, and edf."""
        if x not in self._trials:
            problem, smoothing = self._iteration.problem, math.exp(x)
            coef, kernel_part, free = self._probes.solve(
                self._values, smoothing, accuracy * self._wiggles
            )
            noise = float(np.sum(coef[:, 0] ** 2 / problem.data.weights)) * smoothing
            signal = max(float(np.sum(coef * problem.split(kernel_part)[1])), 1e-300)
            self._last, self._wiggles = coef, max(problem.dof - free, 1.0)
            change = math.log(noise / free) - math.log(signal / (problem.dof - free))
            edf = problem.data.size - free
            self._trials[x] = change, math.log(noise * smoothing / free**2), edf
            log(self._iteration.verbose, f"smoothing trial {len(self._trials)}: edf {edf:.1f}")
        return self._trials[x]

    def run(
        self, criterion: str, guess: float, high: float, exact: bool
    ) -> tuple[float, float, Array | None]:
        problem = self._iteration.problem
        if not self._values.any():
            return high, problem.data.size - problem.dof, None
        low = self._iteration.smallest_smoothing()
        x, bounds = (math.log(guess if exact else max(guess, low)), (math.log(low), math.log(high)))
        try:
            if exact:
                self._trial(x, 1e-3)
            else:
                x = self._reml(x, *bounds) if criterion == "reml" else self._gcv(x, *bounds)
        except ArithmeticError:
            x = list(self._trials)[-1] if self._trials else x
            warn(
                "The iteration stalled while the smoothing was being chosen, so the choice is "
                'rough. Give a number, lower m, or use solver="lowrank".',
                ConvergenceWarning,
            )
        if not self._trials:
            return math.exp(x), math.nan, None
        tried = sorted(self._trials)
        edf = math.exp(np.interp(x, tried, [math.log(self._trials[t][2] + 1e-300) for t in tried]))
        return (math.exp(x), edf, self._last * min(math.exp(list(self._trials)[-1] - x), 1.0))

    def _reml(self, x: float, low: float, high: float) -> float:
        """REML is stationary where the noise and the signal imply the same scale."""
        dof, before = self._iteration.problem.dof, None
        for _ in range(_MOST_TRIALS):
            change, _, edf = self._trial(x, 1e-2)
            free = self._iteration.problem.data.size - edf
            slope = -0.7 if before is None else min((change - before[1]) / (x - before[0]), -0.02)
            step = float(np.clip(-change / slope, -6, 6))
            if change > 0:
                low = x
            else:
                high = x
            flat = (change < 0 and free < 1e-3 * dof) or (change > 0 and dof - free < 1e-2)
            if abs(step) < 0.1 or flat or high - low < 0.1:
                break
            before, x = (x, change), min(max(x + step, low), high)
            if x in self._trials:
                x = (low + high) / 2
        return x

    def _gcv(self, x: float, low: float, high: float) -> float:
        def score(x: float) -> float:
            return self._trial(x, 1e-4)[1]

        size = self._iteration.problem.data.size
        step = 1.5 if score(x + 1.5) < score(x) else -1.5
        while low <= x + step <= high and score(x + step) < score(x) - 1e-3 / size:
            x, step = x + step, 1.3 * step
        bounds = (max(x - abs(step), low), min(x + abs(step), high))
        optimize.minimize_scalar(
            score, bounds=bounds, method="bounded", options={"xatol": 0.2, "maxiter": 6}
        )
        return min(self._trials, key=score)


class LocalPosterior:
    """Variances from nearby data only, and a stochastic edf."""

    def __init__(self, space: NativeSpace, data: Observations, solution: Solution) -> None:
        self._iteration = _sorted_iteration(space, data, solution.mix, 0)[0]
        self._smoothing = solution.smoothing
        self._hierarchies = {
            x: self._iteration.hierarchy(x, 1.0) for x in np.unique(solution.smoothing)
        }

    def variance(self, rows: Rows) -> Array:
        counts = _VARIANCE_NEIGHBORS[rows.points.shape[1]]
        found = {x: h.variance(rows, counts) for x, h in self._hierarchies.items()}
        return np.column_stack([found[x] for x in self._smoothing])

    def edf(self) -> Array:
        probes, size = Probes(self._iteration, 0), self._iteration.problem.data.size
        try:
            free = {x: probes.solve(np.zeros((size, 0)), x, 0.05)[2] for x in self._hierarchies}
        except ArithmeticError:
            warn("The iteration for edf_ stalled; it is NaN.", ConvergenceWarning)
            return np.full(len(self._smoothing), np.nan)
        return size - np.array([free[x] for x in self._smoothing])
