"""Read and write the georeferencing of a grid in the Climate and Forecast (CF) conventions.

That covers which coordinates point east and north, and the coordinate reference system (CRS).
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skspline.inputs._geography import (
    EAST,
    NORTH,
    named_direction,
    names_latitude,
    names_longitude,
)
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Plain

# rioxarray looks for a CRS under this name first.
MAPPING = "spatial_ref"
_NO_DATUM = ("unknown", "undefined", "none")
_UNITS = {EAST: "degrees?_?e(ast)?", NORTH: "degrees?_?n(orth)?"}


def _spelled(name: Any, attrs: Mapping[str, Any]) -> str:
    return f"{name} {attrs.get('standard_name', '')}"


def direction(name: Any, attrs: Mapping[str, Any] | None = None) -> str | None:
    """Return EAST or NORTH if the name or attributes of a coordinate say which, or else None."""
    attrs = attrs or {}
    if attrs.get("axis") in _UNITS:
        return str(attrs["axis"])
    units = str(attrs.get("units")).lower()
    by_units = (axis for axis, pattern in _UNITS.items() if re.fullmatch(pattern, units))
    return next(by_units, named_direction(_spelled(name, attrs)))


def _kind_of_mapping(mapping: Mapping[str, Any]) -> str | None:
    """Return "geographic", "rotated" or "projected", or None if the attributes give no CRS."""
    name, text = mapping.get("grid_mapping_name"), str(_text_of(mapping) or "")
    if name == "rotated_latitude_longitude" or (text.startswith("GEO") and "DERIVING" in text):
        return "rotated"
    if name == "latitude_longitude" or (not name and text.startswith(("GEOG", "GEOD"))):
        return "geographic"
    return "projected" if name or text.startswith("PROJ") else None


def kind_of_axis(name: Any, attrs: Mapping[str, Any], mapping: Mapping[str, Any]) -> str | None:
    """Return "geographic", "rotated" or "projected" for a coordinate, or None if nothing says."""
    spelled, units = _spelled(name, attrs), str(attrs.get("units"))
    if re.search(r"grid_l(on|at)|rotated|^rl(on|at)", spelled):
        return "rotated"
    if names_longitude(spelled) or names_latitude(spelled):
        return "geographic"
    if units.startswith("degree"):
        return "rotated" if _kind_of_mapping(mapping) == "rotated" else "geographic"
    return _kind_of_mapping(mapping) or ("projected" if units in ("m", "km", "metre") else None)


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


def _pyproj() -> Any:
    try:
        import pyproj
    except ImportError as error:
        raise ImportError('crs needs pyproj: install it, or the extra "grid".') from error
    return pyproj


def read_crs(crs: Any) -> Any:
    return _pyproj().CRS.from_user_input(crs)


def _text_of(mapping: Mapping[str, Any]) -> Any:
    return mapping.get("crs_wkt") or mapping.get(MAPPING)


def _crs_of(mapping: Mapping[str, Any]) -> Any:
    """Return the CRS of a grid mapping, which need not spell it out as well-known text."""
    if text := _text_of(mapping):
        return read_crs(text)
    return _pyproj().CRS.from_cf(dict(mapping)) if "grid_mapping_name" in mapping else None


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


def mappings_in(data: Any) -> list[str]:
    """Return the names of all the variables of a dataset that hold a CRS."""
    marks = {"crs_wkt", "grid_mapping_name", MAPPING}
    return [name for name, v in data.variables.items() if v.size == 1 and marks & set(v.attrs)]


def _named_mapping(variable: Any) -> str | None:
    """Return the mapping that a variable names, and of several the one for its dimensions."""
    text = str(variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping") or "")
    pairs = re.findall(r"(\S+):((?:\s+[^\s:]+(?![\w:]))*)", text)
    of_dims = [name for name, axes in pairs if set(axes.split()) <= set(variable.dims)]
    return [*of_dims, *(name for name, _ in pairs), text or None][0]


def find_mapping(data: Any, features: Sequence[str] = ()) -> str | None:
    """Return the name of the variable that holds the CRS of a dataset's features, or None."""
    held, dims = mappings_in(data), {dim for name in features for dim in data[name].dims}
    on_grid = [name for name in data.data_vars if dims & set(data[name].dims) or not dims]
    for names in (features, on_grid):
        if named := {_named_mapping(data[name]) for name in names} - {None}:
            held = [name for name in held if name in named]
            break
    else:
        held = [MAPPING] if MAPPING in held else held
    if any(not _are_alike(*(_crs_of(data[n].attrs) for n in (held[0], name))) for name in held[1:]):
        raise ValueError(
            f"The grid has the mappings {held}, which differ. Keep only the variables of one, or "
            'name it in their attribute "grid_mapping".'
        )
    return held[0] if held else None


def _are_alike(one: Any, other: Any) -> bool:
    if one.equals(other, ignore_axis_order=True) or (one.to_epsg() or 0) == other.to_epsg():
        return True
    # CF's attributes need not name a datum, and then only their parameters can be compared.
    own, others = (crs.to_cf() for crs in (one, other))
    if not any(str(cf.get("horizontal_datum_name")).lower() in _NO_DATUM for cf in (own, others)):
        return False
    numbers = [key for key in own.keys() & others.keys() if not isinstance(own[key], str)]
    return own.get("grid_mapping_name") == others.get("grid_mapping_name") and all(
        np.allclose(own[key], others[key], SINGLE) for key in numbers
    )


def require_same_crs(mapping: Mapping[str, Any], other: Any, what: str) -> None:
    """Raise a ValueError if the CRS of a grid mapping and `other` are both known and differ."""
    if other is None or (own := _crs_of(mapping)) is None:
        return
    if not _are_alike(own, other := read_crs(other)):
        name = mapping.get("grid_mapping_name") if own.name == "undefined" else own.name
        raise ValueError(
            f"The grid is in {name}, but {what} is in {other.name}. Nothing is reprojected "
            "here: convert one of them first."
        )
