"""Approximates the kernel matrix between many integrals, without summing all pairs of nodes.

Seen from afar, a region's quadrature rule is equivalent to charges at a few proxy points, which
form a Chebyshev grid on its bounding box. This is the interpolation of Fong and Darve (2009). Only
regions that are near each other then need their own nodes.
"""

import numpy as np
from scipy import sparse

from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.summation._skeleton import chebyshev_grid, tensor_chebyshev
from skspline.utils._threads import run_tasks
from skspline.utils._typing import Array

# In each dimension, this many nodes along an axis err by about 1e-9 beyond the gap below.
_ORDER = {1: 12, 2: 10, 3: 7}
# Two boxes are far apart if their gap exceeds this multiple of the longest side of either.
_GAP = {1: 1.2, 2: 0.6, 3: 1.2}
# Proxy points are used only if the rules have this many times more nodes.
_WORTHWHILE = 1.3
# All pairs of this many nodes take a tenth of a second, which is not worth saving.
_FEW_NODES = 10_000


class Proxies:
    """The proxy points of a batch of integrals, which the attribute `rows` holds as new rules."""

    def __init__(self, rows: Rows) -> None:
        rule, dim = rows.quadrature.tocsr(), rows.points.shape[1]
        points, starts = rows.points[rule.indices], rule.indptr[:-1]
        self._low, self._high = (
            np.minimum.reduceat(points, starts),
            np.maximum.reduceat(points, starts),
        )
        centers, halves = (self._low + self._high) / 2, (self._high - self._low) / 2
        nodes, to_charges = chebyshev_grid(dim, _ORDER[dim])
        charges = np.empty((rows.n_items, len(nodes)))
        for i, (start, stop) in enumerate(zip(starts, rule.indptr[1:])):
            local = (points[start:stop] - centers[i]) / np.where(halves[i] > 0, halves[i], 1.0)
            charges[i] = rule.data[start:stop] @ tensor_chebyshev(local, _ORDER[dim]) @ to_charges
        entries = charges.ravel(), np.arange(charges.size), len(nodes) * np.arange(rows.n_items + 1)
        grids = (centers[:, None] + halves[:, None] * nodes).reshape(-1, dim)
        self.rows = Rows(grids, rows.terms, rows.n_outputs, sparse.csr_matrix(entries))
        self._own = rows

    @staticmethod
    def are_worthwhile(kernel: PairKernel, rows: Rows) -> bool:
        """Return whether proxy points are valid for these rows, and would save time."""
        if (
            rows.quadrature is None
            or not kernel.has_fast_sums(rows)
            or not kernel.require_radial().profile.trusted
        ):
            return False
        dim, is_uniform = rows.points.shape[1], all(term.factor is None for term in rows.terms)
        enough = len(rows.points) > max(_WORTHWHILE * rows.n_items * _ORDER[dim] ** dim, _FEW_NODES)
        return is_uniform and enough and bool(np.diff(rows.quadrature.indptr).all())

    def correct_near_pairs(self, kernel: PairKernel, upper: Array, scale: Array) -> None:
        """Put the true entries of near pairs in the upper triangle of the scaled matrix."""
        rows = self._own
        reach = _GAP[rows.points.shape[1]] * (self._high - self._low).max(axis=1)

        def correct_item(i: int) -> None:
            gaps = np.maximum(self._low[i:] - self._high[i], self._low[i] - self._high[i:]).clip(0)
            near = i + np.flatnonzero(
                np.linalg.norm(gaps, axis=1) <= np.maximum(reach[i:], reach[i])
            )
            own, index, others = rows.rows_of(np.array([i])), rows.rows_of(near), rows.take(near)
            block = kernel.block(rows.take(slice(i, i + 1)), others)
            upper[np.ix_(own, index)] = scale[own, None] * block * scale[index]

        run_tasks(correct_item, range(rows.n_items))
