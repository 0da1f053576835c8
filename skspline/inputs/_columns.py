"""The one reader of columns: it picks them by name, and turns them into numbers and codes.

AutoSpline, covariates, spatial folds and Dask frames all read their tables through this module.
"""

from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_array

from skspline.exceptions import SplineWarning
from skspline.inputs._arrays import as_raw_floats, column_names
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

MISSING = -1
"""The code of a missing or unseen level."""
# More strings than this that all spell numbers are probably meant as numbers.
_MANY_LEVELS = 20
# NumPy turns missing values among strings into these.
_BLANKS = {"", "nan", "NaN", "None"}

Level = float | str


class Column(NamedTuple):
    values: Array
    """Floats, or else objects. None or NaN stands for what is missing."""
    is_category: bool
    """Whether its type says that it holds categories."""
    is_flag: bool = False
    """Whether it holds booleans."""


def _seconds(times: Array) -> Array:
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s")


def as_level(value: Any) -> Level | None:
    """Return a label as a float or a string, or None if it is missing."""
    if isinstance(value, Real | np.bool_) or type(value).__name__ == "Decimal":
        return None if value != value else float(value)
    return None if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def spelled_numbers(values: Array) -> Array | None:
    """Return the numbers that strings spell, or None unless all of them spell one."""
    try:
        return np.array([np.nan if v is None or v in _BLANKS else float(v) for v in values])
    except (TypeError, ValueError):
        return None


def _from_array(values: Array, parses: bool) -> Column:
    """Read one column. A bare array cannot hold numbers beside strings, so it `parses` them."""
    if values.dtype.kind in "Mm":
        return Column(_seconds(values), False)
    kinds = set(map(type, values)) if values.dtype == object else {values.dtype.type}
    if any(issubclass(kind, str | bytes) for kind in kinds):
        levels = np.array([as_level(value) for value in values], dtype=object)
        numbers = spelled_numbers(levels) if parses else None
        return Column(levels, True) if numbers is None else Column(numbers, False)
    if any(hasattr(kind, "toordinal") for kind in kinds):
        stamps = [None if as_level(value) is None else value for value in values]
        return Column(_seconds(np.array(stamps, dtype="datetime64[us]")), False)
    if any(kind.__name__ == "NAType" for kind in kinds):
        values = np.array([as_level(value) for value in values])
    numbers = as_raw_floats(values, "X")[0]
    is_flag = any(issubclass(kind, bool | np.bool_) for kind in kinds)
    return Column(numbers, is_flag, is_flag)


def _from_pandas(series: Any) -> Column:
    if series.dtype.kind in "Mm" and getattr(series.dt, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return _from_array(series.to_numpy(), False)
    values = series.astype(object).to_numpy(copy=True)
    values[series.isna().to_numpy()] = None
    found = _from_array(values, False)
    return found._replace(is_category=found.is_category or series.dtype.name == "category")


def _split(X: Any) -> Iterator[Column]:
    if hasattr(X, "iloc") and X.ndim == 2:
        return (_from_pandas(X.iloc[:, j]) for j in range(X.shape[1]))
    if hasattr(X, "get_columns"):
        return (_from_array(series.to_numpy(), False) for series in X.get_columns())
    if hasattr(X, "itercolumns"):
        return (_from_array(np.asarray(column), False) for column in X.itercolumns())
    if sparse.issparse(X) or np.ma.isMaskedArray(X):
        X = as_raw_floats(X, "X")[0]
    array = np.asarray(X)
    if array.ndim != 2 or not array.size:
        check_array(array, dtype=None)  # This raises scikit-learn's usual error.
    return (_from_array(column, True) for column in array.T)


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


def take_columns(X: Any, given: Any, parameter: str) -> Any:
    """Return the table of the columns that a parameter selects."""
    X = X if hasattr(X, "shape") else np.array(X)
    names = column_names(X) or list(getattr(X, "columns", []))
    positions = select_columns(given, names, X.shape[-1], parameter)
    return X.iloc[:, positions] if hasattr(X, "iloc") else _safe_indexing(X, positions, axis=1)


def category_mask(columns: Sequence[Column], names: Sequence[str], categorical: Any) -> Array:
    """Return which columns hold categories, by their types or else as `categorical` selects them.

    Strings can be nothing but categories, whatever is selected.
    """
    if isinstance(categorical, str):
        return np.array([column.is_category for column in columns], dtype=bool)
    mask = np.array([column.values.dtype == object for column in columns], dtype=bool)
    mask[select_columns(categorical, names, len(mask), "categorical_features", False)] = True
    return mask


def find_levels(values: Array) -> list[Level]:
    """Return the distinct labels in the order of their codes: the numbers, then the strings."""
    found = {level for level in map(as_level, values) if level is not None}
    return sorted(found, key=lambda level: (isinstance(level, str), level))


def encode(values: Array, levels: Sequence[Level]) -> Array:
    """Return the position of each value among the levels, or MISSING."""
    codes: dict[Any, int] = {level: i for i, level in enumerate(levels)}
    # A bare array may have turned a string into the number that it spells.
    for level, i in list(codes.items()):
        if (numbers := spelled_numbers(np.array([level], dtype=object))) is not None:
            codes.setdefault(as_level(numbers[0]), i)
    codes.pop(None, None)
    if values.dtype == object:
        return np.array([codes.get(as_level(value), MISSING) for value in values])
    distinct, which = np.unique(values, return_inverse=True)
    return np.array([codes.get(value, MISSING) for value in distinct.tolist()])[which]


def read_codes(columns: Sequence[Column], levels: Sequence[Sequence[Level] | None]) -> Array:
    """Return a table of floats, with codes in each column that has levels."""
    out = np.empty((len(columns[0].values), len(columns)))
    for j, ((values, *_), own) in enumerate(zip(columns, levels)):
        if own is not None:
            out[:, j] = encode(values, own)
        elif values.dtype != object:
            out[:, j] = values
        elif (numbers := spelled_numbers(values)) is not None:
            out[:, j] = numbers
        else:
            raise ValueError(f"Column {j} of X held numbers in fit, but now holds text.")
    return out


def table_levels(
    columns: Sequence[Column], names: Sequence[str], used: Array, categorical: Any
) -> list[list[Level] | None]:
    """Return the levels of each column in the `used` rows, or None if it holds numbers."""
    mask = category_mask(columns, names, categorical)
    levels = [find_levels(c.values[used]) if yes else None for c, yes in zip(columns, mask)]
    for j, found in enumerate(levels if isinstance(categorical, str) else ()):
        is_many = found and len(found) > _MANY_LEVELS and columns[j].values.dtype == object
        if found and is_many and spelled_numbers(np.array(found, object)) is not None:
            warn(
                f"Column {j} of X holds numbers as strings, which are taken as {len(found):,} "
                "unordered categories. Convert it, or list it in categorical_features.",
                SplineWarning,
            )
    return levels
