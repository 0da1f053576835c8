"""Distances in the user's coordinates, on a plane, a torus or a sphere."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.manifolds._sphere import SphereGeometry
from skspline.utils._typing import Array

_ROUNDING = 1e-9  # of a distance, so that it includes the nodes of a grid at just that distance


class Metric(NamedTuple):
    """On a sphere, distances are degrees of arc."""

    is_sphere: bool = False
    periods: Array | float = 0.0
    """Zero along an axis that does not wrap."""

    @classmethod
    def named(cls, name: str) -> "Metric":
        if name not in ("euclidean", "sphere"):
            raise ValueError(f'metric must be "euclidean" or "sphere"; got {name!r}.')
        return cls(name == "sphere")

    def embed(self, X: Array) -> Array:
        if self.is_sphere:
            return SphereGeometry(X.shape[1], 1.0).embed(X)
        points = np.array(X, dtype=float)
        for _ in range(2 * bool(np.any(self.periods))):  # the first may round up to a period
            np.mod(points, self.periods, out=points, where=np.greater(self.periods, 0))
        return points

    def chord(self, distance: float) -> float:
        if self.is_sphere:
            distance = 2 * math.sin(math.radians(min(distance, 180)) / 2)
        return distance * (1 + _ROUNDING)

    def box(self, X: Array) -> Array:
        """The lower and upper corner of the embedded points."""
        return self._around(self.embed(X))

    def _around(self, points: Array) -> Array:
        box = np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        return np.where(np.greater(self.periods, 0), [[-np.inf], [np.inf]], box)

    def may_reach(self, low: Array, high: Array, box: Array, distance: float) -> Array:
        """Which of the boxes with these corners come so close to `box`."""
        chord = self.chord(distance)
        return np.asarray(((low <= box[1] + chord) & (high >= box[0] - chord)).all(axis=-1))

    def near(self, X: Array, sites: Array, distance: float) -> Array:
        """A mask of the rows of X within a distance of some site."""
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
