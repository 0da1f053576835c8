"""Chooses the noise, the smoothing and the start of a robust fit, by rejecting outliers.

A criterion on downweighted rows would take the weights for precisions, and undersmooth. So rows
are left out whole, and the rest are fitted as ordinary data. Each row is judged by its studentised
deletion residual: the error of predicting it from the other inliers, over the standard error of
that prediction. This shows an outlier even if the fit passes through it. There are three steps.

1. A fit to thinned rows gives the start. There a short run of outliers is a single one.
2. Sigma clipping rejects and refits until the scale of the residuals settles. That removes the
   outliers, but also whatever a stationary model finds unlikely, such as a hill or a step.
3. Rows return if their neighbours err as much as they do, unless they form a run of outliers.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.fitting._patches import Neighborhoods
from skspline.likelihoods._base import item_norms
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._refusals import reason_to_refuse
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.utils._reporting import log
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# A residual of this many standard errors occurs once in a thousand rows of normal noise.
_OUTLYING = 3.3
# Some outliers can mask the others, so clipping rejects every residual above this.
_SUSPECT = 2.5
# The share of outliers is taken to lie in this range.
_LEAST_RATE, _MOST_RATE = 0.01, 0.3
# The errors of a spline on clean data have tails like Student's t with these degrees of freedom.
_TAILS = 4.0
# A row may err by this many times the size that its neighbours reach.
_LOCAL = 3.0
# A round of clipping that changes the scale by less than this share is the last.
_SETTLED_SCALE = 0.15
_MOST_ROUNDS = 8
# Without an outlier_width, a run of outliers holds at most this share of the samples.
_RUN_SHARE = 0.01
# The lowest decile of a run's errors is above this share of their median. A hill's is not.
_ABRUPT = 1 / 3
# A stray row beside a run adds to its width, so the width that is given has this margin.
_WIDTH_MARGIN = 1.5
# Values on a lattice have a scale of at least this many steps, so that two steps are no outlier.
_LATTICE = 0.75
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
    scales: Array | float
    """The scale against which a loss is to measure each residual, over `noise_std`."""


def _robust_size(residuals: Array) -> float:
    """Return their standard deviation if they are normal, whatever a minority of them does."""
    return float(np.median(np.abs(residuals)) / special.ndtri(0.75))


def _is_abrupt(sizes: Array) -> bool:
    """Return whether some positive numbers stand clear of zero, rather than reach down to it."""
    low, middle = np.quantile(sizes, [0.1, 0.5])
    return bool(low > _ABRUPT * middle)


def _ties(data: Observations) -> tuple[Array, float]:
    """Return a mask of the rows that show the noise, and the step if the values are on a lattice.

    Rows at the commonest value, such as dry days, show no noise, unless all others are far from it.
    """
    values = data.values[:, 0] / data.magnitudes()
    levels, counts = np.unique(values, return_counts=True)
    steps = np.abs(values - levels[counts.argmax()])
    if counts.max() == 1 or not steps.any():
        return np.ones(data.size, dtype=bool), 0.0
    step = steps[steps > 0].min()
    is_lattice = np.sum(np.isclose(steps, step, atol=0)) > 1
    return (steps > 0) | _is_abrupt(steps[steps > 0]), float(step * is_lattice)


def _part(data: Observations, rows: Array) -> Observations:
    return data if rows.all() else data.subset(np.unique(data.samples[rows]))[0]


def _continued(task: Task, solution: Solution) -> Task:
    """Return the task for the same solver, starting at the smoothing that it found."""
    guess = task.space.user_smoothing(solution.smoothing[0])
    return task.with_options(solver=solution.solver, guesses={0: guess})


def _by_sample(data: Observations, of_rows: Array) -> Array:
    """Return the largest of some positive numbers among the rows of each sample."""
    out = np.zeros(data.n_samples)
    np.maximum.at(out, data.samples, of_rows)
    return out


class _Round:
    """A fit to the samples in the mask `inliers`, with the deletion residuals of all samples."""

    def __init__(self, task: Task, data: Observations, inliers: Array) -> None:
        log(f"sigma clipping: {np.sum(~inliers):,} samples are left out")
        self.inliers, self.rows = inliers, inliers[data.samples]
        rows, root, magnitudes = self.rows, np.sqrt(data.weights), data.magnitudes()
        self.kept = kept = _part(data, rows)
        self.solution = solution = solve(task.with_data(kept))
        posterior = SOLVERS[solution.solver].posterior(task.space, kept, solution)
        spread, smoothing = float(kept.spread()[0]), float(solution.smoothing[0])
        own = solution.residuals(task.space, kept)[:, 0]
        self.noise_std = math.sqrt(smoothing * solution.objective[0] / max(solution.dof, 1))
        self.least = _LEAST_NOISE * (spread or 1.0) * np.median(root)

        # The inflation is the variance of predicting a row from the others, over that of its noise.
        self.fitted, inflation = np.empty(data.size), np.ones(data.size)
        self.fitted[rows] = kept.values[:, 0] - own
        squares = kept.weights * own**2
        if solution.solver == "iterative":
            inflation[rows] = self.noise_std**2 / (squares.mean() + TINY)
        elif solution.dof:
            products = kept.weights * own * np.nan_to_num(posterior.leave_one_out()[:, 0])
            sums = [np.bincount(kept.samples, x)[kept.samples] for x in (products, squares)]
            inflation[rows] = sums[0] / (sums[1] + TINY)
        residuals = np.empty(data.size)
        if not rows.all():
            groups, fit = _part(data, ~rows).groups, solution.expansion(task.space, kept)
            predicted = [fit(some, task.options.tol * spread) for some in groups]
            self.fitted[~rows] = np.vstack(predicted)[:, 0]
            variances = np.vstack([*map(posterior.variance, groups)])[:, 0]
            inflation[~rows] += data.weights[~rows] * variances / (smoothing or np.inf)
        self.inflation = inflation = np.maximum(inflation, 1.0)
        residuals = data.values[:, 0] - self.fitted
        residuals[rows] = own
        # Outliers on one side shift the whole fit.
        residuals = root * residuals - np.median(root[rows] * own)
        residuals *= inflation ** np.where(rows, 0.5, -0.5)

        self.sizes = _by_sample(data, item_norms(residuals, data.items()))
        """The studentised residual of each sample, in the units of the noise at unit weight."""
        is_noisy, step = _ties(data)
        self.size = max(_robust_size(residuals[x]) for x in (rows, rows & is_noisy) if x.any())
        units = root * magnitudes / np.sqrt(inflation)
        span = np.ptp(Problem(task.space, kept).values[:, 0] / magnitudes[rows])
        least = np.where(inflation > 10, VIS * span, 0.0)
        least = np.maximum(least, max(_LATTICE * step, _LEAST_NOISE * (spread or 1.0)))
        self.scales = np.maximum(self.size, _by_sample(data, least * units))
        self.values = data.values[np.unique(data.samples, return_index=True)[1], 0]
        self.tails = NU + (NU2 - NU) / _by_sample(data, inflation)
        self.units = _by_sample(data, units)
        self.ranges = span * self.units
        self.is_gross = self.sizes > _GROSS * np.maximum(self.ranges, self.scales)
        self.errors = self.sizes / self.units

    def limits(self, rate: float) -> Array:
        """Return the sizes beyond which samples are likelier to be outliers than not.

        Outliers come at the given rate, and are uniform over the range of the other values. So an
        error that is tiny beside that range must be many standard errors to count.
        """
        peak = 1 / (np.sqrt(self.tails) * special.beta(self.tails / 2, 0.5))
        odds = peak * self.ranges / self.scales * (1 - rate) / rate
        squares = self.tails * (odds ** (2 / (self.tails + 1)) - 1)
        return self.scales * np.sqrt(np.maximum(squares, _OUTLYING**2))

    def rate(self, outlying: Array) -> float:
        """Return the share of the samples that are outliers within the range of the others."""
        share = np.mean(outlying & (self.sizes < self.ranges))
        return float(np.clip(share, _LEAST_RATE, _MOST_RATE))

    def deviance(self) -> float:
        """Return -2 log of the density of every sample given the inliers, in that same mixture."""
        usual = stats.t.logpdf(self.sizes / self.scales, self.tails) - np.log(self.scales)
        unusual = -np.log(2 * np.maximum(self.ranges, 2 * self.sizes) + TINY)
        shares = np.where(self.inliers, self.inliers.mean(), 1 - self.inliers.mean())
        return -2 * np.sum(np.where(self.inliers, usual, unusual) + np.log(shares * self.units))

    def unsuspected(self) -> Array:
        """Return a mask of the samples that are well within their limits, or not among the worst."""
        scores = self.sizes / self.limits(_MOST_RATE)
        return scores <= max(_SUSPECT / _OUTLYING, np.quantile(scores, 1 - _TRIM))


def _clip(task: Task, data: Observations, found: _Round) -> _Round:
    """Reject every suspect and refit, until the scale no longer changes."""
    for _ in range(_MOST_ROUNDS):
        inliers = found.unsuspected()
        if np.array_equal(inliers, found.inliers):
            break
        before, after = (np.mean(found.errors[x] ** 2) for x in (found.inliers, inliers))
        if after > 0.8 * before and np.all((found.sizes < found.limits(_LEAST_RATE))[found.inliers]):
            break
        found = _Round(_continued(task, found.solution), data, inliers)
        if np.mean(found.errors[inliers] ** 2) > 0.7 * before:
            break
    return found


def _start(task: Task, data: Observations, near: Neighborhoods) -> Array:
    """Return the samples that agree with a fit to so few that no run of outliers has two."""
    width, count = data.likelihood.outlier_width, data.n_samples
    every = np.ones(count, dtype=bool)
    some = near.spaced(width) if width else near.thinned(max(int(_RUN_SHARE * count), 1))
    if width == 0 or len(some) == count:
        if TR:
            return _clip(task._replace(smoothing=1e12), data, _Round(task._replace(smoothing=1e12), data, every)).unsuspected()
        return every
    task, few = task._replace(smoothing="reml").with_options(guesses={}), data.subset(some)[0]
    found = _clip(task, few, _Round(task, few, every[some]))
    found = _Round(task, data, np.isin(np.arange(count), some[found.inliers]))
    return found.unsuspected() if found.solution.dof else every


def _runs(data: Observations, found: _Round, near: Neighborhoods) -> Array:
    """Return a mask of the samples in patches that are outliers though they agree."""
    width, scores = data.likelihood.outlier_width, found.sizes / found.scales
    runs, suspects = np.zeros(len(scores), dtype=bool), scores > _SUSPECT
    if width == 0 or not suspects.any():
        return runs
    for patch in near.patches(suspects):
        if len(patch) < 2:
            continue
        if width is None:
            values = data.values[np.isin(data.samples, patch)] if found.is_gross[patch].all() else None
            is_code = values is not None and np.ptp(values) == 0
            is_short = len(patch) <= _RUN_SHARE * len(scores)
            is_clear = np.quantile((found.sizes / found.limits(_LEAST_RATE))[patch], 0.1) > 1 and _is_abrupt(scores[patch])
            runs[patch] = is_code or (is_short and is_clear)
        else:
            runs[patch] = np.median(scores[patch]) > _OUTLYING and near.width(patch) <= _WIDTH_MARGIN * width
    return runs & (found.sizes > found.limits(_MOST_RATE))


def _judge(found: _Round, near: Neighborhoods, runs: Array) -> tuple[Array, Array]:
    """Return masks of the inliers, and of the samples whose neighbours err as they do."""
    suspects = found.sizes > _SUSPECT * found.scales
    errors = found.sizes / found.units
    between = near.bracketed(found.values, _OUTLYING * found.scales / found.units, found.inliers)
    corroborated = near.corroborated(errors, suspects, Q1, False)
    corroborated |= near.corroborated(errors, suspects & between, Q2)
    outlying = suspects & ~corroborated
    for _ in range(_MOST_ROUNDS):
        outlying &= found.sizes > found.limits(found.rate(outlying))
    return ~(outlying | runs), corroborated & ~runs


def reject_outliers(task: Task) -> Clipped:
    """Find the outliers of a task that has one target, and fit the other rows."""
    # A fit that relied on a known noise would pass through the outliers.
    data, known = task.stream.data.with_noise(None), task.stream.likelihood.noise_std
    task = task.with_options(tol=max(task.options.tol, _LOOSE_TOL))
    near, by_criterion = Neighborhoods(task.space.domain, data), isinstance(task.smoothing, str)
    first = _Round(task, data, _start(task, data, near))
    found = _clip(task, data, first)
    runs, ever = _runs(data, found, near), False
    for count in range(_MOST_ROUNDS):
        inliers, corroborated = _judge(found, near, runs)
        ever |= corroborated
        if count >= HOLD:
            inliers |= found.inliers
        if np.array_equal(inliers, found.inliers) or not inliers.any():
            break
        found = _Round(_continued(task, found.solution), data, inliers)
    if EV and not (found.inliers.all() or runs.any()):
        whole = first if first.inliers.all() else _Round(task, data, np.ones_like(runs))
        found = min(whole, found, key=_Round.deviance)
    widest = found.sizes * (ever | (found.sizes > found.limits(found.rate(~found.inliers))))
    noise_std, solution = known or max(found.noise_std, found.least), found.solution
    if by_criterion and (known or noise_std < 2 * found.least):
        solution = solve(_continued(task, solution).with_data(found.kept.with_noise(noise_std)))
    tails = (found.limits(found.rate(~found.inliers)) / found.scales / _OUTLYING)[data.samples]
    scales = np.maximum(np.maximum(widest, found.scales) / noise_std, 1.0)[data.samples]
    scales = np.maximum(scales, tails + (1 - tails) / found.inflation)
    scales = np.where(found.rows, scales, 1 / np.sqrt(found.inflation))
    is_given = known and not by_criterion
    return Clipped(found.rows, found.fitted, noise_std, solution, 1.0 if is_given else scales)

HOLD = 1
EV=1
VIS=1e-3
TR=0
Q1=.01
Q2=.2
NU=3
NU2=6
_TRIM=0.35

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
