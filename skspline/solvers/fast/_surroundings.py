"""The posterior among a few rows, by kriging in a moving neighbourhood of cells.

Nearby data screen a row from those farther away (Stein, 2002), so a dense fit to the cells around
some rows gives nearly their posterior given all the data.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.geometry._blocks import compact_blocks
from skspline.likelihoods._normal import Normal
from skspline.solvers.dense._kriging import Kriging
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._preconditioner import split_neighbors
from skspline.summation._local import ABSENT
from skspline.summation._rows import Rows
from skspline.utils._threads import run_tasks
from skspline.utils._typing import Array

# Cells are pooled as if the noise were this many times smaller, so that they hide little. The
# signal of a field is judged by its potential, which understates it, so its factor is larger.
_FINER, _FINER_FOR_FIELDS = 8.0, 100.0
# If the cells have at most this many rows, one factorisation of them all serves every call.
_FEW_CELLS = 3000
# The cells around this many items are factorised in milliseconds, even if the items share none.
_ITEMS_AT_ONCE = 24
# A covariance comes from one patch if its cells have at most the first number of rows, which are
# factorised in a second. Otherwise it comes from patches of the second size, which take a tenth.
_ONE_PATCH_ROWS, _PATCH_ROWS = 6000, 2400
# The core of a patch takes up at most this share of its cells, and the overlap takes the rest.
_CORE = 0.45


class Surroundings:
    """The pooled data at one smoothing, from which neighbourhoods are taken."""

    def __init__(self, iteration: Iteration, smoothing: float) -> None:
        self._iteration = iteration
        # Slopes tie values together over a longer range, so they screen less.
        self._n_neighbors = iteration.n_neighbors * (1 if iteration.is_plain else 2)
        is_field = iteration.problem.space.domain.n_components > 1
        self.finer = _FINER_FOR_FIELDS if is_field else _FINER
        self.hierarchy = h = iteration.hierarchy(iteration.noise(smoothing) / self.finer)
        self._anchors = h.cell_of[h.anchors.index // h.rows.n_outputs]
        self.noise = self.finer * h.cell_noise.reshape(-1, h.rows.n_outputs)
        self.whole = (
            self._kriging(np.arange(h.cells.n_items)) if h.cells.size <= _FEW_CELLS else None
        )

    def _kriging(self, cells: Array) -> Kriging:
        """Return the kriging equations of some cells."""
        present = self.noise[cells] < ABSENT / self.hierarchy.rows.size
        groups = [
            self.hierarchy.cells.take(cells[own]).output(i)
            for i, own in enumerate(present.T)
            if own.any()
        ]
        weights = 1 / self.noise[cells].T[present.T]
        data = Observations(
            groups, np.zeros((len(weights), 1)), Normal(weights), np.arange(len(weights))
        )
        return Kriging(
            Problem(self._iteration.problem.space, data, self._iteration.spatial), np.ones(1)
        )

    def _nearest(self, points: Array, count: int | None) -> Array:
        last = np.full(len(points), self.hierarchy.cells.n_items)
        counts = split_neighbors(count or 2 * self._n_neighbors)
        return self.hierarchy.search(np.ascontiguousarray(points), last, counts)[:, :-1]

    def cells_near(self, points: Array, count: int | None = None) -> Array:
        """Return the cells near any of the points, together with those of the anchors."""
        near = self._nearest(points, count)
        return np.union1d(near[near >= 0], self._anchors)

    def around(self, groups: list[Rows], count: int | None = None) -> Kriging:
        """Return the kriging equations around some rows, with `count` cells for each point."""
        if self.whole is not None:
            return self.whole
        return self._kriging(self.cells_near(np.vstack([rows.points for rows in groups]), count))

    def variance(self, rows: Rows) -> Array:
        """Return the variance of rows at points."""
        if self.whole is not None:
            return self.whole.variance(rows)[:, 0]

        def of(items: Array) -> Array:
            some = rows.take(items)
            return self.around([some]).variance(some)[:, 0]

        # Points that are denser than the cells share them.
        size = _ITEMS_AT_ONCE * max(min(4 * rows.n_items / self.hierarchy.cells.n_items, 16), 0.25)
        blocks = compact_blocks(rows.points, int(rows.n_items / size) + 1)
        out = np.empty(rows.size)
        out[rows.rows_of(np.concatenate(blocks))] = np.concatenate(
            run_tasks(of, blocks, advances=True)
        )
        return out

    def _patches(self, points: Array, near: Array) -> Iterator[tuple[Array, Array]]:
        """Yield overlapping sets of points that need few cells, with weights that fall outwards."""
        budget, cores = _PATCH_ROWS // self.hierarchy.rows.n_outputs, [np.arange(len(points))]
        while cores:
            core = cores.pop()
            if len(np.unique(near[core])) > _CORE * budget and len(core) > 1:
                cores += [core[half] for half in compact_blocks(points[core], 2)]
                continue
            distances = cKDTree(points[core]).query(points)[0]
            order = np.argsort(distances, kind="stable")
            firsts = np.sort(np.unique(near[order], return_index=True)[1]) // near.shape[1]
            reach = distances[order[firsts[budget]]] if len(firsts) > budget else np.inf
            members = np.union1d(core, np.flatnonzero(distances < reach))
            yield members, (1 - distances[members] / (reach or 1.0)) ** 2

    def covariance(self, rows: Rows) -> Array:
        """Return the covariance of rows at points, blended from patches by a partition of unity.

        Rows that share no patch are taken to be independent.
        """
        count = self._n_neighbors
        near = self._nearest(rows.points, count)
        if len(np.unique(near)) * self.hierarchy.rows.n_outputs <= _ONE_PATCH_ROWS:
            return self.around([rows], count).covariance([rows])[..., 0]
        out, total = np.zeros((rows.size, rows.size)), np.zeros(rows.size)
        for items, shares in self._patches(rows.points, near):
            some, index = rows.take(items), rows.rows_of(items)
            roots = np.sqrt(shares).repeat(rows.n_outputs)
            own = self.around([some], count).covariance([some])[..., 0]
            out[np.ix_(index, index)] += np.outer(roots, roots) * own
            total[index] += roots**2
        return out / np.sqrt(np.outer(total, total))
