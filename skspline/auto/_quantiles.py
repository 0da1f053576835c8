"""Turns the numbers of a table into places among their quantiles (see `_table_space`).

Wild entries are first drawn in, and all are then clipped to the range that was seen. A missing
one is put at the median, and marked by a category of its own.
"""

from typing import NamedTuple

import numpy as np

from skspline.utils._typing import Array

N_INTERVALS = 8
_BULK = (0.02, 0.98)  # quantiles; beyond one more such range, values grow logarithmically
_MOST_DOUBT = 3.0  # standard deviations, by which a clipped entry is taken to be off at most
_HUGE = 1e300  # stands for infinity, and can still be subtracted


def _quantiles(values: Array, count: int) -> Array:
    return np.quantile(values, np.linspace(0, 1, count), method="inverted_cdf")


def _tamed(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """With its derivative."""
    values, width = np.clip(values, -_HUGE, _HUGE), high - low
    inside = np.clip(values, low - width, high + width) if width else values
    with np.errstate(over="ignore"):
        beyond = np.clip((values - inside) / (width or 1.0), -_HUGE, _HUGE)
    return inside + width * np.arcsinh(beyond), 1 / np.hypot(1, beyond)


class Axis(NamedTuple):
    """A column of numbers."""

    column: int
    low: float
    high: float
    """The ends of its bulk."""
    knots: Array
    median: float
    spread: float
    has_gaps: bool

    @classmethod
    def of(cls, column: int, values: Array) -> "Axis":
        finite = values[np.isfinite(values)]
        finite = finite if len(finite) else np.zeros(1)
        low, high = np.quantile(finite, _BULK).tolist()
        if low == high:  # a column that is nearly all one value
            low, high = np.quantile(np.unique(finite), _BULK, method="nearest").tolist()
        tamed = _tamed(finite, low, high)[0]
        knots = np.unique(_quantiles(tamed, N_INTERVALS + 1))
        if len(knots) <= N_INTERVALS // 2:
            knots = np.union1d(knots, _quantiles(np.unique(tamed), N_INTERVALS + 3 - len(knots)))
        size = float(np.ptp(tamed))
        spread = size * float(np.std((tamed - knots[0]) / size)) if size else 0.0
        median, has_gaps = float(np.median(tamed)), bool(np.isnan(values).any())
        return cls(column, low, high, knots, median, spread, has_gaps)

    def places(self, table: Array) -> Array:
        tamed = np.nan_to_num(
            _tamed(table[:, self.column], self.low, self.high)[0], nan=self.median
        )
        return np.interp(tamed, self.knots, np.arange(len(self.knots)))

    def slopes(self, table: Array) -> Array:
        """Of the places, from the right; zero where an entry is clipped or missing."""
        tamed, slopes = _tamed(table[:, self.column], self.low, self.high)
        each = np.r_[0.0, 1 / np.diff(self.knots), 0.0]
        return np.nan_to_num(slopes * each[np.searchsorted(self.knots, tamed, side="right")])

    def doubt(self, table: Array) -> Array:
        """How far an entry may be from what stands in for it, in standard deviations."""
        tamed = _tamed(table[:, self.column], self.low, self.high)[0]
        excess = np.abs(tamed - np.clip(tamed, self.knots[0], self.knots[-1]))
        doubt = np.minimum(excess, _MOST_DOUBT * self.spread) / (self.spread or 1.0)
        return np.nan_to_num(doubt, nan=0.0 if self.has_gaps else 1.0)

    def base(self, places: Array, ranked: bool) -> Array:
        """Increments that give the column a unit spread, in its values or in its ranks."""
        marks = np.arange(len(self.knots))
        if ranked:
            ordered = np.sort(places)
            heights = sum(np.searchsorted(ordered, marks, side) for side in ("left", "right"))
        else:
            heights = (self.knots - self.knots[0]) / (np.ptp(self.knots) or 1.0)
        increments = np.diff(heights) / (np.interp(places, marks, heights).std() or 1.0)
        return np.pad(increments, (0, N_INTERVALS - len(increments)))


class Places(NamedTuple):
    axes: list[Axis]
    marked: list[int]
    """The columns of numbers that have missing entries."""
    categories: list[int]

    @classmethod
    def of(cls, table: Array, is_category: Array) -> "Places":
        """Columns that tell no rows apart, or all of them by name alone, are left out."""
        axes = [Axis.of(j, table[:, j]) for j in np.flatnonzero(~is_category).tolist()]
        marked = [a.column for a in axes if a.has_gaps and not np.isnan(table[:, a.column]).all()]
        categories = [
            j
            for j in np.flatnonzero(is_category).tolist()
            if 1 < len(np.unique(table[:, j])) < max(len(table), 3)
        ]
        varying = [axis for axis in axes if len(axis.knots) > 1]
        return cls(varying or [Axis.of(0, np.zeros(1))], marked, categories)

    def rows(self, table: Array) -> Array:
        places = [axis.places(table) for axis in self.axes]
        return np.column_stack(
            [*places, np.isnan(table[:, self.marked]), table[:, self.categories]]
        )
