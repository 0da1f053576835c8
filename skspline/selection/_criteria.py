"""Define the criteria for the smoothing, and search for their minimum.

The criteria are restricted maximum likelihood (REML; Patterson and Thompson, 1971; Wahba, 1985),
generalised cross-validation (GCV; Craven and Wahba, 1979) and leave-one-out cross-validation. In
terms of the `Statistics` of the fit at one smoothing, their scores are

    reml:  the restricted deviance over dof
    gcv:   log(n_rows squares / free^2)
    loo:   log(weighted mean of the squared leave-one-out residuals)

A known noise fixes the scale of the kernel at noise_std^2 / smoothing. REML then has no scale to
profile out, and the unbiased estimate of the error by Mallows (1973) takes the place of GCV:

    gcv:   log(squares + 2 noise_std^2 edf) - log n_rows

The criteria have local minima, so the search starts with a grid in the log of the smoothing.
Brent's method or bisection then refines the best point, and a parabola gives the last digits.

REML assumes that the signal's spectrum falls as the kernel's does. A narrow band of short waves,
such as a season of four steps, breaks that assumption. REML then has one minimum that follows the
waves, and a lower one that takes them for noise. GCV assumes no spectrum, so it arbitrates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from skspline.selection._projected import require_positive
from skspline.selection._reml import deviance_per_dof
from skspline.utils._tolerances import NEGLIGIBLE, ROUNDING, SINGLE, TINY
from skspline.utils._typing import Array

CRITERIA = ("reml", "gcv", "loo")

# This grid finds every basin of a criterion, because a basin is over a decade wide.
_STEPS_PER_DECADE = 3
# GCV must average at least this share of the dof. Fewer residuals say little about the error at a
# typical site.
LEAST_SUPPORT = 0.1
# A minimum of REML has a basin of its own if the deviance rises by this much on leaving it.
_RIDGE = 2.0
# A fit overrules REML's if it lowers n log(squared error) by this much, which chance does not, and
# the squared error by this factor, which a slightly better smoothing does not.
_DECISIVE, _MUCH_BETTER = 20.0, 1.2
# At this step in the log smoothing, rounding and the cubic term disturb a parabola about equally.
_PARABOLA_STEP = 3e-3
# This many bisections narrow a cell of the grid to where the parabola takes over.
_BISECTIONS = 12
# When the smoothing is outside the spectrum by this factor, a fit equals its limit to seven digits.
BEYOND = 1e7
# A smoothing must exceed the error of the eigenvalues by this factor.
_CLEARANCE = 10.0


class Statistics(NamedTuple):
    """The numbers from which REML and GCV are computed, for one target at one smoothing."""

    objective: float
    """The product y'c of the values and the kernel coefficients."""
    log_determinant: float
    """The log determinant of the projected system."""
    squares: float
    """The weighted sum of squared residuals."""
    free: float
    """The residual degrees of freedom, n - edf."""


def log_error(squares: Any, free: Any, n_rows: int, noise_std: float | None) -> Any:
    """Return the score of "gcv", from numbers or arrays."""
    if noise_std is None:
        return np.log(n_rows * squares / free**2 + TINY)
    return np.log((squares + 2 * noise_std**2 * (n_rows - free)) / n_rows + TINY)


def is_decisive(log_ratio: float, dof: int) -> bool:
    """Return whether a ratio of two squared errors of prediction is enough to overrule REML."""
    return bool(log_ratio > max(_DECISIVE / dof, math.log(_MUCH_BETTER)))


