"""Turns the numbers of a table into quantile coordinates, which `spaces._table` then warps.

The far tails of a column are first compressed by an inverse hyperbolic sine. The coordinates carry
on beyond the range that was seen, except that a wild entry is clipped to it. A missing entry is put
at the median, and is marked by a missing indicator, which is a category of its own.
"""

from typing import NamedTuple

import numpy as np

from skspline.auto._linear import tame_limits
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

_N_INTERVALS = 8
# These quantiles bound the bulk of a column. One more such range away, values grow logarithmically.
_BULK = (0.02, 0.98)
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
    limits: tuple[float, float] = (np.inf, -np.inf)
    """An entry beyond these is wild. Models in formats 1 and 2 clip every entry."""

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
        limits = tame_limits(np.unique(finite.clip(-_HUGE / 100, _HUGE / 100)))
        return cls(column, low, high, knots, median, spread, has_gaps, limits)

    def tame(self, table: Array) -> Array:
        """Return the entries, with NaN in place of the wild ones."""
        values = table[:, self.column]
        return np.where((self.limits[0] <= values) & (values <= self.limits[1]), values, np.nan)

    def _extended(self, table: Array) -> tuple[Array, Array]:
        """Return the coordinates, and their slopes in the entries."""
        compressed, slopes = _compressed(table[:, self.column], self.low, self.high)
        is_tame, last = ~np.isnan(self.tame(table)), len(self.knots) - 1
        if not last:
            return np.zeros(len(table)), np.zeros(len(table))
        filled = np.nan_to_num(compressed, nan=self.median)
        interval = np.clip(np.searchsorted(self.knots, filled, side="right") - 1, 0, last - 1)
        widths = np.diff(self.knots)[interval]
        with np.errstate(over="ignore"):
            free = interval + (filled - self.knots[interval]) / widths
        # An end interval may be very narrow, so it is continued only so far.
        margin = is_tame * last
        coordinates = np.clip(free, -margin, last + margin)
        return coordinates, np.nan_to_num(slopes / widths * (coordinates == free))

    def coordinates(self, table: Array) -> Array:
        return self._extended(table)[0]

    def slopes(self, table: Array) -> Array:
        """Return the slope of the coordinates, or 0 where an entry is clipped or missing.

        At a knot it is the slope from the right, except at the last one.
        """
        return self._extended(table)[1]

    def excess(self, table: Array) -> Array:
        """Return how many standard deviations each entry lies beyond the range that was seen."""
        compressed = _compressed(table[:, self.column], self.low, self.high)[0]
        excess = np.abs(compressed - np.clip(compressed, self.knots[0], self.knots[-1]))
        with np.errstate(over="ignore"):
            return excess / (self.spread or np.inf)

    def unit_increments(self, coordinates: Array, ranked: bool) -> Array:
        """Return increments that give the column a unit spread, in its values or in its ranks."""
        # The search magnifies rounding errors, so not even those may depend on the rows' order.
        marks, ordered = np.arange(len(self.knots)), np.sort(coordinates)
        if ranked:
            heights = sum(np.searchsorted(ordered, marks, side) for side in ("left", "right"))
        else:
            heights = (self.knots - self.knots[0]) / (np.ptp(self.knots) or 1.0)
        increments = np.diff(heights) / (np.interp(ordered, marks, heights).std() or 1.0)
        return np.pad(increments, (0, _N_INTERVALS - len(increments)))


class QuantileEncoder(NamedTuple):
    """Turns a table of numbers and codes into the rows of a table's spline."""

    axes: list[NumberColumn]
    marked: list[int]
    """The columns of numbers that have missing entries."""
    categories: list[int]

    @classmethod
    def of(cls, table: Array, counts: Array, is_category: Array, own: Array) -> "QuantileEncoder":
        """Learn the encoding from the distinct rows, each of which occurs `counts` times.

        Only the columns in the mask `own` are encoded. Constant ones are left out. So are
        identifiers, whose labels tell all the rows apart and mostly occur once.
        """
        most_levels = len(table) if np.median(counts) > 1 else max(len(table) - 1, 2)
        axes = [
            NumberColumn.of(j, table[:, j]) for j in np.flatnonzero(own & ~is_category).tolist()
        ]
        marked = [a.column for a in axes if a.has_gaps and not np.isnan(table[:, a.column]).all()]
        categories = [
            j
            for j in np.flatnonzero(own & is_category).tolist()
            if 1 < len(np.unique(table[:, j])) <= most_levels
        ]
        varying = [axis for axis in axes if len(axis.knots) > 1]
        return cls(varying or [NumberColumn.of(int(own.argmax()), np.zeros(1))], marked, categories)

    def numbers(self, table: Array, is_ranked: Array) -> Array:
        """Return the input of the linear term: values without the wild ones, or coordinates."""
        pairs = zip(self.axes, is_ranked)
        return np.column_stack([a.coordinates(table) if yes else a.tame(table) for a, yes in pairs])

    def rows(self, table: Array) -> Array:
        coordinates = [axis.coordinates(table) for axis in self.axes]
        return np.column_stack(
            [*coordinates, np.isnan(table[:, self.marked]), table[:, self.categories]]
        )

    def unit_increments(self, rows: Array, ranked: bool) -> Array:
        """Return the warps that give the encoded columns of numbers a unit spread."""
        return np.array([axis.unit_increments(own, ranked) for axis, own in zip(self.axes, rows.T)])
