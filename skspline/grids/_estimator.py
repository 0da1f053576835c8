"""Ask a spline for predictions through the pipelines and searches that hold it."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from skspline.estimators._classifier import SplineClassifier
from skspline.inputs._checks import column_types
from skspline.inputs._entries import ZONED
from skspline.utils._typing import Array

Columns = Sequence[Array]
"""A table as one array for each feature, so that each can have its own dtype."""


def as_input(estimator: Any, columns: Columns) -> Any:
    """Return the columns as a table, with the names that the estimator was fitted with, if any."""
    if not hasattr(estimator, "feature_names_in_"):
        # As objects, nanoseconds would become integers.
        columns = [c.astype(f"{c.dtype.kind}8[us]") if c.dtype.kind in "mM" else c for c in columns]
        is_numeric = all(column.dtype.kind in "biuf" for column in columns)
        return np.column_stack([c.astype(float if is_numeric else object) for c in columns])
    named = dict(zip(estimator.feature_names_in_, columns))
    try:
        import pandas
    except ImportError:
        import polars

        return polars.DataFrame(named)
    frame = pandas.DataFrame(named)
    for name, own in zip(named, column_types(first_spline(unwrapped(estimator))) or ()):
        if own.clock == ZONED and named[name].dtype.kind == "M":  # The times of a grid are in UTC.
            frame[name] = frame[name].dt.tz_localize("UTC")
    return frame


def unwrapped(estimator: Any) -> Any:
    """Return the innermost estimator that receives X untransformed."""
    while True:
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline) and len(estimator) == 1:
            estimator = estimator[0]
        else:
            return estimator


def first_spline(estimator: Any) -> Any:
    """Return a classifier's first spline, which knows its sites, or else the estimator itself."""
    return estimator.estimators_[0] if isinstance(estimator, SplineClassifier) else estimator


def has_outside(estimator: Any) -> bool:
    """Return whether there are points at which the spline is not defined."""
    return getattr(first_spline(last_step(estimator)), "_has_outside", False)


def last_step(estimator: Any) -> Any:
    """Return the estimator that makes the predictions at the end of any pipelines."""
    estimator = unwrapped(estimator)
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _input_of_last_step(estimator: Any, columns: Columns) -> Any:
    X = as_input(estimator, columns)
    while isinstance(estimator := unwrapped(estimator), Pipeline):
        X, estimator = estimator[:-1].transform(X), estimator[-1]
    return X


def in_domain(estimator: Any, columns: Columns) -> Array:
    """Return a mask of the rows at which the spline is defined."""
    if not len(columns[0]) or not has_outside(estimator):
        return np.ones(len(columns[0]), dtype=bool)
    X = _input_of_last_step(estimator, columns)
    return first_spline(last_step(estimator))._contains(X)


def _require_std(estimator: Any) -> None:
    """Raise unless the estimator's predictions can come with error bars."""
    last = last_step(estimator)
    if "return_std" not in inspect.signature(last.predict).parameters and (
        isinstance(last, TransformedTargetRegressor) or not _takes_keywords(last.predict)
    ):
        raise ValueError(
            f"return_std needs error bars, which {type(last).__name__} does not give. Pass the "
            "spline itself, or leave return_std out."
        )


def _takes_keywords(method: Any) -> bool:
    return any(p.kind == p.VAR_KEYWORD for p in inspect.signature(method).parameters.values())


def predict(estimator: Any, columns: Columns, return_std: bool) -> Array:
    """Return the mean, and the standard deviation if asked for, stacked along a last axis."""
    X = as_input(estimator, columns)
    if not return_std:
        return np.asarray(estimator.predict(X))[..., None]
    _require_std(estimator)
    # With routing on, a pipeline passes return_std on only if its last step has asked for it.
    with config_context(enable_metadata_routing=False):
        return np.stack(
            getattr(estimator, "best_estimator_", estimator).predict(X, return_std=True), axis=-1
        )


def predict_or_probabilities(estimator: Any, columns: Columns, return_std: bool) -> Array:
    """Return what `predict` does, but for a classifier return the probability of each class.

    Of two classes, only the second is given.
    """
    last = last_step(estimator)
    if not isinstance(last, SplineClassifier):
        return predict(estimator, columns, return_std)
    X = _input_of_last_step(estimator, columns)
    result = last.predict_proba(X, return_std)
    stacked = np.stack(result if return_std else [result], axis=-1)
    return stacked if last._output_shape else stacked[:, 1]
