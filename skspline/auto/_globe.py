"""Longitude and latitude as the sites of a map, either as a flat chart or on the sphere.

The chart is cut along the meridian that is farthest from the sites. On the sphere, a site is its
position in space, so that every kernel of three dimensions serves, at chordal distances (Yadrenko,
1983). An anisotropy along the Earth's axis then tells north-south from east-west.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skspline.data.dask._scheduling import compute
from skspline.inputs._geography import (
    TURN,
    can_be_degrees,
    named_lonlat,
    named_plane,
    widest_gap,
    wrapped,
)
from skspline.manifolds._sphere import SphereGeometry
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

RADIUS = math.degrees(1.0)
"""With this radius, short distances on the sphere are degrees of arc."""
# Sites surround the axis if no gap between their longitudes is this wide.
_OPEN = 90.0
# Within this ratio between the lengths of its parallels, and half a turn, a chart's error is
# within a few percent of the sphere's.
_HARMLESS_STRETCH = 2.0


class Globe(NamedTuple):
    """The columns of longitude and latitude, and how they reach the splines."""

    lon: int
    lat: int
    west: float
    """The meridian at which the chart starts."""
    origin: float
    """The meridian at which the user's longitudes start: -180, or 0."""
    center: tuple[float, float]
    surrounds_axis: bool
    """Whether the sites go round the globe or a pole, so that a chart would tear them apart."""
    is_distorted: bool
    """Whether a chart distorts the distances between the sites enough to matter."""
    on_sphere: bool = False

    @classmethod
    def of(cls, lon: int, lat: int, table: Array) -> "Globe | None":
        """Return the globe of some rows, or None if these columns cannot be degrees."""
        east, north = table[np.isfinite(table[:, [lon, lat]]).all(axis=1)][:, [lon, lat]].T
        if not (len(east) and can_be_degrees(east, north)):
            return None
        (west, gap), parallels = widest_gap(east), special.cosdg(north)
        is_distorted = parallels.max() > _HARMLESS_STRETCH * parallels.min() or gap < TURN / 2
        center = west + TURN / 2, float(north.min() + north.max()) / 2
        return cls(
            lon,
            lat,
            west,
            0.0 if east.max() > 180 else -180.0,
            center,
            gap < _OPEN,
            bool(is_distorted),
        )

    def wrapped(self, table: Array) -> Array:
        """Return the table with its longitudes on the chart."""
        out = table.copy()
        out[:, self.lon] = wrapped(table[:, self.lon], self.west)
        return out

    def sites(self, table: Array) -> Array:
        """Return the X of the splines. On the sphere it has one more column, which comes last."""
        if not self.on_sphere:
            return self.wrapped(table)
        if len(wild := np.flatnonzero(np.abs(table[:, self.lon]) > 2 * TURN)):
            raise ValueError(
                f"The longitude is {table[wild[0], self.lon]:g} in {name_rows(wild)}, which no "
                "convention has. If that is a code for a missing value, drop those rows."
            )
        points = RADIUS * _SPHERE.embed(table[:, [self.lon, self.lat]])
        out = np.column_stack([table, points[:, 2]])
        out[:, [self.lon, self.lat]] = points[:, :2]
        return out

    def restore(self, sites: Array) -> Array:
        """Return the table from which `sites` made these rows."""
        if not self.on_sphere:
            return sites
        out = sites[:, :-1].copy()
        out[:, [self.lon, self.lat]] = _SPHERE.restore(sites[:, [self.lon, self.lat, -1]])
        return (self._replace(west=self.origin) if self.surrounds_axis else self).wrapped(out)

    def among_coordinates(self, columns: Sequence[int]) -> "Globe":
        """Return the same globe for a table that has only these columns."""
        return self._replace(lon=list(columns).index(self.lon), lat=list(columns).index(self.lat))

    def steps(self, X: Array, Y: Array) -> Array:
        """Return the steps from the rows of X to those of Y, in degrees as the splines see them."""
        if not self.on_sphere:
            return self.wrapped(Y) - self.wrapped(X)
        order = [self.lon, self.lat]
        return RADIUS * _SPHERE.steps(X[:, order], Y[:, order])[:, order]

    def tangents(self, table: Array, columns: Sequence[int]) -> Array:
        """Return a derivative of `sites` on the sphere, taken in turn along some of its columns."""
        turns = [list(columns).count(j) for j in (self.lon, self.lat)]
        lon, lat = (table[:, j] + 90 * n for j, n in zip((self.lon, self.lat), turns))
        out, ring = np.zeros((len(table), table.shape[1] + 1)), special.cosdg(lat)
        out[:, self.lon], out[:, self.lat] = ring * special.cosdg(lon), ring * special.sindg(lon)
        out[:, -1] = special.sindg(lat) * (not turns[0])
        return out * RADIUS ** (1 - len(columns))

    def slopes(self, table: Array, gradient: Array) -> Array:
        """Convert the splines' gradient, on a last axis, to slopes along the table's columns."""
        if not self.on_sphere:
            return gradient
        out = gradient[..., :-1].copy()
        for j in (self.lon, self.lat):
            out[..., j] = np.einsum("i...k,ik->i...", gradient, self.tangents(table, [j]))
        return out

    def length_scale(self, scale: Array) -> Array:
        """Convert a matrix of length scales to degrees of the two columns, at the centre."""
        if not self.on_sphere:
            return scale
        own, center = self.among_coordinates(sorted((self.lon, self.lat))), np.zeros((1, 2))
        center[0, [own.lon, own.lat]] = self.center
        steps = np.linalg.solve(scale, np.vstack([own.tangents(center, [j]) for j in (0, 1)]).T)
        _, rates, axes = np.linalg.svd(steps)
        return axes.T / (rates + TINY) @ axes


_SPHERE = SphereGeometry(2, 1.0)


def lonlat_columns(kind: str, names: Sequence[str], among: Sequence[int]) -> tuple[int, int] | None:
    """Return the columns among these that may be longitude and latitude, by `kind` and by name."""
    if kind != "globe":
        return None if kind == "map" else named_lonlat(names, among)
    if len(among) < 2:
        raise ValueError('kind="globe" needs two columns of numbers, longitude and latitude.')
    return named_plane(names, among) or (among[0], among[1])


def find_globe(kind: str, names: Sequence[str], among: Sequence[int], table: Any) -> Globe | None:
    """Return the globe on which the rows lie, if there is one. `kind` may insist on it."""
    if not (pair := lonlat_columns(kind, names, among)):
        return None
    found = Globe.of(*pair, table)
    if kind != "globe":
        return found
    if not (found or named_plane(names, among)):
        found = Globe.of(pair[1], pair[0], table)
    if not found:
        raise ValueError(
            'kind="globe" needs longitudes within 360 degrees and latitudes within 90, which '
            f"columns {pair[0]} and {pair[1]} of X are not. Correct any wild entries, or use "
            'kind="map" for projected coordinates.'
        )
    return found


def _rounded_rows(block: Array, columns: Sequence[int]) -> Array:
    out = np.zeros(block.shape)
    out[:, columns] = block[:, columns].clip(-2 * TURN, 2 * TURN).round()
    return np.unique(out[np.isfinite(out).all(axis=1)], axis=0)


def whole_degrees(X: Any, columns: Sequence[int]) -> Array:
    """Return the distinct rows of a Dask array in which two columns are rounded and the rest 0."""
    import dask

    blocks = X.to_delayed().ravel()
    return np.vstack(compute([dask.delayed(_rounded_rows)(block, columns) for block in blocks]))
