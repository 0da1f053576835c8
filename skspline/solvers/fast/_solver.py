"""The fast solver: its cost, and how it starts and repeats the search for the smoothing."""

import math

from skspline.solvers._interface import Cost, Task
from skspline.solvers.fast._detail import smoothing_for_detail, smoothing_for_waves
from skspline.solvers.fast._iteration import COLUMNS_AT_ONCE, Iteration
from skspline.solvers.fast._posterior import FastPosterior
from skspline.solvers.krylov._hutchinson import InexactSolves
from skspline.solvers.krylov._pilot import PILOT_SIZE, Pilot, sampled_pilots
from skspline.solvers.krylov._solver import KrylovSolver
from skspline.utils._threads import serial_blas

# One solve in three dimensions takes this time for each row, on two cores.
_SECONDS_PER_ROW = 2.5e-5
# The speed of the compiled loops relative to BLAS depends on the processor: AVX-512 alone doubles
# it. So their time counts this many times, and this solver is chosen only if it still wins.
_CAUTION = 4.0
# These seconds are added to each solve, since a direct solver's exactness is worth a short wait.
_PENALTY = 2.0
# Choosing the smoothing costs as much as this many solves.
_SOLVES_PER_CRITERION = 4
# A further target costs this share of a solve, as it shares the preconditioner and the kernel.
_FURTHER_TARGET = 0.15
# Each row needs this much memory in two dimensions, mostly for the preconditioner.
_DOUBLES_PER_ROW = 130
# Each node of a quadrature needs this much memory.
_DOUBLES_PER_NODE = 40
# A field in space with its gradient has this many outputs. A local solve costs their cube.
_MOST_OUTPUTS = 12
# A second search must start this far below the first optimum, in log smoothing, to find another.
_SECOND_OPTIMUM = 3.0


class FastSolver(KrylovSolver[Iteration]):
    """Conjugate gradients on fast multipole sums, with Vecchia's preconditioner."""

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
            solves * (_PENALTY / count + _CAUTION * _SECONDS_PER_ROW * nodes)
            + _PENALTY * (1 - 1 / count),
            _DOUBLES_PER_ROW * size + _DOUBLES_PER_NODE * (nodes - size),
        )

    def _iteration(self, task: Task) -> Iteration:
        return Iteration(task.space, task.stream.data, None)

    def _pilots(self, iteration: Iteration, task: Task, criterion: str) -> list[Pilot]:
        return sampled_pilots(task, criterion, PILOT_SIZE)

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
            smoothing_for_detail(iteration, solves.last_residuals),
            iteration.smallest_smoothing,
        )
        if wanted >= lowest:
            local = smoothing_for_waves(
                iteration.problem, solves.target, criterion, math.exp(first)
            )
            wanted = min(wanted, local)
        best, finer = first, math.log(max(wanted, lowest))
        if finer < first - _SECOND_OPTIMUM:
            second = solves.search(criterion, finer, math.log(lowest), first)
            best = min(first, second, key=lambda at: solves.trial(at).log_gcv)
        if wanted < lowest and best == first:
            # Rounding keeps the second optimum out of reach, which the floor reports.
            floor = max(floor, math.exp(best))
        return best, floor
