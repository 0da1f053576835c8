"""Finds each point's nearest earlier neighbours, for Vecchia's approximation.

The points must be sorted in Morton order, and have the ranks of `coarse_to_fine`. Successive
queries are usually close, so they descend a hierarchy of boxes together, one in each SIMD lane.
Each lane keeps its nearest points sorted by minima and maxima alone, which need no branches.
"""

from typing import Any, NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, float_to_bits, helper
from skspline.compiler._lanes import (
    LANES,
    aligned_zeros,
    any_less,
    load,
    maximum,
    minimum,
    splat,
    store,
    tagged,
    total,
    where_less,
)
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import EPS, TINY
from skspline.utils._typing import Array

# A leaf holds this many points. Testing a box costs about as much as testing a few points.
_LEAF = 8
# A search is confined to this multiple of the squared radius of the search before it. If that holds
# too few neighbours, it is multiplied again.
_WIDEN = 6.0
# This many queries outweigh the cost of a task, and are still short enough for Ctrl-C.
QUERIES_PER_TASK = 4096


class _BoxHeap(NamedTuple):
    """A hierarchy of bounding boxes, stored as a binary heap whose leaves are runs of points."""

    points: Array
    labels: Array
    ranks: Array
    bounds: Array
    """The lowest and the highest corner of each node's box."""
    mask: int
    """The bits of a key that hold a squared distance. The last bits hold a point's label."""


class _SearchBuffers(NamedTuple):
    """The working memory of one thread's searches, with a lane for each query."""

    queries: Array
    """A row for each axis, one for the limits of the ranks, and one for the keys to exceed."""
    nearest: Array
    """The keys of the nearest points so far, in rising order."""
    stack: Array


@helper
def _box_distances(queries: Array, bounds: Array, node: int) -> Any:
    """Return the squared distance from each query to the box of a node."""
    squared = splat(TINY)
    for axis in range(bounds.shape[2]):
        x = load(queries, (axis, 0))
        gap = maximum(maximum(bounds[node, 0, axis] - x, x - bounds[node, 1, axis]), 0.0)
        squared = squared + gap * gap
    return squared


@helper
def _traverse(tree: _BoxHeap, work: _SearchBuffers) -> None:
    """Insert the nearest points into the sorted keys of every lane, visiting near boxes first."""
    points, labels, ranks, bounds, mask = tree
    queries, nearest, stack = work
    n_leaves, dim, last = bounds.shape[0] // 2, points.shape[1], nearest.shape[0] - 1
    top, stack[0] = 1, 1
    while top:
        top -= 1
        node, farthest = stack[top], load(nearest, (last, 0))
        if not any_less(tagged(_box_distances(queries, bounds, node), mask, 0), farthest):
            continue
        if node < n_leaves:
            left = minimum(_box_distances(queries, bounds, 2 * node), farthest)
            right = minimum(_box_distances(queries, bounds, 2 * node + 1), farthest)
            is_left_nearer = total(left - right) <= 0
            stack[top], stack[top + 1] = 2 * node + is_left_nearer, 2 * node + 1 - is_left_nearer
            top += 2
            continue
        start = (node - n_leaves) * _LEAF
        for i in range(start, min(start + _LEAF, points.shape[0])):
            squared = splat(TINY)
            for axis in range(dim):
                gap = points[i, axis] - load(queries, (axis, 0))
                squared = squared + gap * gap
            key = tagged(squared, mask, labels[i])
            key = where_less(load(queries, (dim + 1, 0)), key, key, np.inf)
            key = where_less(ranks[i], load(queries, (dim, 0)), key, np.inf)
            above = load(nearest, (last, 0))
            if any_less(key, above):
                for place in range(last, 0, -1):
                    below = load(nearest, (place - 1, 0))
                    store(nearest, (place, 0), minimum(above, maximum(below, key)))
                    above = below
                store(nearest, (0, 0), minimum(above, key))


