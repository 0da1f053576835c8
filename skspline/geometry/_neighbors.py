"""Orders points from coarse to fine, and finds each point's nearest earlier neighbours.

Vecchia's approximation needs both. The ordering approximates the maximin ordering of Guinness
(2018) by means of a 2^d-tree. A point's level is that of the coarsest cell that it represents, and
its rank orders the points by level, at random within each level. So the first k ranks cover the set
at a spacing of about k^(-1/d). The points must be sorted in Morton order.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import bits_to_float, compiled, float_to_bits, helper
from skspline.compiler._lanes import LANES, between, load, lowest_bit, splat, store
from skspline.geometry._tree import Cube
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import SAME, TINY
from skspline.utils._typing import Array

# A search holds this many candidates. It is a power of two, as their index is packed into bits.
_BUFFER = 512
# A search starts from the last squared radius times the first of these, plus the second over the
# number of neighbours, since the radius of few neighbours varies more.
_SLACK, _SLACK_PER_NEIGHBOR = 1.15, 3.0
# A squared radius that held too few neighbours grows by this factor.
_WIDEN = 2.5
# The leaves within this many radii are listed for the next queries, if there are at most so many.
_COVER, _LISTED = 2.5, 100
# This many queries outweigh the cost of a task, and are still short enough for Ctrl-C.
QUERIES_PER_TASK = 4096


class _BoxHeap(NamedTuple):
    """A hierarchy of bounding boxes, stored as a binary heap whose leaves are runs of points."""

    columns: Array
    """The points, with a row for each axis."""
    labels: Array
    ranks: Array
    bounds: Array
    """The lowest and the highest corner of each node's box."""


class _SearchBuffers(NamedTuple):
    """The working memory of one thread's searches."""

    distances: Array
    found: Array
    stack: Array
    tile: Array
    leaves: Array


@compiled
def _assign_levels(cells: Array, codes: Array, depth: int, levels: Array) -> None:
    """Fill in the level of each point. At each level, a cell without a chosen point chooses one.

    A cell aims as far across itself as it lies across the cube. So the rim is chosen early, and
    later points are interpolated rather than extrapolated.
    """
    n, dim = cells.shape
    for level in range(depth + 1):
        shift, scale = dim * (depth - level), 2.0**level
        start, waiting = 0, False
        while start < n:
            stop, best, nearest, taken = start, start, np.inf, False
            while stop < n and codes[stop] >> shift == codes[start] >> shift:
                taken |= levels[stop] < level
                stop += 1
            for i in range(start, start if taken else stop):
                distance = 0.0
                for axis in range(dim):
                    x = cells[i, axis] * scale
                    gap = x - np.int64(x) - (np.int64(x) + 0.01) / (scale - 0.98)
                    distance += gap * gap
                if distance < nearest:
                    best, nearest = i, distance
            if not taken:
                levels[best] = level
            waiting |= stop - start > 1
            start = stop
        if not waiting:
            return


def coarse_to_fine(points: Array, codes: Array, cube: Cube) -> Array:
    """Return a rank for each point, such that every prefix covers the set evenly."""
    levels = np.full(len(points), cube.depth + 1, dtype=np.int8)
    _assign_levels((points - cube.corner) / cube.width, codes, cube.depth, levels)
    shuffle = np.random.default_rng(0).permutation(len(points))
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[shuffle[np.argsort(levels[shuffle], kind="stable")]] = np.arange(len(points))
    return ranks


@helper
def box_distance(point: Array, bounds: Array, node: int) -> float:
    """Return the squared distance from a point to the box of a node."""
    squared = 0.0
    for axis in range(point.shape[0]):
        below, above = bounds[node, 0, axis] - point[axis], point[axis] - bounds[node, 1, axis]
        gap = below if below > above else above
        gap = gap if gap > 0.0 else 0.0
        squared += gap * gap
    return squared


@helper
def _keep_nearest(count: int, wanted: int, distances: Array, labels: Array) -> None:
    """Move the nearest candidates to the front, in order, by a rank sort without branches."""
    found, spare = distances[0], distances[1]
    for i in range(count):
        # Writing the position into the last bits breaks ties.
        spare[i] = bits_to_float(float_to_bits(found[i] + TINY) & -_BUFFER | i)
        labels[1, i] = labels[0, i]
    padded = (count + LANES - 1) // LANES * LANES
    for i in range(count, padded):
        spare[i] = np.inf
    for i in range(count):
        own, rank = spare[i], 0
        for j in range(padded):
            rank += spare[j] < own
        rank = rank if rank < wanted else wanted
        found[rank], labels[0, rank] = own, labels[1, i]


