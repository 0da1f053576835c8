"""This module pools the sites into cells, and orders the cells from coarse to fine.

Vecchia's approximation relies on a few neighbours screening a site from all others. That fails
where noise hides the signal between neighbours. So the sites in a cell of a tree are replaced by
their weighted mean, at their centroid and with the noise 1 / sum(precision), as long as

    signal(width of the cell) * sum(precision) <= _COARSENESS.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from skspline.geometry._neighbors import NeighborSearch
from skspline.geometry._ordering import coarse_to_fine
from skspline.solvers.fast._layout import Layout
from skspline.spaces._anchors import Anchors
from skspline.spaces._space import NativeSpace
from skspline.summation._local import NUGGET, kernel_size, local_table, renumbered, solve_locally
from skspline.summation._loops import profile_values
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import ACCUMULATED, NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# However great the noise, this many cells remain, so that they still determine the trend.
_FEWEST_CELLS = 25
# At this ratio of signal to noise, the mean of a cell errs by about a tenth of its noise. It also
# gave the fewest iterations over a wide range of smoothings.
_COARSENESS = 1.5
# The table for this many values stays in the cache, and few of its rows serve other tasks too.
_ROWS_PER_TASK = 2**13
# Nothing is pooled if that would save less than this share of the sites, in cells of at most this
# size.
_RARE, _SMALL_CELL = 1e-3, 3


class Hierarchy:
    """The items of a layout, pooled into cells for a given noise and ranked from coarse to fine."""

    def __init__(self, space: NativeSpace, layout: Layout, determined: Array, noise: Array) -> None:
        self.kernel = space.kernel.require_radial()
        self.rows, self._cube = layout.rows, layout.cube
        rows, self.is_plain = layout.rows, layout.gather is None
        self.floor = NUGGET * kernel_size(self.kernel, rows)
        self.anchors = Anchors.choose(space, rows, determined, noise)
        self.noise, width = noise + self.floor, rows.n_outputs
        # The components of a plain value share their noise.
        precision = 1 / self.noise.reshape(-1, width)[:, : 1 if self.is_plain else width]
        starts = np.arange(rows.n_items)
        if self.is_plain or all(term.factor is None for term in rows.terms):
            starts = self._cell_starts(layout.codes, precision)
        self.counts = np.diff(np.r_[starts, rows.n_items])
        self.cell_of = np.repeat(np.arange(len(starts), dtype=np.int32), self.counts)
        self.cells, self.pooling, total = rows, None, precision
        if len(starts) < rows.n_items:
            total = np.add.reduceat(precision, starts)
            shares = precision.sum(axis=1, keepdims=True) / total.sum(axis=1)[self.cell_of, None]
            centroids = np.add.reduceat(shares * rows.points, starts)
            self.cells = replace(rows, points=centroids)
            if self.is_plain:
                self.cells = space.domain.values_near(centroids)
            shares = precision / total[self.cell_of]
            self.pooling = self._pooling(shares, starts)
            self.shares = np.broadcast_to(shares, (rows.n_items, width)).ravel()
            """The weight of each row in the mean of its cell."""
        self.cell_noise = np.broadcast_to(1 / total, (len(starts), width)).ravel()
        self.ranks = coarse_to_fine(self.cells.points, layout.codes[starts], layout.cube)
        self.search = NeighborSearch(self.cells.points, self.ranks)

    def table(self, anchors: Anchors, cells: Array) -> Array:
        """Return the `local_table` of some cells."""
        rows = self.cells.take(cells)
        return local_table(rows, anchors.terms(rows), self.cell_noise[self.cells.rows_of(cells)])

    def innovation_weights(
        self, anchors: Anchors, members: Array, out: Array | None = None
    ) -> Array:
        """Return what `solve_locally` does for neighbourhoods of cells, a region at a time."""
        width = self.cells.n_outputs
        columns = np.empty((len(members), width, width * members.shape[1])) if out is None else out

        def solve(part: slice) -> None:
            used, own = renumbered(members[part])
            table, into = self.table(anchors, used), None if out is None else out[part]
            columns[part] = solve_locally(self.kernel, self.rows, table, own, self.floor, into)

        run_tasks(solve, slices(len(members), _ROWS_PER_TASK / width**2))
        return columns

    def _cell_starts(self, codes: Array, precision: Array) -> Array:
        """Cut the sorted sites into the largest tree cells that may be pooled."""
        dim, depth, n = len(self._cube.corner), self._cube.depth, len(codes)
        widths = self._cube.width / 2.0 ** np.arange(depth + 1)
        signals = [
            local_variance(self.kernel, self.rows, widths, i) for i in range(precision.shape[1])
        ]
        largest = precision.max(axis=0)
        running = np.vstack([0 * largest, np.cumsum(precision / largest, axis=0)])

        def is_hidden(level: int) -> Array:
            ratios = (running[stops] - running[starts]) * (largest * [s[level] for s in signals])
            return ratios.max(axis=1) <= _COARSENESS

        # Nothing is pooled above the level at which the two noisiest sites could be.
        could_pool = (2 * precision.min(axis=0) * np.transpose(signals)).max(axis=1) <= _COARSENESS
        first = int(np.argmax(could_pool)) if could_pool.any() else depth
        starts = np.flatnonzero(np.r_[True, np.diff(codes >> dim * (depth - first)) != 0])
        stops, done = np.r_[starts[1:], n], []
        for level in range(first, depth):
            final = (stops - starts == 1) | is_hidden(level) & (stops - starts <= n / _FEWEST_CELLS)
            done.append(starts[final])
            shift = dim * (depth - level)
            prefix = codes[starts[~final]] >> shift << dim
            edges = np.searchsorted(codes, prefix[:, None] + np.arange(2**dim + 1) << shift - dim)
            occupied = np.diff(edges) > 0
            starts, stops = edges[:, :-1][occupied], edges[:, 1:][occupied]
        # Sites closer than the tree resolves stay apart unless noise hides their gap.
        hidden = is_hidden(depth) | (stops - starts == 1)
        done += [starts[hidden], *map(np.arange, starts[~hidden], stops[~hidden])]
        starts = np.sort(np.concatenate(done))
        # A few close pairs fit in any neighbourhood, and are not worth a second copy of all sites.
        is_rare = n - len(starts) < _RARE * n and np.diff(np.r_[starts, n]).max() <= _SMALL_CELL
        return np.arange(n) if is_rare else starts

    def _pooling(self, share: Array, starts: Array) -> sparse.csr_matrix:
        """Return the matrix of weighted means, which turns vectors into their cell's frame."""
        width = self.rows.n_outputs
        blocks = share[..., None] * np.eye(width)
        if self.rows.terms[0].factor is not None:
            own, pooled = (
                r.factors().T.reshape(r.n_items, -1, width, 3) for r in (self.rows, self.cells)
            )
            blocks = np.einsum("i,iak,ibk->iab", share[:, 0], pooled[self.cell_of, 0], own[:, 0])
        ends = np.r_[starts, len(share)]
        return sparse.bsr_matrix((blocks, np.arange(len(share)), ends)).tocsr()


