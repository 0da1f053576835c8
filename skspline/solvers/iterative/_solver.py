"""The iterative solver: its cost, and how it starts and limits the search for the smoothing."""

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

# A whole solve takes this time for each pair of nodes, and for each of their coordinates.
_SECONDS_PER_PAIR, _SECONDS_PER_COORDINATE = 4e-8, 5e-10
# A kernel in Python is about this many times as slow as a compiled one.
_UNCOMPILED = 10.0
# These seconds are added to the cost. A direct solver, which is exact to rounding and gives every
# result, is worth that wait.
_PENALTY = 20.0
# The pilot estimate uses this many blocks of rows.
_PILOT_BLOCKS = 8
# Noise below this share of the least conditional variance of a row changes no fit.
_IMMATERIAL = 0.1


class IterativeSolver(KrylovSolver[DirectIteration]):
    """Conjugate gradients on direct sums, which take quadratic time and linear memory."""

    name, posterior = "iterative", IterativePosterior
    longest_wait, targets_at_once = 600.0, 12

    def cost(self, task: Task) -> Cost:
        data, size = task.stream.data, task.stream.size
        nodes = sum(len(rows.points) * rows.n_outputs for rows in data.groups)
        rate = _SECONDS_PER_PAIR + _SECONDS_PER_COORDINATE * data.groups[0].points.shape[1]
        rate *= 1 if task.space.kernel.is_compiled else _UNCOMPILED
        if not task.space.domain.is_euclidean:  # A value of the kernel may then cost anything.
            rate = math.inf
        count = data.values.shape[1]
        rate *= count if isinstance(task.smoothing, str) else 1 + (count - 1) / self.targets_at_once
        width = n_knot_rows(size) + task.space.trend.width
        doubles = size * (width + BLOCK_ROWS + NEIGHBOR_ROWS) + 10.0 * width**2
        return Cost(_PENALTY + rate * nodes**2, doubles)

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
