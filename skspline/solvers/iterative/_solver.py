"""The iterative solver: what it takes, its choice of smoothing, and its solve for each target."""

import math
from dataclasses import replace

import numpy as np

from skspline.data._problem import Problem
from skspline.geometry._blocks import some_blocks
from skspline.solvers._interface import NEEDS_MEMORY, Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.dense._solver import solve_dense
from skspline.solvers.iterative._approximation import BLOCK_ROWS, NEIGHBOR_ROWS, n_knot_rows
from skspline.solvers.iterative._iteration import DirectIteration
from skspline.solvers.iterative._posterior import IterativePosterior
from skspline.solvers.krylov._hutchinson import LooseSolves, StalledError
from skspline.solvers.krylov._pilot import Choice, Pilot, pilot_choice
from skspline.utils._threads import slices

# Of a whole solve, measured on two cores.
_SECONDS_PER_PAIR, _SECONDS_PER_COORDINATE = 4e-8, 5e-10
_UNCOMPILED = 10.0  # the price of a kernel in Python, over a compiled one's
_HANDICAP = 20.0  # seconds: exactness to rounding, with every result, is worth this wait
_PILOT_BLOCKS = 8
_IMMATERIAL = 0.1  # of the least variance of a row given others: such noise changes no fit
_MARGIN = 2.0  # on tol, for errors that grow between and beyond the sites
_TARGETS_AT_ONCE = 12  # they share each kernel value


def _pilots(iteration: DirectIteration, criterion: str, seed: int) -> list[Pilot]:
    """From compact blocks, which unlike a random sample are as dense as the data."""
    layout, data = iteration.layout, iteration.problem.data
    size = math.ceil(BLOCK_ROWS / layout.rows_per_sample)
    samples = np.concatenate(some_blocks(layout.positions, size, _PILOT_BLOCKS, seed))
    return pilot_choice(iteration.problem.space, data, data.subset(samples)[0], criterion)


def _choose(
    iteration: DirectIteration, target: int, criterion: str, pilot: Pilot, seed: int
) -> Choice:
    problem = iteration.problem
    if not problem.values[:, target].any():
        return Choice(pilot.highest, False, 0.0, problem.data.size - problem.dof, None)
    solves, x = LooseSolves(iteration, target, seed), math.log(pilot.smoothing)
    floor = pilot.floor * (1 if pilot.saw_all else math.sqrt(problem.data.size / BLOCK_ROWS))
    smoothing = max(pilot.smoothing, floor)
    if smoothing < _IMMATERIAL * iteration.approximation(smoothing).least_variance:
        return Choice(smoothing, False, floor, math.nan, None)
    try:
        if pilot.saw_all:
            solves.trial(x)
        else:
            low = math.log(floor or 1e-300)
            x = solves.search(criterion, max(x, low), low, math.log(pilot.highest))
    except StalledError:
        return Choice.after(solves, next(reversed(solves.trials), x), True, floor)
    return Choice.after(solves, x, False, floor)


class IterativeSolver(Solver):
    name, posterior, is_iterative = "iterative", IterativePosterior, True
    longest_wait = 600.0

    def obstacle(self, task: Task) -> str | None:
        if task.stream.kept is None:
            return NEEDS_MEMORY
        if task.smoothing == "loo":
            return 'it has no leave-one-out residuals; "gcv" is their usual stand-in'
        return None

    def cost(self, task: Task) -> Cost:
        data, size = task.stream.data, task.stream.size
        nodes = sum(len(rows.points) * rows.n_outputs for rows in data.groups)
        rate = _SECONDS_PER_PAIR + _SECONDS_PER_COORDINATE * data.groups[0].points.shape[1]
        rate *= 1 if task.space.kernel.is_compiled else _UNCOMPILED
        if not task.space.domain.is_euclidean:  # a kernel value may then cost anything
            rate = math.inf
        count = data.values.shape[1]
        rate *= count if isinstance(task.smoothing, str) else 1 + (count - 1) / _TARGETS_AT_ONCE
        width = n_knot_rows(size) + task.space.trend.width
        doubles = size * (width + BLOCK_ROWS + NEIGHBOR_ROWS) + 10.0 * width**2
        return Cost(_HANDICAP + rate * nodes**2, doubles)

    def solve(self, task: Task) -> Solution:
        space, stream, smoothing, options = task
        problem, count = Problem(space, stream.data), stream.data.values.shape[1]
        if problem.dof == 0:
            return replace(solve_dense(problem, smoothing), solver=self.name)
        iteration = DirectIteration(problem, options.seed)
        goal, choices = options.tol / _MARGIN * problem.spread, list[Choice]()
        coef, kernel_part = np.empty_like(problem.values), np.empty_like(problem.values)
        criterion = smoothing if isinstance(smoothing, str) else None
        pilots = _pilots(iteration, criterion, options.seed) if criterion else []
        for part in slices(count, 1 if criterion else _TARGETS_AT_ONCE):
            if criterion:
                choice = _choose(iteration, part.start, criterion, pilots[part.start], options.seed)
            else:
                start = None if options.start is None else options.start[:, part]
                choice = Choice(float(smoothing), False, 0.0, stream.size, start)
            choices += [choice] * (part.stop - part.start)
            coef[:, part], kernel_part[:, part] = iteration.solve(
                problem.values[:, part], choice.smoothing, goal[part], choice.coef
            )
        chosen, stalled, floor, edf = np.array([choice[:4] for choice in choices], float).T.copy()
        return replace(
            Solution.of(self.name, problem, coef, kernel_part, chosen),
            floor=floor,
            stalled=bool(stalled.any()),
            n_iter=iteration.n_iter,
            edf=edf if (criterion or smoothing == 0) and not np.isnan(edf).any() else None,
        )