def local_variance(
    kernel: RadialPairKernel, rows: Rows, spacings: Array, output: int = 0, highest: int = 6
) -> Array:
    """Return roughly the variance of a value given its neighbours, at each of some spacings.

    The spacings must fall. The variance is that of a finite difference, of at most the `highest`
    order, of a process with this kernel.
    """
    order = min(2 * math.ceil(min(kernel.profile.smoothness, 8) / 4 + 0.01), highest)
    stencil = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)])
    weights = np.correlate(stencil, stencil, "full") / np.abs(stencil).max() ** 2
    distances = spacings[:, None] * np.arange(-order, order + 1)
    values = profile_values(kernel.profile, distances**2, 0)
    variance = np.abs(values @ weights)
    first = next(i for i, term in enumerate(rows.terms) if term.output == output)
    derivatives = len(kernel.on_potentials(rows)[first][0][1])
    variance[variance < ACCUMULATED * np.abs(values).max(axis=1)] = 0.0
    return np.maximum.accumulate((variance / spacings ** (2 * derivatives))[::-1])[::-1]


def variance_across(kernel: RadialPairKernel, rows: Rows) -> Array:
    """Return, for each row of some integrals, the local variance at the size of its region."""
    weights, centers = abs(rows.quadrature).tocoo(), rows.centers()
    squares = ((rows.points[weights.col] - centers[weights.row]) ** 2).sum(axis=1)
    moments = [np.bincount(weights.row, weights.data * x, rows.n_items) for x in (squares, 1)]
    sizes = np.sqrt(moments[0] / (moments[1] + TINY)) + NEGLIGIBLE
    order = np.argsort(-sizes)
    return local_variance(kernel, rows, sizes[order])[np.argsort(order)].repeat(rows.n_outputs)
