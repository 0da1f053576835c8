"""Boxes that share out the rows equally, and smooth weights that add up to one.

A tile's *core* is a leaf of a k-d tree, and its *support* the core with margins. Its bump is one on
the core and falls to zero across the margins, and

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
from skspline.utils._typing import Array

_MARGIN = 0.05  # of the extent of a tile's rows: neighbours agree too well to need a wider blend
_MOST_IN_MARGIN = 0.15  # of a tile's rows, so that a wide tile does not swallow a cluster beside it
_RAMP = Polynomial([0, 0, 0, 0, 35, -84, 70, -20])  # from 0 to 1, with three continuous derivatives


def _inside(points: Array, low: Array, high: Array) -> Array:
    return np.asarray(((points >= low) & (points < high)).all(axis=1))


def members(points: Array, low: Array, high: Array) -> dict[int, Array]:
    """The points in each box that has any. It is quick if boxes are in the order of a tree."""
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
    axis = int(points.std(axis=0).argmax())
    values = np.sort(points[:, axis])
    # Cuts fall between distinct values, and so between the lines of a grid.
    steps = np.flatnonzero(np.diff(values) > 1e-9 * (values[-1] - values[0]) + 1e-14) + 1
    if count == 1 or not len(steps):
        yield low, high
        return
    at = steps[np.abs(steps - len(values) * (count // 2) / count).argmin()]
    cut, is_axis = (values[at - 1] + values[at]) / 2, np.arange(len(low)) == axis
    below, share = points[:, axis] < cut, min(max(round(count * at / len(values)), 1), count - 1)
    yield from _cores(points[below], share, low, np.where(is_axis, cut, high))
    yield from _cores(points[~below], count - share, np.where(is_axis, cut, low), high)


def subsets(axes: Axes) -> Iterator[tuple[Axes, Axes]]:
    """The terms of Leibniz's rule in which the first factor is differentiated."""
    for picks in itertools.product((True, False), repeat=len(axes)):
        if any(picks):
            yield (
                tuple(itertools.compress(axes, picks)),
                tuple(axis for axis, pick in zip(axes, picks) if not pick),
            )


@dataclass(frozen=True, eq=False)
class Tiling:
    low: Array
    high: Array
    """Of the cores, as (tiles, axes); infinite on the outside."""
    below: Array
    above: Array
    """The margins."""

    @classmethod
    def of(cls, sample: Array, count: int) -> "Tiling":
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

    def homes(self, points: Array) -> Array:
        """The tile whose core holds each point."""
        out = np.empty(len(points), dtype=np.intp)
        for tile, index in members(points, self.low, self.high).items():
            out[index] = tile
        return out

    def covering(self, points: Array) -> dict[int, Array]:
        return members(points, *self.supports)

    def distances(self, tile: int, low: Array, high: Array) -> Array:
        """From a tile's support to boxes, or to points."""
        start, stop = self.low[tile] - self.below[tile], self.high[tile] + self.above[tile]
        return np.linalg.norm(np.maximum(np.maximum(start - high, low - stop), 0.0), axis=1)

    def _bump(self, tile: int, points: Array, axes: Axes) -> Array:
        out = np.ones(len(points))
        for axis, x in enumerate(points.T):
            order, low, high = axes.count(axis), self.low[tile, axis], self.high[tile, axis]
            slope = np.where(x < low, 1 / self.below[tile, axis], -1 / self.above[tile, axis])
            level = 1 + slope * (x - x.clip(low, high))
            ramp = _RAMP.deriv(order)(level) * slope**order
            out *= np.where(level < 1, ramp if order else ramp.clip(0), order == 0)
        return out

    def weight(self, tile: int, points: Array) -> Callable[[Axes], Array]:
        """Any derivative of a tile's weight, at points of its support."""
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
