"""A partition of unity on boxes that share out the rows equally.

A tile's *core* is a leaf of a k-d tree, and its *support* is the core with margins. Its bump
function is one on the core, and falls to zero across the margins. The weights are those of Shepard
(1968),

    weight = bump / the sum of all bumps.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from skspline.summation._rows import Axes
from skspline.utils._tolerances import NEGLIGIBLE, ROUNDING
from skspline.utils._typing import Array

# A margin is this share of the extent of a tile's rows. Neighbours agree too well to need more.
_MARGIN = 0.05
# A margin holds at most this share of a tile's rows, so that it cannot swallow a nearby cluster.
_MOST_IN_MARGIN = 0.15
# This polynomial rises from 0 to 1, and joins the constants with three continuous derivatives.
_RAMP = Polynomial([0, 0, 0, 0, 35, -84, 70, -20])


def _inside(points: Array, low: Array, high: Array) -> Array:
    return np.asarray(((points >= low) & (points < high)).all(axis=1))


def members(points: Array, low: Array, high: Array) -> dict[int, Array]:
    """Return the points in each box that has any, quickly if the boxes are in a tree's order."""
    found, pending = {}, [(0, len(low), np.arange(len(points)))]
    while pending:
        start, stop, index = pending.pop()
        index = index[_inside(points[index], low[start:stop].min(0), high[start:stop].max(0))]
        if len(index) and stop - start == 1:
            found[start] = index
        elif len(index):
            middle = (start + stop) // 2
            pending += [(middle, stop, index), (start, middle, index)]
    return found


def _cores(points: Array, count: int, low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the corners of at most `count` boxes that share out a box's points about equally."""
    axis = int(points.std(axis=0).argmax())
    values = np.sort(points[:, axis])
    # Cuts fall between distinct values, and so between the lines of a grid.
    steps = (
        np.flatnonzero(np.diff(values) > NEGLIGIBLE * (values[-1] - values[0]) + 5 * ROUNDING) + 1
    )
    if count == 1 or not len(steps):
        yield low, high
        return
    at = steps[np.abs(steps - len(values) * (count // 2) / count).argmin()]
    cut, is_axis = (values[at - 1] + values[at]) / 2, np.arange(len(low)) == axis
    below, share = points[:, axis] < cut, min(max(round(count * at / len(values)), 1), count - 1)
    yield from _cores(points[below], share, low, np.where(is_axis, cut, high))
    yield from _cores(points[~below], count - share, np.where(is_axis, cut, low), high)


def subsets(axes: Axes) -> Iterator[tuple[Axes, Axes]]:
    """Yield the terms of Leibniz's rule in which the first factor is differentiated."""
    for picks in itertools.product((True, False), repeat=len(axes)):
        if any(picks):
            yield (
                tuple(itertools.compress(axes, picks)),
                tuple(axis for axis, pick in zip(axes, picks) if not pick),
            )


@dataclass(frozen=True, eq=False)
class Tiling:
    """The cores and margins of all tiles, as arrays of shape (tiles, axes).

    `low` and `high` are the corners of the cores, and are infinite on the outside. `below` and
    `above` are the widths of the margins.
    """

    low: Array
    high: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, sample: Array, count: int) -> "Tiling":
        """Return at most `count` tiles that hold about equal shares of a sample."""
        everywhere = np.full(sample.shape[1], np.inf)
        low, high = map(np.array, zip(*_cores(sample, count, -everywhere, everywhere)))
        own = members(sample, low, high)
        extents = np.array([np.ptp(sample[own[t]], axis=0).max() for t in range(len(low))])
        widest = _MARGIN * np.where(extents > 0, extents, extents.max() or 1.0)[:, None]
        margins = np.broadcast_to(widest, (2, *low.shape)).copy()
        most = math.ceil(_MOST_IN_MARGIN * len(sample) / len(low))
        for t, index in members(sample, low - widest, high + widest).items():
            for margin, beyond in zip(margins, (low[t] - sample[index], sample[index] - high[t])):
                for axis, distances in enumerate(beyond.T):
                    if len(distances := np.sort(distances[distances > 0])) > most:
                        margin[t, axis] = distances[most]
        return cls(low, high, *margins)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def supports(self) -> tuple[Array, Array]:
        return self.low - self.below, self.high + self.above

    def owners(self, points: Array) -> Array:
        """Return the tile whose core holds each point."""
        out = np.empty(len(points), dtype=np.intp)
        for tile, index in members(points, self.low, self.high).items():
            out[index] = tile
        return out

    def covering(self, points: Array) -> dict[int, Array]:
        """Return the points in the support of each tile that has any."""
        return members(points, *self.supports)

    def distances(self, tile: int, low: Array, high: Array) -> Array:
        """Return the distances from a tile's support to boxes, or to points if `low` is `high`."""
        start, stop = self.low[tile] - self.below[tile], self.high[tile] + self.above[tile]
        return np.linalg.norm(np.maximum(np.maximum(start - high, low - stop), 0.0), axis=1)

    def _bump(self, tile: int, points: Array, axes: Axes) -> Array:
        """Return a derivative of a tile's bump function, at points of its support."""
        out = np.ones(len(points))
        for axis, x in enumerate(points.T):
            order, low, high = axes.count(axis), self.low[tile, axis], self.high[tile, axis]
            slope = np.where(x < low, 1 / self.below[tile, axis], -1 / self.above[tile, axis])
            level = 1 + slope * (x - x.clip(low, high))
            ramp = _RAMP.deriv(order)(level) * slope**order
            out *= np.where(level < 1, ramp if order else ramp.clip(0), order == 0)
        return out

    def weight(self, tile: int, points: Array) -> Callable[[Axes], Array]:
        """Return a function for any derivative of a tile's weight at points of its support."""
        covering = self.covering(points)

        @cache
        def total(axes: Axes) -> Array:
            out = np.zeros(len(points))
            for other, index in covering.items():
                out[index] += self._bump(other, points[index], axes)
            return out

        @cache
        def derivative(axes: Axes) -> Array:
            rest = sum(total(first) * derivative(second) for first, second in subsets(axes))
            return (self._bump(tile, points, axes) - rest) / total(())

        return derivative