@helper
def _leaves_within(point: Array, radius: float, bounds: Array, stack: Array, leaves: Array) -> int:
    """List the leaves within a squared radius, and return their number, or -1 for too many."""
    n_leaves, count, top, stack[0] = bounds.shape[0] // 2, np.int64(0), 1, 1
    while top:
        top -= 1
        node = stack[top]
        if box_distance(point, bounds, node) > radius:
            continue
        if node < n_leaves:
            stack[top], stack[top + 1] = 2 * node, 2 * node + 1
            top += 2
        elif count == leaves.shape[0]:
            return -1
        else:
            leaves[count] = node
            count += 1
    return int(count)


@helper
def _squared_distance(one: Array, other: Array) -> float:
    squared = 0.0
    for axis in range(one.shape[0]):
        squared += (one[axis] - other[axis]) * (one[axis] - other[axis])
    return squared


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
    """Fill out[row] with the nearest points of rank below the row's limit.

    Only squared distances above `beyond[row]` count, and that is moved past those found.
    Each search starts from the radius of the one before, which is nearly always enough, and from
    the leaves around an earlier query, for as long as those cover that radius.
    """
    columns, labels, ranks, bounds = tree
    distances, found, stack, tile, leaves = work
    n_leaves, wanted, radius = bounds.shape[0] // 2, out.shape[1], np.inf
    slack = _SLACK + _SLACK_PER_NEIGHBOR / wanted
    center, covered, n_listed = queries[rows[0]], 0.0, np.int64(-1)
    for row in rows:
        point, limit, least = queries[row], limits[row], beyond[row]
        while True:
            count, top, stack[0] = np.int64(0), np.int64(1), 1
            if radius < np.inf:
                if np.sqrt(_squared_distance(point, center)) + np.sqrt(radius) > covered:
                    center, covered = point, _COVER * np.sqrt(radius)
                    n_listed = _leaves_within(
                        point, 1.01 * covered * covered, bounds, stack, leaves
                    )
                    stack[0] = 1
                if n_listed >= 0:
                    top = np.int64(0)
                    for i in range(n_listed):
                        stack[top] = leaves[i]
                        top += box_distance(point, bounds, leaves[i]) < radius
            while top:
                top -= 1
                node = stack[top]
                if node < n_leaves:
                    left, right = (
                        box_distance(point, bounds, 2 * node),
                        box_distance(point, bounds, 2 * node + 1),
                    )
                    stack[top] = 2 * node + (left <= right)
                    top += (right if left <= right else left) < radius
                    stack[top] = 2 * node + (left > right)
                    top += (left if left <= right else right) < radius
                    continue
                if box_distance(point, bounds, node) >= radius:
                    continue
                start, u = (node - n_leaves) * LANES, splat(0.0)
                for axis in range(point.shape[0]):
                    gap = splat(point[axis]) - load(columns, (axis, start))
                    u = u + gap * gap
                store(tile, (0,), u)
                inside = between(u, least, radius)
                while inside:
                    j = lowest_bit(inside)
                    inside &= inside - 1
                    at, source = np.uint64(count), np.uint64(start + j)
                    distances[0, at], found[0, at] = tile[np.uint64(j)], labels[source]
                    count += ranks[source] < limit
                if count > 2 * wanted + LANES:
                    _keep_nearest(count, wanted, distances, found)
                    count, radius = wanted, distances[0, wanted - 1]
            if count >= wanted or radius == np.inf:
                break
            radius = _WIDEN * radius if count or radius < 3.0 * least else np.inf
        _keep_nearest(count, wanted, distances, found)
        for i in range(count if count < wanted else wanted):
            out[row, i] = found[0, i]
        last = distances[0, wanted - 1] if count >= wanted else np.inf
        beyond[row], radius = last * (1 + SAME), slack * last


class NeighborSearch:
    """A search for nearest neighbours among the prefixes of a coarse-to-fine ordering."""

    def __init__(self, points: Array, ranks: Array) -> None:
        self._points, self._ranks = points, ranks
        self._trees: dict[int, _BoxHeap] = {}

    def _tree(self, size: int) -> _BoxHeap:
        """Return the hierarchy of boxes over the points of rank below `size`."""
        if size not in self._trees:
            labels = np.flatnonzero(self._ranks < size).astype(np.int32)
            points, starts = self._points[labels], np.arange(0, len(labels), LANES)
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
            spare = (0, -len(labels) % LANES)
            columns = np.pad(points.T, ((0, 0), spare), constant_values=np.inf)
            labels = np.pad(labels, spare)
            self._trees[size] = _BoxHeap(
                np.ascontiguousarray(columns), labels, self._ranks[labels], bounds
            )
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
            buffers = np.empty((2, _BUFFER)), np.empty((2, _BUFFER), dtype=np.int32)
            work = _SearchBuffers(
                *buffers,
                np.empty(128, dtype=np.int64),
                np.empty(LANES),
                np.empty(_LISTED, dtype=np.int64),
            )
            for tree, count, stop in zip(task[0], counts, np.cumsum(counts)):
                _search(tree, queries, limits, task[1], beyond, work, out[:, stop - count : stop])

        run_tasks(search, tasks)
        return out
