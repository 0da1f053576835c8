"""Fill the missing cells of a raster with a spline that is fitted to its other cells."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skspline.auto._encoding import MAP_FEATURES
from skspline.auto._globe import lonlat_columns
from skspline.estimators._auto import AutoSpline
from skspline.exceptions import AccuracyWarning
from skspline.grids._estimator import Wanted, predict
from skspline.grids._gaps import axes_that_go_round, cells_to_fit, in_long_gaps
from skspline.grids._geography import find_plane
from skspline.grids._masks import is_known, read_outline
from skspline.grids._nodes import Grid
from skspline.grids._packing import as_filled, as_probability, as_uncertainty, blanked
from skspline.grids._predict import masks_for, read_distance
from skspline.grids._sites import TrainingSites
from skspline.grids._template import as_dataset, planes_of
from skspline.grids._times import DAY, as_numbers, holds_times
from skspline.inputs._columns import select_columns
from skspline.inputs._geography import can_be_degrees
from skspline.utils._reporting import warn
from skspline.utils._typing import Array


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


class _Limits(NamedTuple):
    """What decides the gaps that are left alone."""

    outline: Any
    max_distance: float | None
    max_gap: float | None


def _fill_slice(
    estimator: Any, grid: Grid, values: Array, limits: _Limits, wanted: Wanted
) -> Array:
    """Return a filled slice, and whatever else is wanted, along a last axis."""
    known = [values, *[0 * values] * wanted.std, *[values] * len(wanted.quantiles)]
    if wanted.threshold is not None:
        known.append(0 * values + (values > wanted.threshold))
    out = np.stack(known, axis=-1)
    if not (is_gap := np.isnan(values)).any():
        return out
    whole = np.broadcast_arrays(*grid.columns)
    is_given = ~is_gap & np.all([*map(is_known, whole)], axis=0)
    if not is_given.any():
        warn("A slice has no values at all, and stays empty.", AccuracyWarning)
        return out
    used = cells_to_fit(is_gap, is_given, axes_that_go_round(grid))
    X = _table(grid.names, [column[used] for column in whole])
    fitted = clone(estimator).fit(X, values[used])
    sites = TrainingSites(fitted, X)
    sites.columns = sites.columns or [*range(len(whole))]
    masks = masks_for(grid, sites, limits.outline, limits.max_distance)
    gaps = masks.choose(fitted, *[column[is_gap] for column in whole])
    if limits.max_distance is not None:
        gaps = gaps.near_any(masks.near(gaps, sites.blocks[0]))
    if limits.max_gap is not None:
        is_long = in_long_gaps(is_gap, grid, sites, limits.max_gap)
        gaps = gaps.narrowed(~is_long[gaps.mask])
    if gaps.mask.any():
        out[is_gap] = gaps.scattered(predict(fitted, gaps.columns, wanted))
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
    quantiles: ArrayLike | None = None,
    threshold: float | None = None,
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
    quantiles : array-like of shape (n_levels,), optional
        Also return these quantiles of the missing values. Each is the value itself elsewhere.
    threshold : float, optional
        Also return the probability that a cell is above this value, which is 0 or 1 where it is
        known. It is compared with the values of `data` as they are.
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
    quantiles : xarray.DataArray
        The quantiles, along a first dimension "quantile", if they were asked for.
    exceedance : xarray.DataArray
        The probabilities, if there is a `threshold`.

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
    wanted = Wanted.of(estimator, return_std, quantiles, threshold)
    order = [*(dim for dim in data.dims if dim not in grid.sizes), *grid.sizes]
    values = marked.transpose(*order).to_numpy()
    slices = [
        _fill_slice(estimator, grid, own.astype(float), limits, wanted)
        for own in values.reshape(-1, *grid.shape)
    ]
    dtype, out = np.result_type(values.dtype, np.float32), []
    for own in np.moveaxis(np.reshape(slices, (*values.shape, -1)), -1, 0):
        out.append(data.copy(data=own.transpose([*map(order.index, data.dims)]).astype(dtype)))
    return _labelled(out, wanted)


def _labelled(arrays: list[Any], wanted: Wanted) -> Any:
    """Give each result its name and attributes, and join the quantiles into one array."""
    import xarray

    out = [as_filled(arrays[0]), *map(as_uncertainty, arrays[1 : 1 + wanted.std])]
    if len(wanted.quantiles):
        levels = xarray.DataArray(wanted.quantiles, dims="quantile", name="quantile")
        each = arrays[1 + wanted.std :][: len(levels)]
        out.append(as_filled(xarray.concat(each, levels)).rename("quantiles"))
    if wanted.threshold is not None:
        out.append(as_probability(arrays[-1], wanted.threshold))
    return tuple(out) if len(out) > 1 else out[0]
