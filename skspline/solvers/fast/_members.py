"""The innovations of the sites that were pooled, given the means of the cells around them.

A member's innovation is its difference from its own cell's mean, less the difference that the
nearby cells predict. The value at a centroid differs from a cell's mean by the curvature of the
map. That error would be common to all the members, and so would add up, but differences cancel it.
"""

import numpy as np
from scipy import sparse

from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.spaces._anchors import Anchors
from skspline.summation._local import ABSENT, local_table, solve_locally
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._typing import Array


def fill_member_factors(
    h: Hierarchy, anchors: Anchors, of_cells: Array, items: Array, members: Array, out: Array
) -> None:
    """Write the weights of the items' innovations to `out`, in the form of `solve_locally`.

    A row of `members` lists an item's own cell, then other cells, and last the item, which is
    numbered after the cells. `of_cells` is the table of the cells.
    """
    rows, width, cell_of = h.rows.take(items), h.rows.n_outputs, h.cell_of[items]
    # With so much noise, no output of an item is predicted from its others.
    table = np.vstack(
        [of_cells, local_table(rows, anchors.terms(rows), np.full(rows.size, ABSENT))]
    )
    pooling = sparse.csr_matrix(h.pooling.T)
    starts = np.unique(np.searchsorted(cell_of, cell_of[::TASK_ROWS]))
    for part in map(slice, starts, [*starts[1:], len(items)]):
        own, (first, last) = h.rows.rows_of(items[part]), cell_of[part][[0, -1]]
        means = pooling[own][:, first * width : (last + 1) * width].T
        columns = solve_locally(h.kernel, h.rows, table, members[part], h.floor)
        weights = columns.reshape(len(own), -1) * np.sqrt(ABSENT)
        of_means = means @ weights[:, :-width]
        of_means[:, :width] += np.tile(np.eye(width), (last + 1 - first, 1))
        weights[:, :-width] -= means.T @ of_means / h.shares[own, None]
        weights[:, -width:] = np.einsum("iab->ib", weights.reshape(len(own), -1, width))
        out[part] = (weights / np.sqrt(h.noise[own, None])).reshape(columns.shape)
