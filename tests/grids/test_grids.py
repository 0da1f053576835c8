"""Grids against plain predictions at their nodes, and rasters as GDAL reads them back."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from helpers import assert_close, flow, smooth
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skspline as sk
from skspline import predict_grid
from skspline.exceptions import AccuracyWarning, TooLargeError
from skspline.manifolds import Mesh, Torus

pytestmark = pytest.mark.filterwarnings("error:X does not have valid feature names")

ORIGIN, UTM = np.array([500_000.0, 5_200_000.0]), "EPSG:32633"


def slope(east, north):
    return (east - ORIGIN[0]) / 100 + (north - ORIGIN[1]) / 10


def nodes(grid, *names):
    columns = xr.broadcast(grid["prediction"], *[grid[name] for name in names])[1:]
    return np.column_stack([column.to_numpy().ravel() for column in columns])


def is_blank(grid):
    return np.isnan(grid["prediction"].to_numpy().ravel())


@pytest.fixture
def X(rng):
    return ORIGIN + rng.random((80, 2)) * [3000, 2000]


@pytest.fixture
def plane(X):
    return sk.DuchonSpline().fit(X, slope(*X.T))


@pytest.fixture
def terrain(rng):
    coords = {"y": ORIGIN[1] + np.arange(2000, 0, -250), "x": ORIGIN[0] + np.arange(0, 3000, 200)}
    heights = xr.DataArray(1000 * rng.random((8, 15)), coords, name="height")
    return heights.rio.write_crs(UTM)


def read_back(grid, folder):
    """Each file's values, and the coordinates that GDAL gives to the centres of its cells."""
    grid.to_netcdf(folder / "map.nc")
    grid["prediction"].rio.to_raster(folder / "map.tif")
    for path in (f"netcdf:{folder / 'map.nc'}:prediction", folder / "map.tif"):
        with rasterio.open(path) as raster:
            rows, columns = np.indices(raster.shape).reshape(2, -1)
            yield (
                raster,
                raster.read().reshape(raster.count, -1),
                np.array(raster.xy(rows, columns)),
            )


@pytest.mark.parametrize("chunks", [None, 7])
@pytest.mark.parametrize("names", [None, ["x", "y"], ["northing", "easting"], ["a", "b"]])
def test_a_raster_opens_the_right_way_up_with_its_crs(X, tmp_path, names, chunks):
    table = pd.DataFrame(X[:, ::-1] if names and "north" in names[0] else X, columns=names)
    spline = sk.DuchonSpline().fit(table, slope(*X.T))
    grid = predict_grid(spline, spacing=100, crs=UTM, max_distance=200, chunks=chunks)
    for raster, values, centers in read_back(grid, tmp_path):
        near = cdist(centers.T, X).min(axis=1) <= 200
        assert raster.crs.to_epsg() == 32633 and np.isnan(raster.nodata)
        assert (raster.transform.a, raster.transform.e) == (100, -100)
        assert not (centers % 100).any() and np.array_equal(near, ~np.isnan(values[0]))
        assert_close(values[0, near], slope(*centers)[near])


def test_a_globe_of_two_targets_opens_as_bands(rng, tmp_path):
    X = rng.uniform([-180, -90], [180, 90], (60, 2))
    spline = sk.ManifoldSpline(smoothing=0.01).fit(X, np.sin(np.radians(X)))
    grid = predict_grid(spline, [(-180, 175), (-90, 90)], spacing=(5, 7), crs=4326, return_std=True)
    assert grid["uncertainty"].dims == ("output", "x1", "x0")
    for raster, values, centers in read_back(grid, tmp_path):
        assert raster.crs.to_epsg() == 4326
        assert_close(values.T, spline.predict(centers.T))


def test_spacing_covers_the_bounds(plane):
    grid = predict_grid(plane, [(0.1, 0.4), (1, 2)], spacing=(0.1, 0.3), features=["x", "y"])
    assert_close(grid["x"], [0.1, 0.2, 0.3, 0.4])
    assert_close(grid["y"], [2.2, 1.9, 1.6, 1.3, 1])


