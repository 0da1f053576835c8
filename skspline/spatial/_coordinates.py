"""Finds the columns of X that say where a row is, and not when or under what conditions."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.inputs._arrays import as_points, column_names
from skspline.inputs._columns import Column, select_columns, split_columns
from skspline.inputs._entries import DATES, DURATIONS, TEXT
from skspline.inputs._geography import (
    can_be_degrees,
    named_lonlat,
    named_plane,
    widest_gap,
    wrapped,
)
from skspline.inputs._types import column_label, settled
from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array

# Scattered stations use few of the pairs of their two coordinates, where a lattice uses them all.
_SCATTERED = 0.25
_NAMES_OF_TIMES = {"t", "time", "date", "hour", "day", "doy", "week", "month", "year"}


def _stations(columns: Sequence[Column]) -> list[int] | None:
    """Return the two of three columns in which scattered sites repeat, if there are such."""
    found = {}
    for pair in itertools.combinations(range(3), 2):
        values = [columns[j].numbers() for j in pair]
        count = len(np.unique(values[0] + 1j * values[1]))
        n_pairs = np.prod([len(np.unique(own)) for own in values], dtype=float)
        if 2 * count <= len(values[0]) and count <= _SCATTERED * n_pairs:
            found[count] = list(pair)
    return found[min(found)] if found else None


def _are_unit_vectors(columns: Sequence[Column]) -> bool:
    return bool(np.allclose(sum(column.numbers() ** 2 for column in columns), 1, atol=10 * VISIBLE))


def _default_columns(columns: Sequence[Column], names: Sequence[str], is_sphere: bool) -> list[int]:
    every = list(range(len(columns)))
    plane, is_in_space = named_plane(names, every), [name.lower() for name in names] == list("xyz")
    if plane and len(every) > 2 and not is_in_space:
        return list(plane)
    if len(every) > 3:
        raise ValueError(f"X has {len(every)} columns. Name its coordinates in columns.")
    numbers = [j for j in every if columns[j].kind not in (DATES, DURATIONS, TEXT)]
    numbers = [j for j in numbers if not (names and names[j].lower() in _NAMES_OF_TIMES)]
    if len(numbers) == 3 and not (is_sphere and _are_unit_vectors(columns)):
        return _stations(columns) or every
    return numbers if len(numbers) == 2 else every


def read_coordinates(X: Any, given: Any, is_sphere: bool) -> Array:
    """Return the coordinates of the rows. Longitudes come first, and have no jump among them."""
    columns, names = [settled(c, False, True) for c in split_columns(X)], column_names(X)
    if given is None:
        chosen = _default_columns(columns, names, is_sphere)
    else:
        chosen = select_columns(
            given, names or [*getattr(X, "columns", [])], len(columns), "columns"
        )
    if len(chosen) > 3:
        raise ValueError(f"columns names {len(chosen)} coordinates, but there may be three.")
    lonlat = named_plane(names, chosen) if is_sphere and len(chosen) == 2 else None
    if lonlat := lonlat or named_lonlat(names, chosen):
        chosen = [*lonlat, *(j for j in chosen if j not in lonlat)]
    for j in chosen:
        if columns[j].kind in (DATES, DURATIONS, TEXT):
            raise ValueError(
                f"{column_label(j, names)} holds {columns[j].kind}. Convert it to numbers, or name "
                "the coordinates in columns."
            )
    sites = as_points(np.column_stack([columns[j].numbers() for j in chosen]), "X")
    if lonlat and can_be_degrees(sites[:, 0], sites[:, 1]):
        west, gap = widest_gap(sites[:, 0])
        if gap > 360 - np.ptp(sites[:, 0]):
            sites[:, 0] = wrapped(sites[:, 0], west)
    return sites
