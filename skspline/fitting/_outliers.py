"""Chooses the noise, the smoothing and the start of a robust fit, by rejecting outliers.

A criterion on downweighted rows would take the weights for precisions, and undersmooth. So rows
are left out whole, and the rest are fitted as ordinary data, until the fit and the set of outliers
agree. This is known as sigma clipping. The first fit takes the outliers for noise, and so is too
smooth to follow them.

A fit shrinks its own residuals. With `shrinkage` the variance of the noise over their mean square,
the noise is sqrt(shrinkage) times their size, and the error at a new row `shrinkage` times.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.likelihoods._base import item_norms
from skspline.selection._paths import Tridiagonal
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.utils._reporting import log
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

# A residual of this many standard errors occurs once in a thousand rows of normal noise.
_OUTLYING = 3.3
# Among few rows, some outliers can mask the others, so the first rounds reject every suspect.
_FEW_ROWS, _SUSPECT, _STRICT_ROUNDS = 1000, 2.0, 2
# This quantile sets the first scale. The median fails where half of y is constant.
_SCALE_QUANTILE = 0.7
# A round that changes the scale and the variance by less than these shares is the last.
_SETTLED_SCALE, _SETTLED_VARIANCE = 0.15, 0.05
# A new row errs by this many times the noise when a fit has half as many edf as rows.
_ROUGH = 1.4
# A fit with this share of the degrees of freedom is too smooth to follow single rows.
_SMOOTH_SHARE = 0.2
_OUTLIER_PRIOR = 0.01
_MOST_ROUNDS = 12
# Telling outliers apart needs no smaller a tolerance from an iterative solver.
_LOOSE_TOL = 1e-4
# Residuals below this share of the spread are rounding error.
_LEAST_NOISE = NEGLIGIBLE / 10
# No outlier moves the fit by this many times its spread.
_GROSS = 30.0


class Clipped(NamedTuple):
    """The least squares fit of one target without its outliers."""

    inliers: Array
    """A mask of the rows."""
    fitted: Array
    """The fit at all rows, the outliers included."""
    noise_std: float
    solution: Solution


def _robust_size(residuals: Array) -> float:
    """Return their standard deviation if they are normal, whatever a minority of them does."""
    sizes = np.abs(residuals)
    first = np.quantile(sizes, _SCALE_QUANTILE) / special.ndtri((1 + _SCALE_QUANTILE) / 2)
    kept_variance = special.chdtr(3, _OUTLYING**2) / special.chdtr(1, _OUTLYING**2)
    return math.sqrt(np.mean(sizes[sizes <= _OUTLYING * first] ** 2) / kept_variance)


def _part(data: Observations, rows: Array) -> Observations:
    return data if rows.all() else data.subset(np.unique(data.samples[rows]))[0]


def _continued(task: Task, solution: Solution) -> Task:
    """Return the task for the same solver, starting at the smoothing that it found."""
    guess = task.space.user_smoothing(solution.smoothing[0])
    return task.with_options(solver=solution.solver, guesses={0: guess})


class _Round:
    """A fit to the inliers, with `scores` that give each row's residual in standard errors."""

    def __init__(self, task: Task, data: Observations, inliers: Array) -> None:
        self.inliers, self.kept = inliers, _part(data, inliers)
        self.solution = solution = solve(task.with_data(self.kept))
        root, spread = np.sqrt(data.weights), float(self.kept.spread()[0])
        own = solution.residuals(task.space, self.kept)[:, 0]
        self.fitted, variances = np.empty(data.size), np.zeros(data.size)
        self.fitted[inliers] = self.kept.values[:, 0] - own
        if not inliers.all():
            groups, fit = _part(data, ~inliers).groups, solution.expansion(task.space, self.kept)
            posterior = SOLVERS[solution.solver].posterior(task.space, self.kept, solution)
            predicted = [fit(rows, task.options.tol * spread) for rows in groups]
            self.fitted[~inliers] = np.vstack(predicted)[:, 0]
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
        inflation = 1 + data.weights * variances / (solution.smoothing[0] or np.inf)
        errors = size * np.sqrt(shrinkage * np.maximum(inflation, shrinkage))
        self.scores = item_norms(root * residuals / errors, data.items())


