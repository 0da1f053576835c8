"""Fill the missing cells of a raster with a spline that is fitted to its other cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from sklearn.base import clone

from skspline.estimators._auto import AutoSpline
from skspline.estimators._manifold import ManifoldSpline
from skspline.exceptions import AccuracyWarning
from skspline.grids._estimator import predict
from skspline.grids._geography import EAST, NORTH, is_in_degrees, require_same_crs
from skspline.grids._masks import is_known, read_outline
from skspline.grids._nodes import Grid
from skspline.grids._predict import masks_for
from skspline.grids._sites import TrainingSites
from skspline.grids._template import NO_DATA_KEYS, blanked, horizontal
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

# AutoSpline fits this many cells in about a minute. Larger rasters are thinned away from the gaps.
_ALL_CELLS_UP_TO = 250_000
# Thinning starts this many cells from a gap. A wide gap needs a wider margin to be bridged well.
_NARROW_MARGIN, _WIDE_MARGIN = 5, 18
# A gap is wide if it holds a square with this many cells on a side.
_WIDE_GAP = 5
# A flat map would tear the globe if the longitudes span more than this many degrees.
_GLOBAL_SPAN = 270


def _default_features(data: Any) -> list[str]:
    """Return the coordinates that point east and north, or else all the dimensions."""
    plane = horizontal(data)
    names = [plane[EAST], plane[NORTH]] if len(plane) == 2 else list(data.dims)
    if len(names) > 3:
        raise ValueError(f"Name in features up to three of {names} to fill along.")
    return names


def _default_estimator(data: Any, names: list[str]) -> Any:
    """Return a spline on the sphere for a global raster, and otherwise `AutoSpline`."""
    is_lonlat = names == [*horizontal(data).values()] and len(names) == 2
    if is_lonlat and is_in_degrees(names[0], data[names[0]].attrs):
        lon, lat = (data[name].to_numpy() for name in names)
        if np.nanmax(lon) - np.nanmin(lon) > _GLOBAL_SPAN and np.nanmax(np.abs(lat)) <= 90:
            return ManifoldSpline(t="auto", kappa="auto")
    return AutoSpline()


def _as_numbers(column: Array) -> Array:
    """Convert dates and durations to days since the earliest, and leave other columns alone."""
    if column.dtype.kind in "mM":
        return (column - np.nanmin(column)) / np.timedelta64(1, "D")
    return column


def _strides(is_gap: Array, margin: int) -> Array:
    """Return the stride of thinning at each cell.

    It is one within the margin of a gap, and doubles with each doubling of the distance.
    """
    return 1 << np.frexp(ndimage.distance_transform_cdt(~is_gap, "chessboard") // margin)[1]


def _cells_to_fit(is_gap: Array, is_given: Array) -> Array:
    """Return a mask of the cells to fit, thinning a large raster away from its gaps."""
    if is_given.sum() <= _ALL_CELLS_UP_TO:
        return is_given
    strides = _strides(is_gap, _NARROW_MARGIN)
    if (is_wide := ndimage.minimum_filter(is_gap, _WIDE_GAP)).any():
        strides = np.minimum(strides, _strides(is_wide, _WIDE_MARGIN))
    kept = is_given.copy()
    for index in np.ix_(*map(np.arange, is_gap.shape)):
        kept &= index % strides == 0
    return kept if kept.sum() > _ALL_CELLS_UP_TO / 100 else is_given


def _fill_slice(
    estimator: Any, grid: Grid, values: Array, outline: Any, max_distance: Any, return_std: bool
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
    used = _cells_to_fit(is_gap, is_given)
    X = _table(grid.names, [column[used] for column in whole])
    fitted = clone(estimator).fit(X, values[used])
    sites = TrainingSites(fitted, X)
    sites.columns = sites.columns or [*range(len(whole))]
    masks = masks_for(grid, sites, outline, max_distance)
    gaps = masks.choose(fitted, *[column[is_gap] for column in whole])
    if max_distance is not None:
        gaps = gaps.near_any(masks.near(gaps, sites.blocks[0]))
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
    max_distance: float | None = None,
) -> Any:
    """Fill the NaN cells of an xarray DataArray. All other cells stay as they are.

    Parameters
    ----------
    data : xarray.DataArray
        The raster. Cells that equal its ``_FillValue``, ``missing_value`` or ``nodata`` attribute
        count as NaN.
    estimator : estimator, optional
        The model, of which a clone is fitted to each slice. The default is `AutoSpline`, or
        `ManifoldSpline` if the longitudes go round the globe.
    features : sequence of str, optional
        The coordinates of `data` that are the columns of X, covariates included; times are in
        days. The default is east and north, or else all dimensions. Slices along the remaining
        dimensions are filled separately.
    return_std : bool, default=False
        Also return the standard deviation of the filled cells, without noise; it is 0 elsewhere.
    polygon, max_distance : optional
        Masks, as in `predict_grid`. Gaps outside them stay NaN.

    Returns
    -------
    filled : xarray.DataArray
        The filled raster, with the coordinates and attributes of `data`.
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
    marked = blanked(data)
    marked = marked.assign_coords(
        {d: range(n) for d, n in data.sizes.items() if d not in data.coords}
    )
    names = _default_features(marked) if features is None else list(features)
    if not names or not set(names) <= set(marked.coords):
        raise ValueError(f"features must be among the coordinates {[*marked.coords]}; got {names}.")
    grid = Grid.following(marked.coords.to_dataset(), names, data.dims)
    grid = replace(grid, columns=[_as_numbers(np.asarray(column)) for column in grid.columns])
    require_same_crs(grid.attrs(grid.mapping), getattr(polygon, "crs", None), "polygon")
    outline = None if polygon is None else read_outline(polygon)
    estimator = _default_estimator(marked, names) if estimator is None else estimator
    order = [*(dim for dim in data.dims if dim not in grid.sizes), *grid.sizes]
    values = marked.transpose(*order).to_numpy()
    slices = [
        _fill_slice(estimator, grid, own.astype(float), outline, max_distance, return_std)
        for own in values.reshape(-1, *grid.shape)
    ]
    dtype, out = np.result_type(values.dtype, np.float32), []
    for own in np.moveaxis(np.reshape(slices, (*values.shape, -1)), -1, 0):
        result = data.copy(data=own.transpose([*map(order.index, data.dims)]).astype(dtype))
        out.append(_with_nan_for_no_data(result))
    return (out[0], out[1].rename("uncertainty")) if return_std else out[0]


def _with_nan_for_no_data(array: Any) -> Any:
    """Mark missing cells by NaN, and drop the encoding of the file that the data came from.

    The filled values need not fit that file's integer type.
    """
    array.attrs = {key: value for key, value in array.attrs.items() if key not in NO_DATA_KEYS}
    stale = *NO_DATA_KEYS, "dtype", "rasterio_dtype", "scale_factor", "add_offset"
    kept = {key: value for key, value in array.encoding.items() if key not in stale}
    array.encoding = {**kept, "_FillValue": np.nan}
    return array
