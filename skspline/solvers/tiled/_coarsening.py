"""Replaces the rows in each cell of a tree by one that is as true as they are.

The mean of a cell is not the value at its centroid. So rows are averaged only while noise hides
the difference,

    variance of the function across the cell * total weight <= _QUIET * smoothing,

and a larger cell is represented by one such mean near its middle. Without noise that is a row.
"""

import numpy as np

from skspline.compiler._jit import compiled
from skspline.geometry._tree import Cube
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.tiled._packing import Packing
from skspline.utils._typing import Array

_QUIET = 3.0  # a mean then errs by about a fifth of its noise
_CENTRAL = 4.0  # how much a representative's place counts beside its weight
_INDEX_BITS = 53


@compiled
def _node_ranges(heights: Array, starts: Array, stops: Array, stack: Array) -> None:
    """For the gap after each row, the rows of the node that splits there."""
    top = 0
    for gap in range(len(heights)):
        while top and heights[stack[top - 1]] < heights[gap]:
            top -= 1
            stops[stack[top]] = gap + 1
        starts[gap], stops[gap] = stack[top - 1] + 1 if top else 0, len(heights) + 1
        stack[top] = gap
        top += 1


def _bit_length(integers: Array) -> Array:
    upper = np.frexp(integers >> 31)[1]
    return np.where(upper > 0, upper + 31, np.frexp(integers & 2**31 - 1)[1])


class Tree:
    """The binary tree of the Z curve. Its arrays describe the node that splits after each row."""

    def __init__(self, packing: Packing, table: Array) -> None:
        self._packing, points = packing, packing.points(table)
        self._cube = cube = Cube.around(points)
        order, codes = cube.sort(points)
        self.table, index = table[order], np.arange(len(table))
        bits = _bit_length(codes[1:] ^ codes[:-1])
        # Rows at one site are halved by their positions.
        heights = np.where(bits > 0, bits, _bit_length(index[1:] ^ index[:-1]) - _INDEX_BITS)
        self._starts, self._stops, stack = np.empty((3, len(bits)), dtype=np.int64)
        _node_ranges(heights.astype(np.int64), self._starts, self._stops, stack)
        self._levels = cube.depth - (bits + packing.dim - 1) // packing.dim
        self.counts = self._stops - self._starts
        self.widths = (bits > 0) * cube.width / 2.0**self._levels

    def _is_loud(self, smoothing: float) -> Array:
        if not smoothing:
            return self.widths > 0
        kernel, cube = self._packing.space.kernel.require_radial(), self._cube
        rows = self._packing.unpack(self.table[:1]).groups[0]
        potentials = len(kernel.on_potentials(rows)[0][0][1])
        widths = cube.width / 2.0 ** np.arange(cube.depth + 1)
        signal = local_variance(kernel, rows, widths, highest=2 + 2 * potentials)
        running = np.r_[0.0, np.cumsum(self.table[:, -1])]
        weights = running[self._stops] - running[self._starts]
        return (self.widths > 0) * signal[self._levels] * weights > _QUIET * smoothing

    def coarsened(self, cuts: Array, smoothing: float) -> Array:
        """A row for each cell, in their order. `cuts` says which nodes are split."""
        starts = np.flatnonzero(np.r_[True, cuts | self._is_loud(smoothing)])
        means = _means(self.table, starts)
        is_first = np.r_[True, cuts][starts]
        firsts, cell = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        dim = self._packing.dim
        squares = np.square(means[:, :dim] - _means(means, firsts)[cell, :dim]).sum(axis=1)
        usual = np.bincount(cell, squares) / np.bincount(cell) + 1e-300
        merit = means[:, -1] / (1 + _CENTRAL * squares / usual[cell])
        return means[np.lexsort((-merit, cell))[firsts]]


def _means(table: Array, starts: Array) -> Array:
    """Weighted, with the total weight last. A single row stays exactly as it is."""
    first, weights = table[starts], table[:, -1:]
    offsets = table - first.repeat(np.diff(np.r_[starts, len(table)]), axis=0)
    totals = np.add.reduceat(weights, starts)
    return np.hstack(
        [(first + np.add.reduceat(weights * offsets, starts) / totals)[:, :-1], totals]
    )
