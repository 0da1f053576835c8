"""A sparse approximate inverse from local kriging, at any amount of smoothing.

The innovations of an ordered set, each value less its prediction from all earlier ones, are
independent. With a row of `factors` the weights of one innovation of unit variance,

    inverse = factors' factors.

Predicting from a few earlier neighbours instead makes the factors sparse. The cells of a
`Hierarchy` are conditioned on each other, and their members on nearby cells. Covariates Z have
side conditions too, which

    inverse - inverse Z (Z' inverse Z)^-1 Z' inverse

meets. Its spectrum interlaces that without them, so they cost no iterations.
"""

import numpy as np
from scipy import sparse

from skspline._threads import run_tasks, slices
from skspline._typing import Array
from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.solvers.fast._layout import Layout
from skspline.summation._local import NUGGET, local_table, solve_locally

_COARSE_SHARE = 6  # one neighbour in six from each of two coarser levels, to cross survey lines
_POOLED_SHARE = 3  # a member of a cell is mostly noise, so a third of the neighbours do
_TYPICAL_PIVOT = 0.75  # a quantile that a few close pairs of sites do not move


def split_neighbors(count: int) -> tuple[int, int, int]:
    coarse = count // _COARSE_SHARE
    return count - 2 * coarse, coarse, coarse


def earlier_neighbors(hierarchy: Hierarchy, count: int) -> Array:
    """Of each cell, and last itself."""
    members = hierarchy.search(hierarchy.cells.points, hierarchy.ranks, split_neighbors(count))
    members[:, -1] = np.arange(len(members))
    return members


class Preconditioner:
    """A symmetric approximate inverse whose results meet the side conditions."""

    def __init__(
        self, hierarchy: Hierarchy, layout: Layout, neighbors: int, covariates: Array
    ) -> None:
        self._hierarchy, self._layout, self._covariates = hierarchy, layout.inverted(), covariates
        self._condition(neighbors)
        self._absorbed = covariates
        if covariates.size:
            images = self._without_covariates(covariates)
            self._absorbed = np.linalg.solve(images.T @ covariates, images.T).T

    def _condition(self, neighbors: int) -> None:
        h = self._hierarchy
        members = earlier_neighbors(h, neighbors)
        self._factors = self._factorize(h.table, members, len(members))
        stride = members.shape[1] * h.rows.n_outputs
        width = h.rows.n_outputs
        own = [f.data.reshape(-1, width, stride)[..., -width:] for f in self._factors]
        pivots = np.concatenate([np.einsum("iaa->ia", block).max(axis=1) for block in own])
        self.dynamic_range = max(
            h.floor / NUGGET * float(np.quantile(pivots, _TYPICAL_PIVOT)) ** 2, 1.0
        )
        """The size of the kernel over a typical conditional variance."""
        self._cardinal, self._pooled = h.anchors.cardinal(h.rows), np.zeros(0, dtype=np.intp)
        if h.pooling is None:
            return
        n_cells = len(members)
        items = np.flatnonzero(h.counts[h.cell_of] > 1)
        self._pooled = h.rows.rows_of(items)
        nearby = h.search(h.cells.points, np.full(n_cells, n_cells), (neighbors // _POOLED_SHARE,))
        members = nearby[h.cell_of[items]]
        members[:, -1] = n_cells + np.arange(len(items))
        rows = h.rows.take(items)
        table = np.vstack(
            [h.table, local_table(rows, h.anchors.terms(rows), h.noise[self._pooled])]
        )
        self._factors += self._factorize(table, members, len(table))

    def _factorize(self, table: Array, members: Array, n_items: int) -> list[sparse.csr_matrix]:
        """The rows of the factors, in a few blocks that threads can apply side by side."""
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
        if not self._covariates.size:
            return self._without_covariates(residual)
        # On both sides, so that rounding neither breaks the symmetry nor the side conditions.
        out = self._without_covariates(residual - self._covariates @ (self._absorbed.T @ residual))
        return out - self._absorbed @ (self._covariates.T @ out)

    def _without_covariates(self, residual: Array) -> Array:
        h, residual = self._hierarchy, self._layout.of_batch(residual)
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
        return self._layout.of_rows(out)
