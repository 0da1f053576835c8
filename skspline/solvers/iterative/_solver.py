"""The iterative solver: what it takes, its choice of smoothing, and its solve for each target."""

import math

import numpy as np

from skspline.data._problem import Problem
from skspline.geometry._blocks import some_blocks
from skspline.solvers._interface import Cost, Task
from skspline.solvers.iterative._approximation import BLOCK_ROWS, NEIGHBOR_ROWS, n_knot_rows
from skspline.solvers.iterative._iteration import DirectIteration
from skspline.solvers.iterative._posterior import IterativePosterior
from skspline.solvers.krylov._pilot import Pilot, pilot_choice
from skspline.solvers.krylov._solver import KrylovSolver
from skspline.utils._tolerances import TINY

# Of a whole solve, measured on two cores.
_SECONDS_PER_PAIR, _SECONDS_PER_COORDINATE = 4e-8, 5e-10
_UNCOMPILED = 10.0  # the price of a kernel in Python, over a compiled one's
_HANDICAP = 20.0  # seconds: exactness to rounding, with every result, is worth this wait
_PILOT_BLOCKS = 8
_IMMATERIAL = 0.1  # of the least variance of a row given others: such noise changes no fit


class IterativeSolver(KrylovSolver[DirectIteration]):
    name, posterior = "iterative", IterativePosterior
    longest_wait, targets_at_once = 600.0, 12

    def cost(self, task: Task) -> Cost:
        data, size = task.stream.data, task.stream.size
        nodes = sum(len(rows.points) * rows.n_outputs for rows in data.groups)
        rate = _SECONDS_PER_PAIR + _SECONDS_PER_COORDINATE * data.groups[0].points.shape[1]
        rate *= 1 if task.space.kernel.is_compiled else _UNCOMPILED
        if not task.space.domain.is_euclidean:  # a kernel value may then cost anything
            rate = math.inf
        count = data.values.shape[1]
        rate *= count if isinstance(task.smoothing, str) else 1 + (count - 1) / self.targets_at_once
        width = n_knot_rows(size) + task.space.trend.width
        doubles = size * (width + BLOCK_ROWS + NEIGHBOR_ROWS) + 10.0 * width**2
        return Cost(_HANDICAP + rate * nodes**2, doubles)

    def _iteration(self, task: Task) -> DirectIteration:
        return DirectIteration(Problem(task.space, task.stream.data), task.options.seed)

    def _pilots(self, iteration: DirectIteration, task: Task, criterion: str) -> list[Pilot]:
        """Take the pilots from compact blocks, which are as dense as the data. A sample is not."""
        layout, data = iteration.layout, task.stream.data
        size = math.ceil(BLOCK_ROWS / layout.rows_per_sample)
        blocks = some_blocks(layout.positions, size, _PILOT_BLOCKS, task.options.seed)
        return pilot_choice(task.space, data, data.subset(np.concatenate(blocks))[0], criterion)

    def _limits(self, iteration: DirectIteration, pilot: Pilot) -> tuple[float, float]:
        # Rounding errors grow with the root of the length of the sums.
        growth = 1 if pilot.saw_all else math.sqrt(iteration.problem.data.size / BLOCK_ROWS)
        return growth * pilot.floor or TINY, growth * pilot.floor

    def _is_immaterial(self, iteration: DirectIteration, smoothing: float) -> bool:
        return smoothing < _IMMATERIAL * iteration.approximation(smoothing).least_variance
