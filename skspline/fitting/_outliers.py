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

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.data._stream import MemoryStream
from skspline.selection._paths import Tridiagonal
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.utils._reporting import log
from skspline.utils._typing import Array

_OUTLYING = 3.3  # errors of a new row; normal noise exceeds it once in a thousand
# Among few rows, some outliers can hide the others, so at first all suspects are left out.
_FEW_ROWS, _SUSPECT, _STRICT_ROUNDS = 1000, 2.0, 2
_BULK = 0.7  # the quantile that sets the first scale; the median fails where half of y is constant
_SETTLED = 0.15  # a relative change of the scale after which the next is negligible
_LITTLE = 0.05  # likewise, a share of the variance
_ROUGH = 1.4  # the error at a new row over the noise, when a fit has half as many edf as rows
_SMOOTH_SHARE = 0.2  # of the degrees of freedom, too few to follow single rows
_RARE = 0.01  # the prior chance of an outlier
_MOST_ROUNDS = 12
_LOOSE = 1e-4  # of the spread; telling outliers apart needs no more from an iteration
_LEAST_NOISE = 1e-10  # of the spread; smaller residuals are rounding


class Screened(NamedTuple):
    inliers: Array
    """A mask of the rows."""
    fitted: Array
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


def _part(data: Observations, rows: Array) -> Observations:
    return data if rows.all() else data.subset(np.unique(data.samples[rows]))[0]


def _continued(task: Task, solution: Solution) -> Task:
    """The same solver, starting at the smoothing that it found."""
    guess = solution.smoothing[0] * math.exp(min(task.space.log_unit, 700))
    return task._replace(options=task.options._replace(solver=solution.solver, guesses={0: guess}))


class _Round:
    """A fit to the inliers, and how surprising each row is beside it."""

    def __init__(self, task: Task, data: Observations, inliers: Array) -> None:
        self.inliers, self.kept = inliers, _part(data, inliers)
        self.solution = solution = solve(task._replace(stream=MemoryStream(self.kept)))
        root, spread = np.sqrt(data.weights), float(self.kept.spread()[0])
        own = solution.residuals(task.space, self.kept)[:, 0]
        self.fitted, variances = np.empty(data.size), np.zeros(data.size)
        self.fitted[inliers] = self.kept.values[:, 0] - own
        if not inliers.all():
            groups, fit = _part(data, ~inliers).groups, solution.expansion(task.space, self.kept)
            posterior = SOLVERS[solution.solver].posterior(task.space, self.kept, solution)
            self.fitted[~inliers] = np.vstack([fit(g, task.options.tol * spread) for g in groups])[
                :, 0
            ]
            variances[~inliers] = np.vstack([*map(posterior.variance, groups)])[:, 0]
        residuals = data.values[:, 0] - self.fitted
        residuals[inliers] = own
        self.least = _LEAST_NOISE * (spread or 1.0) * np.median(root)
        variance = solution.smoothing[0] * solution.objective[0] / max(solution.dof, 1)
        shrinkage = max(variance / (np.mean((root[inliers] * own) ** 2) + self.least**2), 1.0)
        # Outliers on one side shift the whole fit.
        residuals -= np.median(root[inliers] * own) / root
        size = max(_robust_size((root * residuals)[inliers]), self.least)
        self.noise_std, self.error = size * math.sqrt(shrinkage), size * shrinkage
        # A row that was left out at an edge or in a gap is harder to predict than most.
        widening = 1 + data.weights * variances / (solution.smoothing[0] or np.inf)
        self.scores = item_sizes(
            data, residuals / (size * np.sqrt(shrinkage * np.maximum(widening, shrinkage)))
        )


def _settle(task: Task, data: Observations, found: _Round, strict_rounds: int) -> _Round:
    before = found.error
    for rounds in range(_MOST_ROUNDS):
        is_strict = rounds < strict_rounds
        outlying = found.scores > (_SUSPECT if is_strict else _OUTLYING)
        inliers = (np.bincount(data.samples, outlying) == 0)[data.samples]
        log(f"screening: {data.size - inliers.sum():,} outlying rows")
        # What the rows that change sides would add to the variance, or take from it.
        change = np.sum(found.scores[inliers != found.inliers] ** 2) / data.size
        is_settled = change < _LITTLE and abs(found.error / before - 1) < _SETTLED
        if (is_settled and not is_strict) or not inliers.any():
            break
        task, before = _continued(task, found.solution), found.error
        if (inliers != found.inliers).any() or not rounds:
            found = _Round(task, data, inliers)
    return found


def _deviance(task: Task, data: Observations, found: _Round) -> float:
    """Of the inliers by REML, and of the outliers as rare values from anywhere in the range."""
    path = Tridiagonal(Problem(task.space, found.kept))
    score = path.scores("reml", path.choose("reml"), 0)[0] + math.log(2 * math.pi * math.e)
    ranges = data.spread()[0] * data.magnitudes()[~found.inliers]
    return path.dof * score - np.log(found.kept.weights).sum() + 2 * np.log(ranges / _RARE).sum()


def _from_a_smooth_start(task: Task, data: Observations, found: _Round) -> _Round:
    """A criterion may take outliers for a rough function, which leaves no residual to show them."""
    path = Tridiagonal(Problem(task.space, data))
    grid = path.grid()
    smooth = grid[np.argmax(path.edf(grid) <= data.size - path.dof * (1 - _SMOOTH_SHARE))]
    first = _Round(task._replace(smoothing=smooth), data, np.ones(data.size, dtype=bool))
    other = _settle(task, data, first, _STRICT_ROUNDS)
    if np.array_equal(other.inliers, found.inliers) or not other.solution.dof:
        return found
    return min(found, other, key=lambda one: _deviance(task, data, one))


def screen(task: Task) -> Screened:
    # A fit that trusted the stated noise would pass through the outliers.
    data, known = replace(task.stream.data, noise_std=None), task.stream.noise_std
    task = task._replace(options=task.options._replace(tol=max(task.options.tol, _LOOSE)))
    first = _Round(task, data, np.ones(data.size, dtype=bool))
    is_few, is_chosen = data.size <= _FEW_ROWS, isinstance(task.smoothing, str)
    found = _settle(task, data, first, _STRICT_ROUNDS * (is_few and first.scores.max() > _OUTLYING))
    if is_few and is_chosen and found.error > _ROUGH * found.noise_std and found.solution.dof:
        found = _from_a_smooth_start(task, data, found)
    noise_std, solution = known or found.noise_std, found.solution
    if is_chosen and (known or noise_std < 2 * found.least):
        stream = MemoryStream(replace(found.kept, noise_std=noise_std))
        solution = solve(_continued(task, solution)._replace(stream=stream))
    return Screened(found.inliers, found.fitted, noise_std, solution)