class Path(ABC):
    """A regularisation path: the fits of some data at every smoothing, each cheap to score."""

    dof: int
    n_rows: int
    n_targets: int
    noise_std: float | None
    bounds: tuple[float, float]
    """The least and the greatest smoothing that the search tries."""
    _spectrum: Array
    """The eigenvalues of the penalised part of the system."""

    @abstractmethod
    def statistics(self, smoothing: float, target: int) -> Statistics:
        """Return the statistics of the fit to one target at one smoothing."""

    def table(self, criterion: str, smoothings: Array, target: int) -> Array:
        """Return an array that has the `Statistics` of one smoothing on each line."""
        return np.array([self.statistics(value, target) for value in smoothings])

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        """Return the weighted sum of squared leave-one-out residuals at each smoothing."""
        raise NotImplementedError

    def scores(self, criterion: str, smoothings: Array, target: int) -> Array:
        """Return the log of the criterion at each smoothing, or for REML its deviance per dof."""
        if criterion == "loo":
            return np.log(self.leave_one_out(smoothings, target) / self.n_rows + TINY)
        return self.score(criterion, smoothings, *self.table(criterion, smoothings, target).T)

    def score(self, criterion: str, smoothings: Array, *statistics: Array) -> Array:
        """Return the same scores from the columns of a table of `Statistics`."""
        objective, log_determinant, squares, free = statistics
        if criterion != "reml":
            return log_error(squares, free, self.n_rows, self.noise_std)
        scale = None if self.noise_std is None else self.noise_std**2 / smoothings
        return deviance_per_dof(objective, log_determinant, self.dof, scale)

    def edf(self, smoothing: Array) -> Array:
        """Return the trace of the hat matrix, which is the edf, at each smoothing."""
        shares = self._spectrum / (self._spectrum + smoothing[:, None])
        return self.n_rows - self.dof + shares.sum(axis=1)

    @property
    def floor(self) -> float:
        """The least smoothing that rounding allows, or 0 if rounding is not what limits it.

        It is infinite if there is no range of smoothings to search.
        """
        low, high = self.bounds
        if low == high:
            return math.inf
        return low if low > self._spectrum.min() / BEYOND else 0.0

    @property
    def is_mostly_rounding(self) -> bool:
        """Whether no smoothing that can be tried lets the fit follow even half of its modes."""
        return bool(np.median(self._spectrum) < self.floor < math.inf)

    def grid(self) -> Array:
        """Return the smoothings, evenly spaced in their logarithm, at which the search starts."""
        low, high = self.bounds
        steps = np.arange(math.ceil(_STEPS_PER_DECADE * math.log10(high / low) - SINGLE), 0, -1)
        return np.r_[low, high / 10 ** ((steps - 1) / _STEPS_PER_DECADE)]

    def choose(self, criterion: str) -> Array:
        """Return the smoothing that minimises the criterion, for each target."""
        grid, first = np.log(self.grid()), self.first_trusted(criterion)

        def best(target: int) -> float:
            score = partial(self._log_scores, criterion, target)
            values = score(grid)
            rougher = self._rougher_minimum(criterion, values, target)
            return _minimize(score, grid, values, first) if rougher is None else rougher

        return np.exp([best(target) for target in range(self.n_targets)])

    def _log_scores(self, criterion: str, target: int, x: Array) -> Array:
        """Return the scores at the log smoothings x."""
        return self.scores(criterion, np.exp(x), target)

    def _rougher_minimum(self, criterion: str, values: Array, target: int) -> float | None:
        """Return the log smoothing of another minimum of REML, if that predicts much better.

        `values` are the scores on the grid.
        """
        best = int(values.argmin())
        rises = (values - np.minimum.accumulate(values))[: best + 1]
        ridge = int(rises.argmax())
        if criterion != "reml" or not self.dof * rises[ridge] > _RIDGE:
            return None
        grid, score = self.grid(), partial(self._log_scores, criterion, target)
        if not self.predicts_better(grid[:ridge], grid[best], target):
            return None
        x = _minimize(score, np.log(grid[: ridge + 1]), values[: ridge + 1], 0)
        level = score(np.array([x]))[0] + 1 / self.dof
        if values[0] > level:
            return x
        # The misfit of the spectrum pulls this minimum to interpolation, and the noise to zero. So
        # the smoothest fit within one standard error, which is one unit of deviance, is taken.
        return optimize.brentq(lambda x: score(np.array([x]))[0] - level, x, math.log(grid[ridge]))

    def predicts_better(self, rougher: Array, smoothing: float, target: int) -> bool:
        """Return whether GCV is decisively lower at any `rougher` smoothing than at the other."""
        trusted = np.unique(np.maximum(rougher, self.grid()[self.first_trusted("gcv")]))
        *scores, own = self.scores("gcv", np.r_[trusted, smoothing], target)
        return is_decisive(own - min(scores), self.dof)

    def first_trusted(self, criterion: str) -> int:
        """Return the first position on the grid at which the criterion is reliable."""
        is_ratio = criterion == "gcv" and self.noise_std is None
        return self._first_supported(self.grid()) if is_ratio else 0

    def _first_supported(self, smoothings: Array) -> int:
        """Return the first position at which GCV averages enough residuals to be reliable.

        Near interpolation, GCV sees only the closest pairs of sites, and vanishes if they agree.
        The residuals are counted by Satterthwaite's (1946) effective degrees of freedom.
        """
        shares = smoothings[:, None] / (self._spectrum + smoothings[:, None])
        unfitted = self.dof - len(self._spectrum)
        count = (shares.sum(axis=1) + unfitted) ** 2 / ((shares**2).sum(axis=1) + unfitted)
        return int(np.argmax(count >= LEAST_SUPPORT * self.dof))


