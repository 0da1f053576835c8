"""The steps that the displays share: making axes, reading X and predicting on a grid."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.grids._estimator import Wanted
from skspline.grids._evaluation import evaluate
from skspline.grids._masks import Masks
from skspline.grids._nodes import Grid, counted_axes
from skspline.grids._sites import TrainingSites
from skspline.inputs._arrays import (
    as_points,
    check_column_order,
    column_names,
)
from skspline.utils._typing import Array


def get_axes(ax: Any, count: int = 1, rows: int = 1) -> Any:
    """Return `ax` if it is given, and otherwise a new figure's rows of `count` axes."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Displays need matplotlib: install it, or the extra "plot".') from error
    return pyplot.subplots(rows, count, figsize=(6 * count, 4.5 * rows), layout="constrained")[1]


def read_sites(estimator: Any, X: ArrayLike) -> Array:
    """Return X as an array, after checking that its columns are in the order of the fit."""
    check_column_order(column_names(X), getattr(estimator, "feature_names_in_", []))
    return as_points(X, "X")


def predict_on_grid(
    estimator: Any, X: ArrayLike, dim: int, resolution: int, return_std: bool
) -> tuple[Array, list[Array], Array, Array | None]:
    """Predict on a regular grid over the bounding box of X, which must have `dim` features.

    Return the sites, the axes of the grid, the mean, and the standard deviation or None. The last
    axis of the mean and of the standard deviation runs over the columns of y.
    """
    sites = read_sites(estimator, X)
    if sites.shape[1] != dim:
        raise ValueError(f"This display needs {dim} feature(s), but X has {sites.shape[1]}.")
    axes = counted_axes(np.column_stack([sites.min(axis=0), sites.max(axis=0)]), resolution)
    grid = Grid.regular(axes, ["x", "y"][:dim])
    results = evaluate(estimator, grid, Masks(), TrainingSites(estimator), Wanted(return_std))
    results = results.reshape(*grid.shape, -1, 1 + return_std)
    return sites, axes, results[..., 0], results[..., 1] if return_std else None


def label_axes(ax: Any, X: ArrayLike) -> None:
    """Label the axes with the column names of X, if it has any."""
    ax.set(**dict(zip(("xlabel", "ylabel"), column_names(X))))
