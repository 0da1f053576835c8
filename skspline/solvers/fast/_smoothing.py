"""Chooses the smoothing without a matrix, from a few loose solves.

The search starts at the exact choice on a subsample, the pilot. Detail too fine for the pilot
to see makes a second optimum, so if the residuals show any, a second search starts at its
scale, and the better GCV score wins.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline._reporting import log
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._problem import Problem
from skspline.core._space import NativeSpace
from skspline.selection._paths import Tridiagonal
from skspline.selection._trials import Trial, TrialSearch
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._probes import Probes, StalledError

_PILOT_SIZE = 1200  # rows, whose exact choice takes a tenth of a second
_LEAST_DETAIL = 0.005  # the share of the residuals' variance that is worth a second search
_DETAIL_SIGMAS = 6.0  # no level of a tree shows such an excess by chance
_SECOND_OPTIMUM = 3.0  # in log smoothing; a closer start would lead to the same one
_FIRST_EDF = 30.0  # a cautious guess, which sets the accuracy of the first trial
# The more data, the less a slightly wrong smoothing matters and the more a solve costs.
_ACCURACY_PER_ROW, _ACCURACY_RANGE = 1e-8, (3e-4, 1e-2)


class Pilot(NamedTuple):
    smoothing: float
    floor: float
    highest: float
    saw_all: bool

    def improved(self, guess: float) -> "Pilot":
        """A guess from all rows is the better start, unless the pilot saw them too."""
        return self if self.saw_all else self._replace(smoothing=min(guess, self.highest))


class Choice(NamedTuple):
    smoothing: float
    stalled: bool
    floor: float
    edf: float
    coef: Array | None
    """A loose solution at that smoothing, to start from."""


def pilot_choice(space: NativeSpace, data: Observations, criterion: str, seed: int) -> list[Pilot]:
    some = data.random_subset(_PILOT_SIZE, seed)
    problem = Problem(space, some)
    if problem.dof == 0:
        return [Pilot(1.0, 0.0, 1e9, False)] * data.values.shape[1]
    path = Tridiagonal(problem)
    highest = path.bounds[1] * data.size / some.size
    return [Pilot(value, path.floor, highest, some is data) for value in path.choose(criterion)]


def _smoothing_for_detail(iteration: Iteration, coef: Array) -> float:
    """The smoothing that would resolve what structure the residuals have; inf if none.

    Sums of weighted white noise over the cells of any tree level have a known variance.
    """
    cube, codes, width = iteration.cube, iteration.codes, iteration.rows.n_outputs
    sums, weights = coef.reshape(-1, width), iteration.problem.data.weights[::width]
    n, noise = len(sums), float(np.mean(sums**2 / weights[:, None]))
    signal = local_variance(
        iteration.kernel, iteration.rows, cube.width / 2.0 ** np.arange(cube.depth)
    )
    most, smoothing = _LEAST_DETAIL, math.inf
    for level in range(cube.depth - 1, 1, -1):
        codes = codes >> len(cube.corner)
        starts = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]])
        if len(starts) < len(codes):
            codes = codes[starts]
            sums, weights = np.add.reduceat(sums, starts), np.add.reduceat(weights, starts)
        excess = float(np.mean(sums**2 / weights[:, None])) / noise - 1
        explained = excess * len(codes) / n
        if excess > _DETAIL_SIGMAS * math.sqrt(2 / len(codes)) and explained > most:
            most, smoothing = explained, signal[level] * float(weights.mean()) / max(excess, 1.0)
    return smoothing


class _LooseSolves(TrialSearch):
    def __init__(self, iteration: Iteration, target: int, seed: int) -> None:
        problem = iteration.problem
        accuracy = np.clip(_ACCURACY_PER_ROW * problem.data.size, *_ACCURACY_RANGE)
        super().__init__(problem.data.size, problem.dof, float(accuracy))
        self._iteration, self._probes = iteration, Probes(iteration, seed)
        self._values, self._edf = problem.values[:, [target]], _FIRST_EDF
        self.last_coef = np.zeros_like(self._values)

    def _solve(self, x: float, accuracy: float) -> Trial:
        problem, smoothing = self._iteration.problem, math.exp(x)
        coef, kernel_part, free = self._probes.solve(self._values, smoothing, accuracy * self._edf)
        noise = float(np.sum(coef[:, 0] ** 2 / problem.data.weights)) * smoothing
        signal = max(float(np.sum(coef * problem.split(kernel_part).rest)), 1e-300)
        self.last_coef, self._edf = coef, max(problem.dof - free, 1.0)
        edf = problem.data.size - free
        log(self._iteration.verbose, f"smoothing trial {len(self.trials) + 1}: edf {edf:.1f}")
        imbalance = math.log(noise / free) - math.log(signal / (problem.dof - free))
        return Trial(imbalance, math.log(noise * smoothing / free**2), free)


def choose_smoothing(
    iteration: Iteration, target: int, criterion: str, pilot: Pilot, seed: int
) -> Choice:
    problem = iteration.problem
    if not problem.values[:, target].any():
        return Choice(pilot.highest, False, 0.0, problem.data.size - problem.dof, None)
    solves, lowest = _LooseSolves(iteration, target, seed), iteration.smallest_smoothing()
    floor, stalled = max(lowest, pilot.floor), False
    x = math.log(pilot.smoothing if pilot.saw_all else max(pilot.smoothing, lowest))
    try:
        if pilot.saw_all:
            solves.trial(x)
        else:
            x = solves.search(criterion, x, math.log(lowest), math.log(pilot.highest))
            wanted = _smoothing_for_detail(iteration, solves.last_coef)
            first, finer = x, math.log(max(wanted, lowest))
            if finer < x - _SECOND_OPTIMUM:
                other = solves.search(criterion, finer, math.log(lowest), x)
                x = min(x, other, key=lambda at: solves.trial(at).log_gcv)
            if wanted < lowest and x == first:  # the second optimum is out of reach
                floor = max(floor, math.exp(x))
    except StalledError:
        x = next(reversed(solves.trials), x)
        stalled = True
    if not solves.trials:
        return Choice(math.exp(x), stalled, floor, math.nan, None)
    start = solves.last_coef if next(reversed(solves.trials)) == x else None
    return Choice(math.exp(x), stalled, floor, problem.data.size - solves.trials[x].free, start)
