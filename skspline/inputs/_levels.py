"""Finds the levels of categorical columns, and turns a table into numbers and codes."""

import ast
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from skspline.exceptions import SplineWarning
from skspline.inputs._columns import Column, select_columns
from skspline.inputs._entries import (
    DURATIONS,
    EMPTY,
    FLAGS,
    NUMBERS,
    TEXT,
    Level,
    all_spelled,
    as_level,
    spelled,
)
from skspline.inputs._types import column_label
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

MISSING = -1
"""The code of a missing or unseen level."""
# More strings than this that all spell numbers or times are probably meant as such.
_MANY_LEVELS = 20
_LIKE_A_DATE = re.compile(r"\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}\b")


def declared_categories(categorical: Any, names: Sequence[str], width: int) -> list[int]:
    """Return the columns that the parameter `categorical_features` lists."""
    if isinstance(categorical, str):
        return []
    return select_columns(categorical, names, width, "categorical_features", False)


def category_mask(columns: Sequence[Column], names: Sequence[str], categorical: Any) -> Array:
    """Return which columns hold categories, by their types or else as `categorical` selects them.

    Text can be nothing but categories, whatever is selected.
    """
    mask = np.array([column.kind == TEXT for column in columns])
    if isinstance(categorical, str):
        mask |= [column.is_category or column.kind == FLAGS for column in columns]
    mask[declared_categories(categorical, names, len(mask))] = True
    return mask


def find_levels(values: Array) -> list[Level]:
    """Return the distinct labels in the order of their codes: the numbers, then the strings."""
    found = {level for level in map(as_level, set(values.tolist())) if level is not None}
    return sorted(found, key=lambda level: (isinstance(level, str), level))


def _aliases(level: Level, kind: str) -> set[Any]:
    """Return the entries that a level may have become in a column of this kind."""
    if isinstance(level, str) and re.fullmatch("b'.*'", level):  # Format 2 kept bytes like this.
        with suppress(SyntaxError, ValueError):
            return {as_level(ast.literal_eval(level))}
    if isinstance(level, str):
        number = spelled(level, NUMBERS if kind == TEXT else kind)
        return {number} if number is not None and number == number else set()
    return {_in_single_precision(level)} if kind in (NUMBERS, TEXT) else set()


def _in_single_precision(number: Any) -> Any:
    """Round a fraction, whose last digits a file or another dtype may have changed."""
    return float(np.float32(number)) if isinstance(number, float) and number % 1 else number


def encode(column: Column, levels: Sequence[Level], label: str) -> Array:
    """Return the position of each entry among the levels, or MISSING.

    An entry that equals no level may still be one of them in another type, such as "10" for 10.
    """
    if column.kind == EMPTY or not levels:
        return np.full(len(column.values), MISSING)
    if column.kind != TEXT and not any(isinstance(level, int) for level in levels):
        column = column._replace(values=column.numbers())
    is_rounded = column.values.dtype != object
    exact, aliases = (defaultdict[Any, list[int]](list) for _ in range(2))
    for code, level in enumerate(levels):
        exact[float(level) if is_rounded and isinstance(level, int) else level].append(code)
        for alias in _aliases(level, column.kind):
            aliases[alias].append(code)
    changed = f"{label} held labels such as {levels[0]!r} in fit, but now holds {column.kind}"
    if column.kind != TEXT and not aliases and isinstance(levels[0], str):
        raise ValueError(f"{changed}. Pass the labels as they were.")

    def code_of(entry: Any) -> int:
        if isinstance(entry, str):
            other = exact.get(spelled(entry, NUMBERS))
        else:
            other = aliases.get(_in_single_precision(entry)) if column.kind == NUMBERS else None
        first, *rest = exact.get(entry) or aliases.get(entry) or other or [MISSING]
        if rest:
            raise ValueError(
                f"{changed}, and {entry!r} could be {levels[first]!r} or {levels[rest[0]]!r}. Pass "
                "the labels as they were."
            )
        return first

    if is_rounded:
        distinct, which = np.unique(column.values, return_inverse=True)
        return np.array([*map(code_of, distinct.tolist())])[which]
    codes = {entry: code_of(entry) for entry in dict.fromkeys(column.values)}
    return np.array([codes[entry] for entry in column.values])


def read_codes(
    columns: Sequence[Column], levels: Sequence[Sequence[Level] | None], names: Sequence[str] = ()
) -> Array:
    """Return a table of floats, with codes in each column that has levels."""
    out = np.empty((len(columns[0].values), len(columns)))
    for j, (column, own) in enumerate(zip(columns, levels)):
        if own is not None:
            out[:, j] = encode(column, own, column_label(j, names))
        elif column.kind != TEXT:
            out[:, j] = column.numbers()
        elif (numbers := all_spelled(column.values, NUMBERS)) is not None:
            out[:, j] = numbers
        else:
            raise ValueError(f"{column_label(j, names)} held numbers in fit, but now holds text.")
    return out


def _meant_as(labels: list[Level]) -> str | None:
    """Return what some strings all look like, if that is no label."""
    if all(_LIKE_A_DATE.match(str(label)) for label in labels):
        return "dates"
    return next((k for k in (NUMBERS, DURATIONS) if all_spelled(labels, k) is not None), None)


def table_levels(
    columns: Sequence[Column], names: Sequence[str], used: Array, categorical: Any
) -> list[list[Level] | None]:
    """Return the levels of each column in the `used` rows, or None if it holds numbers."""
    mask = category_mask(columns, names, categorical)
    levels = [find_levels(c.values[used]) if yes else None for c, yes in zip(columns, mask)]
    for j, found in enumerate(levels if isinstance(categorical, str) else ()):
        is_many = found and len(found) > _MANY_LEVELS and columns[j].kind == TEXT
        if found and is_many and (meant := _meant_as(found)):
            warn(
                f"{column_label(j, names)} holds {meant} as strings, which are taken as "
                f"{len(found):,} unordered categories. Convert it, or list it in "
                "categorical_features.",
                SplineWarning,
            )
    return levels
