"""Finds the covariates among the columns of X, and reads a table that has some."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.inputs._columns import (
    MISSING,
    Column,
    Level,
    category_mask,
    find_levels,
    read_codes,
    select_columns,
    spelled_numbers,
)
from skspline.spaces._covariates import Covariate, require_seen
from skspline.spaces._trend import MOST_POLYNOMIALS
from skspline.utils._typing import Array


def find_covariates(
    given: Any,
    names: Sequence[str],
    width: int,
    columns: Sequence[Column] = (),
    used: Array | slice = slice(None),
    categorical: Any = "from_dtype",
) -> list[Covariate]:
    """Return the covariates, with the levels that they have in the `used` rows.

    Without `columns`, all are taken to hold numbers.
    """
    positions = select_columns(given, names, width, "covariates")
    if len(set(positions)) < len(positions) or len(positions) == width:
        raise ValueError(
            f"covariates must name each column once, and leave at least one of the {width} for "
            f"the spline; got {given!r}."
        )
    out = [Covariate(j, names[j] if names else f"x{j}") for j in positions]
    if not columns:
        return out
    # A boolean needs only a slope, unless it is declared to be a category.
    columns = [c._replace(is_category=c.is_category and not c.is_flag) for c in columns]
    mask = category_mask(columns, names, categorical)
    return [_with_levels(c, columns[c.column].values[used]) if mask[c.column] else c for c in out]


def _with_levels(covariate: Covariate, values: Array) -> Covariate:
    levels = find_levels(values)
    if len(levels) > min(MOST_POLYNOMIALS, max(len(values) - 1, 1)):
        raise ValueError(
            f"The covariate {covariate.name!r} has {len(levels):,} levels in {len(values):,} rows, "
            "too many to give each an offset. Convert it to numbers, or join rare levels."
        )
    # Labels that are numbers stand for themselves, so that a table of floats can name them.
    keys = spelled_numbers(np.array(levels, dtype=object))
    if keys is None or len(np.unique(keys[np.isfinite(keys)])) < len(levels):
        keys = np.arange(len(levels), dtype=float)
    return covariate._replace(levels=levels, keys=keys)


def read_table(
    columns: Sequence[Column], covariates: Sequence[Covariate], used: Any = True
) -> Array:
    """Return X as floats, with a key for each level. Only `used` rows need a known level."""
    levels: list[Sequence[Level] | None] = [None] * len(columns)
    categories = [(c, c.keys) for c in covariates if c.keys is not None]
    for covariate, keys in categories:
        is_text = columns[covariate.column].values.dtype == object
        levels[covariate.column] = covariate.levels if is_text else keys.tolist()
    for j, column in enumerate(columns):
        if column.values.dtype == object and levels[j] is None:
            raise ValueError(
                f"Column {j} of X holds strings. Convert it to numbers, or if it is a category, "
                "list it in covariates for fit."
            )
    table = read_codes(columns, levels)
    for covariate, keys in categories:
        codes = table[:, covariate.column].astype(np.intp)
        require_seen(covariate, (codes != MISSING) | ~np.asarray(used))
        table[:, covariate.column] = keys[codes.clip(0)]
    return table
