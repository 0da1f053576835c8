"""Finds the points that coincide within a tolerance, by single-linkage clustering."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from skspline.utils._typing import Array


def _suspects(keys: Array, tolerance: Array) -> Array:
    """Return the indices of the rows that may equal another row.

    Equal rows are adjacent in a sort along any direction. So a few sorts along random directions
    rule out nearly all other rows.
    """
    rows, run, offsets = np.arange(len(keys)), np.zeros(len(keys), dtype=np.intp), keys - keys[0]
    for direction in np.random.default_rng(0).standard_normal((3, keys.shape[1])):
        height = (offsets @ (direction / np.abs(direction).sum() / tolerance))[rows]
        order = np.lexsort((height, run)) if run.any() else np.argsort(height)
        close = (np.diff(height[order]) <= 1.01) & (np.diff(run[order]) == 0)
        joined = np.r_[close, False] | np.r_[False, close]
        rows, run = rows[order][joined], np.cumsum(np.r_[False, ~close])[joined]
        if not len(rows):
            break
    return np.sort(rows)


def first_connected(n: int, one: Array, other: Array) -> Array:
    """Return the first node in the component of each of n nodes, given edges `one` to `other`."""
    if not len(one):
        return np.arange(n)
    graph = sparse.coo_matrix((np.ones(len(one)), (one, other)), (n, n))
    label = connected_components(graph, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


def first_equal(keys: Array, tolerance: Array) -> Array:
    """Return, for each row, the index of the first row that equals it within the tolerance."""
    first = np.arange(len(keys))
    tolerance = np.where(tolerance > 0, tolerance, 1.0)
    suspects = _suspects(keys, tolerance)
    if len(suspects):
        scaled = (keys[suspects] - keys[0]) / tolerance
        distinct, which = np.unique(np.round(8 * scaled) / 8, axis=0, return_inverse=True)
        pairs = cKDTree(distinct).query_pairs(1.0, p=np.inf, output_type="ndarray")
        label = first_connected(len(distinct), *pairs.T)[which.ravel()]
        _, starts, label = np.unique(label, return_index=True, return_inverse=True)
        first[suspects] = suspects[starts[label]]
    return first