def test_default_bounds_are_those_of_the_sites(X, rng):
    spline = sk.TensionSpline(length_scale=[[2, 1], [0, 3]]).fit(X, slope(*X.T))
    corners = nodes(predict_grid(spline, shape=2), "x0", "x1")[[0, -1]]
    assert_close(corners, [X.min(axis=0), X.max(axis=0)], 1e-12)
    pacific = rng.uniform([170, 0], [190, 10], (40, 2))
    grid = predict_grid(sk.ManifoldSpline().fit(pacific, smooth(pacific / 20)), spacing=5)
    assert_close(grid["x0"], [170, 175, 180, 185, 190])


@pytest.mark.parametrize("estimator", [sk.DuchonSpline, sk.AutoSpline])
def test_a_template_gives_coordinates_covariates_and_crs(X, terrain, tmp_path, rng, estimator):
    table = pd.DataFrame({"east": X[:, 0], "height": 1000 * rng.random(80), "north": X[:, 1]})
    table["survey"] = rng.choice(["old", "new"], 80)
    y = slope(*X.T) - 0.006 * table["height"] + (table["survey"] == "old") + rng.normal(0, 1e-3, 80)
    spline = estimator(covariates=["height", "survey"]).fit(table, y)
    terrain[2, 3] = np.nan
    like = terrain.fillna(-9999).assign_attrs(_FillValue=-9999).to_dataset().assign(survey="old")
    before, grid = like.copy(deep=True), predict_grid(spline, like=like, return_std=True)
    expected = slope(terrain["x"], terrain["y"]).T - 0.006 * terrain + 1
    xr.testing.assert_allclose(grid["prediction"], expected, atol=0.5)
    lazy = predict_grid(spline, like=like.chunk(x=4), return_std=True)
    assert lazy.chunksizes["x"] == (4, 4, 4, 3)
    xr.testing.assert_allclose(lazy, grid, atol=1e-4)
    assert like.identical(before)
    for raster, values, _ in read_back(grid, tmp_path):
        assert raster.crs.to_epsg() == 32633 and raster.transform == terrain.rio.transform()
        assert np.array_equal(values[0], grid["prediction"].to_numpy().ravel(), equal_nan=True)
    with pytest.raises(ValueError, match="Name them, in order, in features"):
        predict_grid(spline, like=terrain)
    with pytest.raises(ValueError, match="covariates must be known at the nodes"):
        predict_grid(spline, spacing=100)


def test_bare_arrays_are_east_north_and_the_one_variable(X, terrain, rng, tmp_path):
    X = np.c_[X, 1000 * rng.random(80)]
    spline = sk.DuchonSpline(covariates=[2]).fit(X, slope(*X.T[:2]) + X[:, 2])
    terrain.rio.to_raster(tmp_path / "terrain.tif")
    terrain.to_netcdf(tmp_path / "terrain.nc")
    expected = slope(terrain["x"], terrain["y"]).T + terrain
    with rioxarray.open_rasterio(tmp_path / "terrain.tif") as tif:
        for like in (terrain.T, tif, xr.load_dataset(tmp_path / "terrain.nc")):
            found = predict_grid(spline, like=like)["prediction"]
            assert_close(found.squeeze(), expected)
            assert found.rio.crs == UTM
    with pytest.warns(AccuracyWarning, match="order of features"):
        predict_grid(spline, like=terrain, features=["y", "x", "height"])
    with pytest.raises(ValueError, match="Nothing is reprojected"):
        predict_grid(spline, like=terrain, crs=4326)


def test_a_curvilinear_template(rng):
    X = pd.DataFrame(rng.uniform(0, 40, (50, 2)), columns=["longitude", "latitude"])
    spline = sk.ManifoldSpline().fit(X, smooth(X.to_numpy() / 40))
    i, j = np.indices((6, 9))
    like = xr.Dataset(coords={"lon": (("j", "i"), 3.0 * j + i), "lat": (("j", "i"), 4.0 * i + j)})
    grid = predict_grid(spline, like=like, chunks={"i": 4})
    assert grid["prediction"].chunks == ((6,), (4, 4, 1))
    expected = spline.predict(pd.DataFrame(nodes(grid, "lon", "lat"), columns=X.columns))
    assert_close(grid["prediction"].to_numpy().ravel(), expected)