def _clip(task: Task, data: Observations, found: _Round, strict_rounds: int) -> _Round:
    """Reject and refit until the outliers and the scale no longer change."""
    before = found.error
    for rounds in range(_MOST_ROUNDS):
        is_strict = rounds < strict_rounds
        outlying = found.scores > (_SUSPECT if is_strict else _OUTLYING)
        inliers = (np.bincount(data.samples, outlying) == 0)[data.samples]
        log(f"sigma clipping: {data.size - inliers.sum():,} outlying rows")
        # This is what the rows that change sides would add to the variance, or take from it.
        change = np.sum(found.scores[inliers != found.inliers] ** 2) / data.size
        is_settled = change < _SETTLED_VARIANCE and abs(found.error / before - 1) < _SETTLED_SCALE
        if (is_settled and not is_strict) or not inliers.any():
            break
        task, before = _continued(task, found.solution), found.error
        if (inliers != found.inliers).any() or not rounds:
            found = _Round(task, data, inliers)
    return found


def _mixture_deviance(task: Task, data: Observations, found: _Round) -> float:
    """Return REML of the inliers, plus the deviance of the outliers as rare, uniform values."""
    path = Tridiagonal(Problem(task.space, found.kept))
    score = path.scores("reml", path.choose("reml"), 0)[0] + math.log(2 * math.pi * math.e)
    ranges = data.spread()[0] * data.magnitudes()[~found.inliers]
    of_outliers = 2 * np.log(ranges / _OUTLIER_PRIOR).sum()
    return path.dof * score - np.log(found.kept.weights).sum() + of_outliers


def _from_a_smooth_start(task: Task, data: Observations, found: _Round) -> _Round:
    """Clip again from a smooth fit, and return the likelier result.

    A criterion may take outliers for a rough function, which leaves no residual to show them.
    """
    path = Tridiagonal(Problem(task.space, data))
    grid = path.grid()
    smooth = grid[np.argmax(path.edf(grid) <= data.size - path.dof * (1 - _SMOOTH_SHARE))]
    first = _Round(task._replace(smoothing=smooth), data, np.ones(data.size, dtype=bool))
    other = _clip(task, data, first, _STRICT_ROUNDS)
    if np.array_equal(other.inliers, found.inliers) or not other.solution.dof:
        return found
    return min(found, other, key=lambda one: _mixture_deviance(task, data, one))


def reject_outliers(task: Task) -> Clipped:
    """Find the outliers of a task that has one target, and fit the other rows."""
    # A fit that relied on a known noise would pass through the outliers.
    data, known = task.stream.data.with_noise(None), task.stream.likelihood.noise_std
    task = task.with_options(tol=max(task.options.tol, _LOOSE_TOL))
    first = _Round(task, data, np.ones(data.size, dtype=bool))
    is_few, by_criterion = data.size <= _FEW_ROWS, isinstance(task.smoothing, str)
    found = _clip(task, data, first, _STRICT_ROUNDS * (is_few and first.scores.max() > _OUTLYING))
    if is_few and by_criterion and found.error > _ROUGH * found.noise_std and found.solution.dof:
        found = _from_a_smooth_start(task, data, found)
    noise_std, solution = known or found.noise_std, found.solution
    if by_criterion and (known or noise_std < 2 * found.least):
        solution = solve(_continued(task, solution).with_data(found.kept.with_noise(noise_std)))
    return Clipped(found.inliers, found.fitted, noise_std, solution)


class Winsorized(NamedTuple):
    data: Observations
    factors: Array
    """The factor by which each row's residual was shortened."""
    spread: float
    """The size of the fit, against which tolerances are measured."""


def winsorize(data: Observations, clipped: Clipped) -> Winsorized:
    """Move gross outliers towards the fit, where they cost the other rows no digits.

    So far out, a robust loss gives a row the same influence wherever it lies.
    """
    root, magnitudes, noise_std = np.sqrt(data.weights), data.magnitudes(), clipped.noise_std
    spread = np.ptp((clipped.fitted / magnitudes)[clipped.inliers])
    spread = max(spread, noise_std / np.median(root * magnitudes))
    residuals = data.values[:, 0] - clipped.fitted
    far = _GROSS * np.maximum(noise_std / root, spread * magnitudes)
    factors = 1 / np.maximum(item_norms(residuals / far, data.items()), 1.0)
    values = np.where(factors < 1, clipped.fitted + factors * residuals, data.values[:, 0])
    return Winsorized(replace(data.with_noise(noise_std), values=values[:, None]), factors, spread)
