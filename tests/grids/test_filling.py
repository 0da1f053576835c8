"""Filling the gaps of a raster."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from helpers import assert_close, rmse

from skspline import DuchonSpline, fill_gaps
from skspline.exceptions import AccuracyWarning
from skspline.grids import _gaps


@pytest.fixture
def hills():
    x, y = (
        xr.DataArray(30.0 * np.arange(30), dims="x"),
        xr.DataArray(-30.0 * np.arange(24), dims="y"),
    )
    heights = 500 + 100 * np.cos(y / 170) * np.sin(x / 200)
    return heights.assign_coords(x=x + 4e5, y=y + 5e6).rename("height").assign_attrs(units="m")


def clouded(data):
    data = data.copy()
    data[..., 8:14, 10:17] = data[..., 0, 0] = np.nan
    return data


def test_gaps_are_filled_and_all_else_is_kept(hills, rng):
    given = clouded(hills + rng.normal(0, 1, hills.shape)).astype("f4").assign_attrs(units="m")
    before, gaps = given.copy(deep=True), np.isnan(given.to_numpy())
    filled, std = fill_gaps(given, return_std=True)
    assert given.identical(before) and filled.dtype == given.dtype
    assert filled.where(~gaps).assign_attrs(filled.attrs).identical(given)
    errors, std = (filled - hills).to_numpy()[gaps], std.to_numpy()
    assert np.abs(errors).max() < 2 and 0.2 < rmse(errors / std[gaps], 0) < 2
    assert not std[~gaps].any()


def test_a_file_with_a_no_data_value(hills, tmp_path):
    whole = clouded(hills).fillna(-32768).round().astype("i2")
    whole.rio.write_crs(32633).rio.write_nodata(-32768).rio.to_raster(tmp_path / "in.tif")
    for options in ({}, {"masked": True, "chunks": 10}):
        with rioxarray.open_rasterio(tmp_path / "in.tif", **options) as data:
            fill_gaps(data, DuchonSpline(3)).rio.to_raster(tmp_path / "out.tif")
        with rasterio.open(tmp_path / "out.tif") as raster:
            assert raster.crs.to_epsg() == 32633 and raster.transform == whole.rio.transform()
            assert np.abs(raster.read(1) - hills).max() < 1


def test_slices_are_filled_separately_or_along_time(hills):
    days = xr.DataArray(
        [0.0, 1, 3], {"time": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-04"])}
    )
    movie = (hills[::2, ::2] + days).transpose("y", "time", "x")
    given = movie.copy()
    given[3, 0, 4] = given[:, 1] = np.nan
    with pytest.warns(AccuracyWarning, match="no values at all"):
        filled = fill_gaps(given, DuchonSpline())
    assert filled[:, 1].isnull().all() and abs(filled - movie).max() < 0.5
    assert_close(fill_gaps(given[:2, :, :2], DuchonSpline(), features=["time"]), movie[:2, :, :2])


def test_covariates_are_coordinates(hills, rng):
    rough = hills.copy(data=rng.random(hills.shape))
    data = (hills["x"] / 100 + 7 * rough).T.assign_coords(rough=rough)
    filled = fill_gaps(
        clouded(data), DuchonSpline(covariates=["rough"]), features=["x", "y", "rough"]
    )
    assert_close(filled, data)


def test_masks_leave_cells_empty(hills):
    filled = fill_gaps(clouded(hills), DuchonSpline(), max_distance=60)
    assert np.argwhere(filled.isnull().to_numpy()).tolist() == [
        [row, column] for row in (10, 11) for column in (12, 13, 14)
    ]
    corner = np.array([[-1, 1], [50, 1], [-1, -50]]) + np.array([4e5, 5e6])
    assert fill_gaps(clouded(hills), DuchonSpline(), polygon=corner).isnull().sum() == 6 * 7


def test_a_globe_is_filled_across_the_date_line():
    lon, lat = (
        xr.DataArray(a, {n: a})
        for n, a in [("lon", np.arange(0, 360, 12.0)), ("lat", np.arange(-90, 91, 12.0))]
    )
    field = np.cos(np.radians(lat)) ** 2 * np.cos(np.radians(2 * lon + 30))
    assert_close(fill_gaps(field.where(lon > 40)), field, 0.02)


def test_far_cells_of_a_large_raster_are_thinned(rng, monkeypatch):
    data = xr.DataArray(rng.standard_normal((150, 200)).cumsum(0).cumsum(1), dims=("y", "x"))
    spline, given = DuchonSpline(smoothing=0), clouded(data)
    exact = fill_gaps(given, spline)
    monkeypatch.setattr(_gaps, "_ALL_CELLS_UP_TO", 10_000)
    assert _gaps.cells_to_fit(np.isnan(given.data), ~np.isnan(given.data)).sum() < 3000
    assert rmse(fill_gaps(given, spline).data, exact.data) < 0.01 * rmse(exact.data, data.data)


def test_series_and_bad_arguments(hills):
    series = xr.DataArray([0, 2, np.nan, 6], dims="depth")
    assert_close(fill_gaps(series, DuchonSpline()), [0, 2, 4, 6])
    assert fill_gaps(hills).identical(hills)
    with pytest.raises(TypeError, match="must be an xarray DataArray"):
        fill_gaps(hills.to_dataset())
    with pytest.raises(ValueError, match="among the coordinates"):
        fill_gaps(hills, features=["depth"])
