"""Ask a spline for predictions through the pipelines and searches that hold it."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from skspline.estimators._classifier import SplineClassifier
from skspline.inputs._arrays import as_weighted_floats, check_number
from skspline.inputs._checks import check_weights, column_types
from skspline.inputs._entries import ZONED
from skspline.likelihoods._distribution import PredictiveDistribution, as_quantiles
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


def _input_of_last_step(estimator: Any, X: Any) -> Any:
    while isinstance(estimator := unwrapped(estimator), Pipeline):
        X, estimator = estimator[:-1].transform(X), estimator[-1]
    return X


def in_domain(estimator: Any, columns: Columns) -> Array:
    """Return a mask of the rows at which the spline is defined."""
    if not len(columns[0]) or not has_outside(estimator):
        return np.ones(len(columns[0]), dtype=bool)
    X = _input_of_last_step(estimator, as_input(estimator, columns))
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


def _with_distributions(estimator: Any) -> Any:
    """Return the last step, and raise unless it has predictive distributions."""
    if not hasattr(last := last_step(estimator), "predict_distribution"):
        raise ValueError(
            f"This needs predict_distribution, which {type(last).__name__} does not have. Pass one "
            "of skspline's regressors, or a pipeline or search that ends in one."
        )
    return last


def distribution_at(estimator: Any, X: Any, weights: Array | None = None) -> PredictiveDistribution:
    last = _with_distributions(estimator)
    return last.predict_distribution(_input_of_last_step(estimator, X), weights)


def observed(y: Any, sample_weight: Any) -> tuple[Array, Array]:
    """Return the values and weights of rows to score. A row without weight gets the value zero."""
    weights = check_weights(sample_weight, len(np.asarray(y)))
    return np.nan_to_num(as_weighted_floats(y, "y", weights)), weights


class Wanted(NamedTuple):
    """What is asked for beside the prediction. The results lie along a last axis, in this order."""

    std: bool = False
    quantiles: Array = np.zeros(0)
    threshold: float | None = None

    @classmethod
    def of(cls, estimator: Any, return_std: bool, quantiles: Any, threshold: Any) -> "Wanted":
        out = cls(
            bool(return_std),
            np.zeros(0) if quantiles is None else as_quantiles(quantiles),
            None if threshold is None else check_number(threshold, "threshold"),
        )
        if out.needs_distribution:
            _with_distributions(estimator)
        return out

    @property
    def needs_distribution(self) -> bool:
        return self.width > 1 + self.std

    @property
    def width(self) -> int:
        return 1 + self.std + len(self.quantiles) + (self.threshold is not None)

    def named(self, results: Any) -> dict[str, Any]:
        """Split the last axis of the results. Only the quantiles keep one."""
        first, last = 1 + self.std, 1 + self.std + len(self.quantiles)
        places: dict[str, Any] = {"prediction": 0}
        places |= {"uncertainty": 1} if self.std else {}
        places |= {"quantiles": slice(first, last)} if last > first else {}
        places |= {"exceedance": last} if self.threshold is not None else {}
        return {name: results[..., place] for name, place in places.items()}


def _mean_and_std(estimator: Any, X: Any, return_std: bool) -> Array:
    if not return_std:
        return np.asarray(estimator.predict(X))[..., None]
    _require_std(estimator)
    # With routing on, a pipeline passes return_std on only if its last step has asked for it.
    with config_context(enable_metadata_routing=False):
        return np.stack(
            getattr(estimator, "best_estimator_", estimator).predict(X, return_std=True), axis=-1
        )


def predict(estimator: Any, columns: Columns, wanted: Wanted) -> Array:
    """Return the mean and whatever else is wanted, stacked along a last axis."""
    X = as_input(estimator, columns)
    parts = [_mean_and_std(estimator, X, wanted.std)]
    if not wanted.needs_distribution:
        return parts[0]
    found = distribution_at(estimator, X)
    if len(wanted.quantiles):
        parts.append(found._quantiles(wanted.quantiles))
    if wanted.threshold is not None:
        parts.append(found.sf(wanted.threshold)[..., None])
    return np.concatenate(parts, axis=-1)


def predict_or_probabilities(estimator: Any, columns: Columns, wanted: Wanted) -> Array:
    """Return what `predict` does, but for a classifier return the probability of each class.

    Of two classes, only the second is given.
    """
    last = last_step(estimator)
    if not isinstance(last, SplineClassifier):
        return predict(estimator, columns, wanted)
    X = _input_of_last_step(estimator, as_input(estimator, columns))
    result = last.predict_proba(X, wanted.std)
    stacked = np.stack(result if wanted.std else [result], axis=-1)
    return stacked if last._output_shape else stacked[:, 1]
