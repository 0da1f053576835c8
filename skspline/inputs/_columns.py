"""The one reader of columns: it splits an array or a frame, and says what each column holds.

AutoSpline, covariates, grids, spatial folds and Dask frames all read their tables through it.
"""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from skspline.inputs import _entries as entries
from skspline.inputs._arrays import as_raw_floats, is_arrow, plain_arrow
from skspline.inputs._entries import DATES, DURATIONS, EMPTY, FLAGS, NAIVE, NUMBERS, TEXT
from skspline.utils._typing import Array


class Column(NamedTuple):
    values: Array
    """Floats, or else labels, which are text or very large integers."""
    kind: str
    is_category: bool = False
    """Whether its type is that of categories, whatever their labels are."""
    clock: str = NAIVE
    is_bare: bool = False
    """Whether it is part of an array of strings, which cannot hold numbers as numbers."""
    zone: str = ""
    """The name of the time zone in the type of a column of dates, if it has one."""

    def numbers(self) -> Array:
        return self.values.astype(float, copy=False)

    def in_zone(self, zone: Any) -> "Column":
        return self._replace(clock=entries.clock_of_zone(zone), zone=str(zone or ""))

    def read_as(self, kind: str) -> "Column | None":
        """Return what a column of text spells, or None unless all entries spell one of a kind."""
        if (values := entries.all_spelled(self.values, kind)) is None:
            return None
        return Column(
            values, kind, self.is_category, _clock(self.values) if kind == DATES else NAIVE
        )


def _clock(dates: Array) -> str:
    """Return the clock that says most among those of some dates."""
    clocks = {entries.clock_of(date) for date in dates}
    return min(clocks - {NAIVE, entries.UTC} or clocks - {NAIVE} or {NAIVE})


def read_column(values: Array) -> Column:
    """Read a one-dimensional array of any dtype."""
    if values.dtype.kind in "Mm":
        return Column(entries.seconds(values), DATES if values.dtype.kind == "M" else DURATIONS)
    classes = set(map(type, values)) if values.dtype == object else {values.dtype.type}
    kinds = set(map(entries.kind_of, classes))
    if kinds - {NUMBERS} and any(issubclass(cls, float | np.floating) for cls in classes):
        values = np.array([None if entries.as_level(x) is None else x for x in values], object)
        kinds = set(map(entries.kind_of, set(map(type, values))))
    has_missing, kinds = None in kinds, kinds - {None}
    if kinds in ({DATES}, {DURATIONS}):
        times = np.array([*map(entries.seconds_of, values)])
        return Column(times, DATES if DATES in kinds else DURATIONS, clock=_clock(values))
    if kinds - {NUMBERS, FLAGS}:
        return Column(np.array([*map(entries.as_level, values)], dtype=object), TEXT)
    if has_missing:
        values = np.where([entries.kind_of(type(x)) is None for x in values], np.nan, values)
    numbers = as_raw_floats(values, "X")[0]
    if values.dtype.kind != "f" and (np.abs(numbers) >= entries.LARGE_INTEGER).any():
        numbers = np.array([np.nan if x is None else x for x in map(entries.as_level, values)], "O")
    is_empty = numbers.dtype != object and np.isnan(numbers).all()
    return Column(numbers, EMPTY if is_empty else FLAGS if FLAGS in kinds else NUMBERS)


def _from_pandas(series: Any) -> Column:
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _from_arrow(series.array.__arrow_array__())
    if (zone := getattr(series.dtype, "tz", None)) is not None:
        return _from_pandas(series.dt.tz_convert(None)).in_zone(zone)
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return read_column(series.to_numpy())
    if series.dtype.name == "category" and len(series.cat.categories):
        # The labels are read by themselves, since a missing entry would turn integers to floats.
        labels, codes = _from_pandas(series.cat.categories.to_series()), series.cat.codes.to_numpy()
        blank: Any = None if labels.kind == TEXT else np.nan
        values = np.where(codes < 0, blank, labels.values[codes])
        return labels._replace(values=values, is_category=True)
    values = series.astype(object).to_numpy(copy=True)
    values[series.isna().to_numpy()] = None
    return read_column(values)


def _from_polars(series: Any) -> Column:
    is_exact = series.dtype.is_integer() and series.null_count()
    found = read_column(np.array(series.to_list(), object) if is_exact else series.to_numpy())
    found = found._replace(is_category=str(series.dtype).startswith(("Categorical", "Enum")))
    return found.in_zone(getattr(series.dtype, "time_zone", None))


def _from_arrow(column: Any) -> Column:
    plain = plain_arrow(column)
    is_exact = "int" in str(plain.type) and plain.null_count
    found = read_column(np.array(plain.to_pylist(), object) if is_exact else np.asarray(plain))
    found = found._replace(is_category=hasattr(column.type, "index_type"))
    return found.in_zone(getattr(plain.type, "tz", None))


def _split(X: Any) -> Iterator[Column]:
    if hasattr(X, "iloc") and X.ndim == 2:
        return (_from_pandas(X.iloc[:, j]) for j in range(X.shape[1]))
    if hasattr(X, "get_columns"):
        return map(_from_polars, X.get_columns())
    if is_arrow(X):
        return map(_from_arrow, X.columns)
    if sparse.issparse(X) or np.ma.isMaskedArray(X):
        X = as_raw_floats(X, "X")[0]
    array = np.asarray(X)
    if array.ndim != 2 or not array.size:
        check_array(array, dtype=None)  # This raises scikit-learn's usual error.
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.array(X, dtype=object)  # A list of rows still knows the types of its entries.
    columns = [*map(read_column, array.T)]
    is_bare = all(column.kind in (TEXT, EMPTY) for column in columns)
    return (column._replace(is_bare=is_bare) for column in columns)


def split_columns(X: Any) -> list[Column]:
    """Read an array, or a pandas, polars or Arrow table."""
    columns = list(_split(X))
    if not columns or not len(columns[0].values):
        raise ValueError(f"X must have at least one row and one column; got {np.shape(X)}.")
    return columns


def select_columns(
    given: Any, names: Sequence[Any], width: int, parameter: str, from_end: bool = True
) -> list[int]:
    """Return the positions of the columns that a parameter gives by a mask, positions or names.

    Negative positions count from the end, if `from_end` allows them.
    """
    entries = [] if given is None else list(given)
    is_flag = [isinstance(entry, bool | np.bool_) for entry in entries]
    if len(entries) == width and all(is_flag):
        return np.flatnonzero(entries).tolist()
    positions = []
    for entry, flag in zip(entries, is_flag):
        if isinstance(entry, str) and entry in names:
            positions.append(list(names).index(entry))
        elif isinstance(entry, Integral) and not flag and -width * from_end <= int(entry) < width:
            positions.append(int(entry) % width)
        else:
            named = f"among {list(names)}" if len(names) else "if X has them"
            raise ValueError(
                f"{parameter} must be positions from 0 to {width - 1}, {width} booleans, or names "
                f"{named}; got {entry!r}."
            )
    return positions
