"""Distances in the user's coordinates on a plane, a torus or a sphere, searched by k-d tree."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.manifolds._sphere import SphereGeometry
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array


class Metric(NamedTuple):
    """A way to measure the distance between sites. On a sphere it is in degrees of arc."""

    is_sphere: bool = False
    periods: Array | float = 0.0
    """The period of each axis, which is zero if the axis does not wrap."""
    is_lat_first: bool = False

    @classmethod
    def named(cls, name: str) -> "Metric":
        if name not in ("euclidean", "globe", "sphere"):
            raise ValueError(f'metric must be "euclidean", "globe" or "sphere"; got {name!r}.')
        return cls(name != "euclidean")

    def embed(self, X: Array) -> Array:
        """Return points for a k-d tree: unit vectors on a sphere, or else wrapped coordinates."""
        if self.is_sphere:
            return SphereGeometry(X.shape[1], 1.0).embed(X[:, ::-1] if self.is_lat_first else X)
        points = np.array(X, dtype=float)
        # The remainder is taken twice, because the first can round up to a whole period.
        for _ in range(2 * bool(np.any(self.periods))):
            np.mod(points, self.periods, out=points, where=np.greater(self.periods, 0))
        return points

    def chord(self, distance: float) -> float:
        """Return the distance between embedded points that corresponds to this distance."""
        if self.is_sphere:
            distance = 2 * math.sin(math.radians(min(distance, 180)) / 2)
        # The margin includes the nodes of a grid that lie at exactly this distance.
        return distance * (1 + NEGLIGIBLE)

    def box(self, X: Array) -> Array:
        """Return the lower and upper corners of a box around the embedded points."""
        return self._around(self.embed(X))

    def box_between(self, low: Array, high: Array) -> Array:
        """Return a box around the embedding of all points between two corners."""
        if not self.is_sphere or len(low) > 2:
            return self._around(np.array([low, high]))
        reach = np.radians(high - low).sum() / 2
        return self.embed((low + high)[None] / 2) + np.array([[-reach], [reach]])

    def _around(self, points: Array) -> Array:
        box = np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        return np.where(np.greater(self.periods, 0), [[-np.inf], [np.inf]], box)

    def may_reach(self, low: Array, high: Array, box: Array, distance: float) -> Array:
        """Return a mask of the boxes from `low` to `high` that may lie this close to `box`."""
        chord = self.chord(distance)
        return np.asarray(((low <= box[1] + chord) & (high >= box[0] - chord)).all(axis=-1))

    def near(self, X: Array, sites: Array, distance: float) -> Array:
        """Return a mask of the rows of X that lie within this distance of some site."""
        points, sites = self.embed(X), self.embed(sites)
        sites = sites[self.may_reach(sites, sites, self._around(points), distance)]
        if not len(sites):
            return np.zeros(len(X), dtype=bool)
        periods = self.periods if np.any(self.periods) else None
        search = cKDTree(sites, balanced_tree=False, boxsize=periods)
        return np.asarray(
            search.query(points, distance_upper_bound=self.chord(distance))[0] < np.inf
        )


EUCLIDEAN = Metric()
