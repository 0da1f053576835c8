"""Vecchia's (1988) sparse inverse Cholesky factor, as a preconditioner at any smoothing.

An innovation is a value less its prediction from all earlier values, and innovations are
independent. If each row of `factors` holds the weights of one innovation of unit variance, then

    inverse = factors' factors.

Predicting from only a few earlier neighbours makes the factors sparse, and an order from coarse to
fine makes that accurate (Schaefer, Katzfuss and Owhadi, 2021). The cells of a `Hierarchy` are
conditioned on each other, and `_members` adds the sites within them. Covariates Z add side
conditions, which are met by

    inverse - inverse Z (Z' inverse Z)^-1 Z' inverse.

Its spectrum interlaces the spectrum without them, so covariates cost no iterations.
"""

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from skspline.compiler._jit import compiled
from skspline.geometry._neighbors import NeighborSearch
from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.solvers.fast._layout import Layout
from skspline.solvers.fast._members import fill_member_factors
from skspline.summation._local import NUGGET
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# One neighbour in this many comes from each of two coarser levels, to reach across lines of sites.
_COARSE_SHARE = 6
# A member of a cell is mostly noise, so it needs only one neighbour in this many.
_POOLED_SHARE = 2
# This many local solves show the dynamic range.
_SAMPLE = 1000
# Single precision halves the memory of the factors. It is used below this dynamic range, and for a
# nugget within these limits. The factors act on differences from their own site, so that the huge
# weights of a close pair still cancel.
_SINGLE_RANGE, _SINGLE_FLOORS = 1e9, (1e-24, 1e-4)
# A few close pairs of sites do not move this quantile of the pivots.
_TYPICAL_PIVOT = 0.75
# Each local prediction shrinks the trend a little. Those errors add up over the sites, so that the
# iterations would grow with their number. A random trend stops that. In units of the kernel's size,
# it has this variance for each site, and at most the second number.
_TREND_PER_SITE, _MOST_TREND = 1e-3, 30.0
# That trend costs digits, and so it may not raise the dynamic range above this.
_SPARE_RANGE = 1e10


def split_neighbors(count: int) -> tuple[int, int, int]:
    """Divide a number of neighbours among an item's own level and two coarser ones."""
    coarse = count // _COARSE_SHARE
    return count - 2 * coarse, coarse, coarse


def earlier_neighbors(hierarchy: Hierarchy, count: int) -> Array:
    """Return the conditioning set of each cell, followed by the cell itself."""
    points, ranks = hierarchy.cells.points, hierarchy.ranks
    # The search is not the hierarchy's, so that its trees are freed before the factors are made.
    members = NeighborSearch(points, ranks)(points, ranks, split_neighbors(count))
    members[:, -1] = np.arange(len(members))
    return members


