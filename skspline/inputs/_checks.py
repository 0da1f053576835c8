"""Validates X, y and their companions, in scikit-learn's terms."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from skspline.inputs._arrays import (
    as_floats,
    as_weighted_floats,
    as_weights,
    check_column_order,
    check_number,
    column_names,
)
from skspline.inputs._columns import Column, select_columns, split_columns
from skspline.inputs._levels import declared_categories
from skspline.inputs._types import ColumnType, conform, settle
from skspline.utils._typing import Array


def check_names(estimator: Any, X: Any, reset: bool) -> None:
    """Record or compare the width and column names of a frame."""
    names = column_names(X)
    if hasattr(X, "columns"):
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    if names and reset:  # Older versions of scikit-learn do not read an Arrow table's.
        estimator.feature_names_in_ = np.array(names, dtype=object)
    check_column_order(names, getattr(estimator, "feature_names_in_", []))


def check_features(estimator: Any, X: Any, *, reset: bool) -> Array:
    """Convert X, and record or compare its width and column names."""
    check_names(estimator, X, reset)
    array = check_array(as_floats(X, "X"), ensure_all_finite=False, estimator=estimator)
    if not hasattr(X, "columns"):
        validate_data(estimator, array, reset=reset, skip_check_array=True)
    return array


def check_columns(estimator: Any, X: Any, *, reset: bool) -> list[Column]:
    """Do as `check_features` does for a table of more than numbers, and with its types too."""
    columns, names = split_columns(X), column_names(X)
    check_names(estimator, X, reset)
    if not hasattr(X, "columns"):
        validate_data(estimator, np.empty((1, len(columns))), reset=reset, skip_check_array=True)
    if not reset:
        return conform(columns, column_types(estimator), names)
    width, categorical = len(columns), getattr(estimator, "categorical_features", None)
    covariates = select_columns(estimator.covariates, names, width, "covariates")
    columns = settle(columns, declared_categories(categorical, names, width), covariates)
    estimator._column_types_ = [tuple(ColumnType.of(column)) for column in columns]
    return columns


def column_types(estimator: Any) -> list[ColumnType] | None:
    """Return the types that a fit recorded. One that takes only numbers records none."""
    types = vars(estimator).get("_column_types_")
    return types and [ColumnType(*own) for own in types]


def require_target(estimator: Any, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def check_target_shape(shape: tuple[int, ...], n: int, n_components: int) -> None:
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(f"y must have shape (n_samples,) or (n_samples, n_targets); got {shape}.")
    if shape[0] != n:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n} and {shape[0]}.")
    if n_components > 1 and shape[1:] != (n_components,):
        raise ValueError(
            f"y must have one column per component, shape ({n}, {n_components}); got {shape}."
        )


def check_weights(sample_weight: Any, n: int) -> Array:
    weights = as_weights(sample_weight, n)
    if not weights.any():
        raise ValueError(
            "sample_weight is zero in every row; at least one weight must be non-zero."
        )
    return weights


def check_gradients(
    gradients: Any, y_shape: tuple[int, ...], n_features: int, is_vector: bool
) -> Array:
    """Return the slopes as (samples, outputs, targets), with NaN for what is missing."""
    array, wanted = as_floats(gradients, "gradients", allow_nan=True), (*y_shape, n_features)
    if array.shape != wanted and not (n_features == 1 and array.shape == y_shape):
        raise ValueError(f"gradients has shape {array.shape}; expected {wanted}.")
    array = array.reshape(len(array), -1, n_features)
    return array.reshape(len(array), -1, 1) if is_vector else array.transpose(0, 2, 1)


def check_gradient_weight(weight: Any, n_features: int) -> Array:
    if np.ndim(weight) == 0:
        number = 1.0 if weight is None else check_number(weight, "gradient_weight", above=0)
        return np.full(n_features, number)
    each = np.array(as_floats(weight, "gradient_weight"))
    if each.shape != (n_features,) or (each <= 0).any():
        raise ValueError(
            f"gradient_weight must be one positive number, or {n_features}; got {weight!r}."
        )
    return each


def check_group_values(
    values: Any, weights: Array, width: int, is_vector: bool, group: int
) -> tuple[Array, tuple[int, ...]]:
    """Return the values as (items, outputs, targets), and the shape of one row's targets."""
    array = as_weighted_floats(values, f"values of group {group}", weights)
    return shape_group(array, len(weights), width, is_vector, group)


def shape_group(
    array: Array, n: int, width: int, is_vector: bool, group: int
) -> tuple[Array, tuple[int, ...]]:
    outputs = (width,) if width > 1 else ()
    if array.ndim == 0:
        array = np.full((n, *outputs), array)
    if array.shape == (n, *outputs):
        return array.reshape(n, width, 1), ()
    if (
        not is_vector
        and array.ndim > 1
        and array.size
        and array.shape == (n, array.shape[1], *outputs)
    ):
        return array.reshape(n, -1, width).transpose(0, 2, 1), array.shape[1:2]
    raise ValueError(
        f"The values of group {group} have shape {array.shape}; expected {(n, *outputs)}."
    )