@compiled
def _search(
    tree: _BoxHeap,
    queries: Array,
    limits: Array,
    rows: Array,
    beyond: Array,
    work: _SearchBuffers,
    out: Array,
) -> None:
    """Fill out[row] with the nearest points of rank below the row's limit, with a row in each lane.

    Only keys above `beyond[row]` count, and that is moved past those found.
    """
    own, nearest, dim, wanted = work.queries, work.nearest, queries.shape[1], out.shape[1]
    extent, radius = TINY, 0.0
    for axis in range(dim):
        extent += (tree.bounds[1, 1, axis] - tree.bounds[1, 0, axis]) ** 2
    for start in range(0, rows.shape[0], LANES):
        count = min(rows.shape[0] - start, LANES)
        for j in range(LANES):
            row = rows[start + min(j, count - 1)]
            for axis in range(dim):
                own[axis, j] = queries[row, axis]
            own[dim, j], own[dim + 1, j] = limits[row], beyond[row]
        everything = 4.0 * (extent + _box_distances(own, tree.bounds, 1))
        while True:
            radius = _WIDEN * max(radius, EPS * extent)
            for place in range(wanted):
                store(nearest, (place, 0), splat(radius))
            _traverse(tree, work)
            # A lane is done once it is full, or once the radius has held every point.
            searched = where_less(load(nearest, (wanted - 1, 0)), radius, np.inf, radius)
            if not any_less(searched, everything):
                break
        for j in range(count):
            row = rows[start + j]
            for place in range(wanted):
                key = nearest[place, j]
                out[row, place] = float_to_bits(key) & ~tree.mask if key < radius else -1
            beyond[row] = nearest[wanted - 1, j]
        radius = nearest[wanted - 1, count - 1]


class NeighborSearch:
    """A search for nearest neighbours among the prefixes of a coarse-to-fine ordering."""

    def __init__(self, points: Array, ranks: Array) -> None:
        self._points, self._ranks = points, ranks
        self._trees: dict[int, _BoxHeap] = {}

    def _tree(self, size: int) -> _BoxHeap:
        """Return the hierarchy of boxes over the points of rank below `size`."""
        if size not in self._trees:
            labels = np.flatnonzero(self._ranks < size).astype(np.int32)
            points, starts = self._points.take(labels, axis=0), np.arange(0, len(labels), _LEAF)
            width = 1 << (len(starts) - 1).bit_length()
            bounds = np.empty((2 * width, 2, points.shape[1]))
            bounds[:, 0], bounds[:, 1] = np.inf, -np.inf
            bounds[width : width + len(starts), 0] = np.minimum.reduceat(points, starts)
            bounds[width : width + len(starts), 1] = np.maximum.reduceat(points, starts)
            while width > 1:
                left, right = bounds[width : 2 * width : 2], bounds[width + 1 : 2 * width : 2]
                bounds[width // 2 : width, 0] = np.minimum(left[:, 0], right[:, 0])
                bounds[width // 2 : width, 1] = np.maximum(left[:, 1], right[:, 1])
                width //= 2
            mask = -1 << len(self._ranks).bit_length()
            self._trees[size] = _BoxHeap(points, labels, self._ranks[labels], bounds, mask)
        return self._trees[size]

    def __call__(self, queries: Array, limits: Array, counts: tuple[int, ...]) -> Array:
        """Return each query's neighbours of rank below its limit, padded with -1.

        The result has one spare column at the end. Of the neighbours, `counts[i]` come from the
        first `limit / 4**i` points, so that they reach across the gaps of uneven data.
        """
        out = np.full((len(queries), sum(counts) + 1), -1, dtype=np.int32)
        octave = np.ceil(np.log2(np.maximum(limits, 1))).astype(np.int8)
        tasks = []
        for power in np.unique(octave).tolist():
            rows = np.flatnonzero(octave == power)
            trees = [
                self._tree(max(2**power >> 2 * i, 4 * sum(counts))) for i in range(len(counts))
            ]
            tasks += [(trees, rows[part]) for part in slices(len(rows), QUERIES_PER_TASK)]

        beyond = np.full(len(queries), -1.0)

        def search(task: tuple[list[_BoxHeap], Array]) -> None:
            own, stack = aligned_zeros(queries.shape[1] + 2, LANES), np.empty(128, dtype=np.int64)
            for tree, count, stop in zip(task[0], counts, np.cumsum(counts)):
                work = _SearchBuffers(own, aligned_zeros(count, LANES), stack)
                _search(tree, queries, limits, task[1], beyond, work, out[:, stop - count : stop])

        run_tasks(search, tasks)
        return out
