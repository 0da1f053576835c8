"""Merge the copies of a row into one row that has their summed weight.

A copy is one measurement listed again. Left in, it would look like evidence that there is no noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.data._near_copies import near_copies
from skspline.data._rounded_copies import rounded_copies
from skspline.data._ties import are_ties
from skspline.functionals._domain import Domain
from skspline.geometry._coincidence import first_equal
from skspline.geometry._sites import bulk
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array, Smoothing

# A smoothing spline cannot tell apart rows that are closer than this share of their spacing.
_INDISTINCT = 1e-4


class Merged(NamedTuple):
    """The rows that are left when copies are merged and rows of zero weight are dropped."""

    kept: Array
    """The indices of the rows that are kept."""
    weights: Array
    """The weight of each kept row, summed over its copies."""
    position: Array
    """The index of each original row among the kept ones, or -1 if it has no weight."""
    conflict: tuple[int, int] | None
    """Two rows with the same site and different values, if there are any."""


def keeps_equal_rows(duplicates: str, smoothing: Smoothing, are_ties: Callable[[], bool]) -> bool:
    """Return whether equal rows are separate measurements. To an interpolant they never are."""
    return smoothing != 0 and (are_ties() if duplicates == "auto" else duplicates == "keep")


def merge_rows(
    domain: Domain,
    X: Array,
    values: Array,
    weights: Array,
    smoothing: Smoothing,
    duplicates: str,
    extra: Array | None = None,
) -> Merged:
    """Find the copies among the rows of a table, and merge them.

    Two rows are equal if their sites, values and `extra` columns agree to rounding. Whether they
    are copies is for `keeps_equal_rows` to say. If a criterion is to choose the smoothing, copies
    that were rounded differently are sought too.
    """
    (keys, tolerance), values = domain.site_keys(X), domain.value_keys(X, values)
    columns = values if extra is None else np.hstack([values, extra])
    active, original = np.flatnonzero(weights > 0), np.arange(len(X))
    is_sought = isinstance(smoothing, str) and duplicates != "keep"
    if is_sought:
        original[active] = active[rounded_copies(X[active], columns[active])]
    own = active[original[active] == active]
    if len(own) < len(keys):
        keys, values, columns = keys[own], values[own], columns[own]
    slack = (smoothing != 0) * _INDISTINCT / len(keys) ** max(1 / keys.shape[1], 0.5)
    first = site = first_equal(keys, np.maximum(tolerance, slack * bulk(keys)))
    rows, conflict, level = np.arange(len(keys)), None, rounding_level(columns)
    if (site != rows).any():
        gaps = np.abs(values - values[site])
        differs = np.flatnonzero((gaps > 1.25 * rounding_level(values)).any(axis=1))
        if len(differs):
            conflict = int(own[site[differs[0]]]), int(own[differs[0]])
        level = np.maximum(level, slack * bulk(columns))
        first = first_equal(np.column_stack([site, columns]), np.r_[0.5, level])
    distinct = np.flatnonzero(first == rows)
    if keeps_equal_rows(
        duplicates, smoothing, lambda: len(distinct) < len(rows) and are_ties(site, columns, level)
    ):
        first = rows
    elif is_sought:
        rows[distinct] = distinct[near_copies(keys[distinct], columns[distinct])]
        first = rows[first]
    into = np.arange(len(X))
    into[own] = own[first]
    return _merged(active, into[original[active]], weights, conflict)


def _merged(
    active: Array, first: Array, weights: Array, conflict: tuple[int, int] | None
) -> Merged:
    """Merge each of the `active` rows into the one that `first` names for it."""
    is_first = first == active
    position = np.full(len(weights), -1)
    position[active[is_first]] = np.arange(is_first.sum())
    position[active] = position[first]
    total = np.bincount(position[active], weights[active])
    return Merged(active[is_first], total, position, conflict)
