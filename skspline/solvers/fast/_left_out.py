"""Diagonal blocks of the inverse of a large system, by local kriging, for leave-one-out residuals.

An item that is a cell by itself is conditioned on the cells around it, and its block is the
precision of that prediction. An item that is pooled is mostly noise N. If V is its covariance given
all cells, then its block is N^-1 - N^-1 V N^-1, in which nothing cancels.
"""

import numpy as np

from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._preconditioner import split_neighbors
from skspline.solvers.fast._surroundings import Surroundings
from skspline.spaces._anchors import Anchors
from skspline.summation._local import ABSENT, local_table, renumbered, solve_locally
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# The anchors are among the cells too. Their noise is raised by this factor, or they would count
# twice.
_ANCHOR_DISCOUNT = 1e2
# An item needs this many times the preconditioner's neighbours, as they lie on all sides of it and
# the result must be right to 1%.
_MORE_NEIGHBORS = 2


def _precisions(surroundings: Surroundings, anchors: Anchors, items: Array, count: int) -> Array:
    """Return the precision of a measurement at each item, given the cells around it.

    A cell that consists of the item alone is left out.
    """
    h, own = surroundings.hierarchy, surroundings.hierarchy.cell_of[items]
    rows, width = h.rows.take(items), h.rows.n_outputs
    members = h.search(rows.points, np.full(len(own), h.cells.n_items), split_neighbors(count))
    members[(h.counts[own] == 1)[:, None] & (members == own[:, None])] = -1
    used, members = renumbered(members)
    members[:, -1] = len(used) + np.arange(len(own))
    parts = (
        (h.cells.take(used), surroundings.noise[used].ravel()),
        (rows, surroundings.finer * h.noise[h.rows.rows_of(items)]),
    )
    table = np.vstack([local_table(some, anchors.terms(some), noise) for some, noise in parts])
    root = solve_locally(h.kernel, rows, table, members, h.floor)[..., -width:]
    return root.transpose(0, 2, 1) @ root


def _item_blocks(iteration: Iteration, surroundings: Surroundings) -> Array:
    """Return the diagonal block of the inverse for each item of the layout."""
    h, width, count = (
        surroundings.hierarchy,
        iteration.rows.n_outputs,
        _MORE_NEIGHBORS * iteration.n_neighbors,
    )
    noise, every = surroundings.finer * h.noise, np.arange(h.rows.n_items)
    # An anchor cannot predict itself, so its block is found again from other anchors below.
    discounted, space = np.minimum(_ANCHOR_DISCOUNT * noise, ABSENT), iteration.problem.space
    anchors = Anchors.choose(space, h.rows, iteration.spatial, discounted)
    parts = [every[part] for part in slices(len(every), TASK_ROWS)]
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
    """Return the inverse's blocks for `blocks`, which lists each sample's rows, padded by -1."""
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
