"""Converts the dates and durations of grids and their arguments to seconds, and back."""

from typing import Any

import numpy as np

from skspline.inputs._columns import read_column
from skspline.inputs._entries import DATES, DURATIONS, kind_of, seconds_of, spelled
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


def _seconds(entry: Any) -> Any:
    if isinstance(entry, str):
        return entry if (found := spelled(entry, DATES)) is None else found
    return seconds_of(entry) if is_time(entry) else entry


def is_time(entry: Any) -> bool:
    return kind_of(type(entry)) in (DATES, DURATIONS)


def in_seconds(argument: Any, are_times: list[bool], name: str) -> Any:
    """Convert the times in an argument that has an entry for all features, or for each."""
    if not any(are_times) or argument is None:
        return argument
    if isinstance(argument, np.ndarray) and argument.dtype.kind in "mM":
        entries = np.array([*argument.ravel(), None], dtype=object)[:-1].reshape(argument.shape)
    else:
        entries = np.array(argument, dtype=object)
    if entries.ndim == 0 and is_time(entries.item()) and not all(are_times):
        raise ValueError(f"{name} is a time, but not all features are. Give an entry for each.")
    return np.reshape([*map(_seconds, entries.ravel())], entries.shape)


def as_times(seconds: Array, own: ColumnType) -> Array:
    """Return seconds as the dates or durations of a column. Dates with a time zone are in UTC."""
    if calendar := own.calendar:
        import cftime

        return np.asarray(cftime.num2date(seconds, "seconds since 1970-01-01", calendar))
    steps = np.round(seconds * 1e6).astype("timedelta64[us]")
    return np.datetime64(0, "us") + steps if own.kind == DATES else steps
