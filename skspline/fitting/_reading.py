"""Turns the arguments of a fit into a dataset, and records their width and names."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from sklearn.utils.validation import validate_data

from skspline.data._covariates import find_covariates, read_table
from skspline.data._dataset import Dataset, ShapeConstraints
from skspline.data._in_memory import MemoryDataset
from skspline.data._shape import read_shape
from skspline.data.dask._merged import MergedDaskDataset
from skspline.data.dask._unmerged import UnmergedDaskDataset
from skspline.functionals import Between, Functional, Value
from skspline.functionals._domain import Domain
from skspline.functionals._pointwise import AtPoints
from skspline.geometry._sites import Sites
from skspline.inputs import _checks
from skspline.inputs._arrays import (
    as_floats,
    as_raw_floats,
    as_weighted_floats,
    as_weights,
    check_column_order,
    column_names,
)
from skspline.inputs._columns import select_columns, split_columns
from skspline.inputs._dask import by_rows, is_dask, paired_blocks
from skspline.inputs._entries import FLAGS, TEXT
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.solvers._refusals import refuse_combination
from skspline.solvers._registry import SOLVERS
from skspline.spaces._covariates import Covariate
from skspline.utils._typing import Array, Smoothing


class _Estimator(Protocol):
    """What reading needs of an estimator, and what it records there."""

    smoothing: Smoothing
    covariates: Any
    noise_std: float | str | None
    loss: str
    outlier_width: float | None
    bounds: Any
    monotonic_cst: Any
    duplicates: str
    solver: str
    n_knots: int
    n_features_in_: int
    gradient_weight_: float
    gradient_weights_: Array

    def _domain(self, n_features: int) -> Domain: ...

    def _length_scales(self, sites: Sites) -> Array: ...

    def _n_features_without_points(self) -> int | None: ...


def _target_shape(shape: tuple[int, ...], n: int, domain: Domain) -> tuple[int, ...]:
    _checks.check_target_shape(shape, n, domain.n_components)
    return shape[1:] if domain.n_components == 1 else ()


def _apply_parameters(
    estimator: _Estimator, dataset: Dataset, names: Sequence[str], covariates: Sequence[Covariate]
) -> None:
    """Give the dataset the likelihood and the constraints that the parameters ask for."""
    dataset.inputs.check_names(names)
    dataset.has_varying_noise = estimator.noise_std == "varying"
    is_known = estimator.noise_std is not None and not dataset.has_varying_noise
    noise_std = float(estimator.noise_std) if is_known else None  # type: ignore[arg-type]
    dataset.likelihood = LIKELIHOODS[estimator.loss](
        noise_std=noise_std, outlier_width=estimator.outlier_width
    )
    if estimator.outlier_width is not None and not dataset.likelihood.is_robust:
        refuse_combination("plain_outlier_width", estimator.loss)
    dataset.duplicates = estimator.duplicates
    shape = estimator.bounds, estimator.monotonic_cst
    dataset.shape_constraints = read_shape(*shape, names, dataset.inputs.n_features, covariates)
    if dataset.domain.n_components > 1 and dataset.shape_constraints != ShapeConstraints():
        refuse_combination("vector_constraints")
    if isinstance(dataset.likelihood, ExponentialFamily):
        _apply_link(dataset, dataset.likelihood)
    if estimator.smoothing == 0 and (estimator.noise_std or not dataset.likelihood.is_quadratic):
        option = "noise_std" if estimator.noise_std else f'loss="{estimator.loss}"'
        refuse_combination("interpolation_noise", option)


def _apply_link(dataset: Dataset, likelihood: ExponentialFamily) -> None:
    """Refuse what has no meaning under a link, and carry the bounds to the scale of the spline."""
    if dataset.domain.n_components > 1:
        refuse_combination("link_vector", likelihood.loss)
    if likelihood.noise_std and not likelihood.has_dispersion:
        refuse_combination("link_noise", likelihood.loss)
    if dataset.has_varying_noise:
        refuse_combination("link_varying", likelihood.loss)
    given = dataset.shape_constraints
    low, high = likelihood.link.bounds(given.low, given.high)
    if not low < high:
        raise ValueError(f'No mean of loss="{likelihood.loss}" lies within bounds={given[:2]}.')
    dataset.shape_constraints = given._replace(low=low, high=high)


def _check_values(dataset: Dataset, values: Array, weights: Array) -> None:
    if dataset.likelihood.has_link:
        dataset.likelihood.check_values(values.reshape(len(weights), -1), weights)


def read_points(estimator: Any, X: Any, covariates: Sequence[Covariate]) -> Array:
    """Return the points at which a fitted estimator is evaluated, as floats."""
    if not covariates:
        return _checks.check_features(estimator, X, reset=False)
    columns = _checks.check_columns(estimator, X, reset=False)
    # A spline that AutoSpline fitted has seen no labels, but only their keys.
    takes_keys = not _checks.column_types(estimator)
    return as_floats(read_table(columns, covariates, True, column_names(X), takes_keys), "X")


def _read_covariates(estimator: Any, X: Any, sample_weight: Any) -> tuple[Array, list[Covariate]]:
    """Return X as floats, and the covariates among its columns."""
    columns = _checks.check_columns(estimator, X, reset=True)
    used = _checks.check_weights(sample_weight, len(columns[0].values)) > 0
    covariates = find_covariates(estimator.covariates, column_names(X), len(columns), columns, used)
    return as_floats(read_table(columns, covariates, used, column_names(X)), "X"), covariates


def read_arrays(
    estimator: _Estimator,
    X: Any,
    y: Any,
    sample_weight: Any,
    gradients: Any,
    gradient_weight: Any,
    covariates: Sequence[Covariate] = (),
) -> Dataset:
    """Read data in memory. If `covariates` are given, X must be what `read_table` made of it."""
    _checks.require_target(estimator, y)
    if covariates or estimator.covariates is None or not len(estimator.covariates):
        points = _checks.check_features(estimator, X, reset=True)
    else:
        points, covariates = _read_covariates(estimator, X, sample_weight)
    given = y, sample_weight, gradients, gradient_weight
    return read_floats(estimator, points, column_names(X), covariates, *given)


def read_floats(
    estimator: _Estimator,
    points: Array,
    names: Sequence[str],
    covariates: Sequence[Covariate],
    y: Any,
    sample_weight: Any,
    gradients: Any,
    gradient_weight: Any,
) -> Dataset:
    """Read data in memory whose X has been checked and converted already."""
    weights = _checks.check_weights(sample_weight, len(points))
    targets = as_weighted_floats(y, "y", weights)
    (n, n_features), domain = points.shape, estimator._domain(points.shape[1] - len(covariates))
    dataset = MemoryDataset(domain, estimator.smoothing, covariates)
    _apply_parameters(estimator, dataset, names, covariates)
    dataset.target_shape = _target_shape(targets.shape, n, domain)
    values = targets.reshape(n, domain.n_components, -1)
    _check_values(dataset, targets, weights)
    if gradients is not None and dataset.likelihood.has_link:
        refuse_combination("link_functionals", estimator.loss)
    if gradients is not None and dataset.has_varying_noise:
        refuse_combination("varying_functionals")
    if gradients is None:
        dataset.add(Value(points), values, weights)
        return dataset
    slopes = _checks.check_gradients(gradients, targets.shape, n_features, domain.n_components > 1)
    relative = None
    if gradient_weight is not None or not isinstance(estimator.smoothing, str):
        relative = _checks.check_gradient_weight(gradient_weight, n_features)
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
        weights = by_rows(sample_weight, "sample_weight")
        if weights.shape != X.shape[:1]:
            raise ValueError(f"sample_weight has shape {weights.shape}; expected ({len(X)},).")
    elif sample_weight is not None:
        weights = _checks.check_weights(sample_weight, len(X))
    y = by_rows(y, "y") if is_dask(y) else as_raw_floats(y, "y")[0]
    _checks.check_target_shape(y.shape, len(X), 1)
    return DaskTable(paired_blocks(X, y, weights), X.shape[1], y.shape)


def refuse_dask_categories(estimator: Any, X: Any) -> None:
    """Raise if a covariate of a Dask frame holds categories, whose levels no block knows."""
    columns = split_columns(X._meta_nonempty) if hasattr(X, "columns") else []
    given = estimator.covariates if columns else None
    for j in select_columns(given, column_names(X), len(columns), "covariates"):
        if columns[j].kind == TEXT or (columns[j].is_category and columns[j].kind != FLAGS):
            refuse_combination("dask_categories", "Categorical covariates need")


def read_dask(
    estimator: _Estimator, X: Any, y: Any, sample_weight: Any, gradients: Any, gradient_weight: Any
) -> Dataset:
    _checks.require_target(estimator, y)
    if gradients is not None:
        refuse_combination("dask_gradients")
    if not LIKELIHOODS[estimator.loss].is_quadratic:
        refuse_combination("dask_robust", estimator.loss)
    if estimator.noise_std == "varying":
        refuse_combination("dask_varying")
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, skip_check_array=True)
    refuse_dask_categories(estimator, X)
    table = dask_table(X, y, sample_weight)
    covariates = find_covariates(estimator.covariates, column_names(X), table.n_features)
    estimator.n_features_in_ = table.n_features
    domain = estimator._domain(table.n_features - len(covariates))
    target_shape = _target_shape(table.y_shape, table.y_shape[0], domain)
    given, solver = (domain, table.blocks, estimator.smoothing), SOLVERS.get(estimator.solver)
    dataset: Dataset
    if solver and solver.is_distributed:
        dataset = UnmergedDaskDataset(*given, covariates)
    else:
        dataset = MergedDaskDataset(*given, estimator.duplicates, estimator.n_knots, covariates)
    _apply_parameters(estimator, dataset, column_names(X), covariates)
    dataset.target_shape = target_shape
    return dataset


def _check_groups(observations: Any) -> list[tuple[Functional, Any, Any]]:
    groups = list(observations)
    if not groups or not all(
        isinstance(group, tuple | list)
        and len(group) in (2, 3)
        and isinstance(group[0], Functional)
        for group in groups
    ):
        raise ValueError(
            "observations must be a list of (functional, values) or (functional, values, weights), "
            "such as [(Value(X), y)]."
        )
    named = [group[0]._names for group in groups if group[0]._names]
    for names in named:
        check_column_order(names, named[0])
    return [(group[0], group[1], group[2] if len(group) == 3 else None) for group in groups]


def read_functionals(estimator: _Estimator, observations: Sequence[tuple[Any, ...]]) -> Dataset:
    groups = _check_groups(observations)
    extents = (functional._extent() for functional, *_ in groups)
    widths = [points.shape[1] for points in extents if points is not None]
    estimator.n_features_in_ = widths[0] if widths else estimator._n_features_without_points() or 2
    names = next((functional._names for functional, *_ in groups if functional._names), [])
    if estimator.covariates is not None and len(estimator.covariates):
        for functional, *_ in groups:
            if not isinstance(functional, AtPoints):
                refuse_combination("integral_covariates", repr(functional))
    covariates = find_covariates(estimator.covariates, names, estimator.n_features_in_)
    domain = estimator._domain(estimator.n_features_in_ - len(covariates))
    dataset, shapes = MemoryDataset(domain, estimator.smoothing, covariates), set[tuple[int, ...]]()
    _apply_parameters(estimator, dataset, names, covariates)
    limits, is_vector = [], domain.n_components > 1
    for i, (functional, values, given) in enumerate(groups):
        weights = as_weights(given, len(functional), f"weights of group {i}")
        width, label = functional._lower(dataset.inputs).n_outputs, f" of group {i}"
        is_plain = len(groups) == 1 and isinstance(functional, Value)
        if dataset.likelihood.has_link and (isinstance(values, Between) or not is_plain):
            refuse_combination("link_functionals", estimator.loss)
        if dataset.has_varying_noise and (isinstance(values, Between) or not is_plain):
            refuse_combination("varying_functionals")
        if isinstance(values, Between):
            if given is not None:
                raise ValueError(f"Between is met exactly, so group {i} can have no weights.")
            sides = [
                _checks.shape_group(side, len(functional), width, is_vector, i)
                for side in (values.low, values.high)
            ]
            limits.append((functional, sides[0][0], sides[1][0], label))
            shapes.update(shape for _, shape in sides if shape)
        else:
            array, shape = _checks.check_group_values(values, weights, width, is_vector, i)
            _check_values(dataset, array, weights)
            dataset.add(functional, array, weights, label=label)
            shapes.add(shape)
    if len(shapes) > 1:
        raise ValueError("Every group must have values for the same number of targets.")
    if not dataset.batches and not limits:
        raise ValueError("All weights are zero; at least one must be positive.")
    dataset.target_shape = shapes.pop() if shapes else ()
    for functional, low, high, label in limits:
        dataset.add_limits(functional, low, high, label)
    return dataset
