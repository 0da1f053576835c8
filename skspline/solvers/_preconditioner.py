"""A sparse approximate inverse from local kriging, at any amount of smoothing.

Sites are ordered coarse to fine and each is conditioned on a few earlier neighbours.
That fails once noise hides the signal between neighbours, so such sites are first
pooled into cells: the cells' means are conditioned on each other, and their members
on nearby means.
"""

import math

import numpy as np
from scipy import sparse

from skspline._threads import run_tasks, slices
from skspline._typing import Array
from skspline.core._anchors import Anchors
from skspline.core._space import NativeSpace
from skspline.summation._local import local_table, solve_locally
from skspline.summation._loops import profile_values
from skspline.summation._neighbors import NeighborSearch, coarse_to_fine
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.summation._tree import Cube

_NUGGET = 2e-14  # relative to the kernel: finer detail is lost to rounding
_FEWEST_CELLS = 25


def kernel_size(kernel: RadialPairKernel, rows: Rows) -> float:
    some = rows.take(np.linspace(0, rows.n_items - 1, 24).astype(np.intp))
    return float(np.abs(kernel.block(some, some)).max()) or 1.0


class Hierarchy:
    """Value rows, sorted along the Z curve of `cube`, pooled for a given noise.

    A cell is pooled while the signal's variance across it is below a multiple of the noise
    of its mean. For variances that multiple is small, and the anchors, which are also
    among the sites, are made so noisy that they do not count twice.
    """

    def __init__(
        self,
        space: NativeSpace,
        kernel: RadialPairKernel,
        rows: Rows,
        mix: Array,
        noise: Array,
        cube: Cube,
        codes: Array,
        for_variance: bool,
    ) -> None:
        self._coarseness = 0.06 if for_variance else 3.0
        self.kernel, self.rows, self._cube = kernel, rows, cube
        self.floor = _NUGGET * kernel_size(kernel, rows)
        self.anchors = Anchors.choose(space, rows, mix, noise * (1e3 if for_variance else 1))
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
                signal[level] * precision.max() * (running[stops] - running[starts])
                <= self._coarseness
            )
            final = (stops - starts == 1) | quiet & (stops - starts <= n / _FEWEST_CELLS)
            done.append(starts[final])
            shift = dim * (depth - level)
            prefix = codes[starts[~final]] >> shift << dim
            edges = np.searchsorted(codes, prefix[:, None] + np.arange(2**dim + 1) << shift - dim)
            occupied = np.diff(edges) > 0
            starts, stops = edges[:, :-1][occupied], edges[:, 1:][occupied]
        # Sites closer than the tree resolves stay apart unless noise hides their gap.
        quiet = (
            signal[depth] * precision.max() * (running[stops] - running[starts]) <= self._coarseness
        )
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

    def variance(self, targets: Rows, counts: tuple[int, ...]) -> Array:
        """The kriging variance of value rows, given nearby cells."""
        n_cells, out = self.cells.n_items, []
        for part in slices(targets.n_items, 2**16):
            rows = targets.take(part)
            points = np.ascontiguousarray(rows.points)
            members = self.search(points, np.full(rows.n_items, n_cells), counts)
            members[:, -1] = n_cells + np.arange(rows.n_items)
            own = local_table(rows, self.anchors.terms(rows), np.zeros(rows.size))
            table = np.vstack([self.table, own])
            out.append(solve_locally(self.kernel, rows, table, members, self.floor)[1].ravel())
        return np.concatenate(out)


def local_variance(kernel: RadialPairKernel, rows: Rows, spacings: Array) -> Array:
    """Roughly, the variance of a value given neighbours at each of the falling spacings."""
    order = 2 * math.ceil(min(kernel.profile.smoothness, 8) / 4 + 0.01)
    stencil = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)])
    weights = np.correlate(stencil, stencil, "full") / np.abs(stencil).max() ** 2
    distances = spacings[:, None] * np.arange(-order, order + 1)
    values = profile_values(kernel.profile, distances**2, 0)
    variance = np.abs(values @ weights)
    derivatives = len(kernel.on_channels(rows)[0][0][1])
    variance[variance < 1e-13 * np.abs(values).max(axis=1)] = 0.0
    return np.maximum.accumulate((variance / spacings ** (2 * derivatives))[::-1])[::-1]


class Preconditioner:
    """A symmetric approximate inverse whose results meet the side conditions."""

    def __init__(self, hierarchy: Hierarchy, neighbors: int) -> None:
        self._hierarchy = h = hierarchy
        coarse = neighbors // 6
        members = h.search(h.cells.points, h.ranks, (neighbors - 2 * coarse, coarse, coarse))
        members[:, -1] = np.arange(len(members))
        self._factors = self._factorize(h.table, members, len(members))
        stride = members.shape[1] * h.rows.n_outputs
        pivots = np.concatenate([f.data[stride - 1 :: stride] for f in self._factors])
        self.dynamic_range = max(h.floor / _NUGGET * float(np.quantile(pivots, 0.75)) ** 2, 1.0)
        """The size of the kernel over a typical conditional variance."""
        self._cardinal, self._pooled = h.anchors.cardinal(h.rows), np.zeros(0, dtype=np.intp)
        if h.pooling is None:
            return
        n_cells = len(members)
        items = np.flatnonzero(h.counts[h.cell_of] > 1)
        self._pooled = h.rows.rows_of(items)
        nearby = h.search(h.cells.points, np.full(n_cells, n_cells), (neighbors // 3,))
        members = nearby[h.cell_of[items]]
        members[:, -1] = n_cells + np.arange(len(items))
        rows = h.rows.take(items)
        table = np.vstack(
            [h.table, local_table(rows, h.anchors.terms(rows), h.noise[self._pooled])]
        )
        self._factors += self._factorize(table, members, len(table))

    def _factorize(self, table: Array, members: Array, n_items: int) -> list[sparse.csr_matrix]:
        """The rows of L', in a few blocks that threads can apply side by side."""
        h, width, blocks = self._hierarchy, self._hierarchy.rows.n_outputs, []
        for part in slices(len(members), max(len(members) / 4 + 1, 8192)):
            columns = solve_locally(h.kernel, h.rows, table, members[part], h.floor)[0]
            index = np.maximum(members[part], 0)
            if width > 1:
                by_row = index[..., None] * width + np.arange(width, dtype=np.int32)
                index = np.tile(by_row.reshape(len(index), -1), width)
            ends = np.arange(0, columns.size + 1, columns.shape[2])
            shape = (len(ends) - 1, n_items * width)
            blocks.append(sparse.csr_matrix((columns.ravel(), index.ravel(), ends), shape))
        return blocks

    def __call__(self, residual: Array) -> Array:
        h = self._hierarchy
        x = residual - self._cardinal @ residual[h.anchors.index]
        if h.pooling is not None:
            x = np.vstack([h.pooling @ x, x[self._pooled]])
        total = np.zeros_like(x)
        for part in run_tasks(lambda block: block.T @ (block @ x[: block.shape[1]]), self._factors):
            total[: len(part)] += part
        out = total
        if h.pooling is not None:
            out = h.pooling.T @ total[: h.cells.size]
            out[self._pooled] += total[h.cells.size :]
        out[h.anchors.index] -= self._cardinal.T @ out
        return out
