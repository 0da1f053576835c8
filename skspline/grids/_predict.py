"""`predict_grid`, which builds a grid and its masks from its arguments and predicts there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skspline.exceptions import AccuracyWarning
from skspline.grids._estimator import Wanted
from skspline.grids._evaluation import evaluate
from skspline.grids._masks import Masks, read_outline
from skspline.grids._nodes import Grid, sampled
from skspline.grids._regular import regular_grid
from skspline.grids._sites import TrainingSites
from skspline.grids._template import follow
from skspline.grids._times import holds_times, is_time
from skspline.inputs._arrays import check_number
from skspline.inputs._entries import seconds_of
from skspline.inputs._geography import EAST, NORTH, TURN, can_be_degrees, wrapped
from skspline.utils._reporting import warn


def _in_convention_of_sites(grid: Grid, sites: TrainingSites) -> Grid:
    """Return the grid with its longitudes as a flat spline saw them, whether from 0 or -180."""
    plane = sites.plane(grid.directions)
    if not (plane and grid.is_in_degrees(plane[0]) and sites.blocks) or sites.wraps:
        return grid
    east, north = (sites.bounds[(sites.columns or []).index(j)] for j in plane)
    if not can_be_degrees(east, north) or np.ptp(east) > TURN:
        return grid
    own = grid.columns[plane[0]]
    is_inside = (east[0] <= own) & (own <= east[1])
    return grid.with_column(
        plane[0], np.where(is_inside, own, wrapped(own, east.mean() - TURN / 2))
    )


def _check_overlap(grid: Grid, sites: TrainingSites) -> None:
    """Warn if the grid misses the sites by more than their extent.

    Such a grid most likely has other units, or swapped axes.
    """
    if not sites.blocks or sites.wraps:
        return
    for j, (low, high) in zip(sites.columns or (), sites.bounds):
        if grid.columns[j].dtype.kind not in "iuf":
            continue
        values = sampled(grid.columns[j])
        first, last = (extreme.reduce(values) for extreme in (np.fmin, np.fmax))
        if max(low - last, first - high) > high - low > 0:
            warn(
                f"The grid's {grid.names[j]!r} runs from {first:g} to {last:g}, but the sites from "
                f"{low:g} to {high:g}. Check its CRS and units, and the order of features.",
                AccuracyWarning,
            )
            return


def read_distance(distance: Any, name: str, are_times: Sequence[bool], unit: float) -> float | None:
    """Check a distance along some coordinates. A duration is converted to a `unit` of seconds."""
    if is_time(distance):
        if not all(are_times):
            raise ValueError(f"{name} is a duration, but not all coordinates are times.")
        distance = seconds_of(distance) / unit
    return None if distance is None else check_number(distance, name, above=0)


def masks_for(grid: Grid, sites: TrainingSites, outline: Any, max_distance: float | None) -> Masks:
    """Check the user's polygon and `max_distance` against a grid, and return them as masks."""
    assert sites.columns is not None
    plane = sites.plane(grid.directions)
    if outline is not None and plane is None:
        raise ValueError("polygon needs two coordinates.")
    if max_distance is not None:
        sites.require("max_distance")
    in_degrees = sites.longitude is not None or grid.is_in_degrees(plane[0] if plane else 0)
    return Masks(sites.columns, sites.metric, max_distance, outline, plane, in_degrees)


def _max_distance(given: Any, grid: Grid, sites: TrainingSites) -> float | None:
    """Return `max_distance` as a number, which for times is in seconds."""
    columns = sites.columns or []
    are_dated = [holds_times(grid.columns[j]) for j in columns]
    if given is not None and not is_time(given) and any(are_dated):
        raise ValueError(
            "max_distance is a number, but some coordinates are times. Convert dates to numbers, "
            "or for a series pass a duration."
        )
    were_dated = [bool(sites.types) and sites.types[j].is_time for j in columns]
    return read_distance(given, "max_distance", np.logical_or(are_dated, were_dated).tolist(), 1.0)


