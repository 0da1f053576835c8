"""Finds the covariates among the columns of X, and reads a table that has some."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.inputs._columns import Column, select_columns
from skspline.inputs._entries import FLAGS, NUMBERS, TEXT, Level, all_spelled
from skspline.inputs._levels import MISSING, category_mask, find_levels, read_codes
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
    columns = [Column(c.values, NUMBERS) if c.kind == FLAGS else c for c in columns]
    mask = category_mask(columns, names, categorical)
    return [with_levels(c, columns[c.column].values[used]) if mask[c.column] else c for c in out]


def with_levels(covariate: Covariate, values: Array) -> Covariate:
    levels = find_levels(values)
    if len(levels) > min(MOST_POLYNOMIALS, max(len(values) - 1, 1)):
        raise ValueError(
            f"The covariate {covariate.name!r} has {len(levels):,} levels in {len(values):,} rows, "
            "too many to give each an offset. Convert it to numbers, or join rare levels."
        )
    # Labels that are numbers stand for themselves, so that a table of floats can name them.
    keys = all_spelled(levels, NUMBERS)
    keys = None if keys is None else keys.astype(float)
    if keys is None or len(np.unique(keys[np.isfinite(keys)])) < len(levels):
        keys = np.arange(len(levels), dtype=float)
    return covariate._replace(levels=levels, keys=keys)


def read_table(
    columns: Sequence[Column],
    covariates: Sequence[Covariate],
    used: Any = True,
    names: Sequence[str] = (),
    takes_keys: bool = False,
) -> Array:
    """Return X as floats, with a key for each level. Only `used` rows need a known level.

    With `takes_keys`, a column of numbers holds keys already.
    """
    levels: list[Sequence[Level] | None] = [None] * len(columns)
    categories = [(c, c.keys) for c in covariates if c.keys is not None]
    for covariate, keys in categories:
        has_keys = takes_keys and columns[covariate.column].kind != TEXT
        levels[covariate.column] = keys.tolist() if has_keys else covariate.levels
    for j, column in enumerate(columns):
        if column.kind == TEXT and levels[j] is None:
            raise ValueError(
                f"Column {j} of X holds strings. Convert it to numbers, or if it is a category, "
                "list it in covariates for fit."
            )
    table = read_codes(columns, levels, names)
    for covariate, keys in categories:
        codes = table[:, covariate.column].astype(np.intp)
        require_seen(covariate, (codes != MISSING) | ~np.asarray(used))
        table[:, covariate.column] = keys[codes.clip(0)]
    return table