def _best_on_grid(values: Array, first: int) -> tuple[Array, Array]:
    """Return the position of the least score on each line, and whether it brackets a minimum.

    Among scores that differ only by rounding, the smoothest fit wins. The grid before `first`
    counts only if the score is still falling there.
    """
    values, every, last = values.copy(), np.arange(len(values)), values.shape[1] - 1
    values[values[:, first] > values[:, first:].min(axis=1), :first] = np.inf
    best = last - (values <= values.min(axis=1, keepdims=True) + NEGLIGIBLE)[:, ::-1].argmax(axis=1)
    return best, (best > 0) & (best < last) & (
        values[every, best - 1] > values[every, best] + NEGLIGIBLE
    )


def _polished(x: Array, before: Array, middle: Array, after: Array) -> Array:
    """Move x to the vertex of the parabola through three scores around it, if that is near.

    Comparing values locates a minimum to only half the digits, and the parabola finds the rest.
    """
    curvature = before - 2 * middle + after
    is_near = np.abs(before - after) < 2 * curvature
    return x + _PARABOLA_STEP * is_near * (before - after) / (2 * np.where(is_near, curvature, 1))


def _minimize(score: Callable[[Array], Array], grid: Array, values: Array, first: int) -> float:
    """Return the minimiser of a score, by Brent's method around the best point of the grid."""
    (best,), (is_inside,) = _best_on_grid(values[None], first)
    if not is_inside:
        return float(grid[best])
    x = optimize.minimize_scalar(
        lambda x: score(np.array([x]))[0],
        bounds=(grid[best - 1], grid[best + 1]),
        method="bounded",
        options={"xatol": 1e-4},
    ).x
    return float(_polished(x, *score(x + _PARABOLA_STEP * np.arange(-1, 2))))


def minimize_each(score: Callable[[Array], Array], grid: Array, values: Array, first: int) -> Array:
    """Minimise many scores at once by bisection, given their `values` on the grid.

    `score` takes a vector that holds a separate argument for each of the scores.
    """
    best, is_inside = _best_on_grid(values, first)
    low, high = grid[best - is_inside], grid[best + is_inside]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rises = score(middle + _PARABOLA_STEP) > score(middle - _PARABOLA_STEP)
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    x = (low + high) / 2
    return np.where(
        is_inside, _polished(x, *(score(x + k * _PARABOLA_STEP) for k in (-1, 0, 1))), x
    )


def search_bounds(eigenvalues: Array, rounding: float) -> tuple[float, float]:
    """Return the range of smoothings that differ from both limits and stand clear of rounding."""
    smallest, largest = float(eigenvalues.min()), float(eigenvalues.max())
    require_positive(smallest, largest, rounding)
    resolution = ROUNDING / 2
    floor = _CLEARANCE * max(rounding + resolution * largest, -smallest)
    if largest <= floor:
        # The kernel adds nothing to the trend, so any large smoothing will do.
        size = rounding / (_CLEARANCE * resolution) or 1.0
        return size, size
    return max(floor, smallest / BEYOND), BEYOND * largest