def predict_grid(
    estimator: Any,
    bounds: ArrayLike | None = None,
    shape: int | Sequence[int] | None = None,
    *,
    return_std: bool = False,
    quantiles: ArrayLike | None = None,
    threshold: float | None = None,
    spacing: ArrayLike | None = None,
    like: Any = None,
    features: Sequence[str] | None = None,
    crs: Any = None,
    polygon: Any = None,
    max_distance: Any = None,
    sites: Any = None,
    chunks: Any = None,
) -> Any:
    """Predict at the nodes of a grid, and return a labelled dataset.

    Read more in :doc:`/grids`.

    Parameters
    ----------
    estimator : fitted estimator
        A spline, or a pipeline or search that ends in one. A `SplineClassifier` gives the
        probability of ``classes_[1]``, or with more than two classes an output for each.
    bounds : array-like of shape (n_features, 2), optional
        The first and last coordinate along each feature. The default is the bounding box of the
        polygon, or else of the sites. For a column of dates they are dates.
    shape : int or sequence of int, optional
        The number of nodes along each feature. It is 100 unless `spacing` or `like` is given.
    return_std : bool, default=False
        Also compute the standard deviation of the function.
    quantiles : array-like of shape (n_levels,), optional
        Also compute these quantiles of a new observation, which include the noise.
    threshold : float, optional
        Also compute the probability that a new observation is above this value.
    spacing : float or array-like of shape (n_features,), optional
        The step between nodes, which go on until they cover the bounds. Without `bounds` they
        lie at multiples of it. For a column of dates it is a duration.
    like : xarray.Dataset or xarray.DataArray, optional
        A grid to follow, with its coordinates, CRS and chunks. Its variables supply covariates.
    features : sequence of str, optional
        The name on the grid of each column of X. By default they are the columns' own names. The
        columns of a bare array are called "x0", "x1" and so on, or are matched to the east, north
        and remaining coordinates of `like`.
    crs : pyproj.CRS, str or int, optional
        The coordinate reference system of X, such as "EPSG:32633". Nothing is reprojected.
    polygon : array-like of shape (n_vertices, 2), shape, or collection of them, optional
        Nodes outside it are NaN. A shape has a ``__geo_interface__``, or is GeoJSON. East comes
        first.
    max_distance : float or timedelta, optional
        Nodes farther than this from every site are NaN. It is in the units of X, in degrees of arc
        on a sphere or the globe, or a duration for a series of dates.
    sites : array-like or Dask collection, optional
        The training data X or its coordinates, which are needed if the estimator has not kept them.
    chunks : int, tuple, dict or "auto", optional
        If given, the result is lazy, in Dask chunks of this many nodes along each dimension.

    Returns
    -------
    xarray.Dataset, or Bunch if xarray is not installed
        It holds the variable "prediction" and, with `return_std`, "uncertainty". They have one axis
        per feature, in order, and a last axis "output" if y had columns. With `spacing`, `crs` or
        `like` they are rasters instead: "output" comes first and (north, east) last. North is at
        the top, unless `like` has it otherwise. Nodes outside a mesh, or with a missing covariate,
        are NaN. With `threshold` there is the variable "exceedance", and with `quantiles` the
        variable "quantiles", whose first axis "quantile" has the levels.

    See Also
    --------
    fill_gaps : Fill the missing cells of an existing raster.
    skspline.plot.SurfaceDisplay : Draw a fitted surface.

    Examples
    --------
    >>> from skspline import DuchonSpline, predict_grid
    >>> spline = DuchonSpline().fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> predict_grid(spline, [(0, 1), (0, 1)], (5, 3))["prediction"].shape
    (5, 3)
    >>> predict_grid(spline, spacing=0.5)["prediction"].to_numpy().round(1) + 0
    array([[2. , 2.5, 3. ],
           [1. , 1.5, 2. ],
           [0. , 0.5, 1. ]])
    """
    if hasattr(estimator, "__sklearn_is_fitted__"):
        check_is_fitted(estimator)
    if hasattr(bounds, "coords") and getattr(bounds, "shape", ())[-1:] != (2,):
        raise TypeError("bounds must hold pairs (low, high). Pass a grid to follow as like.")
    wanted = Wanted.of(estimator, return_std, quantiles, threshold)
    given = [x is not None for x in (bounds, shape, spacing, like)]
    if sum(given[1:]) > 1 or (given[0] and given[3]):
        raise ValueError("Pass only one of shape, spacing and like, and no bounds with like.")
    data, outline = (
        TrainingSites(estimator, sites),
        None if polygon is None else read_outline(polygon),
    )
    if like is None:
        grid = regular_grid(estimator, bounds, shape, spacing, features, outline, data)
    else:
        grid = follow(like, estimator, features, data)
        axes = [j for j, name in enumerate(grid.names) if grid.coords.get(name, [()])[0]]
        data.columns = data.columns or axes or [*range(len(grid.names))]
        chunks = grid.chunks or None if chunks is None else chunks
        grid = _in_convention_of_sites(grid, data)
        _check_overlap(grid, data)
    plane, distance = data.plane(grid.directions), _max_distance(max_distance, grid, data)
    if like is None:
        grid = grid.with_times(data.types)
        plane = None if any(holds_times(grid.columns[j]) for j in plane or ()) else plane
    if crs is not None and plane is None:
        raise ValueError("crs needs two coordinates.")
    is_mapped = like is not None and (grid.mapping or {EAST, NORTH} <= {*grid.directions})
    if plane and (crs is not None or spacing is not None or is_mapped):
        grid = grid.as_raster(plane, crs, data.longitude is not None, flip=like is None)
    grid.require_crs(plane[0] if plane else 0, getattr(polygon, "crs", None), "polygon")
    masks = masks_for(grid, data, outline, distance)
    return grid.labelled(evaluate(estimator, grid, masks, data, wanted, chunks), wanted)
