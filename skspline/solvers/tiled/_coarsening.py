"""This module thins the data, by replacing the rows in each cell of a tree with a single row.

The mean of a cell is not the value at its centroid. So rows are averaged only while noise hides the
difference,

    variance of the function across the cell * total weight <= _COARSENESS * smoothing.

A larger cell is represented by one such mean near its middle. Without noise, that is one of its
rows.
"""

import numpy as np

from skspline.compiler._jit import compiled
from skspline.geometry._tree import Cube
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.tiled._packing import Packing
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# At this ratio of signal to noise, the mean of a cell errs by about a fifth of its noise.
_COARSENESS = 3.0
# In the choice of a cell's representative, nearness to the middle counts this much beside weight.
_CENTRAL = 4.0
# A row's index has fewer bits than this, so splits by index rank below all splits in space.
_INDEX_BITS = 53


@compiled
def _node_ranges(heights: Array, starts: Array, stops: Array, stack: Array) -> None:
    """Find, for the gap after each row, the range of rows of the node that splits there."""
    top = 0
    for gap in range(len(heights)):
        while top and heights[stack[top - 1]] < heights[gap]:
            top -= 1
            stops[stack[top]] = gap + 1
        starts[gap], stops[gap] = stack[top - 1] + 1 if top else 0, len(heights) + 1
        stack[top] = gap
        top += 1


def _bit_length(integers: Array) -> Array:
    """Return the number of bits of each integer, in two halves that floats hold exactly."""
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

    def _shows_signal(self, smoothing: float) -> Array:
        """Return which nodes vary by more than their noise hides, and so cannot be averaged."""
        if not smoothing:
            return self.widths > 0
        kernel, cube = self._packing.space.kernel.require_radial(), self._cube
        rows = self._packing.unpack(self.table[:1]).groups[0]
        potentials = len(kernel.on_potentials(rows)[0][0][1])
        widths = cube.width / 2.0 ** np.arange(cube.depth + 1)
        signal = local_variance(kernel, rows, widths, highest=2 + 2 * potentials)
        running = np.r_[0.0, np.cumsum(self.table[:, -1])]
        weights = running[self._stops] - running[self._starts]
        return (self.widths > 0) * signal[self._levels] * weights > _COARSENESS * smoothing

    def coarsened(self, cuts: Array, smoothing: float) -> Array:
        """Return one row for each cell, in their order. `cuts` says which nodes are split."""
        starts = np.flatnonzero(np.r_[True, cuts | self._shows_signal(smoothing)])
        means = _means(self.table, starts)
        is_first = np.r_[True, cuts][starts]
        firsts, cell = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        dim = self._packing.dim
        squares = np.square(means[:, :dim] - _means(means, firsts)[cell, :dim]).sum(axis=1)
        usual = np.bincount(cell, squares) / np.bincount(cell) + TINY
        merit = means[:, -1] / (1 + _CENTRAL * squares / usual[cell])
        return means[np.lexsort((-merit, cell))[firsts]]


def _means(table: Array, starts: Array) -> Array:
    """Return the weighted mean of each run of rows, with its total weight in the last column.

    A run of a single row stays exactly as it is.
    """
    first, weights = table[starts], table[:, -1:]
    offsets = table - first.repeat(np.diff(np.r_[starts, len(table)]), axis=0)
    totals = np.add.reduceat(weights, starts)
    return np.hstack(
        [(first + np.add.reduceat(weights * offsets, starts) / totals)[:, :-1], totals]
    )
