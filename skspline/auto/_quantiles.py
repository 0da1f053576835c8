"""Turns the numbers of a table into quantile coordinates, which `spaces._table` then warps.

The far tails of a column are first compressed by an inverse hyperbolic sine, and new entries are
clipped to the range that was seen. A missing entry is put at the median, and is marked by a missing
indicator, which is a category of its own.
"""

from typing import NamedTuple

import numpy as np

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

_N_INTERVALS = 8
# These quantiles bound the bulk of a column. One more such range away, values grow logarithmically.
_BULK = (0.02, 0.98)
# A clipped entry is taken to be off by at most this many standard deviations.
_MOST_DEVIATIONS = 3.0
# This stands for infinity, and can still be subtracted.
_HUGE = 1 / TINY


def _quantiles(values: Array, count: int) -> Array:
    return np.quantile(values, np.linspace(0, 1, count), method="inverted_cdf")


def _compressed(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """Return the values with their far tails compressed, and the derivative of that map."""
    values, width = np.clip(values, -_HUGE, _HUGE), high - low
    inside = np.clip(values, low - width, high + width) if width else values
    with np.errstate(over="ignore"):
        beyond = np.clip((values - inside) / (width or 1.0), -_HUGE, _HUGE)
    return inside + width * np.arcsinh(beyond), 1 / np.hypot(1, beyond)


class NumberColumn(NamedTuple):
    """How one column of numbers is encoded."""

    column: int
    low: float
    high: float
    """`low` and `high` are the ends of its bulk."""
    knots: Array
    median: float
    spread: float
    has_gaps: bool

    @classmethod
    def of(cls, column: int, values: Array) -> "NumberColumn":
        finite = values[np.isfinite(values)]
        finite = finite if len(finite) else np.zeros(1)
        low, high = np.quantile(finite, _BULK).tolist()
        if low == high:  # The column is nearly all one value.
            low, high = np.quantile(np.unique(finite), _BULK, method="nearest").tolist()
        compressed = _compressed(finite, low, high)[0]
        knots = np.unique(_quantiles(compressed, _N_INTERVALS + 1))
        if len(knots) <= _N_INTERVALS // 2:
            knots = np.union1d(
                knots, _quantiles(np.unique(compressed), _N_INTERVALS + 3 - len(knots))
            )
        size = float(np.ptp(compressed))
        spread = size * float(np.std((compressed - knots[0]) / size)) if size else 0.0
        median, has_gaps = float(np.median(compressed)), bool(np.isnan(values).any())
        return cls(column, low, high, knots, median, spread, has_gaps)

    def coordinates(self, table: Array) -> Array:
        compressed = np.nan_to_num(
            _compressed(table[:, self.column], self.low, self.high)[0], nan=self.median
        )
        return np.interp(compressed, self.knots, np.arange(len(self.knots)))

    def slopes(self, table: Array) -> Array:
        """Return the slope of the coordinates, or 0 where an entry is clipped or missing.

        At a knot it is the slope from the right, except at the last one.
        """
        compressed, slopes = _compressed(table[:, self.column], self.low, self.high)
        each = np.r_[0.0, 1 / np.diff(self.knots), 0.0]
        above = np.searchsorted(self.knots, compressed, side="right") - (
            compressed == self.knots[-1]
        )
        return np.nan_to_num(slopes * each[above])

    def uncertainty(self, table: Array) -> Array:
        """Return how far each entry may be from what stands in for it, in standard deviations."""
        compressed = _compressed(table[:, self.column], self.low, self.high)[0]
        excess = np.abs(compressed - np.clip(compressed, self.knots[0], self.knots[-1]))
        deviations = np.minimum(excess, _MOST_DEVIATIONS * self.spread) / (self.spread or 1.0)
        return np.nan_to_num(deviations, nan=0.0 if self.has_gaps else 1.0)

    def unit_increments(self, coordinates: Array, ranked: bool) -> Array:
        """Return increments that give the column a unit spread, in its values or in its ranks."""
        marks = np.arange(len(self.knots))
        if ranked:
            ordered = np.sort(coordinates)
            heights = sum(np.searchsorted(ordered, marks, side) for side in ("left", "right"))
        else:
            heights = (self.knots - self.knots[0]) / (np.ptp(self.knots) or 1.0)
        increments = np.diff(heights) / (np.interp(coordinates, marks, heights).std() or 1.0)
        return np.pad(increments, (0, _N_INTERVALS - len(increments)))


class QuantileEncoder(NamedTuple):
    """Turns a table of numbers and codes into the rows of a table's spline."""

    axes: list[NumberColumn]
    marked: list[int]
    """The columns of numbers that have missing entries."""
    categories: list[int]

    @classmethod
    def of(cls, table: Array, counts: Array, is_category: Array) -> "QuantileEncoder":
        """Learn the encoding from the distinct rows, each of which occurs `counts` times.

        Constant columns are left out. So are identifiers, whose labels tell all the rows apart and
        mostly occur once.
        """
        most_levels = len(table) if np.median(counts) > 1 else max(len(table) - 1, 2)
        axes = [NumberColumn.of(j, table[:, j]) for j in np.flatnonzero(~is_category).tolist()]
        marked = [a.column for a in axes if a.has_gaps and not np.isnan(table[:, a.column]).all()]
        categories = [
            j
            for j in np.flatnonzero(is_category).tolist()
            if 1 < len(np.unique(table[:, j])) <= most_levels
        ]
        varying = [axis for axis in axes if len(axis.knots) > 1]
        return cls(varying or [NumberColumn.of(0, np.zeros(1))], marked, categories)

    def rows(self, table: Array) -> Array:
        coordinates = [axis.coordinates(table) for axis in self.axes]
        return np.column_stack(
            [*coordinates, np.isnan(table[:, self.marked]), table[:, self.categories]]
        )

    def unit_increments(self, rows: Array, ranked: bool) -> Array:
        """Return the warps that give the encoded columns of numbers a unit spread."""
        return np.array([axis.unit_increments(own, ranked) for axis, own in zip(self.axes, rows.T)])
