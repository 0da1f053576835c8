"""Grids as files describe them: mappings, rotated poles, packing and calendars."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from helpers import assert_close
from sklearn.compose import TransformedTargetRegressor

from skspline import AutoSpline, DuchonSpline, ManifoldSpline, fill_gaps, predict_grid
from skspline.exceptions import SplineWarning

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
ROW, COLUMN = np.indices((8, 9))
GAP = (abs(ROW - 4) < 2) & (COLUMN == 4)
KELVIN = 290 + np.sin(COLUMN / 3) + ROW / 5 + 0.02 * (-1) ** (ROW + COLUMN)
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.fixture
def plane(rng):
    X = pd.DataFrame(rng.uniform(0, 9, (20, 2)), columns=["x", "y"])
    return DuchonSpline().fit(X, X["x"])


def rotated_grid():
    rlon, rlat = np.linspace(-15, 10, 6), np.linspace(-12, 12, 5)
    to_true = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(POLE), 4326, always_xy=True)
    lon, lat = to_true.transform(*np.meshgrid(rlon, rlat))
    coords = {
        "rlon": ("rlon", rlon, {"standard_name": "grid_longitude", "axis": "X"}),
        "rlat": ("rlat", rlat, {"standard_name": "grid_latitude", "axis": "Y"}),
        "lon": (("rlat", "rlon"), lon),
        "lat": (("rlat", "rlon"), lat),
    }
    return xr.Dataset({"pole": ((), 0, POLE)}, coords)


@pytest.mark.parametrize("names", [["longitude", "latitude"], ["x", "y"], None])
@pytest.mark.parametrize("spline", [DuchonSpline(), ManifoldSpline()], ids=repr)
def test_a_rotated_grid_supplies_its_true_coordinates(spline, names, rng):
    like, P = rotated_grid(), rng.uniform([-15, 30], [45, 70], (150, 2))
    spline.fit(pd.DataFrame(P, columns=names) if names else P, P[:, 1])
    found = predict_grid(spline, like=like, crs=4326)
    assert abs(found["prediction"] - like["lat"]).max() < 0.2
    assert found["pole"].attrs == POLE


def test_a_rotated_grid_is_used_as_it_is_or_refused(rng):
    like, P = rotated_grid(), rng.uniform(-12, 12, (20, 2))
    found = predict_grid(DuchonSpline().fit(P, P[:, 1]), like=like)["prediction"]
    assert abs(found - like["rlat"]).max() < 1e-7
    with pytest.raises(ValueError, match="could be the grid's"):
        predict_grid(DuchonSpline().fit(6 * P, P[:, 1]), like=like)
    named = DuchonSpline().fit(pd.DataFrame(P, columns=["lon", "lat"]), P[:, 1])
    with pytest.raises(ValueError, match="are rotated"):
        predict_grid(named, like=like.drop_vars(["lon", "lat"]))


def test_the_mapping_is_the_one_that_the_variable_names(plane):
    utm, wgs = (pyproj.CRS(code).to_cf() for code in (32633, 4326))
    bare = {k: v for k, v in utm.items() if k == "grid_mapping_name" or not isinstance(v, str)}

    def like(name, **mappings):
        z = ("y", "x"), np.ones((2, 2)), {"grid_mapping": name} if name else {}
        held = {key: ((), 0, attrs) for key, attrs in mappings.items()}
        return xr.Dataset({"z": z}, {**held, "x": [1.0, 2.0], "y": [2.0, 1.0]})

    for name in ("utm", "wgs: lat lon utm: x y"):
        found = predict_grid(plane, like=like(name, wgs=wgs, utm=utm))
        assert found.rio.crs.to_epsg() == 32633 and "wgs" not in found.coords
    assert predict_grid(plane, like=like("utm", utm=bare), crs=32633).rio.crs.to_epsg() == 32633
    with pytest.raises(ValueError, match="but crs is in WGS 84 / UTM zone 32N"):
        predict_grid(plane, like=like("utm", utm=bare), crs=32632)
    with pytest.raises(ValueError, match="which differ"):
        predict_grid(plane, like=like(None, wgs=wgs, utm=utm))


def test_a_raster_with_a_geographic_crs_has_no_seam():
    lon, lat = np.arange(-174, 180, 12.0), np.arange(82.5, -90, -15.0)[:, None]
    field = np.cos(np.radians(lat)) ** 3 * np.cos(np.radians(3 * lon) + 1)
    holed = np.where((abs(lon) > 150) & (abs(lat) < 40), np.nan, field)
    raster = xr.DataArray(holed, {"y": lat[:, 0], "x": lon}).rio.write_crs(4326)
    for estimator in (None, AutoSpline()):
        assert np.abs(fill_gaps(raster.T, estimator).T - field).max() < 0.01


@pytest.mark.parametrize(
    ("stored", "fill", "attrs"),
    [
        (
            (KELVIN / 0.02).astype("u2"),
            0,
            {"scale_factor": 0.02, "valid_range": np.uint16([7500, 65535])},
        ),
        (
            (KELVIN / 0.005).astype("u2").view("i2"),
            -1,
            {"scale_factor": 0.005, "_Unsigned": "true"},
        ),
        (((KELVIN - 273) / 0.01).astype("i2"), -9, {"scale_factor": 0.01, "add_offset": 273.0}),
        ((KELVIN / 0.01).astype("i2"), -9, {"scale_factor": 0.01, "valid_range": [200.0, 320.0]}),
        (KELVIN.astype("f4"), -9999.9, {"least_significant_digit": 0}),
    ],
    ids=["valid_range", "unsigned", "offset", "true range", "digits"],
)
@pytest.mark.parametrize("is_decoded", [True, False])
def test_a_filled_netcdf_file_reads_back_in_kelvin(stored, fill, attrs, is_decoded, tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        dims = [file.createDimension(*pair).name for pair in zip("yx", GAP.shape)]
        variable = file.createVariable("v", stored.dtype, dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable[:] = np.where(GAP, fill + (ROW == 4) * ("valid_range" in attrs), stored)
        variable.setncatts(attrs)
    given = xr.load_dataset(tmp_path / "in.nc", mask_and_scale=is_decoded)["v"]
    xr.merge(fill_gaps(given, DuchonSpline(), return_std=True)).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        filled, std = (file[name][:].filled(np.nan) for name in ("v", "uncertainty"))
    assert np.abs(filled - KELVIN).max() < 0.06
    assert (std[GAP] > 0.005).all() and std.max() < 0.06 and not std[~GAP].any()


@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_geotiff_is_a_covariate_and_is_filled(options, rng, tmp_path):
    transform, path = rasterio.Affine(1, 0, 0, 0, -1, 8), tmp_path / "a.tif"
    stored = np.where(GAP, -32768, (KELVIN - 273.15) / 0.01).astype("i2")
    with rasterio.open(path, "w", "GTiff", 9, 8, 1, 32633, transform, "int16", -32768) as file:
        file.write(stored[None])
        file.scales, file.offsets = [0.01], [273.15]
    with rioxarray.open_rasterio(path, **options) as opened:
        raster = opened.load()
    X = pd.DataFrame(rng.uniform([0, 0, 280], [9, 8, 300], (20, 3)), columns=["x", "y", "t"])
    spline, expected = DuchonSpline(covariates=["t"]), np.where(GAP, np.nan, KELVIN)
    found = predict_grid(spline.fit(X, X["t"]), like=raster)
    np.testing.assert_allclose(found["prediction"][0], expected, atol=0.011)
    if "mask_and_scale" not in options:
        with pytest.warns(SplineWarning, match="fitted to its packed values"):
            found = predict_grid(
                spline.fit(X.assign(t=100 * (X["t"] - 273.15)), X["t"]), like=raster
            )
        np.testing.assert_allclose(found["prediction"][0], expected, atol=0.011)
    fill_gaps(raster, DuchonSpline(), return_std=True)[1].rio.to_raster(tmp_path / "std.tif")
    with rasterio.open(tmp_path / "std.tif") as file:
        assert 0.005 < file.read(1)[4, 4] * file.scales[0] + file.offsets[0] < 0.06


def test_only_the_codes_that_an_array_can_hold_mark_gaps():
    counts = xr.DataArray(np.int16([5, 0, -999, 8, -888, 10]), dims="time")
    for code in (np.nan, 0.5, 65536):
        marked = counts.assign_attrs(_FillValue=code)
        assert np.array_equal(fill_gaps(marked, DuchonSpline()), counts)
    marked = counts.where(counts != 0, 6).assign_attrs(missing_value=[-999, -888])
    assert_close(fill_gaps(marked, DuchonSpline()).to_numpy(), np.arange(5, 11), 1e-6)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(1, 5), (3, 3)], (0, 2, 6, 4)),
        ([(3, 3), (1, 5)], (2, 0, 4, 6)),
        ([(3, 3)] * 2, (2, 2, 4, 4)),
    ],
)
def test_a_raster_of_one_row_or_column_keeps_its_place(bounds, expected, plane, tmp_path):
    grid = predict_grid(plane, bounds, spacing=2, crs=32633)
    for own in (grid, predict_grid(plane, like=grid)):
        own["prediction"].rio.to_raster(tmp_path / "a.tif")
        with rasterio.open(tmp_path / "a.tif") as file:
            assert tuple(file.bounds) == expected


@pytest.mark.parametrize("clock", ["standard", "noleap", "360_day", "Europe/Oslo"])
def test_a_dated_series_keeps_its_long_gaps_and_its_dates(clock):
    options = {"tz": clock} if "/" in clock else {"calendar": clock, "use_cftime": True}
    times = xr.date_range("2021-02-27", periods=60, freq="3h", **options)
    ramp = np.where(np.isin(np.arange(60), [0, 7, 12, 13, 20, 21, 22, 23]), np.nan, np.arange(60))
    series, nine = xr.DataArray(ramp, {"time": times}), pd.Timedelta("9h")
    expected = np.where(np.isin(np.arange(60), [20, 21, 22, 23]), np.nan, np.arange(60))
    for most in (nine, nine.to_timedelta64(), 0.375):
        np.testing.assert_allclose(
            fill_gaps(series, DuchonSpline(), max_gap=most), expected, atol=1e-6
        )
    near = fill_gaps(series, DuchonSpline(), max_distance=nine / 3)
    assert np.flatnonzero(near.isnull()).tolist() == [21, 22]

    known = series.dropna("time")
    model = AutoSpline().fit(pd.DataFrame({"time": [*known.indexes["time"]]}), known.to_numpy())
    found = predict_grid(model, like=series, max_distance=nine / 3)["prediction"]
    np.testing.assert_allclose(found, near, atol=1e-5)
    for grid in (predict_grid(model, shape=59), predict_grid(model, spacing=nine / 3)):
        assert abs(grid.indexes["time"][1] - grid.indexes["time"][0]) == nine / 3
    assert_close(
        predict_grid(model, [(times[1], times[4])], 4)["prediction"].values, [1, 2, 3, 4], 1e-5
    )


def test_a_wide_hole_in_a_map_is_left_whole():
    holes = ((abs(ROW - 4) < 3) & (abs(COLUMN - 5) < 3)) | ((ROW == 0) & (COLUMN == 1))
    raster = xr.DataArray(np.where(holes, np.nan, ROW), dims=("y", "x"))
    assert fill_gaps(raster, DuchonSpline(), max_gap=4).isnull().sum() == 25
    assert fill_gaps(raster, DuchonSpline(), max_gap=6).notnull().all()


def test_parts_that_overlap_are_joined_and_empty_ones_are_skipped(plane):
    a, b = shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)
    features = [{"type": "Feature", "geometry": g} for g in (None, a.__geo_interface__, b)]
    for polygon in (
        shapely.MultiPolygon([a, b]),
        shapely.GeometryCollection([shapely.MultiPolygon([a, b]), shapely.Polygon()]),
        [None, shapely.Polygon(), a, b],
        {"type": "FeatureCollection", "features": features},
    ):
        assert (
            predict_grid(plane, [(0.25, 2.75)] * 2, 6, polygon=polygon)["prediction"].count() == 28
        )
    with pytest.raises(TypeError, match="not the path"):
        predict_grid(plane, polygon="lake.shp")


def test_an_estimator_without_error_bars_is_named(rng):
    X = rng.random((9, 2))
    wrapped = TransformedTargetRegressor(DuchonSpline(), func=np.log, inverse_func=np.exp)
    assert predict_grid(wrapped.fit(X, np.exp(X[:, 0])), sites=X)["prediction"].notnull().all()
    with pytest.raises(ValueError, match="TransformedTargetRegressor does not give"):
        predict_grid(wrapped, sites=X, return_std=True)


def test_terrain_above_the_stations_is_still_unpacked(rng):
    X = pd.DataFrame(rng.uniform([0, 0, 100], [1, 1, 900], (20, 3)), columns=["x", "y", "z"])
    z = ("y", "x"), np.int16([[-9500, 500, 10500]] * 2), {"scale_factor": 0.1, "add_offset": 1050}
    like = xr.Dataset({"z": z}, {"x": [0, 0.5, 1], "y": [0, 1]})
    found = predict_grid(DuchonSpline(covariates=["z"]).fit(X, X["z"]), like=like)["prediction"]
    assert_close(found[0].to_numpy(), [100, 1100, 2100], 1e-7)


def test_bounds_are_read_as_the_column_of_dates_would_be():
    times = xr.date_range("2000", periods=30, freq="MS", calendar="360_day", use_cftime=True)
    model = AutoSpline().fit(pd.DataFrame({"time": [*times]}), np.arange(30))
    with pytest.raises(ValueError, match="of the 360_day calendar in fit"):
        predict_grid(model, [("2000-06-01", "2001-06-01")])
    with pytest.raises(ValueError, match="whose unit is unknown"):
        predict_grid(model, [(2001, 2002)])
    with pytest.raises(ValueError, match="no fixed length"):
        predict_grid(model, spacing=np.timedelta64(1, "M"))


def test_a_gap_across_the_edge_of_a_global_raster_is_one_gap():
    lon, lat = np.arange(0, 360, 10.0), np.arange(-40, 50, 10.0)[:, None]
    holed = np.where((abs(lat) < 25) & ((lon < 35) | (lon == 350)), np.nan, lat)
    raster = xr.DataArray(holed, {"lat": lat[:, 0], "lon": lon})
    assert fill_gaps(raster, max_gap=45).isnull().sum() == 25
    row = xr.DataArray([[0, np.nan, np.nan, 3, 4, np.nan, 6, 7]], dims=("y", "x"))
    assert fill_gaps(row, DuchonSpline(1, 0.5), max_gap=2).isnull().sum() == 2