def _dynamic_range(h: Hierarchy, members: Array) -> float:
    """Return the size of the kernel over a typical conditional variance, from a sample of cells."""
    columns = h.innovation_weights(h.anchors, members[:: len(members) // _SAMPLE + 1])
    pivots = np.einsum("iaa->ia", columns[..., -h.rows.n_outputs :]).max(axis=1)
    return max(h.floor / NUGGET * float(np.quantile(pivots, _TYPICAL_PIVOT)) ** 2, 1.0)


@compiled
def _add_products(members: Array, columns: Array, x: Array, out: Array) -> None:
    """Add factors' factors x to `out`, in one pass over the factors."""
    width, last = np.uint64(columns.shape[1]), np.uint64(members.shape[1] - 1)
    for item in range(members.shape[0]):
        group = members[item]
        own = np.uint64(group[last]) * width
        for output in range(columns.shape[1]):
            weights = columns[item, output]
            for j in range(x.shape[1]):
                innovation = 0.0
                for part in range(width):
                    center = x[own + part, j]
                    for at in range(last):
                        other = x[np.uint64(group[at]) * width + part, j]
                        innovation += weights[at * width + part] * (other - center)
                    innovation += weights[last * width + part] * center
                for part in range(width):
                    rest = np.float64(weights[last * width + part])
                    for at in range(last):
                        weight = np.float64(weights[at * width + part])
                        out[np.uint64(group[at]) * width + part, j] += weight * innovation
                        rest -= weight
                    out[own + part, j] += rest * innovation


class Preconditioner:
    """A symmetric approximate inverse whose results meet the side conditions.

    `basis` holds the spatial trend at the rows of the layout.
    """

    def __init__(
        self, hierarchy: Hierarchy, layout: Layout, neighbors: int, basis: Array, covariates: Array
    ) -> None:
        self._layout, self._covariates = layout.inverted(), covariates
        self._anchors, self._pooling = hierarchy.anchors.index, hierarchy.pooling
        self._factors: list[tuple[Array, Array]] = []
        self._pooled = np.zeros(0, dtype=np.intp)
        self._condition(hierarchy, neighbors)
        self._basis, self._to_trend = basis, np.linalg.inv(basis[self._anchors])
        self._absorbed = covariates
        if covariates.size:
            images = self._without_covariates(covariates)
            self._absorbed = np.linalg.solve(images.T @ covariates, images.T).T

    def _condition(self, h: Hierarchy, neighbors: int) -> None:
        """Compute the factors of the cells, and then those of the members of pooled cells."""
        members = earlier_neighbors(h, neighbors)
        self.dynamic_range = _dynamic_range(h, members)
        """The ratio of the size of the kernel to a typical conditional variance."""
        variance = min(
            _TREND_PER_SITE * h.rows.n_items, _MOST_TREND, _SPARE_RANGE / self.dynamic_range
        )
        # Neighbours that are not plain values may say nothing of some part of the trend.
        anchors = h.anchors.with_random_trend(variance * h.floor / NUGGET if h.is_plain else 0.0)
        columns = self._new_columns(h, members)
        self._add(members, h.innovation_weights(anchors, members, columns))
        if h.pooling is None:
            return
        n_cells, items = len(members), np.flatnonzero(h.counts[h.cell_of] > 1)
        self._pooled = h.rows.rows_of(items)
        nearby = h.search(h.cells.points, np.full(n_cells, n_cells), (neighbors // _POOLED_SHARE,))
        members = nearby[h.cell_of[items]]
        members[:, -1] = n_cells + np.arange(len(items))
        fill_member_factors(h, anchors, items, members, columns := self._new_columns(h, members))
        self._add(members, columns)

    def _new_columns(self, h: Hierarchy, members: Array) -> Array:
        width, (low, high) = h.rows.n_outputs, _SINGLE_FLOORS
        is_mild = self.dynamic_range < _SINGLE_RANGE and low < h.floor < high
        shape = len(members), width, width * members.shape[1]
        return np.empty(shape, np.float32 if is_mild else float)

    def _add(self, members: Array, columns: Array) -> None:
        """Add rows of the factors, in a few blocks that threads can apply side by side."""
        np.maximum(members, 0, out=members)  # A missing neighbour has no weight.
        self._factors += [
            (members[part], columns[part])
            for part in slices(len(members), max(len(members) / 2 + 1, 8192))
        ]

    def root(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array, sparse.csr_matrix]:
        """Return (F, P, U, V), for which this inverse is R'R with R = F P - U V.

        The rows must be plain values without covariates.
        """
        blocks, size = [], len(self._basis)
        inputs = sparse.identity(size, format="csr")
        picks = inputs[self._anchors]
        if self._pooling is not None:
            inputs = sparse.vstack([self._pooling, inputs[self._pooled]], format="csr")
        for members, columns in self._factors:
            weights = columns[:, 0].astype(float)
            weights[:, -1] -= weights[:, :-1].sum(axis=1)
            starts = members.shape[1] * np.arange(len(members) + 1)
            shape = len(members), inputs.shape[0]
            blocks.append(sparse.csr_matrix((weights.ravel(), members.ravel(), starts), shape))
        factor = sparse.vstack(blocks, format="csr")
        return factor, inputs, factor @ (inputs @ self._basis @ self._to_trend), picks

    def __call__(self, residual: Array) -> Array:
        if not self._covariates.size:
            return self._without_covariates(residual)
        # Projecting on both sides keeps rounding from breaking the symmetry or the side conditions.
        out = self._without_covariates(residual - self._covariates @ (self._absorbed.T @ residual))
        return out - self._absorbed @ (self._covariates.T @ out)

    def _without_covariates(self, residual: Array) -> Array:
        residual, pooling = self._layout.of_batch(residual), self._pooling
        x = residual - self._basis @ (self._to_trend @ residual[self._anchors])
        if pooling is not None:
            x = np.vstack([pooling @ x, x[self._pooled]])
        x = np.ascontiguousarray(x)

        def product(block: tuple[Array, Array]) -> Array:
            _add_products(*block, x, out := np.zeros_like(x))
            return out

        out = total = reduce(operator.iadd, run_tasks(product, self._factors))
        if pooling is not None:
            out = pooling.T @ total[: pooling.shape[0]]
            out[self._pooled] += total[pooling.shape[0] :]
        out[self._anchors] -= self._to_trend.T @ (self._basis.T @ out)
        return self._layout.of_rows(out)
