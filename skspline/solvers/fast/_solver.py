"""The fast solver: what it takes, and its solve for each target."""

import math

from skspline.solvers._interface import Cost, Task
from skspline.solvers.fast._detail import smoothing_for_detail
from skspline.solvers.fast._iteration import COLUMNS_AT_ONCE, Iteration
from skspline.solvers.fast._posterior import FastPosterior
from skspline.solvers.krylov._hutchinson import InexactSolves
from skspline.solvers.krylov._pilot import PILOT_SIZE, Pilot, pilot_choice
from skspline.solvers.krylov._solver import KrylovSolver
from skspline.utils._threads import serial_blas

_SECONDS_PER_ROW = 1e-4  # of one solve in 3-D, measured on two cores
_HANDICAP = 2.0  # seconds a solve: exactness to rounding is worth a short wait
_SOLVES_PER_CRITERION = 4
_FURTHER_TARGET = 0.15  # of a solve, as it shares the preconditioner and the kernel values
_DOUBLES_PER_ROW = 130  # measured in 2-D; most of them are the preconditioner
_DOUBLES_PER_NODE = 40  # of a quadrature
_MOST_OUTPUTS = 12  # a field in space with its gradient; a local solve costs their cube
_SECOND_OPTIMUM = 3.0


class FastSolver(KrylovSolver[Iteration]):
    name, posterior = "fast", FastPosterior
    targets_at_once, blas_limits = COLUMNS_AT_ONCE, serial_blas

    def obstacle(self, task: Task) -> str | None:
        if reason := super().obstacle(task):
            return reason
        if sum(rows.n_outputs for rows in task.stream.data.groups) > _MOST_OUTPUTS:
            return f"it takes up to {_MOST_OUTPUTS} kinds of equation; join groups of one kind"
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

    def _iteration(self, task: Task) -> Iteration:
        return Iteration(task.space, task.stream.data, None)

    def _pilots(self, iteration: Iteration, task: Task, criterion: str) -> list[Pilot]:
        """Take the pilots from a random sample, unless learning has left a better guess."""
        space, data, options = task.space, task.stream.data, task.options
        pilots = pilot_choice(space, data, data.random_subset(PILOT_SIZE, options.seed), criterion)
        for target, guess in options.guesses.items():
            pilots[target] = pilots[target].improved(float(space.internal_smoothing(guess)))
        return pilots

    def _limits(self, iteration: Iteration, pilot: Pilot) -> tuple[float, float]:
        lowest = iteration.smallest_smoothing
        return lowest, max(lowest, pilot.floor)

    def _search(
        self, iteration: Iteration, solves: InexactSolves, criterion: str, x: float, pilot: Pilot
    ) -> tuple[float, float]:
        """Search a second time if the residuals show detail that the pilot was too sparse to see.

        Such detail gives the criterion a second optimum. The one with the better GCV score is kept.
        """
        first, floor = super()._search(iteration, solves, criterion, x, pilot)
        wanted, lowest = (
            smoothing_for_detail(iteration, solves.last_coef),
            iteration.smallest_smoothing,
        )
        best, finer = first, math.log(max(wanted, lowest))
        if finer < first - _SECOND_OPTIMUM:
            second = solves.search(criterion, finer, math.log(lowest), first)
            best = min(first, second, key=lambda at: solves.trial(at).log_gcv)
        if wanted < lowest and best == first:
            # Rounding keeps the second optimum out of reach, which the floor reports.
            floor = max(floor, math.exp(best))
        return best, floor
