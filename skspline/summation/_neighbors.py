"""Coarse-to-fine orderings and nearest earlier neighbours, for points along the Z curve."""

import numpy as np

from skspline._threads import run_tasks, slices
from skspline._typing import Array
from skspline.summation._jit import compiled, helper
from skspline.summation._tree import Cube

_BUCKET = 16


@compiled
def _assign_levels(cells: Array, codes: Array, depth: int, levels: Array) -> None:
    """At each level, a cell with no chosen point chooses the one nearest its centre."""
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
                    distance += (x - np.int64(x) - 0.5) * (x - np.int64(x) - 0.5)
                if distance < nearest:
                    best, nearest = i, distance
            if not taken:
                levels[best] = level
            waiting |= stop - start > 1
            start = stop
        if not waiting:
            return


def coarse_to_fine(points: Array, codes: Array, cube: Cube) -> Array:
    """A rank for each point, such that every prefix covers the set evenly."""
    levels = np.full(len(points), cube.depth + 1, dtype=np.int8)
    _assign_levels((points - cube.corner) / cube.width, codes, cube.depth, levels)
    shuffle = np.random.default_rng(0).permutation(len(points))
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[shuffle[np.argsort(levels[shuffle], kind="stable")]] = np.arange(len(points))
    return ranks


@helper
def _box_distance(point: Array, bounds: Array) -> float:
    total = 0.0
    for axis in range(point.shape[0]):
        below, above = bounds[0, axis] - point[axis], point[axis] - bounds[1, axis]
        gap = below if below > above else above
        total += gap * gap if gap > 0.0 else 0.0
    return total


@compiled
def _search(
    tree: tuple[Array, Array, Array, Array],
    queries: Array,
    limits: Array,
    rows: Array,
    first: int,
    stop: int,
    work: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """Fill out[row, first:stop] with the nearest points of rank below the row's limit.

    Points that are already in out[row, :first] are passed over.
    """
    points, labels, ranks, bounds = tree
    best, stack, stack_distance = work
    n_leaves = bounds.shape[0] // 2
    for row in rows:
        point, found, limit = queries[row], out[row], limits[row]
        filled, worst = first, np.inf
        stack[0], stack_distance[0], top = 1, 0.0, 1
        while top:
            top -= 1
            node = stack[top]
            if stack_distance[top] >= worst:
                continue
            if node < n_leaves:
                left, right = (
                    _box_distance(point, bounds[2 * node]),
                    _box_distance(point, bounds[2 * node + 1]),
                )
                stack[top], stack[top + 1] = (
                    2 * node + (left <= right),
                    2 * node + (left > right),
                )
                stack_distance[top] = right if left <= right else left
                stack_distance[top + 1] = left if left <= right else right
                top += 2
                continue
            start = (node - n_leaves) * _BUCKET
            for j in range(
                start, start + _BUCKET if start + _BUCKET < len(labels) else len(labels)
            ):
                distance = 0.0
                for axis in range(point.shape[0]):
                    gap = point[axis] - points[j, axis]
                    distance += gap * gap
                if distance >= worst or ranks[j] >= limit:
                    continue
                known = False
                for slot in range(first):
                    known |= found[slot] == labels[j]
                if known:
                    continue
                filled += filled < stop
                at = np.uint64(filled - 1)
                while at > np.uint64(first) and best[at - np.uint64(1)] > distance:
                    best[at], found[at] = (
                        best[at - np.uint64(1)],
                        found[at - np.uint64(1)],
                    )
                    at -= np.uint64(1)
                best[at], found[at] = distance, labels[j]
                if filled == stop:
                    worst = best[stop - 1]


class NeighborSearch:
    """Finds neighbours among prefixes of a coarse-to-fine ordering."""

    def __init__(self, points: Array, ranks: Array) -> None:
        self._points, self._ranks = points, ranks
        self._trees: dict[int, tuple[Array, Array, Array, Array]] = {}

    def _tree(self, size: int) -> tuple[Array, Array, Array, Array]:
        """A binary heap of bounding boxes over runs of the first `size` points."""
        if size not in self._trees:
            labels = np.flatnonzero(self._ranks < size).astype(np.int32)
            points, starts = self._points[labels], np.arange(0, len(labels), _BUCKET)
            width = 1 << (len(starts) - 1).bit_length()
            bounds = np.empty((2 * width, 2, points.shape[1]))
            bounds[:, 0], bounds[:, 1] = np.inf, -np.inf
            bounds[width : width + len(starts), 0] = np.minimum.reduceat(points, starts)
            bounds[width : width + len(starts), 1] = np.maximum.reduceat(points, starts)
            while width > 1:
                left, right = (
                    bounds[width : 2 * width : 2],
                    bounds[width + 1 : 2 * width : 2],
                )
                bounds[width // 2 : width, 0] = np.minimum(left[:, 0], right[:, 0])
                bounds[width // 2 : width, 1] = np.maximum(left[:, 1], right[:, 1])
                width //= 2
            self._trees[size] = (points, labels, self._ranks[labels], bounds)
        return self._trees[size]

    def __call__(self, queries: Array, limits: Array, counts: tuple[int, ...]) -> Array:
        """Neighbours of rank below `limits`, padded with -1, and one spare column.

        `counts[i]` of them come from the first `limit / 4**i` points, which lets a
        neighbourhood reach across the gaps of uneven data.
        """
        out = np.full((len(queries), sum(counts) + 1), -1, dtype=np.int32)
        octave = np.ceil(np.log2(np.maximum(limits, 1))).astype(np.int8)
        tasks = []
        for power in np.unique(octave).tolist():
            rows = np.flatnonzero(octave == power)
            trees = [
                self._tree(max(2**power >> 2 * i, 4 * sum(counts)))
                for i in range(len(counts))
            ]
            tasks += [(trees, rows[part]) for part in slices(len(rows), 4096)]

        def search(task: tuple[list[tuple[Array, Array, Array, Array]], Array]) -> None:
            work = (
                np.empty(out.shape[1]),
                np.empty(128, dtype=np.int64),
                np.empty(128),
            )
            for tree, count, stop in zip(task[0], counts, np.cumsum(counts).tolist()):
                _search(tree, queries, limits, task[1], stop - count, stop, work, out)

        run_tasks(search, tasks)
        return out
