"""The innovations of the sites that were pooled, given the means of the cells around them.

A member's innovation is its difference from its own cell's mean, less the difference that the
nearby cells predict. The value at a centroid differs from a cell's mean by the curvature of the
map. That error would be common to all the members, and so would add up, but differences cancel it.
"""

import numpy as np
from scipy import sparse

from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.spaces._anchors import Anchors
from skspline.summation._local import local_table, renumbered, solve_locally
from skspline.utils._threads import run_tasks
from skspline.utils._typing import Array

# The weights of this many items stay in the cache. A task takes whole cells.
_ITEMS_PER_TASK = 2**13


def fill_member_factors(
    h: Hierarchy, anchors: Anchors, items: Array, members: Array, out: Array
) -> None:
    """Write the weights of the items' innovations to `out`, in the form of `solve_locally`.

    A row of `members` lists an item's own cell, then other cells, and last the item, which is
    numbered after the cells.
    """
    width, cell_of, pooling = (
        h.rows.n_outputs,
        h.cell_of[items],
        sparse.csr_matrix(h.pooling).tocsc(),
    )

    def fill(part: slice) -> None:
        rows, own = h.rows.take(items[part]), h.rows.rows_of(items[part])
        first, last = cell_of[part][[0, -1]]
        used, nearby = renumbered(members[part, :-1])
        of_items = local_table(rows, anchors.terms(rows), h.noise[own])
        nearby = np.column_stack([nearby, np.arange(rows.n_items, dtype=np.int32) + len(used)])
        columns = solve_locally(
            h.kernel, rows, np.vstack([h.table(anchors, used), of_items]), nearby, h.floor
        )
        # The means are taken of the errors themselves, which are standardised again afterwards.
        roots = columns[..., -width:].copy()
        for i in range(width):
            columns[:, i] -= np.einsum("ia,iab->ib", roots[:, i, :i], columns[:, :i])
            columns[:, i] /= roots[:, i, [i]]
        weights = columns.reshape(rows.size, -1)
        means = pooling[:, own][first * width : (last + 1) * width]
        of_means = means @ weights
        of_means[:, :width] += np.tile(np.eye(width), (last + 1 - first, 1))
        of_means[:, -width:] = 0.0
        weights -= means.T @ of_means / h.shares[own, None]
        weights[:, -width:] = np.einsum("iab->ib", weights.reshape(rows.size, -1, width))
        out[part] = np.einsum("iab,ibc->iac", roots, columns)

    starts = np.unique(np.searchsorted(cell_of, cell_of[::_ITEMS_PER_TASK]))
    run_tasks(fill, map(slice, starts, [*starts[1:], len(items)]))
