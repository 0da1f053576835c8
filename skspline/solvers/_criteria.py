"""The criteria for the smoothing, and the search for their minimum."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import optimize

from skspline._typing import Array

_STEPS_PER_DECADE = 3
_FLAT = 1e-9


class Path(ABC):
    """The fits of some data at every smoothing, cheap to explore once built."""

    dof: int
    n_rows: int
    n_targets: int
    bounds: tuple[float, float]
    _spectrum: Array  # the eigenvalues of the penalised part

    @abstractmethod
    def statistics(self, smoothing: float, target: int) -> tuple[float, float, float, float]:
        """y'c, the log-determinant, the weighted sum of squares, and n - edf."""

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        """The weighted sum of squared leave-one-out residuals."""
        raise NotImplementedError

    def scores(self, criterion: str, smoothings: Array, target: int) -> Array:
        """The log of the criterion; for REML, its deviance per degree of freedom."""
        if criterion == "loo":
            return np.log(self.leave_one_out(smoothings, target) / self.n_rows + 1e-300)
        table = np.array([self.statistics(value, target) for value in smoothings])
        objective, log_determinant, squares, free = table.T
        if criterion == "reml":
            return np.log(objective / self.dof + 1e-300) + log_determinant / self.dof
        return np.log(self.n_rows * squares / free**2 + 1e-300)

    def edf(self, smoothing: Array) -> Array:
        shares = self._spectrum / (self._spectrum + smoothing[:, None])
        return self.n_rows - self.dof + shares.sum(axis=1)

    def grid(self) -> Array:
        low, high = self.bounds
        steps = np.arange(math.ceil(_STEPS_PER_DECADE * math.log10(high / low) - 1e-6), 0, -1)
        return np.r_[low, high / 10 ** ((steps - 1) / _STEPS_PER_DECADE)]

    def choose(self, criterion: str) -> Array:
        def best(target: int) -> float:
            return _minimize(
                lambda x: self.scores(criterion, np.exp(x), target), np.log(self.grid())
            )

        return np.exp([best(target) for target in range(self.n_targets)])


def _minimize(score: Callable[[Array], Array], grid: Array) -> float:
    """A grid first, as the criteria have local minima; of equal scores, the smoothest."""
    values = score(grid)
    best = int(np.flatnonzero(values <= values.min() + _FLAT)[-1])
    if best in (0, len(grid) - 1) or values[best - 1] <= values[best] + _FLAT:
        return float(grid[best])
    x = optimize.minimize_scalar(
        lambda x: score(np.array([x]))[0],
        bounds=(grid[best - 1], grid[best + 1]),
        method="bounded",
        options={"xatol": 1e-4},
    ).x
    # Comparing values finds a minimum to half the digits; a parabola finds the rest.
    step = 3e-3
    before, middle, after = score(x + step * np.arange(-1, 2))
    curvature = before - 2 * middle + after
    if abs(before - after) < 2 * curvature:
        x += step * (before - after) / (2 * curvature)
    return float(x)


def search_bounds(eigenvalues: Array, rounding: float) -> tuple[float, float]:
    """The smoothings that differ from both limits and stand clear of rounding error."""
    smallest, largest = float(eigenvalues.min()), float(eigenvalues.max())
    if smallest < -max(1e-7 * largest, 1e5 * rounding):
        raise not_positive_error()
    floor = max(10 * rounding + 1e-14 * largest, -10 * smallest)
    if largest <= floor:  # the kernel adds nothing to the trend
        size = 1e14 * rounding or 1.0
        return size, size
    return max(floor, 1e-7 * smallest), 1e7 * largest


def not_positive_error() -> ValueError:
    return ValueError(
        "The kernel is not positive definite on these data once the trend is removed. "
        "Check its sign and its `order`, or raise degree."
    )


def solve_blocks(blocks: Array, inverse: Array, coef: Array, usable: Array) -> Array:
    """Leave-one-out residuals `inverse[I, I]^-1 coef[I]` by row; 0 where not usable.

    `inverse` holds the diagonal blocks of the inverse system, one per row of `blocks`.
    """
    present = (blocks >= 0) & usable[:, None]
    out = np.zeros(len(coef))
    if blocks.shape[1] == 1:
        rows = blocks[present]
        out[rows] = coef[rows] / inverse[present][:, 0]
        return out
    both = present[:, :, None] & present[:, None]
    matrices = np.where(both, inverse, np.eye(blocks.shape[1]))
    solved = np.linalg.solve(matrices, np.where(present, coef[blocks], 0.0)[..., None])
    out[blocks[present]] = solved[..., 0][present]
    return out


def can_leave_out(blocks: Array, trend_basis: Array) -> Array:
    """Which samples the trend does not hang on; `trend_basis` is orthonormal."""
    rows = trend_basis[blocks] * (blocks >= 0)[..., None]
    leverage = np.linalg.eigvalsh(rows @ rows.transpose(0, 2, 1))[:, -1]
    return leverage < 1 - 1e-10
