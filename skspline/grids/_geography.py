"""Read and write the georeferencing of a grid in the Climate and Forecast (CF) conventions.

That covers which coordinates point east and north, and the coordinate reference system (CRS).
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from skspline.inputs._geography import names_latitude, names_longitude
from skspline.utils._typing import Plain

EAST, NORTH = "X", "Y"
# rioxarray looks for a CRS under this name first.
MAPPING = "spatial_ref"
_WORDS = {EAST: {"x", "east", "easting"}, NORTH: {"y", "north", "northing"}}
_IS_GEOGRAPHIC = {EAST: names_longitude, NORTH: names_latitude}


def _spelled(name: Any, attrs: Mapping[str, Any]) -> str:
    return f"{name} {attrs.get('standard_name', '')}".lower()


def direction(name: Any, attrs: Mapping[str, Any] | None = None) -> str | None:
    """Return EAST or NORTH if the name or attributes of a coordinate say which, or else None."""
    if attrs and attrs.get("axis") in _WORDS:
        return str(attrs["axis"])
    spelled = _spelled(name, attrs or {})
    words = set(re.findall("[a-z0-9]+", spelled))
    found = [axis for axis in _WORDS if words & _WORDS[axis] or _IS_GEOGRAPHIC[axis](spelled)]
    return found[0] if len(found) == 1 else None


def is_in_degrees(name: Any, attrs: Mapping[str, Any]) -> bool:
    """Return whether the name or units of a coordinate mark it as a longitude or latitude."""
    spelled, has_units = _spelled(name, attrs), str(attrs.get("units")).startswith("degree")
    return has_units or names_longitude(spelled) or names_latitude(spelled)


def find_plane(directions: Sequence[str | None], among: Sequence[int]) -> tuple[int, int] | None:
    """Return the features that point east and north, or None if there are fewer than two.

    Only those in `among` are considered. Where their names do not decide, the first are taken.
    """
    if len(among) < 2:
        return None
    named = {directions[j]: j for j in reversed(among)}
    rest = (j for j in among if j not in (named.get(EAST), named.get(NORTH)))
    east, north = (named[axis] if axis in named else next(rest) for axis in (EAST, NORTH))
    return east, north


def read_crs(crs: Any) -> Any:
    try:
        import pyproj
    except ImportError as error:
        raise ImportError('crs needs pyproj: install it, or the extra "grid".') from error
    return pyproj.CRS.from_user_input(crs)


def mapping_attrs(crs: Any) -> Plain:
    """Return the attributes of the grid mapping variable that records a CRS."""
    attrs = read_crs(crs).to_cf()
    return {**attrs, MAPPING: attrs["crs_wkt"]}


def axis_attrs(crs: Any, in_degrees: bool) -> tuple[Plain, Plain]:
    """Return the attributes by which GDAL and rioxarray recognise the east and north axes."""
    if crs is not None:
        found = {attrs.get("axis"): attrs for attrs in read_crs(crs).cs_to_cf()}
        return found.get(EAST, {"axis": EAST}), found.get(NORTH, {"axis": NORTH})
    if in_degrees:
        return (
            {"axis": EAST, "standard_name": "longitude", "units": "degrees_east"},
            {"axis": NORTH, "standard_name": "latitude", "units": "degrees_north"},
        )
    return (
        {"axis": EAST, "standard_name": "projection_x_coordinate"},
        {"axis": NORTH, "standard_name": "projection_y_coordinate"},
    )


def find_mapping(data: Any) -> str | None:
    """Return the name of the variable that holds the CRS of a dataset, if there is one."""
    held = (name for name, v in data.variables.items() if not v.ndim)
    marks = {"crs_wkt", "grid_mapping_name", MAPPING}
    return next((name for name in held if marks & set(data[name].attrs)), None)


def require_same_crs(attrs: Mapping[str, Any], other: Any, what: str) -> None:
    """Raise a ValueError if the CRS in `attrs` and `other` are both known and differ."""
    own = attrs.get("crs_wkt") or attrs.get(MAPPING)
    if own is None or other is None:
        return
    own, other = read_crs(own), read_crs(other)
    if not own.equals(other, ignore_axis_order=True) and (own.to_epsg() or 0) != other.to_epsg():
        raise ValueError(
            f"The grid is in {own.name}, but {what} is in {other.name}. Nothing is reprojected "
            "here: convert one of them first."
        )
