"""Kriging variances from a few dozen clusters of the data, chosen as in a tree code.

A cluster stands for its weighted mean, as a value at its centroid with the noise smoothing /
weight. Splitting a cluster tells more if it is large and near, and if its signal stands above that
noise:

    importance = spread * signal / (signal + _HIDDEN * noise).

Where more clusters still change a variance, more are taken. The constants here gave the least error
for ten kernels on uniform sites, lines, tracks and clusters.
"""

import numpy as np

from skspline.geometry._clusters import Clusters
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.fast._iteration import Iteration
from skspline.spaces._anchors import Anchors
from skspline.summation._local import NUGGET, kernel_size, local_table, solve_locally
from skspline.summation._rows import Rows
from skspline.utils._progress import tracked
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# A signal of this share of the noise counts as half visible.
_HIDDEN = 0.1
# A cluster's size takes this power from its parent's spread, as the slope of a tight cluster
# matters far beyond it.
_INHERITED = 0.5
# In each dimension, the three stages split this many clusters.
_SPLITS = {1: (6, 16, 64), 2: (16, 48, 150), 3: (26, 84, 230)}
# Neighbourhoods are padded to a multiple of this size, so that many can be solved together.
_PADDING = 8
# Once a stage changes an error bar by less than this share, little is left to gain.
_SETTLED = 0.04
# A point is in a gap if the nearest cluster is this many times as far as its parent is large.
_GAP = 4.0
# The anchors are among the sites too. Their noise is raised by this factor, or they would count
# twice.
_ANCHOR_DISCOUNT = 1e3


class LocalVariance:
    """The tree of clusters of plain values. Calling it gives the variance of values at points."""

    def __init__(self, iteration: Iteration) -> None:
        self._problem, self._kernel, self._rows = (
            iteration.problem,
            iteration.kernel,
            iteration.rows,
        )
        self._floor = NUGGET * kernel_size(self._kernel, self._rows)
        weights = self._problem.data.weights[:: self._rows.n_outputs]
        self._tree = tree = Clusters.of(self._rows.points, weights, iteration.codes)
        widths = iteration.cube.width * 2.0 ** -np.arange(0, iteration.cube.depth, 0.5)
        signal = local_variance(self._kernel, self._rows, widths)
        self._signal = np.interp(2 * np.sqrt(tree.spreads), widths[::-1], signal[::-1])
        parents, inherited = np.flatnonzero(tree.children), tree.spreads.copy()
        for child in (tree.children[parents], tree.children[parents] + 1):
            inherited[child] = tree.spreads[parents]
        self._size = tree.spreads ** (1 - _INHERITED) * inherited**_INHERITED
        self._is_smooth, self._parent_spreads = iteration.is_smooth, inherited
        self._spatial = iteration.spatial
        self._anchors: dict[float, Anchors] = {}

    def __call__(self, wanted: Rows, smoothing: float) -> Array:
        """Return the variance of each row, refining its clusters until it settles."""
        problem, noise = self._problem, smoothing / self._tree.weights + self._floor
        if smoothing not in self._anchors:
            discounted = _ANCHOR_DISCOUNT * smoothing / problem.data.weights
            self._anchors[smoothing] = Anchors.choose(
                problem.space, self._rows, self._spatial, discounted
            )
        visible = self._signal / (self._signal + _HIDDEN * noise)
        importance, hidden_spread = self._size * visible, self._tree.spreads * (1 - visible) ** 2
        out = np.full((wanted.n_items, wanted.n_outputs), np.inf)
        for part in tracked(slices(wanted.n_items, TASK_ROWS)):
            items = np.arange(part.start, part.stop)
            for splits in _SPLITS[wanted.points.shape[1]]:
                rows = wanted.take(items)
                members = self._tree.cuts(
                    np.ascontiguousarray(rows.points), importance, hidden_spread, splits
                )
                found = self._condition(rows, members, noise, self._anchors[smoothing])
                unsettled = (np.abs(np.sqrt(out[items] / found) - 1) > _SETTLED).any(axis=1)
                if self._is_smooth:
                    unsettled |= self._in_gaps(rows.points, members)
                out[items], items = found, items[unsettled]
                if not len(items):
                    break
        return out.ravel()

    def _in_gaps(self, points: Array, members: Array) -> Array:
        """Return which points lie in gaps of the data.

        There a smooth kernel draws on distant detail, which two successive stages may both lack.
        """
        squared = ((self._tree.centroids[members] - points[:, None]) ** 2).sum(axis=2)
        nearest = np.where(members >= 0, squared, np.inf).argmin(axis=1)
        at = np.arange(len(points)), nearest
        return squared[at] > _GAP**2 * self._parent_spreads[members[at]]

    def _condition(self, rows: Rows, members: Array, noise: Array, anchors: Anchors) -> Array:
        """Return the kriging variance of each item, given its clusters in `members`."""
        is_used = np.zeros(len(noise) + 1, dtype=bool)  # The last entry takes the padding.
        is_used[members] = True
        used = np.flatnonzero(is_used[:-1])
        renumbered = np.full(len(is_used), -1, dtype=np.int32)
        renumbered[used] = np.arange(len(used))
        clusters = self._problem.space.domain.values_near(self._tree.centroids[used])
        table = np.vstack(
            [
                local_table(
                    clusters, anchors.terms(clusters), np.repeat(noise[used], rows.n_outputs)
                ),
                local_table(rows, anchors.terms(rows), np.zeros(rows.size)),
            ]
        )
        sizes = _PADDING * np.ceil((members >= 0).sum(axis=1) / _PADDING).astype(int)
        out = np.empty((rows.n_items, rows.n_outputs))
        for size in np.unique(sizes):
            items = np.flatnonzero(sizes == size)
            some = np.c_[renumbered[members[items, :size]], len(used) + items].astype(np.int32)
            out[items] = solve_locally(self._kernel, rows, table, some, self._floor)[1]
        return out
