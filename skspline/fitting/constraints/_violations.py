"""A search for the violations of a constraint that must hold over a box, by multistart descent.

A fit has its detail near its centres. The search therefore probes the centres, the midpoints
between them, and a grid over the whole domain. From each low probe it descends by successive
parabolic interpolation along the axes.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from skspline.functionals._domain import Chart
from skspline.summation._rows import Rows
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# A fit to few sites has no feature so narrow that a grid of this many nodes would miss it.
_FEWEST_GRID_NODES = 4000
# In more dimensions than this a grid lies mostly on the faces, so random points replace it.
GRID_DIMENSIONS = 3
# A descent takes at most so many steps, and shrinks its stencil by this factor in each.
_MOST_DESCENTS, _SHRINK = 10, 0.4
# Large violations will move before they are removed, so this many steps locate them well enough.
_FEW_DESCENTS = 2
# It stops sooner if it cannot hope to deepen the violation by more than this share.
_LEAST_GAIN = 0.2
# A nearby active constraint with this share of a violation will remove that violation as well.
_COVERING_SHARE = 0.7

Slack = Callable[[Array], Array]
"""A function that returns by how much the constraint is met at each location."""


def _low_points(values: Array, neighbors: Array, tolerance: float, thorough: bool) -> Array:
    """Return the indices of the local minima that may hide a violation.

    A `thorough` search also takes the floors of valleys, where up to half the neighbours are lower.
    """
    around = values[neighbors]
    lower = (around < values[:, None]).sum(axis=1)
    reach = values - (around.max(axis=1) - values) / 2
    return np.flatnonzero((lower <= thorough * around.shape[1] / 2) & (reach < -tolerance))


def nearest_others(points: Array, among: Array, count: int) -> tuple[Array, Array]:
    """Return the distances and indices of each point's nearest neighbours, itself excluded."""
    ranks = np.minimum(np.arange(2, count + 2), len(among))
    return cKDTree(among, balanced_tree=False).query(points, ranks, eps=0.2)


