"""Recognises longitude and latitude by the names of their columns."""

import re

_LONGITUDE = {"lon", "lons", "long", "lng", "longitude", "decimallongitude"}
_LATITUDE = {"lat", "lats", "latitude", "decimallatitude"}


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", name.lower())


def names_longitude(name: str) -> bool:
    """Return whether any word of a column's name means longitude."""
    return not _LONGITUDE.isdisjoint(_words(name))


def names_latitude(name: str) -> bool:
    """Return whether any word of a column's name means latitude."""
    return not _LATITUDE.isdisjoint(_words(name))
