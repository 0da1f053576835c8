"""Turns the arguments of a fit into a dataset, and records their width and names."""

from collections.abc import Sequence
from typing import Any, Protocol

from sklearn.utils.validation import validate_data

from skspline._typing import Smoothing
from skspline._validation import as_floats, as_weights, check_number
from skspline.core._dataset import Dataset
from skspline.core._distributed import DaskDataset, DaskTable, by_rows, is_dask
from skspline.core._in_memory import MemoryDataset
from skspline.estimators import _inputs
from skspline.functionals import Value
from skspline.functionals._domain import Domain


class _Estimator(Protocol):
    smoothing: Smoothing
    n_features_in_: int
    gradient_weight_: float

    def _domain(self, n_features: int) -> Domain: ...

    def _n_features_without_points(self) -> int | None: ...


def _target_shape(shape: tuple[int, ...], n: int, domain: Domain) -> tuple[int, ...]:
    _inputs.check_target_shape(shape, n, domain.n_components)
    return shape[1:] if domain.n_components == 1 else ()


def read_arrays(
    estimator: _Estimator, X: Any, y: Any, sample_weight: Any, gradients: Any, gradient_weight: Any
) -> Dataset:
    _inputs.require_target(estimator, y)
    points, targets = _inputs.check_features(estimator, X, reset=True), as_floats(y, "y")
    (n, n_features), domain = points.shape, estimator._domain(points.shape[1])
    domain.check_names([str(name) for name in getattr(X, "columns", [])])
    dataset = MemoryDataset(domain, estimator.smoothing != 0)
    dataset.target_shape = _target_shape(targets.shape, n, domain)
    weights = _inputs.check_weights(sample_weight, n)
    values = targets.reshape(n, domain.n_components, -1)
    if gradients is None:
        dataset.add(Value(points), values, weights)
        return dataset
    slopes = _inputs.check_gradients(gradients, targets.shape, n_features, domain.n_components > 1)
    if gradient_weight is not None:
        gradient_weight = check_number(gradient_weight, "gradient_weight", above=0)
    elif not isinstance(estimator.smoothing, str):
        gradient_weight = 1.0
    estimator.gradient_weight_ = dataset.add_hermite(
        points, values, weights, slopes, gradient_weight
    )
    return dataset


def read_dask(
    estimator: _Estimator, X: Any, y: Any, sample_weight: Any, gradients: Any, gradient_weight: Any
) -> Dataset:
    _inputs.require_target(estimator, y)
    if gradients is not None:
        raise ValueError("gradients cannot be fitted from Dask arrays. Pass X.compute().")
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, skip_check_array=True)
    X = by_rows(X)
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (n_samples, n_features), neither zero; got {X.shape}.")
    y = by_rows(y) if is_dask(y) else as_floats(y, "y")
    if is_dask(sample_weight):
        weights = by_rows(sample_weight)
    else:
        weights = _inputs.check_weights(sample_weight, len(X))
    estimator.n_features_in_, domain = X.shape[1], estimator._domain(X.shape[1])
    domain.check_names(list(getattr(estimator, "feature_names_in_", [])))
    target_shape = _target_shape(y.shape, len(X), domain)
    dataset = DaskDataset(domain, DaskTable(X, y, weights))
    dataset.target_shape = target_shape
    return dataset


def read_functionals(estimator: _Estimator, observations: Sequence[tuple[Any, ...]]) -> Dataset:
    groups = _inputs.check_groups(observations)
    extents = (functional._extent() for functional, *_ in groups)
    widths = [points.shape[1] for points in extents if points is not None]
    estimator.n_features_in_ = widths[0] if widths else estimator._n_features_without_points() or 2
    domain = estimator._domain(estimator.n_features_in_)
    dataset, shapes = MemoryDataset(domain, estimator.smoothing != 0), set()
    for i, (functional, values, weights) in enumerate(groups):
        count, width = len(functional), functional._lower(domain).n_outputs
        array, shape = _inputs.check_group_values(values, count, width, domain.n_components > 1, i)
        dataset.add(functional, array, as_weights(weights, count, f"weights of group {i}"))
        shapes.add(shape)
    if len(shapes) > 1:
        raise ValueError("Every group must have values for the same number of targets.")
    if not dataset.batches:
        raise ValueError("All weights are zero; at least one must be positive.")
    dataset.target_shape = shapes.pop()
    return dataset