class BoxSearch:
    """A search of a box of coordinates.

    A location is a point, measured from the low corner in the kernel's units of length, followed by
    the radius of the neighbourhood that it represents.
    """

    def __init__(self, chart: Chart, centers: Array, seed: int) -> None:
        self.chart, self.sides = chart, (chart.high - chart.low) * chart.metric
        self.width, self._axes = len(self.sides) + 1, np.flatnonzero(self.sides > 0)
        self._dim = int(np.clip(len(self._axes), 1, GRID_DIMENSIONS))
        self._resolution = NEGLIGIBLE * (self.sides.max() or 1.0)
        self.sites = self.clipped((chart.locate(centers) - chart.low) * chart.metric)
        self._site_tree = cKDTree(self.sites, balanced_tree=False)
        count, rng = max(len(centers), _FEWEST_GRID_NODES), np.random.default_rng(seed)
        low, high = self.sites.min(axis=0), self.sites.max(axis=0)
        parts = [self.sites, self._midpoints(self.sites, self.sites)[:, :-1]]
        parts.append(even_points(self.sides, count, rng))
        # Sites in one small region of a manifold need a finer grid of their own.
        if (high - low < self.sides / 2).any():
            parts.append(low + even_points(high - low, count, rng))
        points = np.vstack(parts)
        points = points[
            np.unique(np.round(points / self._resolution), axis=0, return_index=True)[1]
        ]
        distances, self._neighbors = nearest_others(points, points, 2 * self._dim)
        self._probes = np.column_stack([points, distances[:, -1] + self._resolution])

    def clipped(self, points: Array) -> Array:
        return np.clip(points, 0, self.sides)

    def rows(self, locations: Array) -> Rows:
        chart = self.chart
        points = chart.low + locations[:, : self.width - 1] / chart.metric
        return chart.values(np.minimum(points, chart.high))

    def nearest_sites(self, locations: Array) -> Array:
        """Move each location to its nearest site, and keep its radius."""
        return np.column_stack(
            [self.sites[self._site_tree.query(locations[:, :-1])[1]], locations[:, -1]]
        )

    def _midpoints(self, points: Array, among: Array) -> Array:
        """Return the locations midway between each point and its nearest neighbours."""
        distances, nearest = nearest_others(points, among, self._dim + 1)
        middles = (points[:, None] + among[nearest]) / 2
        return np.column_stack([middles.reshape(distances.size, -1), distances.ravel() / 3])

    def lowest(
        self, slack: Slack, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        """Return the approximate local minima of the slack, and its values there."""
        extra = np.zeros((0, self.width))
        # The active constraints are centres too, so the fit has detail between them.
        if len(active):
            points = active[:, :-1]
            extra = self._midpoints(points, np.vstack([points, self.sites]))
            nearest = extra[:, -1].reshape(len(active), -1)
            active = np.column_stack(
                [points, np.clip(nearest[:, -1], self._resolution, active[:, -1])]
            )
            extra = extra[extra[:, -1] > self._resolution]
        at_probes, at_extra = np.split(slack(np.vstack([self._probes, extra])), [len(self._probes)])
        low = self._probes[_low_points(at_probes, self._neighbors, tolerance, thorough)]
        starts = np.vstack([low, extra[at_extra < -tolerance / 2], active])
        return self._descend(
            slack, starts, tolerance, _MOST_DESCENTS if thorough else _FEW_DESCENTS
        )

    def _descend(
        self, slack: Slack, locations: Array, tolerance: float, n_steps: int
    ) -> tuple[Array, Array]:
        """Return the lowest point found from each start, and the slack there.

        Each step fits a parabola along every axis and moves to its lowest point. A descent stops
        when the parabolas promise too little.
        """
        unit = np.eye(self.width)[self._axes]
        stencil = np.vstack([np.zeros(self.width), -unit, unit])
        best, least = locations.copy(), np.full(len(locations), np.inf)
        moving, steps = np.arange(len(locations)), locations[:, -1] / 2
        for _ in range(n_steps):
            if not len(moving):
                break
            trials = locations[:, None] + steps[:, None, None] * stencil
            trials[..., :-1] = self.clipped(trials[..., :-1])
            values = slack(trials.reshape(-1, self.width)).reshape(len(locations), -1)
            every, lowest = np.arange(len(locations)), values.argmin(axis=1)
            better = values[every, lowest] < least[moving]
            best[moving[better]] = trials[every, lowest][better]
            least[moving[better]] = values[every, lowest][better]
            before, after = np.hsplit(values[:, 1:], 2)
            slope, curvature = (after - before) / 2, after + before - 2 * values[:, :1]
            shift = -slope / np.maximum(curvature, np.abs(slope) + TINY)
            gain = -(slope * shift + curvature * shift**2 / 2).sum(axis=1)
            # The parabola misjudges a rough function by a share of the second difference.
            attainable = values[:, 0] - gain - np.abs(curvature).sum(axis=1) / 8
            going = attainable < np.minimum(-tolerance, (1 + _LEAST_GAIN) * least[moving])
            locations = locations + steps[:, None] * shift @ unit
            locations[:, :-1] = self.clipped(locations[:, :-1])
            steps = steps * np.where((np.abs(shift) > 0.99).any(axis=1), 1.0, _SHRINK)
            locations, moving, steps = locations[going], moving[going], steps[going]
        return best, least

    def distinct(
        self, locations: Array, slacks: Array, active: Array, active_slacks: Array
    ) -> Array:
        """Return a mask of the locations that no nearby new or active one makes redundant."""
        if not len(locations):
            return np.zeros(0, dtype=bool)
        both = np.vstack([locations, active])
        rank = np.argsort(np.argsort(np.r_[slacks, active_slacks / _COVERING_SHARE]))
        count = min(4 * self._dim, len(both))
        distances, nearest = cKDTree(both[:, :-1]).query(locations[:, :-1], np.arange(count) + 1)
        close = distances <= np.minimum(locations[:, -1:], both[nearest, -1]) * 0.75
        return ~(close & (rank[nearest] < rank[: len(locations), None])).any(axis=1)


def even_points(sides: Array, count: int, rng: np.random.Generator) -> Array:
    """Return about `count` evenly spread points of a box, some of them on every face."""
    if np.count_nonzero(sides) > GRID_DIMENSIONS:
        return sides * rng.uniform(-0.1, 1.1, (count, len(sides))).clip(0, 1)
    longest = np.sort(sides[sides > 0])[::-1]
    spacings = [(math.prod(longest[:k]) / count) ** (1 / k) for k in range(1, len(longest) + 1)]
    spacing = max(spacings, default=1.0)
    axes = [np.linspace(0, side, math.ceil(side / spacing) + 1) for side in sides]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(sides))