def test_polygons_of_every_kind_mask_alike(plane):
    outer, hole = shapely.box(*ORIGIN, *ORIGIN + 900), shapely.box(*ORIGIN + 250, *ORIGIN + 550)
    island = ORIGIN + np.array([[1200, 0], [1500, 0], [1500, 300]])
    whole = shapely.MultiPolygon([outer - hole, shapely.Polygon(island)])
    features = [{"type": "Feature", "geometry": part.__geo_interface__} for part in whole.geoms]
    for polygon in (whole, [outer - hole, island], {"features": features}):
        grid = predict_grid(plane, spacing=100, polygon=polygon)
        x, y = (nodes(grid, "x0", "x1") - ORIGIN).T
        in_hole = (abs(x - 400) < 150) & (abs(y - 400) < 150)
        assert grid["prediction"].shape == (10, 16)
        assert np.array_equal(~is_blank(grid), (x <= 900) & ~in_hole | (y <= x - 1200))
    with pytest.raises(ValueError, match="No node of the grid"):
        predict_grid(plane, [(0, 1), (0, 1)], polygon=island)
    with pytest.raises(ValueError, match="must enclose an area"):
        predict_grid(plane, polygon=shapely.LineString(island))


@pytest.mark.parametrize("estimator", [sk.ManifoldSpline(), sk.SphereVectorSpline()])
def test_masks_on_the_sphere_cross_the_poles_and_the_date_line(estimator, rng):
    X = np.r_[[[179, 0], [0, 88]], rng.uniform([-30, -30], [30, 30], (20, 2))]
    spline, bounds = estimator.fit(X, flow(X / 50)), [(0, 355), (-90, 90)]
    grid = predict_grid(spline, bounds, spacing=5, max_distance=12.5).isel(output=0)
    arcs = haversine_distances(*[np.radians(A[:, ::-1]) for A in (nodes(grid, "x0", "x1"), X)])
    assert np.array_equal(is_blank(grid), np.degrees(arcs.min(axis=1)) > 12.5)
    grid = predict_grid(spline, bounds, spacing=5, polygon=shapely.box(-12, -2, 7, 2))
    assert set(nodes(grid, "x0")[~is_blank(grid), 0]) == {350, 355, 0, 5}


def test_distances_wrap_on_a_cylinder():
    spline = sk.ManifoldSpline(Torus([12, np.inf]), smoothing=0)
    spline.fit([[11.5, -5], [6, -3], [3, 4]], [0, 1, 2])
    grid = predict_grid(spline, [(0, 11), (-5, -5)], (12, 1), max_distance=1.5)
    assert np.flatnonzero(~is_blank(grid)).tolist() == [0, 1, 10, 11]


def lazy_cases(X):
    y, lake = smooth(X), Mesh.from_polygon([[0, 0], [1.1, 0], [1.1, 1.1], [0.2, 1.1]], spacing=0.2)
    yield sk.AutoSpline().fit(X, np.c_[y, y**2])
    yield sk.VectorSpline().fit(X, flow(X))
    yield sk.ManifoldSpline(lake).fit(X, y)
    yield make_pipeline(StandardScaler(), sk.DuchonSpline()).fit(X, y)
    yield GridSearchCV(sk.DuchonSpline(), {"m": [2, 3]}, cv=2).fit(X, y)


def test_lazy_grids_equal_eager_ones(rng):
    X = rng.uniform(0.2, 1, (40, 2))
    options = {"bounds": [(0, 2), (0, 1)], "spacing": 0.1, "max_distance": 0.2, "sites": X}
    for model in lazy_cases(X):
        eager = predict_grid(model, **options, return_std=True)
        lazy = predict_grid(model, **options, return_std=True, chunks=6)
        assert lazy.chunksizes["x0"] == (6, 6, 6, 3) and 0.3 < is_blank(eager).mean() < 0.7
        model.fit(X, -flow(X))
        xr.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)), eager, atol=1e-6)


