"""The diagonal blocks of a large system's inverse, from the cells around each item.

An item that is a cell by itself is conditioned on the others, and its block is the precision of
that prediction. One that is pooled is mostly noise N, so with V the covariance given all cells,
its block is N^-1 - N^-1 V N^-1, in which nothing cancels.
"""

import numpy as np

from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._preconditioner import split_neighbors
from skspline.solvers.fast._surroundings import Surroundings
from skspline.spaces._anchors import Anchors
from skspline.summation._local import ABSENT, local_table, solve_locally
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_ANCHOR_DISCOUNT = 1e2
_ITEMS_AT_ONCE = 2**16
_MORE_NEIGHBORS = 2  # than the preconditioner's: they lie on all sides, and must be right to 1%


def _precisions(surroundings: Surroundings, anchors: Anchors, items: Array, count: int) -> Array:
    """Of a measurement at each item, given the cells but for one that is the item alone."""
    h, own = surroundings.hierarchy, surroundings.hierarchy.cell_of[items]
    rows, width = h.rows.take(items), h.rows.n_outputs
    members = h.search(rows.points, np.full(len(own), h.cells.n_items), split_neighbors(count))
    members[(h.counts[own] == 1)[:, None] & (members == own[:, None])] = -1
    used = np.unique(members[members >= 0])
    members = np.where(members >= 0, np.searchsorted(used, members), -1).astype(np.int32)
    members[:, -1] = len(used) + np.arange(len(own))
    parts = (
        (h.cells.take(used), surroundings.noise[used].ravel()),
        (rows, surroundings.finer * h.noise[h.rows.rows_of(items)]),
    )
    table = np.vstack([local_table(some, anchors.terms(some), noise) for some, noise in parts])
    root = solve_locally(h.kernel, rows, table, members, h.floor)[0][..., -width:]
    return root.transpose(0, 2, 1) @ root


def _item_blocks(iteration: Iteration, surroundings: Surroundings) -> Array:
    h, width, count = (
        surroundings.hierarchy,
        iteration.rows.n_outputs,
        _MORE_NEIGHBORS * iteration.n_neighbors,
    )
    noise, every = surroundings.finer * h.noise, np.arange(h.rows.n_items)
    # Anchors are among the cells too, and must not count twice; nor can one predict itself.
    discounted, space = np.minimum(_ANCHOR_DISCOUNT * noise, ABSENT), iteration.problem.space
    anchors = Anchors.choose(space, h.rows, iteration.spatial, discounted)
    parts = [every[part] for part in slices(len(every), _ITEMS_AT_ONCE)]
    out = np.concatenate([_precisions(surroundings, anchors, items, count) for items in parts])
    if len(own := np.unique(anchors.index // width)):
        discounted[h.rows.rows_of(own)] = ABSENT
        others = Anchors.choose(space, h.rows, iteration.spatial, discounted)
        out[own] = _precisions(surroundings, others, own, count)
    is_pooled = h.counts[h.cell_of] > 1
    roots = np.sqrt(noise.reshape(-1, width)[is_pooled])
    scale = roots[:, :, None] * roots[:, None]
    out[is_pooled] = (2 * np.eye(width) - np.linalg.inv(out[is_pooled] * scale)) / scale
    return out


def inverse_blocks(iteration: Iteration, surroundings: Surroundings, blocks: Array) -> Array:
    """For the rows of each sample, in the data's own order and padded with -1."""
    by_item, width, gather = (
        _item_blocks(iteration, surroundings),
        iteration.rows.n_outputs,
        iteration.layout.gather,
    )
    position, sizes = iteration.unsorted(np.arange(iteration.problem.data.size)), 1.0
    if gather is not None:
        position, sizes = (
            gather.indices,
            gather.data[blocks][:, :, None] * gather.data[blocks][:, None],
        )
    item, output = np.divmod(position[blocks], width)
    found = by_item[item[:, :, None], output[:, :, None], output[:, None]] / sizes
    return found * (item[:, :, None] == item[:, None])
