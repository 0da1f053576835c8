"""Where to look for the violations of a constraint that is to hold everywhere.

A fit has its detail near its centres, so they and the gaps between them are probed, and a grid
beyond them. From the low probes a search then descends, on shrinking stars of points.

A *location* is a row of numbers from which a search can make the value there.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from skspline.functionals._domain import Chart, Domain
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

_FEWEST_GRID_NODES = 4000  # between few sites, a fit has no narrower feature than these see
_GRID_DIMENSIONS = 3  # beyond this a grid is mostly faces, and random points take its place
_MOST_DESCENTS = 10
_SHRINK = 0.4  # of the star, in each step
_GOOD_ENOUGH = 0.2  # a violation is placed well enough when only this share more is to be had
_DEEPER = 0.7  # a active constraint with this share of a violation nearby will remove it as well
_TINY = 1e-9  # of the box: closer points are one

Slack = Callable[[Array], Array]
"""At each location, by how much the constraint is met."""


def _low_points(values: Array, neighbors: Array, tolerance: float, thorough: bool) -> Array:
    """The local minima that may hide a violation; if `thorough`, the floors of valleys too."""
    around = values[neighbors]
    lower = (around < values[:, None]).sum(axis=1)
    reach = values - (around.max(axis=1) - values) / 2
    return np.flatnonzero((lower <= thorough * around.shape[1] / 2) & (reach < -tolerance))


def _nearest(points: Array, among: Array, count: int) -> tuple[Array, Array]:
    """Distances and positions, beyond the very nearest, which is the point itself."""
    ranks = np.minimum(np.arange(2, count + 2), len(among))
    return cKDTree(among, balanced_tree=False).query(points, ranks, eps=0.2)


class ViolationSearch(ABC):
    @abstractmethod
    def rows(self, locations: Array) -> Rows: ...

    @abstractmethod
    def lowest(
        self, slack: Slack, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        """Places where the slack is about a local minimum, and its values there."""

    @abstractmethod
    def distinct(
        self, locations: Array, slacks: Array, active: Array, active_slacks: Array
    ) -> Array:
        """A mask of the locations that neither each other nor the active ones make redundant."""

    width: int
    """Of a location."""


class NodeSearch(ViolationSearch):
    """Finitely many values. A location is the position of one."""

    width = 1

    def __init__(self, domain: Domain, nodes: Rows) -> None:
        self._nodes, positions = nodes, domain.positions(nodes.points)
        self._neighbors = _nearest(positions, positions, 2 * min(positions.shape[1], 2))[1]

    def rows(self, locations: Array) -> Rows:
        return self._nodes.take(locations[:, 0].astype(np.intp))

    def lowest(
        self, slack: Slack, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        locations = np.arange(self._nodes.n_items, dtype=float)[:, None]
        values = slack(locations)
        low = _low_points(values, self._neighbors, tolerance, thorough)
        return locations[low], values[low]

    def distinct(
        self, locations: Array, slacks: Array, active: Array, active_slacks: Array
    ) -> Array:
        return ~np.isin(locations[:, 0], active[:, 0])


class BoxSearch(ViolationSearch):
    """A location is a point, in lengths from the low corner, and then the radius it stands for."""

    def __init__(self, chart: Chart, centers: Array, seed: int) -> None:
        self.chart, self.sides = chart, (chart.high - chart.low) * chart.metric
        self.width, self._axes = len(self.sides) + 1, np.flatnonzero(self.sides > 0)
        self._dim = int(np.clip(len(self._axes), 1, _GRID_DIMENSIONS))
        self._tiny = _TINY * (self.sides.max() or 1.0)
        self.sites = self.clipped((chart.locate(centers) - chart.low) * chart.metric)
        self._site_tree = cKDTree(self.sites, balanced_tree=False)
        count, rng = max(len(centers), _FEWEST_GRID_NODES), np.random.default_rng(seed)
        low, high = self.sites.min(axis=0), self.sites.max(axis=0)
        parts = [self.sites, self._gaps(self.sites, self.sites)[:, :-1]]
        parts.append(_grid(self.sides, count, rng))
        if (high - low < self.sides / 2).any():  # the sites are in one region of a manifold
            parts.append(low + _grid(high - low, count, rng))
        points = np.vstack(parts)
        points = points[np.unique(np.round(points / self._tiny), axis=0, return_index=True)[1]]
        distances, self._neighbors = _nearest(points, points, 2 * self._dim)
        self._probes = np.column_stack([points, distances[:, -1] + self._tiny])

    def clipped(self, points: Array) -> Array:
        return np.clip(points, 0, self.sides)

    def rows(self, locations: Array) -> Rows:
        chart = self.chart
        points = chart.low + locations[:, : self.width - 1] / chart.metric
        return chart.values(np.minimum(points, chart.high))

    def nearest_sites(self, locations: Array) -> Array:
        return np.column_stack(
            [self.sites[self._site_tree.query(locations[:, :-1])[1]], locations[:, -1]]
        )

    def _gaps(self, points: Array, among: Array) -> Array:
        """The locations midway to each one's nearest neighbours."""
        distances, nearest = _nearest(points, among, self._dim + 1)
        middles = (points[:, None] + among[nearest]) / 2
        return np.column_stack([middles.reshape(distances.size, -1), distances.ravel() / 3])

    def lowest(
        self, slack: Slack, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        extra = np.zeros((0, self.width))
        if len(active):  # a fit has detail between the constraints that hold it, too
            points = active[:, :-1]
            extra = self._gaps(points, np.vstack([points, self.sites]))
            nearest = extra[:, -1].reshape(len(active), -1)
            active = np.column_stack([points, np.clip(nearest[:, -1], self._tiny, active[:, -1])])
            extra = extra[extra[:, -1] > self._tiny]
        at_probes, at_extra = np.split(slack(np.vstack([self._probes, extra])), [len(self._probes)])
        low = self._probes[_low_points(at_probes, self._neighbors, tolerance, thorough)]
        return self._descend(
            slack, np.vstack([low, extra[at_extra < -tolerance / 2], active]), tolerance
        )

    def _descend(self, slack: Slack, locations: Array, tolerance: float) -> tuple[Array, Array]:
        """To the lowest point of a parabola along each axis, while that promises enough."""
        unit = np.eye(self.width)[self._axes]
        star = np.vstack([np.zeros(self.width), -unit, unit])
        best, least = locations.copy(), np.full(len(locations), np.inf)
        moving, steps = np.arange(len(locations)), locations[:, -1] / 2
        for _ in range(_MOST_DESCENTS):
            if not len(moving):
                break
            trials = locations[:, None] + steps[:, None, None] * star
            trials[..., :-1] = self.clipped(trials[..., :-1])
            values = slack(trials.reshape(-1, self.width)).reshape(len(locations), -1)
            every, lowest = np.arange(len(locations)), values.argmin(axis=1)
            better = values[every, lowest] < least[moving]
            best[moving[better]] = trials[every, lowest][better]
            least[moving[better]] = values[every, lowest][better]
            before, after = np.hsplit(values[:, 1:], 2)
            slope, bend = (after - before) / 2, after + before - 2 * values[:, :1]
            shift = -slope / np.maximum(bend, np.abs(slope) + 1e-300)
            gain = -(slope * shift + bend * shift**2 / 2).sum(axis=1)
            # The parabola misjudges a rough function by a share of its bend.
            hope = values[:, 0] - gain - np.abs(bend).sum(axis=1) / 8
            going = hope < np.minimum(-tolerance, (1 + _GOOD_ENOUGH) * least[moving])
            locations = locations + steps[:, None] * shift @ unit
            locations[:, :-1] = self.clipped(locations[:, :-1])
            steps = steps * np.where((np.abs(shift) > 0.99).any(axis=1), 1.0, _SHRINK)
            locations, moving, steps = locations[going], moving[going], steps[going]
        return best, least

    def distinct(
        self, locations: Array, slacks: Array, active: Array, active_slacks: Array
    ) -> Array:
        if not len(locations):
            return np.zeros(0, dtype=bool)
        both = np.vstack([locations, active])
        rank = np.argsort(np.argsort(np.r_[slacks, active_slacks / _DEEPER]))
        count = min(4 * self._dim, len(both))
        distances, nearest = cKDTree(both[:, :-1]).query(locations[:, :-1], np.arange(count) + 1)
        close = distances <= np.minimum(locations[:, -1:], both[nearest, -1]) * 0.75
        return ~(close & (rank[nearest] < rank[: len(locations), None])).any(axis=1)


def _grid(sides: Array, count: int, rng: np.random.Generator) -> Array:
    """About `count` evenly spread points, some of them on every face."""
    if np.count_nonzero(sides) > _GRID_DIMENSIONS:
        return sides * rng.uniform(-0.1, 1.1, (count, len(sides))).clip(0, 1)
    longest = np.sort(sides[sides > 0])[::-1]
    spacings = [(math.prod(longest[:k]) / count) ** (1 / k) for k in range(1, len(longest) + 1)]
    spacing = max(spacings, default=1.0)
    axes = [np.linspace(0, side, math.ceil(side / spacing) + 1) for side in sides]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(sides))
