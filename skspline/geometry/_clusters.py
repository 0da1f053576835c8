"""A binary tree of weighted clusters, and the cut through it that suits a query point.

As in the method of Barnes and Hut (1986), a cut has single points near the query, and ever larger
clusters farther away. Starting from the root, the cluster with the greatest importance / distance^4
is split. A higher power would leave too few distant clusters, and a lower one too few nearby
points.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, float_to_bits
from skspline.geometry._neighbors import QUERIES_PER_TASK, box_distance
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

    def cuts(self, queries: Array, importance: Array, blur: Array, splits: int) -> Array:
        """Return, for each query, clusters that partition the points, padded with -1.

        Each cluster's `blur` is added to its squared distance. The budget `splits` does not count
        the splits of clusters that touch the query, since those only lead down to it.
        """
        free = 2 ** queries.shape[1] * len(self.weights).bit_length() // 2
        out = np.full((len(queries), 1 + splits + free), -1, dtype=np.int32)

        def cut(part: slice) -> None:
            work = np.empty((2, out.shape[1]), np.int64)
            _cut(self, importance, blur, queries[part], splits, work, out[part])

        run_tasks(cut, slices(len(queries), QUERIES_PER_TASK))
        return out


@compiled
def _cut(
    tree: Clusters,
    importance: Array,
    blur: Array,
    queries: Array,
    splits: int,
    work: Array,
    out: Array,
) -> None:
    """Fill each row of `out` with the cut for one query, by greedy splitting."""
    priority, charge = work[0], work[1]
    for row in range(queries.shape[0]):
        members, best, count, charged = out[row], np.int64(0), 1, 0
        members[0], charge[0] = 0, 0
        while charged < splits and count < members.shape[0] and tree.children[members[best]]:
            first, charged = tree.children[members[best]], charged + charge[best]
            members[best], members[count] = first, first + 1
            for index in (best, count):
                node = members[index]
                squared = box_distance(queries[row], tree.bounds, node) + blur[node]
                charge[index] = squared >= _TOUCHING * tree.spreads[node]
                # Positive floats compare as their bits do, and the last bits can hold the index.
                bits = float_to_bits(importance[node] / (squared * squared + 1e-100))
                priority[index] = bits & -_MOST_CLUSTERS | index if tree.children[node] else 0
            count, most = count + 1, np.int64(0)
            for index in range(count):
                most = priority[index] if priority[index] > most else most
            best = most & (_MOST_CLUSTERS - 1)
