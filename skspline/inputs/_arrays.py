"""Convert the user's arrays and numbers to floats, with errors that name the remedy.

These functions do the job of scikit-learn's `check_array`. They also handle masked arrays and rows
of weight zero, and their messages say which rows are at fault.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from skspline.inputs._entries import DATES, DURATIONS, kind_of
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

_CONVERT_TIMES = (
    "holds dates or durations. Convert them to numbers, for example with "
    "(t - t.min()) / numpy.timedelta64(1, 'D')."
)
_CONVERT_STRINGS = (
    "holds strings. Convert numbers with .astype(float), and categories with "
    "sklearn.preprocessing.OneHotEncoder."
)


def as_floats(data: Any, name: str, *, allow_nan: bool = False) -> Array:
    """Convert to a finite float64 array, which may share memory with `data`."""
    array, masked = as_raw_floats(data, name)
    require_finite(np.where(np.isnan(array), 0.0, array) if allow_nan else array, name, masked)
    return array


def as_raw_floats(data: Any, name: str) -> tuple[Array, bool]:
    """Return a float64 array with NaN for missing entries, and whether a mask marked any."""
    if sparse.issparse(data):
        raise TypeError(
            f"{name} is sparse, but dense data is required. Convert it with .toarray()."
        )
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack([np.ma.asarray(row) for row in data])
    if masked := np.ma.is_masked(data):
        data = data.astype(float).filled(np.nan)
    return _to_float(_unwrap(data, name), name), masked


def require_finite(array: Array, name: str, masked: bool = False) -> None:
    """Raise if an entry is not finite. `masked` says that NaN stands for masked entries."""
    if np.isfinite(array).all():
        return
    missing, infinite = np.isnan(array), np.isinf(array)
    found = ["masked entries" if masked else "NaN"] * bool(missing.any())
    what = " and ".join(found + ["infinity"] * bool(infinite.any()))
    remedy = "Every entry must be a finite number."
    if name in ("X", "y"):
        remedy = "Drop those rows, or fill the entries"
        remedy += ", for example with sklearn.impute.SimpleImputer." if missing.any() else "."
    where = f" in {_rows_where(missing | infinite)}" if array.ndim else ""
    raise ValueError(f"Input {name} contains {what}{where}. {remedy}")


def as_weighted_floats(data: Any, name: str, weights: Array) -> Array:
    """Convert to float64, and require finite entries only in the rows of positive weight.

    In the other rows, entries that are not finite become NaN.
    """
    array, masked = as_raw_floats(data, name)
    if weights.all() or array.shape[:1] != weights.shape:
        require_finite(array, name, masked)
        return array
    counts = (weights > 0).reshape(-1, *[1] * (array.ndim - 1))
    require_finite(np.where(counts, array, 0.0), name, masked)
    return np.where(np.isfinite(array), array, np.nan)


def column_names(data: Any) -> list[str]:
    """Return the column names of a pandas, polars, Dask or Arrow table, if all are strings."""
    names = data.column_names if is_arrow(data) else getattr(data, "columns", [])
    return list(names) if all(isinstance(name, str) for name in names) else []


def is_arrow(data: Any) -> bool:
    return hasattr(type(data), "column_names")


def plain_arrow(column: Any) -> Any:
    """Return an Arrow column without a dictionary, whose nulls NumPy would take for labels."""
    return column.cast(column.type.value_type) if hasattr(column.type, "index_type") else column


def check_column_order(names: Sequence[str], expected: Sequence[str]) -> None:
    """Refuse a column that bears the name of another feature."""
    expected = list(expected)
    if any(name in expected and name != own for name, own in zip(names, expected)):
        raise ValueError(
            f"The columns are {list(names)}, but the feature names must be in the same order as "
            f"in fit: {expected}. Reorder them."
        )


def _rows_where(mask: Array) -> str:
    """Name, for a message, the rows in which the mask has a true entry."""
    mask = np.atleast_1d(mask)
    return name_rows(np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1)))


def _unwrap(data: Any, name: str) -> Array:
    """Get an array out of a list or data frame, with NaN for missing entries."""
    if type(data).__module__.startswith("polars"):
        # Polars would quietly turn dates into integers when columns are mixed.
        dtypes = data.dtypes if hasattr(data, "dtypes") else [data.dtype]
        if any(dtype.is_temporal() for dtype in dtypes):
            raise TypeError(f"{name} {_CONVERT_TIMES}")
    if is_arrow(data) and data.num_columns:
        columns = [_to_float(np.asarray(plain_arrow(column)), name) for column in data.columns]
        return np.column_stack(columns)
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "type"):
        data = plain_arrow(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length.") from error
    if array.dtype == object and hasattr(data, "isna"):
        return np.where(np.asarray(data.isna()), np.nan, array)
    return array


def _to_float(array: Array, name: str) -> Array:
    """Convert to float64, but refuse complex numbers, times and strings."""
    kinds: set[str] = {array.dtype.kind}
    if array.dtype == object:
        kinds = {_kind_of(cls) for cls in set(map(type, array.ravel()))}
    if "c" in kinds:
        raise ValueError(
            f"Complex data not supported in {name}. Convert it to real columns with "
            "numpy.column_stack([z.real, z.imag])."
        )
    if kinds & {"M", "m"}:
        raise TypeError(f"{name} {_CONVERT_TIMES}")
    if kinds & {"U", "S", "T"}:
        raise ValueError(f"{name} {_CONVERT_STRINGS}")
    return np.asarray(array, dtype=np.float64, order="C")


def _kind_of(cls: type) -> str:
    """Return the NumPy kind code that suits a type of entry in an object array."""
    if issubclass(cls, str | bytes):
        return "U"
    if issubclass(cls, complex | np.complexfloating):
        return "c"
    return {DATES: "M", DURATIONS: "m"}.get(kind_of(cls) or "", "f")


def as_points(data: Any, name: str) -> Array:
    """Convert to a private copy of shape (n, d), with n and d at least one."""
    points = np.array(as_floats(data, name))
    if points.ndim != 2 or points.size == 0:
        raise ValueError(
            f"{name} must have shape (n_points, n_features), with at least one point; got "
            f"{points.shape}. Use reshape(-1, 1) for one feature, reshape(1, -1) for one point."
        )
    return points


def as_weights(data: Any, n: int, name: str = "sample_weight") -> Array:
    """Convert to n non-negative weights."""
    weights = as_floats(1.0 if data is None else data, name)
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(f"{name} has shape {weights.shape}; expected ({n},).")
    if (weights < 0).any():
        raise ValueError(
            f"{name} is negative in {_rows_where(weights < 0)}. Weights are precisions; "
            "use zero to leave a row out."
        )
    return weights


def check_number(
    value: Any,
    name: str,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    whole: bool = False,
) -> float:
    """Check a finite scalar parameter against its range."""
    if (
        isinstance(value, Integral if whole else Real)
        and math.isfinite(number := float(value))
        and above < number <= at_most
        and number >= at_least
    ):
        return number
    limits = [(">", above), (">=", at_least), ("<=", at_most)]
    wanted = " and ".join(f"{sign} {x:g}" for sign, x in limits if math.isfinite(x))
    kind = "an integer" if whole else "a finite number"
    raise ValueError(f"{name} must be {kind} {wanted}; got {value!r}.")
