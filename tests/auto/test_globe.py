"""Longitudes and latitudes, in any convention and order, and anywhere on the globe."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_close, central_differences, rmse
from sklearn.metrics.pairwise import haversine_distances

from skspline import AutoSpline, DuchonSpline, ManifoldSpline, predict_grid
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning

PLACES = {
    "date line": ((165, 195), (40, 55), 12),
    "pole": ((-180, 180), (70, 90), 8),
    "world": ((-180, 180), (-90, 90), 2),
    "north": ((-140, -40), (40, 82), 5),
}


def survey(place, n=200, seed=0):
    (west, east), lats, waves = PLACES[place]
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(west, east, n), np.arcsin(rng.uniform(*np.sin(np.radians(lats)), n))
    ring = np.cos(lat) * np.exp(1j * np.radians(lon))
    f = np.sin(waves * (ring.real + np.sin(lat))) * np.cos(waves * ring.imag + 1)
    X = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": np.degrees(lat)})
    return X, rng.normal(f, 0.05), f


@pytest.fixture(scope="module")
def fitted():
    return {place: AutoSpline().fit(*survey(place)[:2]) for place in PLACES}


@pytest.mark.parametrize("place", PLACES)
def test_is_as_accurate_as_a_spline_on_the_sphere(place, fitted):
    (X, y, _), (T, _, truth), model = survey(place), survey(place, 500, 1), fitted[place]
    peer = ManifoldSpline(t="auto", kappa="auto").fit(X, y)
    assert (model.kind_, model.is_geographic_) == ("map", True)
    assert rmse(model.predict(T), truth) < 1.15 * rmse(peer.predict(T), truth)
    turned = T.assign(lon=T["lon"] % 360)
    assert_close(pickle.loads(pickle.dumps(model)).predict(turned), model.predict(T), 1e-7)
    assert model.anisotropy_.axes.shape == model.length_scale_.shape == (2, 2)


@pytest.mark.parametrize("place", ["date line", "world"])
def test_neither_order_nor_convention_matters(place, fitted):
    X, y, _ = survey(place)
    other = np.c_[X["lat"], X["lon"] % 360]
    named = pd.DataFrame(other, columns=["Latitude", "station_long"])
    for model, sites in ((AutoSpline(), named), (AutoSpline(kind="globe"), other)):
        assert rmse(model.fit(sites, y).predict(sites), fitted[place].predict(X)) < 0.003
        grid = predict_grid(model, spacing=5, max_distance=8)["prediction"]
        lat, lon = (grid[dim].broadcast_like(grid).to_numpy().ravel() for dim in grid.dims)
        arcs = haversine_distances(np.radians(np.c_[lat, lon]), np.radians(other)).min(axis=1)
        assert np.array_equal(grid.notnull().to_numpy().ravel(), np.degrees(arcs) <= 8)
        assert np.ptp(lon) == (30 if place == "date line" else 360)


def test_a_region_is_the_flat_map():
    X, y, _ = survey("date line")
    X["lon"] = X["lon"] % 360 - 100
    globe, flat = (AutoSpline(kind=kind).fit(X, y) for kind in ("auto", "map"))
    assert np.array_equal(globe.predict(X), flat.predict(X))
    assert (globe.anisotropy_.angle, flat.is_geographic_) == (flat.anisotropy_.angle, False)


@pytest.mark.parametrize("place", ["date line", "world"])
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_slopes_and_integrals_are_in_degrees_of_each_column(place):
    X, y, _ = survey(place, 120)
    X = pd.DataFrame({"lat": X["lat"], "height": np.arange(120) % 7, "lon": X["lon"]})
    model = AutoSpline(covariates=["height"]).fit(X, y + 0.3 * X["height"])
    T = X[:6].to_numpy()
    slopes = central_differences(model.predict, T, 1e-3)
    assert_close(model.gradient(T), slopes, 1e-4)
    assert_close(model.apply(fn.Gradient(T)), slopes, 1e-4)
    mixed = central_differences(lambda points: model.gradient(points)[:, 0], T, 1e-3)[:, 2]
    assert_close(model.apply(fn.Derivative(T, (1, 0, 1))), mixed, 1e-3)


@pytest.mark.parametrize("place", ["date line", "world"])
def test_the_mean_over_a_box_is_that_of_its_predictions(place, fitted):
    lon, lat = np.meshgrid(np.arange(-185, -175, 0.1) + 0.05, np.arange(45, 50, 0.1) + 0.05)
    expected = fitted[place].predict(pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})).mean()
    boxes = fn.BoxIntegral([[-185, 45], [175, 45]], [[-175, 50], [185, 50]], average=True)
    assert fitted[place].apply(boxes) == pytest.approx([expected] * 2, abs=1e-4)


def test_what_cannot_be_degrees_is_a_flat_map_unless_the_globe_is_demanded():
    X, y, _ = survey("north", 60)
    assert not AutoSpline().fit(1000 * X, y).is_geographic_
    with pytest.raises(ValueError, match="latitudes within 90"):
        AutoSpline(kind="globe").fit(1000 * X, y)


def test_a_third_coordinate_and_a_table_cross_the_date_line(rng):
    X, y, _ = survey("date line", 100)
    for extra in (["day"], ["day", "depth"]):
        wide = X.assign(**{name: rng.random(100) for name in extra})
        model = AutoSpline().fit(wide, y)
        assert_close(model.predict(wide.assign(lon=X["lon"] % 360)), model.predict(wide), 1e-7)
    X, y, _ = survey("world", 60)
    with pytest.warns(AccuracyWarning, match="with a third coordinate the map is flat"):
        AutoSpline(kind="globe").fit(X.assign(day=rng.random(60)), y)


def test_bounds_and_a_robust_loss_work_on_the_sphere():
    X, y, f = survey("world")
    y = np.maximum(y, 0) + 20 * (np.arange(200) < 5)
    model = AutoSpline(loss="cauchy", bounds=(0, None)).fit(X, y)
    assert model.predict(X).min() >= 0 and rmse(model.predict(X), np.maximum(f, 0)) < 0.06


@pytest.mark.parametrize("place", ["date line", "pole"])
def test_a_dask_frame_is_on_the_globe_too(place):
    (X, y, _), (T, _, truth) = survey(place, 300), survey(place, 100, 1)
    lazy = dd.from_pandas(X.assign(z=y), npartitions=2)
    model = AutoSpline(solver="tiled", tile_size=150).fit(lazy[["lat", "lon"]], lazy["z"])
    found = model.predict(dd.from_pandas(T[["lat", "lon"]], npartitions=2)).compute()
    assert model.is_geographic_ and rmse(found, truth) < 0.06
    assert predict_grid(model, spacing=3, max_distance=3)["prediction"].notnull().mean() > 0.7


def test_a_flat_spline_is_given_a_grids_longitudes_as_it_saw_them(rng):
    X = pd.DataFrame(rng.uniform([-10, 40], [20, 55], (30, 2)), columns=["lon", "lat"])
    like = xr.Dataset(coords={"lat": [45.0, 50.0], "lon": [5.0, 355.0]})
    grid = predict_grid(DuchonSpline().fit(X, X["lon"]), like=like)["prediction"]
    assert_close(grid.to_numpy(), [[5, -5], [5, -5]], 1e-7)
    assert grid["lon"].to_numpy().tolist() == [5, 355]


def test_bounds_may_cross_the_date_line_and_a_code_is_no_longitude(fitted):
    grid = predict_grid(fitted["date line"], [(170, -170), (45, 50)], 3)
    assert grid["lon"].to_numpy().tolist() == [170, 180, 190]
    with pytest.raises(ValueError, match="-9999 in row 0"):
        fitted["world"].predict(pd.DataFrame({"lon": [-9999], "lat": [0]}))
