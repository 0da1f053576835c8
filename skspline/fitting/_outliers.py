"""Chooses the noise, the smoothing and the start of a robust fit, by rejecting outliers.

A criterion on downweighted rows would take the weights for precisions, and undersmooth. So rows
are left out whole, and the rest are fitted as ordinary data. There are four steps.

1. A fit to thinned rows gives the start. There a run of outliers is a single one.
2. Sigma clipping rejects and refits until the errors stop falling. That removes the outliers, but
   also whatever a stationary model finds unlikely, such as a hill, a step or a noisy region.
3. Rows return if their neighbours err as they do, unless they form a run of outliers.
4. The result stands if it predicts the rows better than the fit to all of them does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.fitting._deletion import (
    LEAST_RATE,
    MOST_RATE,
    OUTLYING,
    DeletionFit,
    are_clear_of_zero,
)
from skspline.fitting._patches import Neighborhoods
from skspline.likelihoods._base import item_norms
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._solution import Solution
from skspline.utils._typing import Array

# Some outliers can mask the others, so a residual is suspect from this many standard errors.
_SUSPECT = 2.5
# Clipping leaves out at most this share. On exact data it would otherwise never stop.
_MOST_CLIPPED = 0.35
# Clipping has settled when a round leaves this share of the mean squared error.
_SETTLED = 0.75
_MOST_ROUNDS = 8
# Without an outlier_width, a run of outliers holds at most this share of the samples.
_RUN_SHARE = 0.01
# A stray row beside a run adds to its width, so the width that is given has this margin.
_WIDTH_MARGIN = 1.5
# Telling outliers apart needs no smaller a tolerance from an iterative solver.
_LOOSE_TOL = 1e-4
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
    scales: Array | float
    """The scale against which a loss is to measure each residual, over the row's noise."""


def reject_outliers(task: Task) -> Clipped:
    """Find the outliers of a task that has one target, and fit the other rows."""
    # A fit that relied on a known noise would pass through the outliers.
    data, known = task.stream.data.with_noise(None), task.stream.likelihood.noise_std
    task = task.with_options(tol=max(task.options.tol, _LOOSE_TOL))
    near, by_criterion = Neighborhoods(task.space.domain, data), isinstance(task.smoothing, str)
    first = DeletionFit(task, data, _start(task, data, near))
    found = _clip(task, data, first)
    runs = _runs(data, found, near)
    found, corroborated = _readmit(task, data, found, near, runs)
    if not (found.inliers.all() or runs.any()):
        whole = first if first.inliers.all() else DeletionFit(task, data, np.ones_like(runs))
        found = min(whole, found, key=DeletionFit.deviance)
    noise_std, solution = known or max(found.noise_std, found.least_noise), found.solution
    if by_criterion and (known or noise_std < 2 * found.least_noise):
        solution = solve(_continued(task, solution).with_data(found.kept.with_noise(noise_std)))
    # If the noise and the smoothing are both given, they state the whole objective.
    scales = 1.0 if known and not by_criterion else _scales(data, found, corroborated, noise_std)
    return Clipped(found.inliers[data.samples], found.fitted, noise_std, solution, scales)


def _continued(task: Task, solution: Solution) -> Task:
    """Return the task for the same solver, starting at the smoothing that it found."""
    guess = task.space.user_smoothing(solution.smoothing[0])
    return task.with_options(solver=solution.solver, guesses={0: guess})


def _start(task: Task, data: Observations, near: Neighborhoods) -> Array:
    """Return the samples that agree with a fit to so few that no run of outliers has two."""
    width, count = data.likelihood.outlier_width, data.n_samples
    every = np.ones(count, dtype=bool)
    some = near.spaced(width) if width else near.thinned(max(int(_RUN_SHARE * count), 1))
    if width == 0 or len(some) == count:
        return every
    task, few = task._replace(smoothing="reml").with_options(guesses={}), data.subset(some)[0]
    found = _clip(task, few, DeletionFit(task, few, every[some]))
    found = DeletionFit(task, data, np.isin(np.arange(count), some[found.inliers]))
    return _unsuspected(found) if found.solution.dof else every


def _unsuspected(found: DeletionFit) -> Array:
    """Return a mask of the samples that are well within their limits, or not among the worst."""
    scores = found.sizes / found.limits(MOST_RATE)
    return scores <= max(_SUSPECT / OUTLYING, np.quantile(scores, 1 - _MOST_CLIPPED))


