"""Chooses the smoothing without a matrix, from a few loose solves.

The search starts at the exact choice on a subsample, the pilot. Detail too fine for the pilot
to see makes a second optimum, so if the residuals show any, a second search starts at its
scale, and the better GCV score wins.
"""

import math

import numpy as np

from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.krylov._hutchinson import LooseSolves, StalledError
from skspline.solvers.krylov._pilot import Choice, Pilot
from skspline.summation._local import ABSENT
from skspline.utils._typing import Array

PILOT_SIZE = 1200  # rows, whose exact choice takes a tenth of a second
_LEAST_DETAIL = 0.005  # the share of the residuals' variance that is worth a second search
_DETAIL_SIGMAS = 6.0  # no level of a tree shows such an excess by chance
_SECOND_OPTIMUM = 3.0  # in log smoothing; a closer start would lead to the same one


def _smoothing_for_detail(iteration: Iteration, coef: Array) -> float:
    """The smoothing that would resolve what structure the residuals have; inf if none.

    Sums of weighted white noise over the cells of any tree level have a known variance.
    """
    cube, codes, width = iteration.cube, iteration.codes, iteration.rows.n_outputs
    sums = iteration.layout.of_batch(coef).reshape(-1, width)
    weights = 1 / iteration.layout.noise(1 / iteration.problem.data.weights).reshape(-1, width)

    def mean_square() -> float:
        return float(np.mean(sums**2 / weights, where=weights > iteration.rows.size / ABSENT))

    n, noise = len(sums), mean_square()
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
        excess = mean_square() / noise - 1
        explained = excess * len(codes) / n
        if excess > _DETAIL_SIGMAS * math.sqrt(2 / len(codes)) and explained > most:
            most, smoothing = (
                explained,
                signal[level] * float(weights[:, 0].mean()) / max(excess, 1.0),
            )
    return smoothing


def choose_smoothing(
    iteration: Iteration, target: int, criterion: str, pilot: Pilot, seed: int
) -> Choice:
    problem = iteration.problem
    if not problem.values[:, target].any():
        return Choice(pilot.highest, False, 0.0, problem.data.size - problem.dof, None)
    solves, lowest = LooseSolves(iteration, target, seed), iteration.smallest_smoothing()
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
    return Choice.after(solves, x, stalled, floor)
