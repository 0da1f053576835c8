"""Folds of spatial blocks."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import grid, matern_field, rmse, to_lonlat, unit_vectors
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict

from skspline import DuchonSpline, SpatialKFold, TensionSpline, fill_distance, separation_distance


def folds(cv, X):
    out = np.full(len(X), -1)
    for fold, (train, test) in enumerate(cv.split(X)):
        assert (out[test] < 0).all() and not set(train) & set(test)
        out[test] = fold
    assert set(out) == set(range(cv.get_n_splits()))
    return out


def test_blocks_stay_whole_on_a_grid_in_any_units():
    pixels = grid(np.arange(40.0), np.arange(30.0))
    found = folds(SpatialKFold(4, block_size=5), pixels)
    assert not np.ptp(found.reshape(8, 5, 6, 5), axis=(1, 3)).any()
    assert np.bincount(found).tolist() == [300] * 4
    assert np.array_equal(folds(SpatialKFold(4, block_size=0.5), 0.1 * pixels + 4e6), found)
    assert not np.array_equal(folds(SpatialKFold(4, block_size=5, random_state=1), pixels), found)


@pytest.mark.parametrize("metric", ["euclidean", "sphere"])
@pytest.mark.parametrize("layout", ["even", "clustered", "line", "repeats", "tiny"])
def test_default_folds_are_even_whatever_the_order(rng, layout, metric):
    X = rng.random((2000, 2))
    X = {
        "even": 80 * X,
        "clustered": np.r_[50 * X[:300], 20 + 0.01 * X[300:]],
        "line": X[:, :1] * [30, 0],
        "repeats": X[rng.integers(20, size=2000)],
        "tiny": 45 + 1e-4 * X,
    }[layout]
    found, order = folds(cv := SpatialKFold(metric=metric), X), rng.permutation(2000)
    assert np.abs(np.bincount(found) / 400 - 1).max() < 0.25
    assert np.array_equal(folds(cv, X[order]), found[order])
    nearest = np.argsort(cdist(X[:300], X), axis=1)[:, 1]
    assert np.mean(found[nearest] == found[:300]) > 0.8  # at random, 0.2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_buffer_drops_just_the_rows_within_it(rng, dim):
    X = rng.random((500, dim))
    for train, test in SpatialKFold(buffer=0.04).split(X):
        assert np.array_equal(train, np.flatnonzero(cdist(X, X[test]).min(axis=1) > 0.04))


def test_on_the_sphere_blocks_are_alike_and_buffers_wrap(rng):
    vectors = unit_vectors(rng, 20_000)
    X, cv = to_lonlat(vectors), SpatialKFold(block_size=30, buffer=6, metric="sphere")
    counts = np.bincount(folds(SpatialKFold(46, block_size=30, metric="sphere"), X))
    assert counts.max() < 1.4 * counts.min()
    X, vectors = X[:1500], vectors[:1500]
    for train, test in cv.split(X):
        closest = (vectors @ vectors[test].T).max(axis=1)
        assert np.array_equal(train, np.flatnonzero(closest < np.cos(np.radians(6))))
    for same in (vectors, np.c_[X[:, 0] % 360, X[:, 1]]):
        assert np.array_equal(folds(cv, same), folds(cv, X))


def test_blocks_tell_the_error_in_gaps_that_random_folds_flatter(rng):
    X = np.repeat(rng.random((60, 2)), 10, axis=0) + 0.004 * rng.standard_normal((600, 2))
    T, spline = rng.random((500, 2)), TensionSpline(smoothing=0)
    y, truth = np.split(matern_field(rng, np.r_[X, T], 1.0, 0.2 * np.eye(2)), [600])
    actual = rmse(spline.fit(X, y).predict(T), truth)
    at_random, by_blocks = (
        rmse(cross_val_predict(spline, X, y, cv=cv), y) / actual
        for cv in (KFold(shuffle=True, random_state=0), SpatialKFold(10, block_size=0.1))
    )
    assert at_random < 0.2 and 0.7 < by_blocks < 1.4


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_search_on_a_table_with_other_columns(rng, frame):
    X = rng.random((100, 3))
    table = frame({"site": ["a", "b"] * 50, "x": X[:, 0], "h": X[:, 2], "y": X[:, 1]})
    cv = SpatialKFold(3, columns=["x", "y"])
    assert np.array_equal(folds(cv, table), folds(SpatialKFold(3, columns=[0, 1]), X.tolist()))
    search = GridSearchCV(DuchonSpline(covariates=["site", "h"]), {"m": [2, 3]}, cv=cv)
    assert search.fit(table, X[:, 0] ** 2 + X[:, 2]).best_params_ == {"m": 3}
    with pytest.raises(ValueError, match="Name its coordinates in columns"):
        next(SpatialKFold().split(table.to_numpy()))
    assert np.array_equal(folds(SpatialKFold(3), table), folds(cv, table))


def test_impossible_folds_are_named(rng):
    X = pd.DataFrame(rng.random((50, 2)), columns=["lat", "lon"])
    for options, message in [
        ({"block_size": 2}, "1 block"),
        ({"buffer": 2}, "no row to train on"),
        ({"metric": "haversine"}, "metric must"),
        ({"n_splits": 1}, "n_splits must"),
        ({"buffer": -1}, "buffer must"),
    ]:
        with pytest.raises(ValueError, match=message):
            next(SpatialKFold(**options).split(X))


@pytest.mark.parametrize(
    "names", [["lon", "lat", "day"], ["day", "y", "x"], ["a", "b", "c"], ["lon", "t", "lat", "u"]]
)
def test_a_station_is_held_out_with_all_its_days(names, rng):
    stations, days = np.arange(30).repeat(8), np.tile(np.arange(8) * 40.0, 30)
    places = iter(rng.uniform(0, 5, (2, 30))[:, stations])
    X = pd.DataFrame({n: days if n in ("day", "b", "t", "u") else next(places) for n in names})
    for table in (X, pa.table(X)):
        for train, test in SpatialKFold().split(table):
            assert len(test) and not np.isin(stations[test], stations[train]).any()


def test_a_lattice_in_space_is_cut_along_all_three_axes():
    X = np.indices((6, 6, 6)).reshape(3, -1).T
    train, test = next(SpatialKFold().split(X))
    assert np.isin(X[test] @ [6, 1, 0], X[train] @ [6, 1, 0]).any()


def test_named_longitudes_have_no_jump_at_the_date_line(rng):
    X = pd.DataFrame(rng.uniform([170, 0], [190, 20], (80, 2)), columns=["lon", "lat"])
    signed = X.assign(lon=(X["lon"] + 180) % 360 - 180)
    cv = SpatialKFold(block_size=5, buffer=2)
    for (train, _), (other, _) in zip(cv.split(X), cv.split(signed[["lat", "lon"]])):
        assert np.array_equal(train, other)


def test_the_globe_is_measured_in_degrees():
    X = pd.DataFrame({"lat": [0, 0, 60], "lon": [179, -179, 0]})
    assert separation_distance(X, metric="globe") == pytest.approx(1)
    assert separation_distance(X, metric="sphere") == pytest.approx(np.radians(1))
    assert fill_distance(X, [[0, 90]], metric="globe") == pytest.approx(30)


def test_a_wind_is_no_place_and_a_day_is_none_on_a_lattice(rng):
    X = pd.DataFrame(rng.random((40, 4)), columns=["a", "b", "wind_east", "wind_north"])
    with pytest.raises(ValueError, match="Name its coordinates"):
        next(SpatialKFold().split(X))
    X = pd.DataFrame(np.indices((6, 6, 6)).reshape(3, -1).T, columns=["i", "j", "day"])
    for metric in ("euclidean", "globe"):
        train, test = next(SpatialKFold(metric=metric).split(X))
        assert not np.isin(test // 6, train // 6).any()
