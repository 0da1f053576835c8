"""The fast solver: what it takes, and its solve for each target."""

from dataclasses import replace

import numpy as np

from skspline.data._problem import Problem
from skspline.solvers._interface import NEEDS_MEMORY, Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.dense._solver import solve_dense
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._posterior import FastPosterior
from skspline.solvers.fast._smoothing import PILOT_SIZE, choose_smoothing
from skspline.solvers.krylov._pilot import pilot_choice
from skspline.utils._threads import serial_blas, slices

_SECONDS_PER_ROW = 1e-4  # of one solve in 3-D, measured on two cores
_HANDICAP = 2.0  # seconds a solve: exactness to rounding is worth a short wait
_SOLVES_PER_CRITERION = 4
_FURTHER_TARGET = 0.15  # of a solve, as it shares the preconditioner and the kernel values
_DOUBLES_PER_ROW = 130  # measured in 2-D; most of them are the preconditioner
_DOUBLES_PER_NODE = 40  # of a quadrature
_MOST_OUTPUTS = 12  # a field in space with its gradient; a local solve costs their cube
_TARGETS_AT_ONCE = 4  # they share each kernel value; more would spill the cache
_MARGIN = 2.0  # on tol, for errors that grow between and beyond the sites


class FastSolver(Solver):
    name, posterior, is_iterative = "fast", FastPosterior, True

    def obstacle(self, task: Task) -> str | None:
        space, data = task.space, task.stream.kept
        if data is None:
            return NEEDS_MEMORY
        if space.kernel.radial is None:
            return "it needs a radial kernel, on R^d or a sphere"
        if any(rows.caps is not None for rows in data.groups):
            return "it takes no caps, nor intervals in closed form"
        if not space.kernel.has_fast_sums(*data.groups):
            return "it works in at most three dimensions"
        if sum(rows.n_outputs for rows in data.groups) > _MOST_OUTPUTS:
            return f"it takes up to {_MOST_OUTPUTS} kinds of equation; join groups of one kind"
        if task.smoothing == "loo":
            return 'it has no leave-one-out residuals; "gcv" is their usual stand-in'
        return None

    def cost(self, task: Task) -> Cost:
        size, count = task.stream.data.values.shape
        solves = 1 + _FURTHER_TARGET * (count - 1)
        nodes = sum(len(rows.points) * rows.n_outputs for rows in task.stream.data.groups)
        if isinstance(task.smoothing, str):
            solves = _SOLVES_PER_CRITERION * count
        return Cost(
            solves * (_HANDICAP / count + _SECONDS_PER_ROW * nodes) + _HANDICAP * (1 - 1 / count),
            _DOUBLES_PER_ROW * size + _DOUBLES_PER_NODE * (nodes - size),
        )

    def solve(self, task: Task) -> Solution:
        space, stream, smoothing, options = task
        data = stream.data
        iteration = Iteration(space, data, None)
        problem, count = iteration.problem, data.values.shape[1]
        if problem.dof == 0:
            return replace(solve_dense(Problem(space, data), smoothing), solver=self.name)
        goal = options.tol / _MARGIN * problem.spread
        coef, kernel_part = np.empty_like(problem.values), np.empty_like(problem.values)
        (chosen, floor, error), edf = np.zeros((3, count)), np.full(count, float(data.size))
        stalled = np.zeros(count, dtype=bool)
        criterion = smoothing if isinstance(smoothing, str) else None
        pilots = []
        if criterion:
            pilots = pilot_choice(
                space, data, data.random_subset(PILOT_SIZE, options.seed), criterion
            )
        for target, guess in options.guesses.items() if criterion else ():
            pilots[target] = pilots[target].improved(float(space.internal_smoothing(guess)))
        with serial_blas:
            for part in slices(count, 1 if criterion else _TARGETS_AT_ONCE):
                first, start = part.start, None
                if criterion:
                    chosen[part], stalled[part], floor[part], edf[part], start = choose_smoothing(
                        iteration, first, criterion, pilots[first], options.seed
                    )
                else:
                    chosen[part] = smoothing
                    if options.start is not None:
                        start = options.start[iteration.order, part]
                coef[:, part], kernel_part[:, part], error[part] = iteration.solve(
                    problem.values[:, part], chosen[first], goal[part], start
                )
        solution = Solution.of(self.name, problem, coef, kernel_part, chosen)
        return replace(
            solution,
            coef=iteration.unsorted(coef),
            residual=max(solution.residual, float((error / problem.spread).max())),
            floor=floor,
            stalled=bool(stalled.any()),
            n_iter=iteration.n_iter,
            edf=edf if criterion or smoothing == 0 else None,
        )
