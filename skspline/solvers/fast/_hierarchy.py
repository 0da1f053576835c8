"""The sites pooled into cells, and the cells ordered coarse to fine.

Where noise hides the signal between neighbours, they say little of each other, and a few of
them little of the function. So a tree cell is replaced by its weighted mean, at its centroid
and with the noise 1 / sum(precision), while

    signal(width of the cell) * sum(precision) <= coarseness.
"""

import math

import numpy as np
from scipy import sparse

from skspline._typing import Array
from skspline.core._anchors import Anchors
from skspline.core._space import NativeSpace
from skspline.geometry._neighbors import NeighborSearch, coarse_to_fine
from skspline.geometry._tree import Cube
from skspline.summation._local import NUGGET, kernel_size, local_table
from skspline.summation._loops import profile_values
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows

_FEWEST_CELLS = 25  # however great the noise, so that the cells still determine the trend
_COARSENESS = 3.0  # gave the fewest iterations over a wide range of smoothings
_CANCELLED = 1e-13  # a difference of kernel values below this share of them is rounding


class Hierarchy:
    """Value rows, sorted along the Z curve of `cube`, pooled for a given noise."""

    def __init__(
        self,
        space: NativeSpace,
        kernel: RadialPairKernel,
        rows: Rows,
        determined: Array,
        noise: Array,
        cube: Cube,
        codes: Array,
    ) -> None:
        self.kernel, self.rows, self._cube = kernel, rows, cube
        self.floor = NUGGET * kernel_size(kernel, rows)
        self.anchors = Anchors.choose(space, rows, determined, noise)
        self.noise = noise + self.floor
        width = rows.n_outputs
        precision = 1 / self.noise[::width]
        starts = self._cell_starts(codes, precision)
        self.counts = np.diff(np.r_[starts, rows.n_items])
        self.cell_of = np.repeat(np.arange(len(starts), dtype=np.int32), self.counts)
        total = np.add.reduceat(precision, starts)
        self.cells, self.pooling = rows, None
        if len(starts) < rows.n_items:
            share = precision / total[self.cell_of]
            centroids = np.add.reduceat(share[:, None] * rows.points, starts)
            self.cells = space.domain.values_near(centroids)
            self.pooling = self._pooling(share, starts)
        self.table = local_table(
            self.cells, self.anchors.terms(self.cells), np.repeat(1 / total, width)
        )
        self.ranks = coarse_to_fine(self.cells.points, codes[starts], cube)
        self.search = NeighborSearch(self.cells.points, self.ranks)

    def _cell_starts(self, codes: Array, precision: Array) -> Array:
        """Cut the sorted sites into the largest tree cells that may be pooled."""
        dim, depth, n = len(self._cube.corner), self._cube.depth, len(codes)
        signal = local_variance(
            self.kernel, self.rows, self._cube.width / 2.0 ** np.arange(depth + 1)
        )
        running = np.r_[0, np.cumsum(precision / precision.max())]
        starts, stops, done = np.array([0]), np.array([n]), []
        for level in range(depth):
            quiet = (
                signal[level] * precision.max() * (running[stops] - running[starts]) <= _COARSENESS
            )
            final = (stops - starts == 1) | quiet & (stops - starts <= n / _FEWEST_CELLS)
            done.append(starts[final])
            shift = dim * (depth - level)
            prefix = codes[starts[~final]] >> shift << dim
            edges = np.searchsorted(codes, prefix[:, None] + np.arange(2**dim + 1) << shift - dim)
            occupied = np.diff(edges) > 0
            starts, stops = edges[:, :-1][occupied], edges[:, 1:][occupied]
        # Sites closer than the tree resolves stay apart unless noise hides their gap.
        quiet = signal[depth] * precision.max() * (running[stops] - running[starts]) <= _COARSENESS
        done += [starts[quiet], *map(np.arange, starts[~quiet], stops[~quiet])]
        return np.sort(np.concatenate(done))

    def _pooling(self, share: Array, starts: Array) -> sparse.csr_matrix:
        """The weighted means, with vectors turned into the frame of their cell."""
        width = self.rows.n_outputs
        blocks = share[:, None, None] * np.eye(width)
        if self.rows.terms[0].factor is not None:
            own, pooled = (
                r.factors().T.reshape(r.n_items, -1, width, 3) for r in (self.rows, self.cells)
            )
            blocks = np.einsum("i,iak,ibk->iab", share, pooled[self.cell_of, 0], own[:, 0])
        ends = np.r_[starts, len(share)]
        return sparse.bsr_matrix((blocks, np.arange(len(share)), ends)).tocsr()


def local_variance(kernel: RadialPairKernel, rows: Rows, spacings: Array) -> Array:
    """Roughly, the variance of a value given neighbours at each of the falling spacings."""
    order = 2 * math.ceil(min(kernel.profile.smoothness, 8) / 4 + 0.01)
    stencil = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)])
    weights = np.correlate(stencil, stencil, "full") / np.abs(stencil).max() ** 2
    distances = spacings[:, None] * np.arange(-order, order + 1)
    values = profile_values(kernel.profile, distances**2, 0)
    variance = np.abs(values @ weights)
    derivatives = len(kernel.on_channels(rows)[0][0][1])
    variance[variance < _CANCELLED * np.abs(values).max(axis=1)] = 0.0
    return np.maximum.accumulate((variance / spacings ** (2 * derivatives))[::-1])[::-1]
