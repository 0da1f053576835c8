"""Fits some of the samples, and measures how far every sample lies from the fit to the others.

The measure is the studentised deletion residual (Cook and Weisberg, 1982): the error
of predicting a row from the other inliers, over the standard error of that prediction. It is the
same whether or not the row is in the fit, and it shows an outlier that the fit passes through.

The residuals are read as a mixture. Those of inliers follow Student's t, and outliers are uniform
over the range of the values.
"""

import math

import numpy as np
from scipy import special, stats

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.likelihoods._base import item_norms
from skspline.selection._ridge import likeliest_ridge
from skspline.solvers._choice import solve
from skspline.solvers._interface import Posterior, Task
from skspline.solvers._registry import SOLVERS
from skspline.utils._reporting import log
from skspline.utils._tolerances import NEGLIGIBLE, TINY, VISIBLE
from skspline.utils._typing import Array

# A residual of this many standard errors occurs once in a thousand rows of normal noise.
OUTLYING = 3.3
# The share of outliers is taken to lie in this range.
LEAST_RATE, MOST_RATE = 0.01, 0.3
# The error of a spline has heavier tails than noise has. These are their degrees of freedom.
_MODEL_TAILS, _NOISE_TAILS = 2.5, 12.0
# At a row of this inflation a fit all but interpolates, so a small error there is its own.
_INTERPOLATING = 10.0
# Values on a lattice have a scale of at least this many steps, so that two steps are no outlier.
_LATTICE = 0.75
# Numbers stand clear of zero if their lowest decile is above this share of their median.
_CLEAR = 1 / 3
# Amounts such as rain lie on one side of the commonest value, and must stand further clear of it.
_CLEAR_AMOUNTS = 0.75
# Residuals below this share of the spread are rounding error.
_LEAST_NOISE = NEGLIGIBLE / 10


def are_clear_of_zero(sizes: Array, share: float = _CLEAR) -> bool:
    """Return whether a gap parts some positive numbers from zero."""
    low, middle = np.quantile(sizes, [0.1, 0.5])
    return bool(low > share * middle)


def _ties(values: Array) -> tuple[Array, float]:
    """Return a mask of the rows that show the noise, and the step if the values are on a lattice.

    Rows at the commonest value, such as dry days, show no noise, unless all others are far from it.
    Only the central values compete for that, since a code for missing data is common too.
    """
    low, high = np.quantile(values, [MOST_RATE, 1 - MOST_RATE], method="nearest")
    levels, counts = np.unique(values[(low <= values) & (values <= high)], return_counts=True)
    steps = np.abs(values - levels[counts.argmax()])
    if counts.max() == 1 or not steps.any():
        return np.ones(len(values), dtype=bool), 0.0
    nearest = np.where(steps > 0, steps, np.inf).argmin()
    is_lattice = np.sum(values == values[nearest]) > 1
    share = _CLEAR_AMOUNTS if levels[counts.argmax()] == values.min() else _CLEAR
    return (steps > 0) | are_clear_of_zero(steps[steps > 0], share), float(
        steps[nearest] * is_lattice
    )


def _part(data: Observations, rows: Array) -> Observations:
    return data if rows.all() else data.subset(np.unique(data.samples[rows]))[0]


def _by_sample(data: Observations, of_rows: Array) -> Array:
    """Return the largest of some positive numbers among the rows of each sample."""
    out = np.zeros(data.n_samples)
    np.maximum.at(out, data.samples, of_rows)
    return out


def _own_inflation(posterior: Posterior, residuals: Array, noise_std: float) -> Array | float:
    """Return the leave-one-out residuals over the ordinary ones, or else their typical ratio."""
    data = posterior.data
    squares = data.weights * residuals**2
    if not (posterior.solution.dof and posterior.leaves_out_cheaply):
        return noise_std**2 / (squares.mean() + TINY)
    products = data.weights * residuals * np.nan_to_num(posterior.leave_one_out()[:, 0])
    ratios = np.bincount(data.samples, products) / (np.bincount(data.samples, squares) + TINY)
    return ratios[data.samples]


def _detrended(problem: Problem, data: Observations, rows: Array) -> Array:
    """Return all values, less the trend and any linear term of the problem on some of the rows."""
    space, values = problem.space, data.values
    columns = np.vstack([*map(space.domain.linear_columns, data.groups)])
    if columns.any():
        values = values - columns @ likeliest_ridge(columns[rows], problem).slopes
    offset = problem.split(values[rows]).trend
    return values - space.trend.stacked(data.groups) @ problem.determined @ offset


