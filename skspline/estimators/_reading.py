"""Turns the arguments of a fit into a dataset, and records their width and names."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from sklearn.utils.validation import validate_data

from skspline._typing import Array, Smoothing
from skspline._validation import (
    as_raw_floats,
    as_weighted_floats,
    as_weights,
    column_names,
)
from skspline.core._dataset import Dataset
from skspline.core._distributed import DaskDataset
from skspline.core._in_memory import MemoryDataset
from skspline.core._partitions import by_rows, is_dask, paired_blocks
from skspline.core._sites import Sites
from skspline.estimators import _inputs
from skspline.functionals import Value
from skspline.functionals._domain import Domain


class _Estimator(Protocol):
    smoothing: Smoothing
    n_knots: int
    n_features_in_: int
    gradient_weight_: float
    gradient_weights_: Array

    def _domain(self, n_features: int) -> Domain: ...

    def _length_scales(self, sites: Sites) -> Array: ...

    def _n_features_without_points(self) -> int | None: ...


def _target_shape(shape: tuple[int, ...], n: int, domain: Domain) -> tuple[int, ...]:
    _inputs.check_target_shape(shape, n, domain.n_components)
    return shape[1:] if domain.n_components == 1 else ()


def read_arrays(
    estimator: _Estimator, X: Any, y: Any, sample_weight: Any, gradients: Any, gradient_weight: Any
) -> Dataset:
    _inputs.require_target(estimator, y)
    points = _inputs.check_features(estimator, X, reset=True)
    weights = _inputs.check_weights(sample_weight, len(points))
    targets = as_weighted_floats(y, "y", weights)
    (n, n_features), domain = points.shape, estimator._domain(points.shape[1])
    domain.check_names(column_names(X))
    dataset = MemoryDataset(domain, estimator.smoothing)
    dataset.target_shape = _target_shape(targets.shape, n, domain)
    values = targets.reshape(n, domain.n_components, -1)
    if gradients is None:
        dataset.add(Value(points), values, weights)
        return dataset
    slopes = _inputs.check_gradients(gradients, targets.shape, n_features, domain.n_components > 1)
    relative = None
    if gradient_weight is not None or not isinstance(estimator.smoothing, str):
        relative = _inputs.check_gradient_weight(gradient_weight, n_features)
    each = dataset.add_hermite(points, values, weights, slopes, relative, estimator._length_scales)
    estimator.gradient_weights_ = each
    estimator.gradient_weight_ = float(each[0] * np.exp(np.log(each / each[0]).mean()))
    return dataset


class DaskTable(NamedTuple):
    blocks: Sequence[Any]
    n_features: int
    y_shape: tuple[int, ...]


def dask_table(X: Any, y: Any, sample_weight: Any) -> DaskTable:
    X = by_rows(X)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (n_samples, n_features), neither zero; got {X.shape}.")
    weights = None
    if is_dask(sample_weight):
        weights = by_rows(sample_weight)
        if weights.shape != X.shape[:1]:
            raise ValueError(f"sample_weight has shape {weights.shape}; expected ({len(X)},).")
    elif sample_weight is not None:
        weights = _inputs.check_weights(sample_weight, len(X))
    y = by_rows(y) if is_dask(y) else as_raw_floats(y, "y")[0]
    _inputs.check_target_shape(y.shape, len(X), 1)
    return DaskTable(paired_blocks(X, y, weights), X.shape[1], y.shape)


def read_dask(
    estimator: _Estimator, X: Any, y: Any, sample_weight: Any, gradients: Any, gradient_weight: Any
) -> Dataset:
    _inputs.require_target(estimator, y)
    if gradients is not None:
        raise ValueError("gradients cannot be fitted from Dask arrays. Pass X.compute().")
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, skip_check_array=True)
    table = dask_table(X, y, sample_weight)
    estimator.n_features_in_, domain = table.n_features, estimator._domain(table.n_features)
    domain.check_names(column_names(X))
    target_shape = _target_shape(table.y_shape, table.y_shape[0], domain)
    dataset = DaskDataset(domain, table.blocks, estimator.smoothing, estimator.n_knots)
    dataset.target_shape = target_shape
    return dataset


def read_functionals(estimator: _Estimator, observations: Sequence[tuple[Any, ...]]) -> Dataset:
    groups = _inputs.check_groups(observations)
    extents = (functional._extent() for functional, *_ in groups)
    widths = [points.shape[1] for points in extents if points is not None]
    estimator.n_features_in_ = widths[0] if widths else estimator._n_features_without_points() or 2
    domain = estimator._domain(estimator.n_features_in_)
    dataset, shapes = MemoryDataset(domain, estimator.smoothing), set()
    for i, (functional, values, weights) in enumerate(groups):
        weights = as_weights(weights, len(functional), f"weights of group {i}")
        width, is_vector = functional._lower(domain).n_outputs, domain.n_components > 1
        array, shape = _inputs.check_group_values(values, weights, width, is_vector, i)
        dataset.add(functional, array, weights)
        shapes.add(shape)
    if len(shapes) > 1:
        raise ValueError("Every group must have values for the same number of targets.")
    if not dataset.batches:
        raise ValueError("All weights are zero; at least one must be positive.")
    dataset.target_shape = shapes.pop()
    return dataset
