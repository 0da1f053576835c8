"""Kriging variances from a few dozen clusters of the data, chosen as in a tree code.

A cluster stands for its weighted mean, as a value at its centroid with the noise smoothing /
weight. Splitting a cluster tells more if it is large and near, and if its signal stands above that
noise:

    importance = spread * signal / (signal + _HIDDEN * noise).

Where more clusters still change a variance, more are taken. The constants here gave the least error
for ten kernels on uniform sites, lines, tracks and clusters.

The points in one box of a lattice share their clusters, and so their factorisation. The boxes
depend on the data alone, so a variance does not depend on which other points are asked for.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._lanes import LANES
from skspline.geometry._clusters import Clusters
from skspline.geometry._tree import octants
from skspline.solvers.fast._hierarchy import local_variance
from skspline.solvers.fast._iteration import Iteration
from skspline.spaces._anchors import Anchors
from skspline.summation._local import NUGGET, kernel_size, local_table, local_variances, renumbered
from skspline.summation._rows import Rows
from skspline.utils._progress import tracked
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# A signal of this share of the noise counts as half visible.
_HIDDEN = 0.1
# A cluster's size takes this power from its parent's spread, as the slope of a tight cluster
# matters far beyond it.
_INHERITED = 0.5
# In each dimension, the three stages split this many clusters.
_SPLITS = {1: (6, 16, 64), 2: (16, 48, 150), 3: (26, 84, 230)}
# Neighbourhoods whose sizes differ by less than this count as alike.
_ALIKE = 8
# A task whose systems have this many entries in each lane takes a few milliseconds.
_ENTRIES_PER_TASK = 2**16
# At most this many points share a factorisation, which then costs no more than they do.
_MOST_SHARING = 32
# Once a stage changes an error bar by less than this share, little is left to gain.
_SETTLED = 0.04
# A point is in a gap if the nearest cluster is this many times as far as its parent is large.
_GAP = 4.0
# The anchors are among the sites too. Their noise is raised by this factor, or they would count
# twice.
_ANCHOR_DISCOUNT = 1e3


class _Priorities(NamedTuple):
    """What decides the cuts through the tree at one smoothing."""

    importance: Array
    blur: Array


def _batches(box_of: Array) -> Array:
    """Return rows of the positions of points that share a box, padded with -1.

    `box_of` must be sorted.
    """
    place = (np.arange(len(box_of)) - np.searchsorted(box_of, box_of)) % _MOST_SHARING
    batch = np.cumsum(place == 0) - 1
    out = np.full((batch[-1] + 1, _MOST_SHARING), -1, dtype=np.int32)
    out[batch, place] = np.arange(len(box_of))
    return out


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
        self._spatial, self._cube = iteration.spatial, iteration.cube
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
        priorities = _Priorities(self._size * visible, self._tree.spreads * (1 - visible) ** 2)
        boxes, box_of = self._boxes(wanted.points, priorities)
        out, order = np.full((wanted.n_items, wanted.n_outputs), np.inf), np.argsort(box_of)
        for part in tracked(slices(wanted.n_items, TASK_ROWS)):
            items = order[part]
            for splits in _SPLITS[wanted.points.shape[1]]:
                rows, (used, own) = wanted.take(items), renumbered(box_of[items])
                cuts = self._tree.cuts(boxes[used], *priorities, splits).members
                found = self._condition(rows, cuts, own, noise, self._anchors[smoothing])
                unsettled = (np.abs(np.sqrt(out[items] / found) - 1) > _SETTLED).any(axis=1)
                if self._is_smooth:
                    unsettled |= self._in_gaps(boxes[used].mean(axis=1), cuts)[own]
                out[items], items = found, items[unsettled]
                if not len(items):
                    break
        return out.ravel()

    def _boxes(self, points: Array, priorities: _Priorities) -> tuple[Array, Array]:
        """Return the corners of the boxes that hold the points, and the box of each point.

        A box is halved until the first stage's cut serves the whole of it.
        """
        cube, dim = self._cube, points.shape[1]
        # A point outside the cube starts in the copy of the cube that holds it.
        whole, inside = np.divmod((points - cube.corner) / cube.width, 1.0)
        items = np.lexsort(whole.T)
        is_new = np.r_[True, np.diff(whole[items], axis=0).any(axis=1)]
        corners, own = cube.corner + cube.width * whole[items[is_new]], np.cumsum(is_new) - 1
        inside, boxes, box_of = inside[items], list[Array](), np.empty(len(points), dtype=np.intp)
        for level in range(cube.depth + 1):
            width = cube.width / 2**level
            both = corners[:, None] + np.array([[0], [width]])
            is_whole = self._tree.cuts(both, *priorities, _SPLITS[dim][0]).is_whole
            is_final = is_whole | (level == cube.depth)
            done = is_final[own]
            box_of[items[done]] = sum(map(len, boxes)) + (np.cumsum(is_final) - 1)[own[done]]
            boxes.append(both[is_final])
            if done.all():
                break
            items, own, inside = items[~done], own[~done], 2 * inside[~done]
            inside -= (upper := inside >= 1)
            used, own = renumbered((own << dim) + upper @ 2 ** np.arange(dim)[::-1])
            corners = corners[used >> dim] + width / 2 * octants(dim)[used % 2**dim]
        return np.concatenate(boxes), box_of

    def _in_gaps(self, points: Array, members: Array) -> Array:
        """Return which points lie in gaps of the data.

        There a smooth kernel draws on distant detail, which two successive stages may both lack.
        """
        squared = ((self._tree.centroids[members] - points[:, None]) ** 2).sum(axis=2)
        nearest = np.where(members >= 0, squared, np.inf).argmin(axis=1)
        at = np.arange(len(points)), nearest
        return squared[at] > _GAP**2 * self._parent_spreads[members[at]]

    def _condition(
        self, rows: Rows, cuts: Array, box_of: Array, noise: Array, anchors: Anchors
    ) -> Array:
        """Return the kriging variance of each item, given the clusters in the cut of its box."""
        (used, cuts), batches = renumbered(cuts), _batches(box_of)
        clusters = self._problem.space.domain.values_near(self._tree.centroids[used])
        parts = (rows, np.zeros(rows.size)), (clusters, np.repeat(noise[used], rows.n_outputs))
        table = np.vstack([local_table(some, anchors.terms(some), own) for some, own in parts])
        given = np.where(cuts >= 0, rows.n_items + cuts, -1)[box_of[batches[:, 0]]]
        sizes, counts = (given >= 0).sum(axis=1), (batches >= 0).sum(axis=1)
        batches = np.where(batches >= 0, batches, batches[:, :1])
        out = np.empty((rows.n_items, rows.n_outputs))

        def solve(alike: Array) -> None:
            wanted, own = batches[alike, : counts[alike].max()], given[alike, : sizes[alike].max()]
            out[wanted] = local_variances(self._kernel, rows, table, own, wanted, self._floor)

        # Systems that are solved together are padded to one size, so they are sorted by size.
        order = np.lexsort((-counts, -sizes // _ALIKE))
        work = np.cumsum(((sizes + counts) * rows.n_outputs * sizes)[order][::LANES])
        cuts = LANES * (np.flatnonzero(np.diff(work // _ENTRIES_PER_TASK)) + 1)
        run_tasks(solve, np.split(order, cuts))
        return out
