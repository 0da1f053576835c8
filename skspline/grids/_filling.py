"""Fill the missing cells of a raster with a spline that is fitted to its other cells."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from sklearn.base import clone

from skspline.auto._encoding import MAP_FEATURES
from skspline.auto._globe import lonlat_columns
from skspline.estimators._auto import AutoSpline
from skspline.exceptions import AccuracyWarning
from skspline.grids._estimator import predict
from skspline.grids._geography import find_plane
from skspline.grids._masks import is_known, read_outline
from skspline.grids._nodes import Grid
from skspline.grids._packing import as_filled, as_uncertainty, blanked
from skspline.grids._predict import masks_for, read_distance
from skspline.grids._sites import TrainingSites
from skspline.grids._template import as_dataset, planes_of
from skspline.grids._times import DAY, as_numbers, holds_times
from skspline.inputs._columns import select_columns
from skspline.inputs._geography import EAST, TURN, can_be_degrees
from skspline.spatial._metric import Metric
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

# AutoSpline fits this many cells in about a minute. Larger rasters are thinned away from the gaps.
_ALL_CELLS_UP_TO = 250_000
# Thinning starts this many cells from a gap. A wide gap needs a wider margin to be bridged well.
_NARROW_MARGIN, _WIDE_MARGIN = 5, 18
# A gap is wide if it holds a square with this many cells on a side.
_WIDE_GAP = 5


def _default_features(data: Any) -> list[str]:
    """Return the coordinates that point east and north, or else all the dimensions."""
    planes = planes_of(data)
    names = [*planes[0][:2]] if planes else [*next(iter(data.data_vars.values())).dims]
    if len(names) > 3:
        raise ValueError(f"Name in features up to three of {names} to fill along.")
    return names


def _for_grid(estimator: Any, grid: Grid, counted: Collection[str]) -> Any:
    """Return the estimator, with an AutoSpline told whether the grid is in degrees.

    The dimensions in `counted` have no coordinates, whatever their names suggest.
    """
    estimator = AutoSpline() if estimator is None else estimator
    if not isinstance(estimator, AutoSpline) or estimator.kind != "auto":
        return estimator
    names = [*map(str, grid.names)]
    covariates = select_columns(estimator.covariates, names, len(names), "covariates")
    among = [j for j in range(len(names)) if j not in covariates]
    plane = find_plane(grid.directions, among)
    if not plane or len(among) > MAP_FEATURES or not all(map(grid.is_in_degrees, plane)):
        return estimator
    if any(grid.names[j] in counted for j in plane):
        return clone(estimator).set_params(kind="map")
    is_globe = plane == lonlat_columns("globe", names, among)
    is_globe = is_globe and can_be_degrees(*(grid.columns[j] for j in plane))
    return clone(estimator).set_params(kind="globe") if is_globe else estimator


def _in_days(column: Array) -> Array:
    """Convert dates and durations to days since the earliest, and leave other columns alone."""
    if not holds_times(column):
        return column
    seconds = as_numbers(column)
    return (seconds - np.nanmin(seconds)) / DAY


def _in_long_gaps(is_gap: Array, points: Array, sites: Array, metric: Metric, most: float) -> Array:
    """Return which cells of the gaps lie in one that is over `most` across.

    `points` are the coordinates of all cells. Along a line, a gap reaches from the value before it
    to the value after it. Otherwise its width is that of the largest ball in it.
    """
    labels, count = ndimage.label(is_gap)
    if is_gap.ndim == points.shape[1] == 1:
        runs = [
            (max(run.start - 1, 0), min(run.stop, len(points) - 1))
            for (run,) in ndimage.find_objects(labels)
        ]
        is_long = np.ptp(points[runs, 0], axis=1) > metric.chord(most)
    else:
        is_known = np.isfinite(points).all(axis=1) & is_gap.ravel()
        is_far = ~metric.near(points[is_known], sites, most / 2)
        is_long = np.bincount(labels.ravel()[is_known], is_far, count + 1)[1:] > 0
    return is_long[labels[is_gap] - 1]


def _axes_that_go_round(grid: Grid) -> list[bool]:
    """Return for each dimension whether it is a longitude whose ends are neighbours."""
    found = set()
    for j, (name, column) in enumerate(zip(grid.names, grid.columns)):
        if grid.directions[j] == EAST and grid.is_in_degrees(j) and name in grid.sizes:
            found |= {name} if np.ptp(column) * (1 + 2 / column.size) > TURN else set()
    return [dim in found for dim in grid.sizes]


def _strides(is_gap: Array, margin: int, go_round: Sequence[bool]) -> Array:
    """Return the stride of thinning at each cell.

    It is one within the margin of a gap, and doubles with each doubling of the distance.
    """
    pads = [n // 2 * (axis in np.flatnonzero(go_round)) for axis, n in enumerate(is_gap.shape)]
    padded = np.pad(~is_gap, [(pad, pad) for pad in pads], "wrap")
    inner = tuple(slice(pad, pad + n) for pad, n in zip(pads, is_gap.shape))
    return 1 << np.frexp(ndimage.distance_transform_cdt(padded, "chessboard")[inner] // margin)[1]


def _cells_to_fit(is_gap: Array, is_given: Array, go_round: Sequence[bool] = ()) -> Array:
    """Return a mask of the cells to fit, thinning a large raster away from its gaps."""
    if is_given.sum() <= _ALL_CELLS_UP_TO:
        return is_given
    strides = _strides(is_gap, _NARROW_MARGIN, go_round)
    if (is_wide := ndimage.minimum_filter(is_gap, _WIDE_GAP)).any():
        strides = np.minimum(strides, _strides(is_wide, _WIDE_MARGIN, go_round))
    kept = is_given.copy()
    for index in np.ix_(*map(np.arange, is_gap.shape)):
        kept &= index % strides == 0
    return kept if kept.sum() > _ALL_CELLS_UP_TO / 100 else is_given


class _Limits(NamedTuple):
    """What decides the gaps that are left alone."""

    outline: Any
    max_distance: float | None
    max_gap: float | None


def _fill_slice(
    estimator: Any, grid: Grid, values: Array, limits: _Limits, return_std: bool
) -> Array:
    """Return a filled slice, and its standard deviation if asked for, along a last axis."""
    out = np.stack([values, 0 * values][: 1 + return_std], axis=-1)
    if not (is_gap := np.isnan(values)).any():
        return out
    whole = np.broadcast_arrays(*grid.columns)
    is_given = ~is_gap & np.all([*map(is_known, whole)], axis=0)
    if not is_given.any():
        warn("A slice has no values at all, and stays empty.", AccuracyWarning)
        return out
    used = _cells_to_fit(is_gap, is_given, _axes_that_go_round(grid))
    X = _table(grid.names, [column[used] for column in whole])
    fitted = clone(estimator).fit(X, values[used])
    sites = TrainingSites(fitted, X)
    sites.columns = sites.columns or [*range(len(whole))]
    masks = masks_for(grid, sites, limits.outline, limits.max_distance)
    gaps = masks.choose(fitted, *[column[is_gap] for column in whole])
    if limits.max_distance is not None:
        gaps = gaps.near_any(masks.near(gaps, sites.blocks[0]))
    if limits.max_gap is not None:
        points = np.column_stack([whole[j].ravel() for j in sites.columns]).astype(float)
        is_long = _in_long_gaps(is_gap, points, sites.blocks[0], sites.metric, limits.max_gap)
        gaps = gaps.narrowed(~is_long[gaps.mask])
    if gaps.mask.any():
        out[is_gap] = gaps.scattered(predict(fitted, gaps.columns, return_std))
    return out


def _table(names: list[str], columns: list[Array]) -> Any:
    import pandas

    return pandas.DataFrame(dict(zip(map(str, names), columns)))


def fill_gaps(
    data: Any,
    estimator: Any = None,
    *,
    features: Sequence[str] | None = None,
    return_std: bool = False,
    polygon: Any = None,
    max_distance: Any = None,
    max_gap: Any = None,
) -> Any:
    """Fill the NaN cells of an xarray DataArray. All other cells stay as they are.

    Parameters
    ----------
    data : xarray.DataArray
        The raster or series. Cells that equal its ``_FillValue``, ``missing_value`` or ``nodata``
        attribute count as NaN, and so do those outside its file's ``valid_range``.
    estimator : estimator, optional
        The model, of which a clone is fitted to each slice. The default is `AutoSpline`, which is
        told if the raster is in degrees.
    features : sequence of str, optional
        The coordinates of `data` that are the columns of X, covariates included; times are in
        days. The default is east and north, or else all dimensions. Slices along the remaining
        dimensions are filled separately.
    return_std : bool, default=False
        Also return the standard deviation of the filled cells, without noise; it is 0 elsewhere.
    polygon, max_distance : optional
        Masks, as in `predict_grid`. The cells outside them stay NaN.
    max_gap : float or timedelta, optional
        A gap that is wider than this stays wholly NaN. Along a line the width runs from the value
        before the gap to the value after it, as in xarray's ``interpolate_na``. On a map it is the
        diameter of the largest circle that holds no value.

    Returns
    -------
    filled : xarray.DataArray
        The filled raster, with the coordinates and attributes of `data`. Values that were still
        packed by a ``scale_factor`` attribute remain so.
    std : xarray.DataArray
        The standard deviation, which is returned only with `return_std`.

    See Also
    --------
    predict_grid : Predict on a grid from a fitted estimator.

    Examples
    --------
    >>> import numpy as np, xarray
    >>> from skspline import fill_gaps
    >>> ramp = xarray.DataArray(np.arange(36.0).reshape(6, 6), dims=("y", "x"))
    >>> fill_gaps(ramp.where(ramp != 14)).to_numpy()[2].round(1)
    array([12., 13., 14., 15., 16., 17.])
    """
    if not hasattr(data, "variable"):
        raise TypeError(f"data must be an xarray DataArray; got {type(data).__name__}.")
    counted = {dim: range(n) for dim, n in data.sizes.items() if dim not in data.coords}
    marked, whole = blanked(data), as_dataset(data.assign_coords(counted))
    names = _default_features(whole) if features is None else list(features)
    if not names or not set(names) <= set(whole.coords):
        raise ValueError(f"features must be among the coordinates {[*whole.coords]}; got {names}.")
    grid = Grid.following(whole, {name: whole[name].variable for name in names}, data.dims)
    columns = [*map(np.asarray, grid.columns)]
    grid, are_times = replace(grid, columns=[*map(_in_days, columns)]), [*map(holds_times, columns)]
    grid.require_crs(0, getattr(polygon, "crs", None), "polygon")
    limits = _Limits(
        None if polygon is None else read_outline(polygon),
        read_distance(max_distance, "max_distance", are_times, DAY),
        read_distance(max_gap, "max_gap", are_times, DAY),
    )
    estimator = _for_grid(estimator, grid, counted)
    order = [*(dim for dim in data.dims if dim not in grid.sizes), *grid.sizes]
    values = marked.transpose(*order).to_numpy()
    slices = [
        _fill_slice(estimator, grid, own.astype(float), limits, return_std)
        for own in values.reshape(-1, *grid.shape)
    ]
    dtype, out = np.result_type(values.dtype, np.float32), []
    for own in np.moveaxis(np.reshape(slices, (*values.shape, -1)), -1, 0):
        out.append(data.copy(data=own.transpose([*map(order.index, data.dims)]).astype(dtype)))
    return (as_filled(out[0]), as_uncertainty(out[1])) if return_std else as_filled(out[0])
