"""Reads the parameters that state something about the data: covariates and constraints."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skspline.data._dataset import ShapeConstraints
from skspline.inputs._columns import Column, as_level, chosen_columns, spelled_numbers
from skspline.spaces._covariates import Covariate, require_seen
from skspline.spaces._trend import MOST_POLYNOMIALS
from skspline.utils._typing import Array


def covariate_columns(covariates: Any, names: Sequence[str], width: int) -> list[int]:
    given = [] if covariates is None else list(covariates)
    if len(given) == width and all(isinstance(x, bool | np.bool_) for x in given):
        given = np.flatnonzero(given).tolist()
    columns = []
    for entry in given:
        if isinstance(entry, str) and entry in names:
            columns.append(list(names).index(entry))
        elif (
            isinstance(entry, Integral)
            and not isinstance(entry, bool)
            and -width <= int(entry) < width
        ):
            columns.append(int(entry) % width)
        else:
            named = f"among {list(names)}" if names else "if X has them"
            raise ValueError(
                f"covariates must be positions from 0 to {width - 1}, or names {named}; got "
                f"{entry!r}."
            )
    if len(set(columns)) < len(columns) or len(columns) == width:
        raise ValueError(
            f"covariates must name each column once, and leave at least one of the {width} for "
            f"the spline; got {covariates!r}."
        )
    return columns


def find_covariates(
    covariates: Any,
    names: Sequence[str],
    width: int,
    columns: Sequence[Column] = (),
    used: Array | slice = slice(None),
    categorical: Any = "from_dtype",
) -> list[Covariate]:
    """Without `columns`, all hold numbers. Levels come from the `used` rows."""
    out = []
    for j in covariate_columns(covariates, names, width):
        covariate = Covariate(j, names[j] if names else f"x{j}")
        if columns and isinstance(categorical, str):
            is_category = columns[j].is_category and not columns[j].is_flag
        else:
            is_category = bool(columns) and chosen_columns(categorical, list(names), width)[j]
        if is_category or (columns and columns[j].values.dtype == object):
            covariate = _with_levels(covariate, columns[j].values[used])
        out.append(covariate)
    return out


def _with_levels(covariate: Covariate, values: Array) -> Covariate:
    found = {level for level in map(as_level, values) if level is not None}
    levels = sorted(found, key=lambda level: (isinstance(level, str), level))
    if len(levels) > min(MOST_POLYNOMIALS, max(len(values) - 1, 1)):
        raise ValueError(
            f"The covariate {covariate.name!r} has {len(levels):,} levels in {len(values):,} rows, "
            "too many to give each an offset. Convert it to numbers, or join rare levels."
        )
    keys = spelled_numbers(np.array(levels, dtype=object))
    if keys is None or len(np.unique(keys[np.isfinite(keys)])) < len(levels):
        keys = np.arange(len(levels), dtype=float)
    return covariate._replace(levels=levels, keys=keys)


def read_table(
    columns: Sequence[Column], covariates: Sequence[Covariate], used: Any = True
) -> Array:
    """As floats, with a key for each level. Rows that are not `used` may have any level."""
    table, by_column = (
        np.empty((len(columns[0].values), len(columns))),
        {c.column: c for c in covariates},
    )
    for j, column in enumerate(columns):
        covariate, values = by_column.get(j), column.values
        if covariate and covariate.keys is not None:
            if values.dtype == object:
                known: dict[Any, float] = dict(zip(covariate.levels or (), covariate.keys))
                values = np.array([known.get(as_level(value), np.nan) for value in values])
            seen = np.isin(values, covariate.keys)
            require_seen(covariate, seen | ~np.asarray(used))
            values = np.where(seen, values, covariate.keys[0])
        elif values.dtype == object:
            raise ValueError(
                f"Column {j} of X holds strings. Convert it to numbers, or if it is a category, "
                "list it in covariates for fit."
            )
        table[:, j] = values
    return table


def read_bounds(bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if len(bounds) == 2 and all(x is None or isinstance(x, Real) for x in bounds):
        low, high = (sign * math.inf if x is None else float(x) for sign, x in zip((-1, 1), bounds))
        if low < high:
            return low, high
    raise ValueError(
        f"bounds must be a pair (low, high) with low < high, and None for no bound; got {bounds!r}."
    )


def read_shape(
    bounds: Any,
    monotonic_cst: Any,
    names: Sequence[str],
    width: int,
    covariates: Sequence[Covariate],
) -> ShapeConstraints:
    signs = [0] * width if monotonic_cst is None else monotonic_cst
    if isinstance(signs, Mapping) and set(signs) <= set(names):
        signs = [signs.get(name, 0) for name in names] or [0] * width
    if np.shape(signs) != (width,) or not all(sign in (-1, 0, 1) for sign in signs):
        raise ValueError(
            f"monotonic_cst must hold 1, 0 or -1 for each of the {width} features, or be a "
            f"dictionary of those by the names of columns; got {monotonic_cst!r}."
        )
    signs = tuple(int(sign) for sign in signs)
    for covariate in covariates:
        if covariate.keys is not None and signs[covariate.column]:
            raise ValueError(
                f"monotonic_cst has no meaning for the categories of {covariate.name!r}. Set that "
                "entry to 0."
            )
    return ShapeConstraints(*read_bounds(bounds), signs if any(signs) else ())