def _clip(task: Task, data: Observations, found: DeletionFit) -> DeletionFit:
    """Reject every suspect and refit, for as long as that lowers the errors of the rest."""
    for _ in range(_MOST_ROUNDS):
        inliers = _unsuspected(found)
        before, after = (np.mean(found.errors[x] ** 2) for x in (found.inliers, inliers))
        holds_outliers = np.any((found.sizes > found.limits(LEAST_RATE))[found.inliers & ~inliers])
        if after >= _SETTLED * before and not holds_outliers:
            break
        found = DeletionFit(_continued(task, found.solution), data, inliers)
        if np.mean(found.errors[inliers] ** 2) > _SETTLED * before:
            break
    return found


def _is_bracketed(found: DeletionFit, near: Neighborhoods) -> Array:
    return near.bracketed(found.detrended, OUTLYING * found.scales / found.units, found.inliers)


def _runs(data: Observations, found: DeletionFit, near: Neighborhoods) -> Array:
    """Return a mask of the samples in patches that are outliers, though they agree.

    These are the patches within the outlier_width. Without one, they are the short patches that
    have no flanks, and those of one wild value, which is a code for missing data.
    """
    width, scores = data.likelihood.outlier_width, found.sizes / found.scales
    runs, is_beyond = np.zeros(len(scores), dtype=bool), found.sizes > found.limits(MOST_RATE)
    if width == 0 or not is_beyond.any():
        return runs
    values = data.values[np.unique(data.samples, return_index=True)[1], 0]
    is_wild = found.sizes > _GROSS * np.maximum(found.ranges, found.scales)
    excess = found.sizes / found.limits(LEAST_RATE)
    for patch in near.patches(scores > _SUSPECT):
        if width:
            runs[patch] = near.width(patch) <= _WIDTH_MARGIN * width
        elif len(patch) <= _RUN_SHARE * len(scores):
            runs[patch] = np.quantile(excess[patch], 0.1) > 1 and are_clear_of_zero(scores[patch])
    if width is None:
        for patch in near.patches(is_wild):
            runs[patch] |= np.ptp(values[patch]) == 0
    return runs & is_beyond & ~_is_bracketed(found, near)


def _readmit(
    task: Task, data: Observations, found: DeletionFit, near: Neighborhoods, runs: Array
) -> tuple[DeletionFit, Array]:
    """Return the fit to all but the outliers, and a mask of the samples that neighbours support."""
    corroborated = np.zeros_like(runs)
    for count in range(_MOST_ROUNDS):
        suspects = found.sizes > _SUSPECT * found.scales
        if suspects.any():
            corroborated |= near.corroborated(found.errors, suspects, _is_bracketed(found, near))
        # After the first round samples only return, so that the rounds cannot cycle.
        outlying = suspects & ~corroborated & ~(found.inliers & bool(count))
        while (within := outlying & (found.sizes <= found.limits(found.rate(outlying)))).any():
            outlying &= ~within
        inliers = ~(outlying | runs)
        if np.array_equal(inliers, found.inliers) or not inliers.any():
            break
        found = DeletionFit(_continued(task, found.solution), data, inliers)
    return found, corroborated


def _scales(data: Observations, found: DeletionFit, corroborated: Array, noise_std: float) -> Array:
    """Return scales for the loss, with which it keeps the inliers and does not follow the outliers.

    An inlier's scale allows for the error of the spline itself. An outlier's shrinks with its
    leverage, as in Schweppe's form of an M-estimate, or else an interpolant would yield to it.
    """
    limits = found.limits(found.rate(~found.inliers))
    is_signal = corroborated | (found.sizes > limits)
    usual = np.maximum(found.scales, found.sizes * is_signal)[data.samples] / noise_std
    tails, leverage = (limits / found.scales / OUTLYING)[data.samples], 1 - 1 / found.inflation
    usual = np.maximum(usual, 1 + leverage * (tails - 1))
    return np.where(found.inliers[data.samples], usual, 1 / np.sqrt(found.inflation))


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
    likelihood = replace(data.likelihood, noise_std=noise_std, scales=clipped.scales)
    return Winsorized(replace(data, values=values[:, None], likelihood=likelihood), factors, spread)
