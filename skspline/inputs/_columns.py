"""Reads the columns of a raw table as numbers, with NaN for what is missing, and category codes."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from skspline.exceptions import SplineWarning
from skspline.inputs._arrays import as_raw_floats, column_names
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

MISSING = -1.0  # the code of a missing or unseen level
_MANY_LEVELS = 20  # more strings that all spell numbers are probably meant as such
_BLANKS = {"", "nan", "NaN", "None"}  # what NumPy makes of missing values among strings

Level = float | str


class Column(NamedTuple):
    values: Array
    """Floats; or objects, with None or NaN for what is missing."""
    is_category: bool
    """By its type."""
    is_flag: bool = False


def _seconds(times: Array) -> Array:
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s")


def as_level(value: Any) -> Level | None:
    if isinstance(value, Real | np.bool_) or type(value).__name__ == "Decimal":
        return None if value != value else float(value)
    return None if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def spelled_numbers(values: Array) -> Array | None:
    try:
        return np.array([np.nan if v is None or v in _BLANKS else float(v) for v in values])
    except (TypeError, ValueError):
        return None


def _from_array(values: Array, parses: bool) -> Column:
    """A bare array cannot keep numbers beside strings, so there they are read back."""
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
        check_array(array, dtype=None)  # for its messages
    return (_from_array(column, True) for column in array.T)


def split_columns(X: Any) -> list[Column]:
    columns = list(_split(X))
    if not columns or not len(columns[0].values):
        raise ValueError(f"X must have at least one row and one column; got {np.shape(X)}.")
    return columns


def chosen_columns(categorical_features: Any, names: list[str], width: int) -> Array:
    """As a mask, from a mask, positions or names."""
    given = np.asarray([] if categorical_features is None else categorical_features)
    if given.dtype == bool and given.shape == (width,):
        return given
    if given.ndim == 1 and given.dtype.kind in "OU" and set(given) <= set(names):
        return np.isin(names, given)
    if not given.size or (given.dtype.kind in "iu" and set(given.ravel()) <= set(range(width))):
        return np.isin(np.arange(width), given)
    raise ValueError(
        f'categorical_features must be "from_dtype", None, {width} booleans, positions from 0 to '
        f"{width - 1}, or names of columns of X; got {categorical_features!r}."
    )


def _levels(values: Array) -> Iterator[Level | None]:
    """As in scikit-learn's boosting, a negative code is a missing value."""
    return (None if isinstance(v, float) and v < 0 else v for v in map(as_level, values))


class Columns(NamedTuple):
    levels: list[list[Level] | None]
    """Per column, its categories in the order of their codes; None for numbers."""

    @classmethod
    def of(cls, X: Any, columns: list[Column], used: Array, categorical: Any) -> "Columns":
        """Strings can be nothing but categories, whatever is asked."""
        if isinstance(categorical, str):
            mask = np.array([column.is_category for column in columns])
        else:
            mask = chosen_columns(categorical, column_names(X), len(columns))
        levels: list[list[Level] | None] = []
        for j, (values, *_) in enumerate(columns):
            if not mask[j] and values.dtype != object:
                levels.append(None)
                continue
            found = sorted(
                {level for level in _levels(values[used]) if level is not None}, key=repr
            )
            levels.append(found)
            spelled = (
                values.dtype == object and spelled_numbers(np.array(found, object)) is not None
            )
            if isinstance(categorical, str) and spelled and len(found) > _MANY_LEVELS:
                warn(
                    f"Column {j} of X holds numbers as strings, which are taken as {len(found):,} "
                    "unordered categories. Convert it, or list it in categorical_features.",
                    SplineWarning,
                )
        return cls(levels)

    @property
    def is_category(self) -> Array:
        return np.array([levels is not None for levels in self.levels])

    def read(self, columns: list[Column]) -> Array:
        out = np.empty((len(columns[0].values), len(columns)))
        for j, ((values, *_), levels) in enumerate(zip(columns, self.levels)):
            if levels is not None:
                codes: dict[Any, int] = {level: i for i, level in enumerate(levels)}
                for level, i in list(codes.items()):  # a bare array may have changed its type
                    codes.setdefault(_respelled(level), i)
                codes.pop(None, None)
                out[:, j] = [codes.get(level, MISSING) for level in _levels(values)]
            elif values.dtype != object:
                out[:, j] = values
            elif (numbers := spelled_numbers(values)) is not None:
                out[:, j] = numbers
            else:
                raise ValueError(f"Column {j} of X held numbers in fit, but now holds text.")
        return out


def _respelled(level: Level) -> Level | None:
    """A string as the number that it spells."""
    numbers = spelled_numbers(np.array([level], dtype=object))
    return None if numbers is None else as_level(numbers[0])