class DeletionFit:
    """A least squares fit to the samples in the mask `inliers`, with the residuals of all."""

    def __init__(self, task: Task, data: Observations, inliers: Array) -> None:
        log(f"sigma clipping: {np.sum(~inliers):,} samples are left out")
        space, root, magnitudes = task.space, np.sqrt(data.weights), data.magnitudes()
        self.inliers, rows = inliers, inliers[data.samples]
        self.kept = kept = _part(data, rows)
        self.solution = solution = solve(task.with_data(kept))
        posterior = SOLVERS[solution.solver].posterior(space, kept, solution)
        spread, smoothing = float(kept.spread()[0]), float(solution.smoothing[0])
        self.noise_std = math.sqrt(smoothing * solution.objective[0] / max(solution.dof, 1))
        rounding = _LEAST_NOISE * (spread or 1.0)
        self.least_noise = rounding * float(np.median(root))

        residuals, inflation = np.empty(data.size), np.ones(data.size)
        residuals[rows] = solution.residuals(space, kept)[:, 0]
        inflation[rows] = _own_inflation(posterior, residuals[rows], self.noise_std)
        self.fitted = np.empty(data.size)
        self.fitted[rows] = kept.values[:, 0] - residuals[rows]
        if not rows.all():
            groups, fit = _part(data, ~rows).groups, solution.expansion(space, kept)
            predicted = np.vstack([fit(some, task.options.tol * spread) for some in groups])[:, 0]
            self.fitted[~rows], residuals[~rows] = predicted, data.values[~rows, 0] - predicted
            variances = np.vstack([*map(posterior.variance, groups)])[:, 0]
            inflation[~rows] += data.weights[~rows] * variances / (smoothing or np.inf)
        self.inflation = inflation = np.maximum(inflation, 1.0)
        """The variance of predicting each row from the others, over that of its noise."""
        # Outliers on one side shift the whole fit.
        residuals = root * residuals - np.median((root * residuals)[rows])
        residuals *= inflation ** np.where(rows, 0.5, -0.5)
        self.sizes = _by_sample(data, item_norms(residuals, data.items()))
        """The residual of each sample, scaled to have the variance of the noise at unit weight."""
        units = root * magnitudes / np.sqrt(inflation)
        self.units = _by_sample(data, units)
        """The size that an error of one unit of y would have."""

        detrended = _detrended(Problem(space, kept), data, rows)[:, 0] / magnitudes
        self.detrended = detrended[np.unique(data.samples, return_index=True)[1]]
        """The first value of each sample, less the least squares trend of the inliers."""
        span = np.ptp(detrended[rows])
        self.ranges = span * self.units

        is_noisy, step = _ties(data.values[:, 0] / magnitudes)
        median = max(np.median(np.abs(residuals[x])) for x in (rows, rows & is_noisy) if x.any())
        least = np.where(inflation > _INTERPOLATING, VISIBLE * span, 0.0)
        least = _by_sample(data, units * np.maximum(least, max(_LATTICE * step, rounding)))
        self.scales = np.maximum(median / special.ndtri(0.75), least)
        """The standard deviation of the sizes, whatever a minority of them does."""
        of_noise = 1 / _by_sample(data, inflation)
        self._tails = 1 / (of_noise / _NOISE_TAILS + (1 - of_noise) / _MODEL_TAILS)

    @property
    def errors(self) -> Array:
        """The error of predicting each sample from the others, in the units of y."""
        return self.sizes / self.units

    def rate(self, outlying: Array) -> float:
        """Return the share of the samples that are outliers within the range of the others."""
        share = np.mean(outlying & (self.sizes < self.ranges))
        return float(np.clip(share, LEAST_RATE, MOST_RATE))

    def limits(self, rate: float) -> Array:
        """Return the sizes beyond which samples are likelier than not to be outliers of this rate.

        An error that is tiny beside the range of the values must be many standard errors to count.
        """
        peak = 1 / (np.sqrt(self._tails) * special.beta(self._tails / 2, 0.5))
        odds = peak * self.ranges / self.scales * (1 - rate) / rate
        squares = self._tails * (odds ** (2 / (self._tails + 1)) - 1)
        return self.scales * np.sqrt(np.maximum(squares, OUTLYING**2))

    def deviance(self) -> float:
        """Return -2 log of the mixture's density of each sample, given the other inliers."""
        usual = stats.t.logpdf(self.sizes / self.scales, self._tails) - np.log(self.scales)
        unusual = -np.log(2 * np.maximum(self.ranges, 2 * self.sizes) + TINY)
        shares = np.where(self.inliers, self.inliers.mean(), 1 - self.inliers.mean())
        return -2 * np.sum(np.where(self.inliers, usual, unusual) + np.log(shares * self.units))
