"""Chooses the noise, the smoothing and the start of a robust fit, by rejecting outliers.

A criterion on downweighted rows would take the weights for precisions, and undersmooth. So rows
are left out whole, and the rest are fitted as ordinary data. There are four steps.

1. A fit to thinned rows cannot follow a run of outliers, and so shows the runs.
2. Sigma clipping rejects and refits until the errors stop falling. That removes the outliers, but
   also whatever a stationary model finds unlikely, such as a hill, a step or a noisy region.
3. Rows return if their neighbours err as they do, unless they form a run of outliers.
4. The result stands if it predicts the rows better than the fit to all of them does.

If the outliers were already sought for the learner, that result takes the place of steps 1 and 2.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline.data._observations import Observations
from skspline.fitting._deletion import (
    LEAST_RATE,
    MOST_RATE,
    OUTLYING,
    DeletionFit,
    are_clear_of_zero,
)
from skspline.fitting._patches import Neighbors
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
# An earlier search has taken in the hills, so its revision ends when this share changes sides.
_REVISED_SHARE = 0.003
# Without an outlier_width, a run of outliers holds at most this share of the samples.
_RUN_SHARE = 0.01
# A stray row beside a run adds to its width, so the width that is given has this margin.
_WIDTH_MARGIN = 1.5
# The median size of a few normal residuals exceeds this about once in a thousand.
_DISPLACED = 1.6
_MEDIAN_PASSES = 3
# The rows of a run all pull one way, which only so small a scale keeps from moving Huber's fit.
_RUN_SCALE = 0.01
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
    scales: Array
    """The scale against which a loss is to measure each residual, over the row's noise."""


def reject_outliers(task: Task) -> Clipped:
    """Find the outliers of a task that has one target, and fit the other rows."""
    # A fit that relied on a known noise would pass through the outliers.
    data, known = task.stream.data.with_noise(None), task.stream.likelihood.noise_std
    task = task.with_options(tol=max(task.options.tol, _LOOSE_TOL))
    near, by_criterion = Neighbors(task.space.domain, data), isinstance(task.smoothing, str)
    if (earlier := task.options.inliers) is not None:
        first = found = DeletionFit(task, data, np.isin(np.arange(data.n_samples), earlier))
    else:
        first = DeletionFit(task, data, _start(task, data, near) & ~_are_gross(data, near))
        held = _narrow_patches(data, first, near) | _abrupt_runs(data, first, near) & ~first.inliers
        found = _clip(task, data, first, held)
    runs = _narrow_patches(data, found, near) | _abrupt_runs(data, found, near)
    settled = 0 if earlier is None else int(_REVISED_SHARE * data.n_samples)
    found, corroborated = _readmit(task, data, found, near, runs, settled)
    if not (found.inliers.all() or runs.any()):
        whole = first if first.inliers.all() else DeletionFit(task, data, np.ones_like(runs))
        found = min(whole, found, key=DeletionFit.deviance)
    noise_std, solution = known or max(found.noise_std, found.least_noise), found.solution
    if by_criterion and (known or noise_std < 2 * found.least_noise):
        solution = solve(_continued(task, solution).with_data(found.kept.with_noise(noise_std)))
    scales = _scales(data, found, corroborated, runs, noise_std)
    if known and not by_criterion and not data.likelihood.outlier_width:
        scales = np.ones(data.size)  # The parameters state the whole objective.
    return Clipped(found.inliers[data.samples], found.fitted, noise_std, solution, scales)


def _continued(task: Task, solution: Solution) -> Task:
    """Return the task for the same solver, starting at the smoothing that it found."""
    guess = task.space.user_smoothing(solution.smoothing[0])
    return task.with_options(solver=solution.solver, guesses={0: guess})


def _are_gross(data: Observations, near: Neighbors) -> Array:
    """Return a mask of the lone samples that are so far out that a fit would see nothing else."""
    values = (data.values[:, 0] / data.magnitudes())[np.unique(data.samples, return_index=True)[1]]
    offsets = np.abs(values - np.median(values))
    is_gross = offsets > _GROSS * (np.quantile(offsets, 1 - MOST_RATE) or np.inf)
    return is_gross & (offsets > _GROSS * near.medians(offsets)) if is_gross.any() else is_gross


