"""Recognises the columns that point east and north, and reads longitudes in any convention."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from skspline.utils._typing import Array

EAST, NORTH = "X", "Y"
"""These are the values of the attribute `axis` in the Climate and Forecast conventions."""
TURN = 360.0
_LONGITUDE = {"lon", "lons", "long", "lng", "longitude", "decimallongitude"}
_LATITUDE = {"lat", "lats", "latitude", "decimallatitude"}
_WORDS = {
    EAST: {"x", "east", "easting", *_LONGITUDE},
    NORTH: {"y", "north", "northing", *_LATITUDE},
}
_OTHER_UNITS = {"m", "km", "meters", "metres", "ft", "utm", "rad", "radians", "idx", "index"}
_OF_PLACES = {"coord", "coordinate", "pos", "position", "site", "station", "grid", *_OTHER_UNITS}
# Gaps between longitudes are equal if they agree to this many decimals, whatever the convention.
_DECIMALS = 4


def _words(name: str, pattern: str = "[a-z]+") -> set[str]:
    return set(re.findall(pattern, re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_longitude(name: str) -> bool:
    """Return whether any word of a column's name means longitude."""
    return bool(_LONGITUDE & _words(name))


def names_latitude(name: str) -> bool:
    """Return whether any word of a column's name means latitude."""
    return bool(_LATITUDE & _words(name))


def named_direction(name: str) -> str | None:
    """Return EAST or NORTH if a name says which way it points, or else None."""
    words = _words(name, "[a-z0-9]+") | (_words(name) & (_LONGITUDE | _LATITUDE))
    found = [axis for axis, own in _WORDS.items() if words & own]
    return found[0] if len(found) == 1 else None


def _pair(names: Sequence[str], among: Iterable[int]) -> tuple[int, int] | None:
    directions = {j: named_direction(names[j]) for j in among}
    east, north = ([j for j in directions if directions[j] == axis] for axis in (EAST, NORTH))
    return (east[0], north[0]) if len(east) == len(north) == 1 else None


def named_lonlat(names: Sequence[str], among: Iterable[int]) -> tuple[int, int] | None:
    """Return the columns named as longitude and latitude, if there is one of each among these."""
    words = {j: _words(names[j]) for j in among if len(names)}
    geographic = _LONGITUDE | _LATITUDE
    return _pair(
        names, (j for j, own in words.items() if own & geographic and not own & _OTHER_UNITS)
    )


def named_plane(names: Sequence[str], among: Sequence[int]) -> tuple[int, int] | None:
    """Return the columns whose names say east and north, if there is one of each among these."""
    # A name such as "wind_east" says which way a quantity points, and not where the row is.
    plain = (j for j in among if _words(names[j]) <= _WORDS[EAST] | _WORDS[NORTH] | _OF_PLACES)
    return (named_lonlat(names, among) or _pair(names, plain)) if len(names) else None


def can_be_degrees(lon: Array, lat: Array) -> bool:
    """Return whether the entries that are not missing lie in the ranges that are in use."""
    # Single precision can leave a pole just beyond 90 degrees.
    return (
        not (np.abs(lon).round(_DECIMALS) > TURN).any()
        and not (np.abs(lat).round(_DECIMALS) > 90).any()
    )


def widest_gap(lon: Array) -> tuple[float, float]:
    """Return a meridian in the middle of the widest gap between some longitudes, and that width.

    The meridian is written so that as many longitudes as possible lie in the turn east of it, and
    that all of them then lie between -180 and 360.
    """
    lon = lon[np.isfinite(lon)]
    ordered = np.unique((lon + 180) % TURN - 180)
    gaps = np.diff(ordered, prepend=ordered[-1] - TURN)
    widest = int(gaps.round(_DECIMALS).argmax())
    west, gap = ordered[widest] - gaps[widest] / 2, float(gaps[widest])
    west += TURN * np.floor((np.quantile(lon, 0.5, method="lower") - west) / TURN)
    moved = wrapped(lon, west)
    if (moved != lon).any():
        west += TURN * (int(moved.min() < -180) - int(moved.max() > TURN))
    return float(west), gap


def wrapped(lon: Array, west: float) -> Array:
    """Return the longitudes in the turn east of a meridian. Those in it already do not change.

    A number that no convention has, such as -9999, is left to be found wild.
    """
    return lon - TURN * np.where(np.abs(lon) <= 2 * TURN, np.floor((lon - west) / TURN), 0)
