"""Merge the copies of a row into one row that has their summed weight.

A copy is one measurement listed again. Left in, it would look like evidence that there is no noise.
"""

from typing import NamedTuple

import numpy as np

from skspline.data._near_copies import near_copies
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


def merge_rows(
    domain: Domain,
    X: Array,
    values: Array,
    weights: Array,
    smoothing: Smoothing,
    extra: Array | None = None,
) -> Merged:
    """Find the copies among the rows of a table, and merge them.

    Two rows are equal if their sites, values and `extra` columns agree to rounding. Equal rows are
    copies, unless `are_ties` finds that they are replicates that agree by chance. If a criterion is
    to choose the smoothing, the rows that `near_copies` finds are merged too.
    """
    (keys, tolerance), values = domain.site_keys(X), domain.value_keys(X, values)
    active = np.flatnonzero(weights > 0)
    if len(active) < len(keys):
        keys, values = keys[active], values[active]
    slack = (smoothing != 0) * _INDISTINCT / len(keys) ** max(1 / keys.shape[1], 0.5)
    first = site = first_equal(keys, np.maximum(tolerance, slack * bulk(keys)))
    rows, conflict, ties = np.arange(len(keys)), None, False
    columns = values if extra is None else np.hstack([values, extra[active]])
    if (site != rows).any():
        level = rounding_level(values)
        differs = np.flatnonzero((np.abs(values - values[site]) > 1.25 * level).any(axis=1))
        if len(differs):
            conflict = int(active[site[differs[0]]]), int(active[differs[0]])
        level = np.maximum(rounding_level(columns), slack * bulk(columns))
        first = first_equal(np.column_stack([site, columns]), np.r_[0.5, level])
        ties = smoothing != 0 and (first != rows).any() and are_ties(site, columns, level)
    if isinstance(smoothing, str):
        distinct = np.flatnonzero(first == rows)
        rows[distinct] = distinct[near_copies(keys[distinct], columns[distinct])]
    return _merged(active, rows if ties else rows[first], weights, conflict)


def _merged(
    active: Array, first: Array, weights: Array, conflict: tuple[int, int] | None
) -> Merged:
    """Merge each of the `active` rows into the one that `first` names for it."""
    is_first = first == np.arange(len(first))
    position = np.full(len(weights), -1)
    position[active] = (np.cumsum(is_first) - 1)[first]
    total = np.bincount(position[active], weights[active])
    return Merged(active[is_first], total, position, conflict)
