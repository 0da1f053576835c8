"""Converts the dates and durations of grids and their arguments to seconds, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.inputs._columns import read_column
from skspline.inputs._entries import DATES, DURATIONS, kind_of, seconds_of
from skspline.inputs._types import ColumnType
from skspline.utils._typing import Array

DAY = 86400.0


def holds_times(column: Any) -> bool:
    """Return whether an array holds dates or durations, in any calendar."""
    if column.dtype != object or not isinstance(column, np.ndarray):
        return column.dtype.kind in "mM"
    return bool(column.size) and kind_of(type(column.flat[0])) in (DATES, DURATIONS)


def as_numbers(column: Array) -> Array:
    """Return an array as floats, with any times as seconds."""
    if not holds_times(column):
        return column.astype(float)
    return read_column(column.ravel()).numbers().reshape(column.shape)


def is_time(entry: Any) -> bool:
    return kind_of(type(entry)) in (DATES, DURATIONS)


def bounds_in_seconds(bounds: Any, types: Sequence[ColumnType]) -> Any:
    """Read the bounds of each column of times as that column's own entries would be."""
    if bounds is None or not any(own.is_time for own in types):
        return bounds
    pairs = [bounds] if np.ndim(bounds[0]) == 0 else list(bounds)
    for j, own in enumerate(types[: len(pairs)]):
        if own.is_time:
            column = read_column(np.array([*pairs[j]], dtype=object))
            pairs[j] = own.conformed(column, f"Column {j}, as bounds has it,").numbers()
    return pairs


def spacing_in_seconds(spacing: Any, types: Sequence[ColumnType]) -> Any:
    """Convert the durations in a spacing that has an entry for all features, or for each."""
    if np.ndim(spacing):
        return [seconds_of(step) if is_time(step) else step for step in spacing]
    if is_time(spacing) and not (types and all(own.is_time for own in types)):
        raise ValueError(
            "spacing is a duration, but not all features are times. Give one for each."
        )
    return seconds_of(spacing) if is_time(spacing) else spacing


def as_times(seconds: Array, own: ColumnType) -> Array:
    """Return seconds as the dates or durations of a column. Dates with a time zone are in UTC."""
    if calendar := own.calendar:
        import cftime

        return np.asarray(cftime.num2date(seconds, "seconds since 1970-01-01", calendar))
    steps = np.round(seconds * 1e6).astype("timedelta64[us]")
    return np.datetime64(0, "us") + steps if own.kind == DATES else steps