def _start(task: Task, data: Observations, near: Neighbors) -> Array:
    """Return the samples but for the runs that stand out from a fit to too few to follow them."""
    width, count = data.likelihood.outlier_width, data.n_samples
    task, every = task._replace(smoothing="reml").with_options(guesses={}), np.arange(count)
    if width:
        return _near_running_median(task, data, near, width)
    if width == 0 or (step := int(_RUN_SHARE * count)) < 2:
        return np.ones(count, dtype=bool)
    few = data.subset(some := near.thinned(step))[0]
    found = _clip(task, few, DeletionFit(task, few, np.ones(len(some), dtype=bool)))
    found = DeletionFit(task, data, np.isin(every, some[found.inliers]))
    return ~_abrupt_runs(data, found, near)


def _near_running_median(task: Task, data: Observations, near: Neighbors, width: float) -> Array:
    """Return the samples that agree with a fit to the median sample of each window.

    A median is biased on a slope, so it is taken again of the residuals (Tukey's "twicing").
    """
    windows, residuals = near.windows(width, _WIDTH_MARGIN * width), data.values[:, 0]
    first_rows = np.unique(data.samples, return_index=True)[1]
    for _ in range(_MEDIAN_PASSES):
        own, chosen = residuals[first_rows], np.zeros(data.n_samples, dtype=bool)
        chosen[[window[np.argsort(own[window])[len(window) // 2]] for window in windows]] = True
        if chosen.mean() > 1 - _MOST_CLIPPED:
            return np.ones_like(chosen)
        found = DeletionFit(task, data, chosen)
        residuals = data.values[:, 0] - found.fitted
    sizes = np.sqrt(np.bincount(data.samples, data.weights * residuals**2))
    scale = np.median(sizes) / special.ndtri(0.75)
    inliers = (sizes <= _SUSPECT * scale) & (near.medians(sizes) <= _DISPLACED * scale)
    return inliers | chosen


def _unsuspected(found: DeletionFit) -> Array:
    """Return a mask of the samples that are well within their limits, or not among the worst."""
    scores = found.sizes / found.limits(MOST_RATE)
    return scores <= max(_SUSPECT / OUTLYING, np.quantile(scores, 1 - _MOST_CLIPPED))


def _clip(
    task: Task, data: Observations, found: DeletionFit, runs: Array | None = None
) -> DeletionFit:
    """Reject every suspect and refit, for as long as that lowers the errors of the rest."""
    for _ in range(_MOST_ROUNDS):
        inliers = _unsuspected(found) if runs is None else _unsuspected(found) & ~runs
        before, after = (np.mean(found.errors[x] ** 2) for x in (found.inliers, inliers))
        holds_outliers = np.any((found.sizes > found.limits(LEAST_RATE))[found.inliers & ~inliers])
        if after >= _SETTLED * before and not holds_outliers:
            break
        found = DeletionFit(_continued(task, found.solution), data, inliers)
        if np.mean(found.errors[inliers] ** 2) > _SETTLED * before:
            break
    return found


def _is_bracketed(found: DeletionFit, near: Neighbors) -> Array:
    return near.bracketed(found.detrended, found.scales / found.units, found.inliers)


def _is_far(found: DeletionFit) -> Array:
    """Return a mask of the samples whose errors dwarf the range of the inliers."""
    return found.sizes > _GROSS * np.maximum(found.ranges, found.scales)


def _narrow_patches(data: Observations, found: DeletionFit, near: Neighbors) -> Array:
    """Return a mask of the patches of large errors within the outlier_width, if there is one."""
    width, scores = data.likelihood.outlier_width, found.sizes / found.scales
    runs = np.zeros(len(scores), dtype=bool)
    if not width or not np.any(scores > _SUSPECT):
        return runs
    # The rows beside a step err too, but they lie between their neighbours.
    is_between = near.bracketed(found.detrended, 0 * scores, found.inliers)
    is_displaced = near.medians(scores) > _DISPLACED
    for patch in near.patches(is_displaced | (scores > OUTLYING)):
        runs[patch] = near.width(patch) <= _WIDTH_MARGIN * width and is_between[patch].mean() < 0.5
    is_beyond = (found.sizes > found.limits(MOST_RATE)) & ~_is_bracketed(found, near)
    runs &= is_displaced | is_beyond
    return runs & (runs.mean() < 0.5)


def _abrupt_runs(data: Observations, found: DeletionFit, near: Neighbors) -> Array:
    """Return a mask of the patches that are outliers if no outlier_width is given.

    These are the short ones without flanks, and those of one wild value, such as a missing code.
    """
    excess, scores = found.sizes / found.limits(LEAST_RATE), found.sizes / found.scales
    runs = np.zeros(len(scores), dtype=bool)
    if data.likelihood.outlier_width is not None or excess.max() <= 1:
        return runs
    for patch in near.patches(scores > _SUSPECT):
        if 1 < len(patch) <= _RUN_SHARE * len(scores) and excess[patch].max() > 1:
            runs[patch] = np.quantile(excess[patch], 0.1) > 1 and are_clear_of_zero(scores[patch])
    values = data.values[np.unique(data.samples, return_index=True)[1], 0]
    for patch in near.patches(_is_far(found)):
        runs[patch] |= np.ptp(values[patch]) == 0
    return runs & (excess > 1) & ~_is_bracketed(found, near)


def _readmit(
    task: Task, data: Observations, found: DeletionFit, near: Neighbors, runs: Array, settled: int
) -> tuple[DeletionFit, Array]:
    """Return the fit to all but the outliers, and a mask of the samples that neighbours support.

    After the first round, a change of no more than `settled` samples is not worth another fit.
    """
    corroborated, has_relapsed = np.zeros_like(runs), np.zeros_like(runs)
    for count in range(_MOST_ROUNDS):
        suspects = found.sizes > _SUSPECT * found.scales
        if suspects.any():
            corroborated |= near.corroborated(
                found.errors, suspects, found.inliers, _is_bracketed(found, near), _is_far(found)
            )
        outlying = suspects & ~corroborated
        # An outlier at an edge can return while its neighbours are out, and show only once they are
        # back. It may leave again, but only once, so that the rounds cannot cycle.
        if count:
            relapses = found.inliers & ~has_relapsed & (found.sizes > found.limits(LEAST_RATE))
            has_relapsed |= relapses
            outlying &= ~found.inliers | relapses
        while (within := outlying & (found.sizes <= found.limits(found.rate(outlying)))).any():
            outlying &= ~within
        inliers = ~(outlying | runs)
        if np.sum(inliers != found.inliers) <= settled * bool(count) or not inliers.any():
            break
        found = DeletionFit(_continued(task, found.solution), data, inliers)
    return found, corroborated


def _scales(
    data: Observations, found: DeletionFit, corroborated: Array, runs: Array, noise_std: float
) -> Array:
    """Return scales for the loss, with which it keeps the inliers and does not follow the outliers.

    An inlier's scale allows for the error of the spline itself. An outlier's shrinks with its
    leverage, as in Schweppe's form of an M-estimate, or else an interpolant would yield to it.
    """
    limits = found.limits(found.rate(~found.inliers))
    leverage = 1 - 1 / found.inflation
    is_beyond = (found.sizes > limits)[data.samples]
    is_signal = corroborated[data.samples] | (is_beyond & (leverage > 0.5))
    usual = np.maximum(found.scales[data.samples], 2 * found.sizes[data.samples] * is_signal)
    tails = (limits / found.scales / OUTLYING)[data.samples]
    usual = np.maximum(usual / noise_std, leverage * tails)
    in_run = (runs & (found.sizes > _DISPLACED * found.scales))[data.samples]
    unusual = np.where(in_run, _RUN_SCALE, 1.0) / np.sqrt(found.inflation)
    return np.where(found.inliers[data.samples], usual, unusual)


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
