"""Reads the attributes by which a file packs its values and marks those that are missing.

They are the ones of the Climate and Forecast (CF) conventions and of GDAL. xarray moves some of
them to `encoding` when it applies them, and leaves the others where they were.
"""

from typing import Any

import numpy as np

from skspline.utils._tolerances import SINGLE

_NO_DATA = "_FillValue", "missing_value", "nodata", "nodatavals"
_RANGES = "valid_range", "valid_min", "valid_max", "actual_range"
_OF_THE_GRID = ("grid_mapping", "crs", "transform", "res", "AREA_OR_POINT")
_OFFSETS = "add_offset", "offsets"
# An encoding can keep these, which say how to store any floats. The others round or rescale them.
_STORAGE = {"grid_mapping", "coordinates", "zlib", "complevel", "shuffle", "chunksizes"}


def _is_unsigned(array: Any) -> bool:
    return "true" in (str(own.get("_Unsigned")).lower() for own in (array.attrs, array.encoding))


def _as_stored(array: Any, given: Any) -> Any:
    """Return the numbers of an attribute, with signed integers as the unsigned that they mean."""
    numbers = np.ravel(np.array(given, dtype=float))
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    return numbers % 2.0 ** (8 * stored.itemsize) if _is_unsigned(array) else numbers


def _valid_range(array: Any) -> tuple[float, float] | None:
    """Return the range of valid values in the array's units, if it is still as a file had it."""
    attrs, encoding = array.attrs, array.encoding
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if not set(_RANGES[:3]) & set(attrs) or not ("dtype" in encoding or array.dtype.kind in "iu"):
        return None
    if len(ends := _as_stored(array, given)) != 2:
        return None
    # Limits are in packed units, unless they are floats beside packed integers.
    are_floats = any(np.asarray(end).dtype.kind == "f" for end in np.ravel(given))
    if are_floats and np.dtype(encoding.get("dtype", array.dtype)).kind in "iu":
        scale, offset = packing(array) or (1.0, 0.0)
        scale, offset = 1 / scale, -offset / scale
    else:
        scale, offset = encoding.get("scale_factor", 1.0), encoding.get("add_offset", 0.0)
    ends = (ends * scale + offset)[:: -1 if scale < 0 else 1]
    low, high = ends + SINGLE * np.abs(ends) * [-1, 1] * (are_floats or array.dtype.kind == "f")
    return low, high


def blanked(array: Any) -> Any:
    """Return the array with NaN for the values that its attributes say are missing or invalid."""
    if array.dtype.kind not in "iuf":
        return array
    out = array
    if array.dtype.kind == "i" and _is_unsigned(array):
        out = array.astype(f"u{array.dtype.itemsize}")
    is_valid: Any = True
    for key in set(_NO_DATA) & set(array.attrs):
        for code in _as_stored(array, array.attrs[key]):
            with np.errstate(over="ignore"):
                is_valid &= out != (out.dtype.type(code) if out.dtype.kind == "f" else code)
    if limits := _valid_range(array):
        is_valid &= ~((out < limits[0]) | (out > limits[1]))
    return out if is_valid is True else out.where(is_valid)


def packing(array: Any) -> tuple[float, float] | None:
    """Return the scale and the offset that have yet to be applied to an array, if any."""
    found = (
        float(np.ravel(array.attrs.get("scale_factor", 1))[0]),
        float(np.ravel(array.attrs.get("add_offset", 0))[0]),
    )
    return None if found == (1, 0) or array.dtype.kind not in "iuf" else found


def as_filled(array: Any) -> Any:
    """Drop from a filled copy of an array whatever would mask or round it in a file."""
    stale = *_NO_DATA, *_RANGES, "_Unsigned"
    array.attrs = {
        key: value
        for key, value in array.attrs.items()
        if key not in stale and not str(key).startswith(("STATISTICS_", "_Quantize"))
    }
    kept = {key: value for key, value in array.encoding.items() if key in _STORAGE}
    array.encoding = {**kept, "_FillValue": np.nan}
    return array


def as_uncertainty(array: Any) -> Any:
    """Do as `as_filled` does for a standard deviation, which has a scale but no offset."""
    array = as_filled(array).rename("uncertainty")
    attrs = {key: value for key, value in array.attrs.items() if key not in _OFFSETS}
    attrs |= {key: np.abs(attrs[key]) for key in ("scale_factor", "scales") if key in attrs}
    if isinstance(name := attrs.get("standard_name"), str):
        attrs["standard_name"] = f"{name} standard_error"
    array.attrs = attrs
    return array


def as_probability(array: Any, threshold: float) -> Any:
    """Do as `as_filled` does for the chance of exceeding a threshold, which has no units."""
    array = as_filled(array).rename("exceedance")
    of_grid = {key: array.attrs[key] for key in _OF_THE_GRID if key in array.attrs}
    array.attrs = {**of_grid, "threshold": threshold}
    return array