def test_any_regressor_makes_a_lazy_grid(X):
    model = KNeighborsRegressor().fit(X, X)
    lazy = predict_grid(model, shape=5, sites=X, chunks=2)
    xr.testing.assert_allclose(lazy, predict_grid(model, shape=5, sites=X))


def test_a_classifier_gives_its_labels(X):
    model = KNeighborsClassifier().fit(X, np.where(X[:, 0] > X[:, 0].mean(), "east", "west"))
    grid = predict_grid(model, shape=(2, 1), sites=X)
    assert grid["prediction"].to_numpy().tolist() == [["west"], ["east"]]


def test_a_template_with_dates(rng):
    days = pd.date_range("2020-01-01", periods=9)
    X = pd.DataFrame({"time": rng.choice(days, 60), "depth": rng.random(60)})
    model = sk.AutoSpline().fit(X, X["time"].dt.day + X["depth"] + rng.normal(0, 0.01, 60))
    like = xr.Dataset(coords={"time": days, "depth": [0.2, 0.7]})
    expected = like["time"].dt.day + like["depth"]
    assert_close(predict_grid(model, like=like)["prediction"], expected, 0.01)
    with pytest.raises(ValueError, match="Convert dates"):
        predict_grid(model, like=like, max_distance=1)


def test_a_huge_grid_is_refused_unless_it_is_lazy(plane):
    with pytest.raises(TooLargeError, match='chunks="auto"'):
        predict_grid(plane, spacing=0.01)
    corner = predict_grid(plane, spacing=0.1, chunks="auto").isel(x0=[0, 1], x1=[0])
    assert_close(corner["prediction"][0], slope(*nodes(corner, "x0", "x1").T))


def test_fits_on_dask_are_masked_by_all_their_rows(rng):
    X = rng.random((1500, 2))
    X = X[np.linalg.norm(X - 0.5, axis=1) > 0.25]
    frame = dd.from_pandas(pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": smooth(X)}), 3)
    tiled = sk.DuchonSpline(smoothing=1e-4, solver="tiled", tile_size=300)
    tiled.fit(frame[["x", "y"]], frame["z"])
    knotted = sk.DuchonSpline(n_knots=60).fit(da.from_array(X), smooth(X))
    for model, options in [
        (tiled, {}),
        (tiled, {"chunks": 12}),
        (tiled, {"sites": frame[["x", "y"]]}),
        (knotted, {"sites": da.from_array(X, 500), "features": ["x", "y"]}),
    ]:
        grid = predict_grid(model, spacing=0.04, max_distance=0.03, **options).compute()
        T, blank = nodes(grid, "x", "y"), is_blank(grid)
        assert np.array_equal(blank, cdist(T, X).min(axis=1) > 0.03) and len(T) == 26**2
        expected = model.predict(pd.DataFrame(T, columns=["x", "y"]) if model is tiled else T)
        assert_close(grid["prediction"].to_numpy().ravel()[~blank], expected[~blank], 1e-6)
    with pytest.raises(ValueError, match="Pass sites=X"):
        predict_grid(knotted, [(0, 1), (0, 1)], max_distance=0.1)


def test_bad_arguments_are_named(plane, terrain):
    for options, message in [
        ({"shape": 3, "spacing": 1}, "only one of"),
        ({"spacing": -1}, "spacing must"),
        ({"spacing": [1, 2, 3]}, "spacing must"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"bounds": terrain}, "as like"),
        ({"like": np.zeros((3, 3))}, "like must"),
        ({"like": xr.Dataset(coords={"i": [0, 1], "j": [0, 1]})}, "Name them"),
        ({"features": ["x"]}, "features must"),
        ({"max_distance": 0}, "max_distance must"),
        ({"sites": np.zeros((3, 3))}, "sites must"),
        ({"chunks": {"depth": 2}}, "chunks names"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            predict_grid(plane, **options)
    with pytest.raises(NotFittedError):
        predict_grid(sk.DuchonSpline())
