"""Prediction on a regular grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from skspline._typing import Array
from skspline._validation import as_floats


def with_names(estimator: Any, points: Array) -> Any:
    """Give points the column names that the estimator was fitted with, if any."""
    if not hasattr(estimator, "feature_names_in_"):
        return points
    names = list(estimator.feature_names_in_)
    try:
        import pandas
    except ImportError:
        import polars

        return polars.DataFrame(points, schema=names, orient="row")
    return pandas.DataFrame(points, columns=names)


def _inside(estimator: Any, points: Array) -> Array:
    """A mask of the points in the spline's domain, which may be the last step of a pipeline."""
    spline = estimator
    while isinstance(spline, Pipeline) or hasattr(spline, "best_estimator_"):
        spline = spline[-1] if isinstance(spline, Pipeline) else spline.best_estimator_
    if not getattr(spline, "_has_outside", False):
        return np.ones(len(points), dtype=bool)
    X = with_names(estimator, points)
    while estimator is not spline:
        if isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        else:
            estimator = estimator.best_estimator_
    return spline._contains(X)


def predict_named(estimator: Any, points: Array, return_std: bool) -> tuple[Array, Array | None]:
    """With NaN outside the spline's domain."""
    inside = _inside(estimator, points)
    if inside.all():
        return _predict(estimator, points, return_std)
    if not inside.any():
        raise ValueError("No node of the grid lies in the spline's domain. Check its bounds.")

    def padded(values: Array) -> Array:
        out = np.full((len(points), *values.shape[1:]), np.nan)
        out[inside] = values
        return out

    mean, std = _predict(estimator, points[inside], return_std)
    return padded(mean), None if std is None else padded(std)


def _predict(estimator: Any, points: Array, return_std: bool) -> tuple[Array, Array | None]:
    X = with_names(estimator, points)
    if not return_std:
        return estimator.predict(X), None
    # With routing on, a pipeline passes return_std on only if its last step has asked for it.
    with config_context(enable_metadata_routing=False):
        return estimator.predict(X, return_std=True)


def grid_axes(bounds: ArrayLike, shape: int | Sequence[int]) -> list[Array]:
    limits = np.atleast_2d(as_floats(bounds, "bounds"))
    if limits.ndim != 2 or limits.shape[1] != 2 or np.shape(shape) not in ((), (len(limits),)):
        raise ValueError(
            "bounds must hold a pair (low, high) per feature, and shape a count for all or for "
            "each."
        )
    return [np.linspace(a, b, n) for (a, b), n in zip(limits, np.broadcast_to(shape, len(limits)))]


def grid_points(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def predict_grid(
    estimator: Any, bounds: ArrayLike, shape: int | Sequence[int] = 100, *, return_std: bool = False
) -> Any:
    """Predict on a regular grid.

    Parameters
    ----------
    estimator : fitted estimator
        A spline, or a pipeline that ends in one.
    bounds : array-like of shape (n_features, 2)
        The first and last coordinate along each feature.
    shape : int or sequence of int, default=100
        The number of nodes along each feature.
    return_std : bool, default=False
        Also compute the standard deviation.

    Returns
    -------
    xarray.Dataset, or Bunch if xarray is not installed
        ``grid["prediction"]``, and ``grid["uncertainty"]`` with `return_std`, have one
        axis per feature, in order, and a last axis "output" if y had columns. The
        coordinates are under the features' names, or "x0", "x1" and so on. Nodes outside a
        mesh are NaN.

    Examples
    --------
    >>> from skspline import DuchonSpline, predict_grid
    >>> spline = DuchonSpline().fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> predict_grid(spline, [(0, 1), (0, 1)], (5, 3))["prediction"].shape
    (5, 3)
    """
    axes = grid_axes(bounds, shape)
    mean, std = predict_named(estimator, grid_points(axes), return_std)
    names = list(getattr(estimator, "feature_names_in_", [f"x{i}" for i in range(len(axes))]))
    size = (*map(len, axes), *mean.shape[1:])
    fields = {"prediction": mean.reshape(size)}
    if std is not None:
        fields["uncertainty"] = std.reshape(size)
    try:
        import xarray
    except ImportError:
        return Bunch(**fields, **dict(zip(names, axes)))
    dims = [*names, "output"][: len(size)]
    return xarray.Dataset(
        {name: (dims, field) for name, field in fields.items()}, dict(zip(names, axes))
    )
