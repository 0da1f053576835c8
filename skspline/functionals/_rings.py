"""Reads polygons, and checks by slab decomposition that their rings bound a region.

Horizontal lines through all vertices cut the plane into slabs, which the edges cross as straight
lines. The rings do not cross if the edges keep their order through every slab. They bound a region
if the winding number, with outlines counted up and holes down, is 0 or 1 between any two edges.
"""

import itertools
import os
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from skspline.functionals._quadrature import BATCH_ENTRIES, signed_area
from skspline.inputs._arrays import as_points
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

Rings = list[Array]
"""The rings of one polygon, which are its outline and then its holes."""


def geometry_of(shape: Any) -> Mapping[str, Any] | None:
    """Return the GeoJSON mapping of a shape or of a feature's geometry, or None for an array."""
    found = getattr(shape, "__geo_interface__", shape)
    if not isinstance(found, Mapping):
        return None
    return (geometry_of(found["geometry"]) or {}) if found.get("type") == "Feature" else found


def single_shapes(shapes: Any) -> Iterator[Any]:
    """Yield the GeoJSON of each single shape in any collection, or else its array of points.

    Null and empty shapes are left out, and the parts of a multipolygon come one by one.
    """
    if isinstance(shapes, str | os.PathLike):
        raise TypeError(
            f"A shape is needed, not the path or text {shapes!r}. Read it first, for example with "
            "geopandas.read_file."
        )
    geometry = {} if shapes is None else geometry_of(shapes)
    if geometry is None:
        members = list(shapes)
        if members and _is_point(members[0]):
            yield members
            return
    else:
        members = geometry.get("features", geometry.get("geometries", []))
        if geometry.get("type") == "MultiPolygon":
            members = [{"type": "Polygon", "coordinates": own} for own in geometry["coordinates"]]
        elif any(map(np.size, geometry.get("coordinates", [])[:1])):
            yield geometry
    for member in members:
        yield from single_shapes(member)


def _is_point(item: Any) -> bool:
    is_sequence = isinstance(item, list | tuple | np.ndarray)
    return is_sequence and len(item) > 0 and isinstance(item[0], Real)


def _parts(shape: Any) -> list[Any]:
    """Return the rings of each part of a polygon or multipolygon."""
    if (geometry := geometry_of(shape)) == {} or shape is None:
        raise ValueError("there is no geometry. Drop that row")
    if geometry is None:
        return [shape if np.ndim(shape[0]) == 2 else [shape]]
    if geometry.get("type") not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"it must be a Polygon or MultiPolygon, not {geometry.get('type')}")
    parts = (
        geometry["coordinates"] if geometry["type"] == "MultiPolygon" else [geometry["coordinates"]]
    )
    # A third coordinate is an altitude.
    return [[np.asarray(ring)[:, :2] for ring in rings] for rings in parts if len(rings)]


def read_polygons(polygons: Any) -> list[list[Rings]]:
    """Check the polygons, and return the rings of each part of each of them."""
    whole = geometry_of(polygons)
    if whole is not None:
        polygons = whole.get("features", [whole])
    polygons = list(polygons)
    if not polygons or _is_point(polygons[0]):
        raise ValueError("polygons must be a list of polygons; wrap a single one in a list.")
    regions = []
    for i, shape in enumerate(polygons):
        try:
            regions.append([[as_points(r, "a ring") for r in rings] for rings in _parts(shape)])
            _check(regions[-1])
        except ValueError as error:
            raise ValueError(f"In polygon {i}, {str(error).rstrip('.')}.") from None
    return regions


def _check(parts: list[Rings]) -> None:
    """Raise ValueError unless the parts bound a planar region of positive area."""
    every = [ring for rings in parts for ring in rings]
    if any(ring.shape[1] != 2 for ring in every):
        raise ValueError("the number of coordinates must be two")
    signs = [-1 if j else 1 for rings in parts for j in range(len(rings))]
    if every and not _bound_a_region(every, signs):
        raise ValueError(_fault(parts))
    areas = [[abs(signed_area(ring)) for ring in rings] for rings in parts]
    if not areas or not all(outline > sum(holes) for outline, *holes in areas):
        raise ValueError("the area must be positive")


def _fault(parts: list[Rings]) -> str:
    """Return a message that says why the parts do not bound a region."""
    for i, rings in enumerate(parts):
        where = f" of part {i}" if len(parts) > 1 else ""
        for j, ring in enumerate(rings):
            if not _bound_a_region([ring], [1]):
                return f"ring {j}{where} crosses itself. Check the order of its vertices"
            if j and not _bound_a_region([rings[0], ring], [1, -1]):
                return (
                    f"ring {j}{where} lies outside the first or crosses it, so it is no hole. "
                    "Pass separate outlines as separate polygons, or as a multipolygon"
                )
        if not _bound_a_region(rings, [1, *[-1] * (len(rings) - 1)]):
            return f"the holes{where} overlap. Merge them"
    return "the parts overlap. Merge them"


def _bound_a_region(rings: Rings, signs: list[int]) -> bool:
    """Return whether the rings bound a region, if outlines have the sign 1 and holes -1."""
    starts, ends = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    # Rings that overlap by less than this only touch.
    slack = NEGLIGIBLE * np.ptp(starts, axis=0) + 4 * np.spacing(np.abs(starts).max(axis=0))
    turns = [sign * (-1 if signed_area(ring) < 0 else 1) for ring, sign in zip(rings, signs)]
    windings = np.repeat(turns, list(map(len, rings))) * np.sign(starts[:, 1] - ends[:, 1])
    heights = np.unique(starts[:, 1])
    first, last = np.sort(np.searchsorted(heights, [starts[:, 1], ends[:, 1]]), axis=0)
    load = np.cumsum(
        np.cumsum(
            np.bincount(first, minlength=len(heights)) - np.bincount(last, minlength=len(heights))
        )
    )
    cuts = np.r_[0, np.flatnonzero(np.diff(load // BATCH_ENTRIES)) + 1, len(heights)]
    for low, high in itertools.pairwise(cuts):
        counts = last.clip(low, high) - first.clip(low, high)
        edge = np.repeat(np.arange(len(starts)), counts)
        slab = np.arange(len(edge)) - np.repeat(
            np.cumsum(counts) - counts - first.clip(low), counts
        )
        step = (ends - starts)[edge]
        slope = step[:, 0] / step[:, 1]
        x = starts[edge, 0] + slope * (heights[np.array([slab, slab + 1])] - starts[edge, 1])
        order = np.lexsort((x.sum(axis=0), slab))
        gaps, inside = np.diff(x[:, order]), np.diff(slab[order]) == 0
        # On a nearly horizontal edge, the rounding of a height causes a large error in x.
        blur = (slack[0] + np.abs(slope) * slack[1])[order]
        blur = blur[1:] + blur[:-1]
        winding = np.cumsum(windings[edge[order]])[:-1]
        wrong = (gaps.min(axis=0) < -blur) | (gaps.max(axis=0) > blur) & (
            (winding < 0) | (winding > 1)
        )
        if (wrong & inside & (np.diff(heights)[slab[order][1:]] > slack[1])).any():
            return False
    return True
