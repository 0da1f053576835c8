"""What the fast and the iterative solver share: the loop over targets, and the choice of smoothing.

Both solve by preconditioned conjugate gradients. With a criterion, each target starts from the
exact choice on a small pilot sample, which a few inexact solves on all rows then correct. A
subclass supplies the iteration, the pilot sample, and the limits that rounding sets to the search.
"""

import math
from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from skspline.data._problem import Problem
from skspline.solvers._interface import Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.dense._solver import solve_dense
from skspline.solvers.krylov._conjugate_gradients import ConjugateGradients
from skspline.solvers.krylov._hutchinson import InexactSolves, Probes, StalledError
from skspline.solvers.krylov._pilot import Pilot
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_Iteration = TypeVar("_Iteration", bound=ConjugateGradients)

# Errors grow between and beyond the sites, so the residuals are held this factor below `tol`.
_MARGIN = 2.0


class _SmoothingChoice(NamedTuple):
    """The smoothing of one target, and what its search found along the way."""

    smoothing: float
    stalled: bool
    floor: float
    edf: float
    """The effective degrees of freedom, or NaN if they are not known."""
    coef: Array | None
    """An approximate solution at this smoothing, from which the final solve starts."""


class KrylovSolver(Solver, Generic[_Iteration]):
    """A solver by preconditioned conjugate gradients."""

    is_iterative = True
    targets_at_once: int
    """The number of targets with one smoothing that share each product with the kernel."""
    blas_limits: AbstractContextManager[Any] = nullcontext()
    """The limit on the threads of BLAS while the iteration runs."""

    @abstractmethod
    def _iteration(self, task: Task) -> _Iteration:
        """Return the iteration for a task. It must put off any costly set-up until it is used."""

    @abstractmethod
    def _pilots(self, iteration: _Iteration, task: Task, criterion: str) -> list[Pilot]:
        """Return the start of the search for each target."""

    @abstractmethod
    def _limits(self, iteration: _Iteration, pilot: Pilot) -> tuple[float, float]:
        """Return the least smoothing that the search may try, and the solution's `floor`."""

    def _probes(self, iteration: _Iteration, seed: int) -> Probes:
        """Return what estimates the edf in each trial."""
        return Probes(iteration, seed)

    def _is_immaterial(self, iteration: _Iteration, smoothing: float) -> bool:
        """Return whether a smoothing is so small that a search around it would change no fit."""
        return False

    def _search(
        self, iteration: _Iteration, solves: InexactSolves, criterion: str, x: float, pilot: Pilot
    ) -> tuple[float, float]:
        """Search from the log smoothing `x`, and return the best one and the solution's `floor`."""
        lowest, floor = self._limits(iteration, pilot)
        return solves.search(criterion, x, math.log(lowest), math.log(pilot.highest)), floor

    def _choose(
        self, iteration: _Iteration, target: int, criterion: str, pilot: Pilot, seed: int
    ) -> _SmoothingChoice:
        """Choose the smoothing of one target. If a trial stalls, keep the last that did not."""
        problem = iteration.problem
        if not problem.values[:, target].any():
            # The trend fits this target exactly, so any smoothing gives the same fit.
            return _SmoothingChoice(
                pilot.highest, False, 0.0, problem.data.size - problem.dof, None
            )
        lowest, floor = self._limits(iteration, pilot)
        start = max(pilot.smoothing, lowest)
        if self._is_immaterial(iteration, start):
            return _SmoothingChoice(start, False, floor, math.nan, None)
        solves, stalled = InexactSolves(iteration, target, self._probes(iteration, seed)), False
        x = math.log(pilot.smoothing if pilot.saw_all else start)
        try:
            if pilot.saw_all:
                solves.trial(x)
            else:
                x, floor = self._search(iteration, solves, criterion, x, pilot)
        except StalledError:
            x, stalled = next(reversed(solves.trials), x), True
        edf = problem.data.size - solves.trials[x].free if solves.trials else math.nan
        is_last = next(reversed(solves.trials), None) == x
        # The residuals change much less with the smoothing than the coefficients do.
        coef = solves.last_residuals / math.exp(x) if is_last else None
        return _SmoothingChoice(math.exp(x), stalled, floor, edf, coef)

    def solve(self, task: Task) -> Solution:
        space, stream, smoothing, options = task
        iteration = self._iteration(task)
        problem, count = iteration.problem, stream.data.values.shape[1]
        if problem.dof == 0:
            return replace(solve_dense(Problem(space, stream.data), smoothing), solver=self.name)
        goal, choices = options.tol / _MARGIN * problem.spread, []
        coef, kernel_part = np.empty_like(problem.values), np.empty_like(problem.values)
        criterion, error = smoothing if isinstance(smoothing, str) else None, np.zeros(count)
        pilots = self._pilots(iteration, task, criterion) if criterion else []
        with self.blas_limits:
            for part in slices(count, 1 if criterion else self.targets_at_once):
                if criterion:
                    target = part.start
                    choice = self._choose(
                        iteration, target, criterion, pilots[target], options.seed
                    )
                else:
                    start = None if options.start is None else options.start[iteration.order, part]
                    edf = math.nan if smoothing else stream.size
                    choice = _SmoothingChoice(float(smoothing), False, 0.0, edf, start)
                choices += [choice[:4]] * (part.stop - part.start)
                coef[:, part], kernel_part[:, part], error[part] = iteration.solve(
                    problem.values[:, part], choice.smoothing, goal[part], choice.coef
                )
        chosen, stalled, floor, edfs = np.array(choices, float).T.copy()
        solution = Solution.of(self.name, problem, coef, kernel_part, chosen)
        return replace(
            solution,
            coef=iteration.unsorted(coef),
            residual=max(solution.residual, float((error / problem.spread).max())),
            floor=floor,
            stalled=bool(stalled.any()),
            n_iter=iteration.n_iter,
            edf=None if np.isnan(edfs).any() else edfs,
        )
