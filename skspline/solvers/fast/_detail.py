"""This module looks in the residuals for detail that is too fine for the current fit.

It is a multiscale test on the cells of a tree. The sum of weighted white noise over a cell has a
known variance, and any excess at some level is signal at the scale of that level. Waves of a few
spacings cancel within the cells, so those are sought by an exact fit to a patch of the rows.
"""

import math

import numpy as np

from skspline.data._problem import Problem
from skspline.selection._paths import Tridiagonal
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.fast._iteration import Iteration
from skspline.summation._local import ABSENT
from skspline.utils._typing import Array

# Detail is worth a second search if it explains this share of the variance of the residuals.
_LEAST_DETAIL = 0.005
# No level of a tree shows an excess of so many standard deviations by chance.
_DETAIL_SIGMAS = 6.0
# A patch of this many rows holds several short waves, and its exact fit costs little.
_PATCH_ROWS = 400


def smoothing_for_detail(iteration: Iteration, residuals: Array) -> float:
    """Return the smoothing that would resolve the detail in the residuals, or inf if none shows."""
    cube, codes, width = iteration.cube, iteration.codes, iteration.rows.n_outputs
    sums = iteration.layout.of_batch(residuals).reshape(-1, width)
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


def smoothing_for_waves(problem: Problem, target: int, criterion: str, found: float) -> float:
    """Return a patch's own smoothing if that predicts much better than `found`, and else inf."""
    patch = Problem(problem.space, problem.data.target(target).patch(_PATCH_ROWS))
    if patch.dof <= 0:
        return math.inf
    path = Tridiagonal(patch)
    own = float(path.choose(criterion)[0])
    return own if own < found and path.predicts_better(np.array([own]), found, 0) else math.inf
