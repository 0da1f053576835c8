"""Finds the outliers of one target, and chooses the noise and the smoothing without them.

A criterion on downweighted rows would take the weights for precisions, and undersmooth. So rows
are left out whole, and the rest is fitted as ordinary data, until the two agree. The first fit
takes the outliers for noise, and so is too smooth to follow them.

A fit draws its residuals in. With `shrinkage` the variance of the noise over their mean square,
the noise is sqrt(shrinkage) times their size, and the error at a new row `shrinkage` times.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline._reporting import log
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._stream import MemoryStream
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._solution import Solution

_OUTLYING = 3.3  # errors of a new row; normal noise exceeds it once in a thousand
_BULK = 0.7  # the quantile that sets the first scale; the median fails where half of y is constant
_SETTLED = 0.15  # a relative change of the scale after which the next is negligible
_MOST_ROUNDS = 12
_LOOSE = 1e-4  # of the spread; telling outliers apart needs no more from an iteration
_LEAST_NOISE = 1e-10  # of the spread; smaller residuals are rounding


class Screened(NamedTuple):
    inliers: Array
    """A mask of the rows."""
    residuals: Array
    noise_std: float
    solution: Solution
    """Of the inliers."""


def item_sizes(data: Observations, residuals: Array) -> Array:
    """For each row, the weighted root mean square over its item, which no rotation changes."""
    squares, ends = data.weights * residuals**2, np.cumsum([rows.size for rows in data.groups])
    return np.concatenate(
        [
            np.sqrt(part.reshape(-1, rows.n_outputs).mean(axis=1)).repeat(rows.n_outputs)
            for rows, part in zip(data.groups, np.split(squares, ends))
        ]
    )


def _robust_size(residuals: Array) -> float:
    """Their standard deviation if they are normal, whatever a minority of them does."""
    sizes = np.abs(residuals)
    first = np.quantile(sizes, _BULK) / special.ndtri((1 + _BULK) / 2)
    kept_variance = special.chdtr(3, _OUTLYING**2) / special.chdtr(1, _OUTLYING**2)
    return math.sqrt(np.mean(sizes[sizes <= _OUTLYING * first] ** 2) / kept_variance)


def _without(data: Observations, outlying: Array) -> tuple[Observations, Array]:
    kept = np.bincount(data.samples, outlying) == 0
    return data.subset(np.flatnonzero(kept))[0], kept[data.samples]


def _continued(task: Task, solution: Solution) -> Task:
    """The same solver, starting at the smoothing that it found."""
    guess = solution.smoothing[0] * math.exp(min(task.space.log_unit, 700))
    return task._replace(options=task.options._replace(solver=solution.solver, guesses={0: guess}))


def screen(task: Task) -> Screened:
    data, tol = task.stream.data, max(task.options.tol, _LOOSE)
    # A fit that trusted the stated noise would pass through the outliers.
    everything = replace(data, noise_std=None)
    task = task._replace(options=task.options._replace(tol=tol))
    kept, inliers, before = everything, np.ones(data.size, dtype=bool), math.inf
    root, spread = np.sqrt(data.weights), 0.0
    for rounds in range(1, _MOST_ROUNDS + 1):
        solution = solve(task._replace(stream=MemoryStream(kept)))
        task, residuals = _continued(task, solution), np.empty(data.size)
        residuals[inliers] = solution.residuals(task.space, kept)[:, 0]
        spread = float(kept.spread()[0])
        if not inliers.all():
            others = data.subset(np.unique(data.samples[~inliers]))[0]
            fit = solution.expansion(task.space, kept)
            fitted = np.vstack([fit(rows, tol * spread) for rows in others.groups])
            residuals[~inliers] = (others.values - fitted)[:, 0]
        weighted, least = root * residuals, _LEAST_NOISE * (spread or 1.0) * np.median(root)
        variance = solution.smoothing[0] * solution.objective[0] / max(solution.dof, 1)
        shrinkage = max(variance / (np.mean(weighted[inliers] ** 2) + least**2), 1.0)
        # Outliers on one side shift the whole fit.
        centred = residuals - np.median(weighted) / root
        size = max(_robust_size((root * centred)[inliers]), least)
        error = size * shrinkage
        outlying = item_sizes(data, centred) > _OUTLYING * error
        log(task.options.verbose, f"screening: {outlying.sum():,} outliers beyond {error:.3g}")
        following, next_inliers = _without(everything, outlying)
        # The rows that would change sides must matter little to the next fit, too.
        moved = np.minimum(np.abs(weighted) / error, np.where(inliers, np.inf, 1 / _SETTLED))
        change = np.sum(moved[next_inliers != inliers] ** 2) / data.size
        if change < _SETTLED and (inliers.all() or abs(error / before - 1) < _SETTLED):
            break
        if rounds < _MOST_ROUNDS:
            kept, inliers, before = following, next_inliers, error
    if data.noise_std is None:
        return Screened(inliers, residuals, size * math.sqrt(shrinkage), solution)
    if isinstance(task.smoothing, str):
        known = replace(kept, noise_std=data.noise_std)
        solution = solve(task._replace(stream=MemoryStream(known)))
    return Screened(inliers, residuals, data.noise_std, solution)
