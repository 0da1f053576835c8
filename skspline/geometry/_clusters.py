"""A binary tree of weighted clusters, and the cut through it that suits a point.

From the root on, the cluster of the greatest importance / distance^4 is split, which leaves
single points nearby and ever larger clusters farther away. A higher power would starve distant
clusters, and a lower one the nearby points.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, float_to_bits
from skspline.geometry._neighbors import box_distance
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

_QUERIES_PER_TASK = 4096
_TOUCHING = 0.15  # a squared distance below this share of its spread touches a cluster
_SLOTS = 1024  # the most clusters in a cut; a power of two, as their index is packed into bits


class Clusters(NamedTuple):
    """The root is first, and the children of a cluster are adjacent and after it."""

    centroids: Array
    weights: Array
    spreads: Array
    """The mean squared distance of the members from the centroid."""
    bounds: Array
    """The corners of their box."""
    children: Array
    """The first of the two, or 0 for a single point."""

    @classmethod
    def of(cls, points: Array, weights: Array, codes: Array) -> "Clusters":
        """The points are sorted by their Z codes; a cluster splits at its first differing bit."""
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
        """For each query, clusters that between them hold all points, padded with -1.

        `blur` is added to squared distances. Splits that only lead down to the query are free.
        """
        free = 2 ** queries.shape[1] * len(self.weights).bit_length() // 2
        out = np.full((len(queries), 1 + splits + free), -1, dtype=np.int32)

        def cut(part: slice) -> None:
            work = np.empty((2, out.shape[1]), np.int64)
            _cut(self, importance, blur, queries[part], splits, work, out[part])

        run_tasks(cut, slices(len(queries), _QUERIES_PER_TASK))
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
    urgency, charge = work[0], work[1]
    for row in range(queries.shape[0]):
        members, best, count, charged = out[row], np.int64(0), 1, 0
        members[0], charge[0] = 0, 0
        while charged < splits and count < members.shape[0] and tree.children[members[best]]:
            first, charged = tree.children[members[best]], charged + charge[best]
            members[best], members[count] = first, first + 1
            for slot in (best, count):
                node = members[slot]
                squared = box_distance(queries[row], tree.bounds, node) + blur[node]
                charge[slot] = squared >= _TOUCHING * tree.spreads[node]
                # Positive floats compare as their bits do, and the last bits can hold the slot.
                bits = float_to_bits(importance[node] / (squared * squared + 1e-100))
                urgency[slot] = bits & -_SLOTS | slot if tree.children[node] else 0
            count, most = count + 1, np.int64(0)
            for slot in range(count):
                most = urgency[slot] if urgency[slot] > most else most
            best = most & (_SLOTS - 1)
