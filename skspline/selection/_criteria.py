"""The criteria for the smoothing, and the search for their minimum.

In the `Statistics` of the fit at one smoothing, the scores are

    reml:  log(objective / dof) + log_determinant / dof
    gcv:   log(n_rows squares / free^2)
    loo:   log(weighted mean of the squared leave-one-out residuals)

A known noise fixes the scale of the kernel at noise_std^2 / smoothing. REML then has no scale to
profile out, and Mallows's unbiased estimate of the error takes the place of GCV:

    reml:  objective / (scale dof) + log scale + log_determinant / dof
    gcv:   log(squares + 2 noise_std^2 edf) - log n_rows
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from skspline.selection._projected import require_positive
from skspline.utils._typing import Array

CRITERIA = ("reml", "gcv", "loo")

_STEPS_PER_DECADE = 3  # a criterion's basins are over a decade wide
LEAST_SUPPORT = 0.1  # of the dof; fewer residuals say little of the error at a typical site
_FLAT = 1e-9  # scores closer than this differ by rounding
_PARABOLA_STEP = 3e-3  # in log smoothing: rounding and the cubic term then err alike
_BISECTIONS = 12  # of a cell of the grid, down to where the parabola takes over
BEYOND = 1e7  # this far outside the spectrum, a fit equals its limit to seven digits
_RESOLUTION = 1e-15  # of an eigenvalue, relative to the largest
_CLEARANCE = 10.0  # how far a smoothing must exceed the error of the eigenvalues


class Statistics(NamedTuple):
    objective: float
    """y'c."""
    log_determinant: float
    """Of the projected system."""
    squares: float
    """The weighted sum of squared residuals."""
    free: float
    """n - edf."""


def log_error(squares: Any, free: Any, n_rows: int, noise_std: float | None) -> Any:
    """The score of "gcv", from numbers or arrays."""
    if noise_std is None:
        return np.log(n_rows * squares / free**2 + 1e-300)
    return np.log((squares + 2 * noise_std**2 * (n_rows - free)) / n_rows + 1e-300)


class Path(ABC):
    """The fits of some data at every smoothing, cheap to explore once built."""

    dof: int
    n_rows: int
    n_targets: int
    noise_std: float | None
    bounds: tuple[float, float]
    _spectrum: Array  # the eigenvalues of the penalised part

    @abstractmethod
    def statistics(self, smoothing: float, target: int) -> Statistics: ...

    def table(self, criterion: str, smoothings: Array, target: int) -> Array:
        """A row of `Statistics` for each smoothing."""
        return np.array([self.statistics(value, target) for value in smoothings])

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        """The weighted sum of squared leave-one-out residuals."""
        raise NotImplementedError

    def scores(self, criterion: str, smoothings: Array, target: int) -> Array:
        """The log of the criterion; for REML, its deviance per degree of freedom."""
        if criterion == "loo":
            return np.log(self.leave_one_out(smoothings, target) / self.n_rows + 1e-300)
        return self.score(criterion, smoothings, *self.table(criterion, smoothings, target).T)

    def score(self, criterion: str, smoothings: Array, *statistics: Array) -> Array:
        objective, log_determinant, squares, free = statistics
        if criterion != "reml":
            return log_error(squares, free, self.n_rows, self.noise_std)
        if self.noise_std is None:
            return np.log(objective / self.dof + 1e-300) + log_determinant / self.dof
        scale = self.noise_std**2 / smoothings
        return np.log(scale) + (objective / scale + log_determinant) / self.dof

    def edf(self, smoothing: Array) -> Array:
        shares = self._spectrum / (self._spectrum + smoothing[:, None])
        return self.n_rows - self.dof + shares.sum(axis=1)

    @property
    def floor(self) -> float:
        """The lowest smoothing tried, if rounding set it; inf if there was none to try."""
        low, high = self.bounds
        if low == high:
            return math.inf
        return low if low > self._spectrum.min() / BEYOND else 0.0

    @property
    def is_mostly_rounding(self) -> bool:
        """Whether no smoothing that can be tried lets the fit follow even half of its modes."""
        return bool(np.median(self._spectrum) < self.floor < math.inf)

    def grid(self) -> Array:
        low, high = self.bounds
        steps = np.arange(math.ceil(_STEPS_PER_DECADE * math.log10(high / low) - 1e-6), 0, -1)
        return np.r_[low, high / 10 ** ((steps - 1) / _STEPS_PER_DECADE)]

    def choose(self, criterion: str) -> Array:
        grid, first = np.log(self.grid()), self.first_trusted(criterion)

        def best(target: int) -> float:
            return _minimize(lambda x: self.scores(criterion, np.exp(x), target), grid, first)

        return np.exp([best(target) for target in range(self.n_targets)])

    def first_trusted(self, criterion: str) -> int:
        is_ratio = criterion == "gcv" and self.noise_std is None
        return self._first_supported(self.grid()) if is_ratio else 0

    def _first_supported(self, smoothings: Array) -> int:
        """From where on GCV averages enough residuals to be trusted.

        Near interpolation it sees only the closest pairs of sites, and vanishes if they agree.
        """
        shares = smoothings[:, None] / (self._spectrum + smoothings[:, None])
        unfitted = self.dof - len(self._spectrum)
        count = (shares.sum(axis=1) + unfitted) ** 2 / ((shares**2).sum(axis=1) + unfitted)
        return int(np.argmax(count >= LEAST_SUPPORT * self.dof))


def _best_on_grid(values: Array, first: int) -> tuple[Array, Array]:
    """Per row, the position of the least score, and whether it has a minimum beside it.

    Of equal scores, the smoothest. The grid before `first` counts only if the score is still
    falling there.
    """
    values, every, last = values.copy(), np.arange(len(values)), values.shape[1] - 1
    values[values[:, first] > values[:, first:].min(axis=1), :first] = np.inf
    best = last - (values <= values.min(axis=1, keepdims=True) + _FLAT)[:, ::-1].argmax(axis=1)
    return best, (best > 0) & (best < last) & (
        values[every, best - 1] > values[every, best] + _FLAT
    )


def _polished(x: Array, before: Array, middle: Array, after: Array) -> Array:
    """Comparing values finds a minimum to half the digits; a parabola finds the rest."""
    curvature = before - 2 * middle + after
    is_near = np.abs(before - after) < 2 * curvature
    return x + _PARABOLA_STEP * is_near * (before - after) / (2 * np.where(is_near, curvature, 1))


def _minimize(score: Callable[[Array], Array], grid: Array, first: int) -> float:
    """A grid first, as the criteria have local minima."""
    (best,), (is_inside,) = _best_on_grid(score(grid)[None], first)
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
    """The same for many scores at once, each at its own x, given their `values` on the grid."""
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
    """The smoothings that differ from both limits and stand clear of rounding error."""
    smallest, largest = float(eigenvalues.min()), float(eigenvalues.max())
    require_positive(smallest, largest, rounding)
    floor = _CLEARANCE * max(rounding + _RESOLUTION * largest, -smallest)
    if largest <= floor:  # the kernel adds nothing to the trend
        size = rounding / (_CLEARANCE * _RESOLUTION) or 1.0
        return size, size
    return max(floor, smallest / BEYOND), BEYOND * largest
