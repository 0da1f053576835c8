"""A binary tree of weighted clusters, and the cut through it that suits a query point.

As in the method of Barnes and Hut (1986), a cut has single points near the query, and ever larger
clusters farther away. Starting from the root, the cluster with the greatest importance / distance^4
is split. A higher power would leave too few distant clusters, and a lower one too few nearby
points.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, float_to_bits, helper
from skspline.geometry._neighbors import QUERIES_PER_TASK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# A query touches a cluster if its squared distance is below this share of the cluster's spread.
_TOUCHING = 0.15
# A cut has at most this many clusters. It is a power of two, as their index is packed into bits.
_MOST_CLUSTERS = 1024


class Clusters(NamedTuple):
    """A binary tree of clusters, stored as arrays.

    The root comes first. The two children of a cluster are adjacent, and come after it.
    """

    centroids: Array
    weights: Array
    spreads: Array
    """The mean squared distance of the members from the centroid."""
    bounds: Array
    """The lowest and the highest corner of the members' bounding box."""
    children: Array
    """The index of the first of the two children, or 0 for a single point."""

    @classmethod
    def of(cls, points: Array, weights: Array, codes: Array) -> "Clusters":
        """Build the binary radix tree of points that are sorted by their Morton codes.

        A cluster splits at the first bit in which the codes of its members differ.
        """
        total = 2 * len(points) - 1
        centroids, bounds = (
            np.empty((total, points.shape[1])),
            np.empty((total, 2, points.shape[1])),
        )
        tree = cls(centroids, np.empty(total), np.zeros(total), bounds, np.zeros(total, np.int64))
        nodes, starts, stops = np.array([[0], [0], [len(points)]], dtype=np.int64)
        generations, count = [], 1
        while len(nodes):
            single = stops - starts == 1
            tree.centroids[nodes[single]] = points[starts[single]]
            tree.bounds[nodes[single]] = points[starts[single], None]
            tree.weights[nodes[single]] = weights[starts[single]]
            nodes, starts, stops = nodes[~single], starts[~single], stops[~single]
            generations.append(nodes)
            tree.children[nodes] = count + 2 * np.arange(len(nodes))
            lower_bits = codes[starts] ^ codes[stops - 1]
            for shift in (1, 2, 4, 8, 16, 32):
                lower_bits |= lower_bits >> shift
            middles = np.searchsorted(codes, codes[stops - 1] & ~(lower_bits >> 1))
            middles = np.where(lower_bits, middles, (starts + stops) // 2)
            starts, stops = np.c_[starts, middles].ravel(), np.c_[middles, stops].ravel()
            nodes, count = count + np.arange(len(starts)), count + len(starts)
        for nodes in reversed(generations):
            tree._join(nodes)
        return tree

    def _join(self, nodes: Array) -> None:
        """Compute the weight, centroid, bounds and spread of these nodes from their children."""
        one, other = self.children[nodes], self.children[nodes] + 1
        self.weights[nodes] = self.weights[one] + self.weights[other]
        share, gap = (
            self.weights[other] / self.weights[nodes],
            self.centroids[other] - self.centroids[one],
        )
        self.centroids[nodes] = self.centroids[one] + share[:, None] * gap
        self.bounds[nodes, 0] = np.minimum(self.bounds[one, 0], self.bounds[other, 0])
        self.bounds[nodes, 1] = np.maximum(self.bounds[one, 1], self.bounds[other, 1])
        within = (1 - share) * self.spreads[one] + share * self.spreads[other]
        self.spreads[nodes] = within + share * (1 - share) * (gap**2).sum(axis=1)

    def cuts(self, boxes: Array, importance: Array, blur: Array, splits: int) -> "Cuts":
        """Return a cut for each box, which is given by its lowest and its highest corner.

        Each cluster's `blur` is added to its squared distance. The centre of a box gets `splits`
        splits, and those of the clusters that touch it, since they only lead down to it. Up to as
        many again then make the cut as fine for the whole box.
        """
        free = 2 ** boxes.shape[2] * len(self.weights).bit_length() // 2
        members = np.full((len(boxes), 1 + 2 * splits + free), -1, dtype=np.int32)
        queries = np.stack([boxes.mean(axis=1, keepdims=True).repeat(2, axis=1), boxes], axis=1)
        is_whole = np.empty(len(boxes), dtype=bool)

        def cut(part: slice) -> None:
            work = np.empty((2, members.shape[1]), np.int64)
            _cut(self, importance, blur, queries[part], splits, work, members[part], is_whole[part])

        run_tasks(cut, slices(len(boxes), QUERIES_PER_TASK))
        return Cuts(members, is_whole)


class Cuts(NamedTuple):
    """A cut through the tree for each of some boxes."""

    members: Array
    """The clusters that partition the points, padded with -1."""
    is_whole: Array
    """Whether the splits were enough to serve the whole box as well as its centre."""


@helper
def _squared_gap(one: Array, other: Array) -> float:
    """Return the squared distance between two boxes."""
    squared = 0.0
    for axis in range(one.shape[1]):
        gap = max(one[0, axis] - other[1, axis], other[0, axis] - one[1, axis], 0.0)
        squared += gap * gap
    return squared


@helper
def _rate(
    tree: Clusters, importance: Array, blur: Array, box: Array, node: int, index: int, work: Array
) -> None:
    """Store the priority of splitting a member of a cut, and whether that counts as a split."""
    squared = _squared_gap(box, tree.bounds[node]) + blur[node]
    # Positive floats compare as their bits do, and the last bits can hold the index.
    bits = float_to_bits(importance[node] / (squared * squared + 1e-100))
    work[0, index] = bits & -_MOST_CLUSTERS | index if tree.children[node] else 0
    work[1, index] = squared >= _TOUCHING * tree.spreads[node]


@compiled
def _cut(
    tree: Clusters,
    importance: Array,
    blur: Array,
    queries: Array,
    splits: int,
    work: Array,
    out: Array,
    is_whole: Array,
) -> None:
    """Fill each row of `out` by greedy splitting, first for a box's centre and then for the box."""
    for row in range(queries.shape[0]):
        members, count, most = out[row], np.int64(1), np.int64(0)
        members[0] = 0
        for is_box in range(2):
            # The box splits whatever matters more to it than what was left did to its centre.
            query, enough, charged = queries[row, is_box], most | _MOST_CLUSTERS - 1, np.int64(0)
            room = count + splits if is_box else members.shape[0] - splits
            for index in range(count):
                _rate(tree, importance, blur, query, members[index], index, work)
            while True:
                most = np.int64(0)
                for index in range(count):
                    most = work[0, index] if work[0, index] > most else most
                if most <= enough or charged == splits or count == room:
                    break
                best = most & (_MOST_CLUSTERS - 1)
                first, charged = tree.children[members[best]], charged + work[1, best]
                members[best], members[count] = first, first + 1
                for child in (best, count):
                    _rate(tree, importance, blur, query, members[child], child, work)
                count += 1
        is_whole[row] = most <= enough
