"""AutoSpline's sums, against the truth of simulated seasons, stations and planes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, assert_close, central_differences, rmse
from scipy import special
from scipy.spatial.distance import cdist

from skspline import AdditiveSpline, AutoSpline, SplineClassifier, predict_grid
from skspline.auto._structure import Structure
from skspline.exceptions import AccuracyWarning
from skspline.functionals import BoxIntegral, Derivative


def names_of_terms(model):
    sums = [own for own in model.estimators_ if isinstance(own, AdditiveSpline)]
    return [name for own in sums for name, *_ in own.terms_]


def structure_of(X, y):
    chooser = AutoSpline()._chooser(0, is_trial=False)
    return chooser._structure(chooser.read(X, y, None), 0)


def rough_field(rng, sites, length):
    return np.linalg.cholesky(np.exp(-cdist(sites, sites) / length)) @ rng.normal(size=len(sites))


MONTHS = np.arange(180.0)[:, None]
SEASON = np.sin(np.pi * MONTHS[:, 0] / 6)
TRUTH = MONTHS[:, 0] / 24 + SEASON


@pytest.fixture(scope="module")
def monthly():
    return AutoSpline().fit(
        MONTHS[:120], TRUTH[:120] + np.random.default_rng(0).normal(0, 0.2, 120)
    )


def test_a_forecast_carries_on_the_trend_and_the_season(monthly):
    mean, std = monthly.predict(MONTHS[120:], return_std=True)
    assert rmse(mean, TRUTH[120:]) < 0.15
    assert 0.3 < rmse((mean - TRUTH[120:]) / std, 0) < 1.5
    assert monthly.noise_std_ == pytest.approx(0.2, rel=0.15)


def test_a_map_with_a_sum_keeps_the_results_of_any_map(monthly):
    model, T = pickle.loads(pickle.dumps(monthly)), MONTHS[5:100:9] + 0.3
    assert model.kind_ == "map" and names_of_terms(model) == ["x0 trend", "x0 period 12"]
    assert isinstance(model.smoothing_, float) and model.length_scale_.size == 1
    assert model.anisotropy_.ratio == 1 and model.feature_importances_ == [1]
    assert_close(model.gradient(T), central_differences(model.predict, T), 1e-4)
    assert_close(model.apply(Derivative(T, [1])), model.gradient(T)[:, 0])
    mean = model.predict(np.linspace(0.05, 29.95, 300)[:, None]).mean()
    assert model.apply(BoxIntegral([[0]], [[30]])) == pytest.approx(30 * mean, rel=1e-3)
    (raster,) = predict_grid(model, shape=120).data_vars.values()
    assert_close(raster.values, model.predict(MONTHS[:120]))
    np.testing.assert_allclose(
        model.sample_y(T, 2000).std(axis=1), model.predict(T, return_std=True)[1], rtol=0.1
    )


def test_mauna_loa():
    if not (path := SHARED / "data" / "mauna_loa.csv").exists():
        pytest.skip("the shared data are absent")
    data = pd.read_csv(path)
    gap = data.date.between("1980", "1983")
    model = AutoSpline().fit(data[["date"]][~gap], data.co2[~gap])
    assert rmse(model.predict(data[["date"]][gap]), data.co2[gap]) < 0.5


def test_covariates_weights_and_outliers_beside_a_season(rng):
    X = pd.DataFrame({"month": MONTHS[:, 0], "x": rng.random(180), "g": rng.choice([*"abc"], 180)})
    truth, weights = TRUTH + 2 * X.x + (X.g == "c"), rng.uniform(0.5, 2, 180)
    y = truth + rng.normal(0, 0.1 / np.sqrt(weights)) + 50 * (rng.random(180) < 0.04)
    y[120:], weights[120:] = np.nan, 0
    model = AutoSpline(covariates=["x", "g"], loss="huber").fit(X, y, weights)
    assert rmse(model.predict(X[120:]), truth[120:]) < 0.15
    assert (np.abs(model.covariate_coef_ - [2, 0, 0, 1]) <= 3.5 * model.covariate_std_).all()
    assert model.covariate_std_.max() < 0.06


def test_counts_and_classes_get_a_season_through_their_links(rng):
    rate = np.exp(2 + SEASON)
    counts = AutoSpline(loss="poisson").fit(MONTHS[:120], rng.poisson(rate[:120]))
    assert rmse(np.log(counts.predict(MONTHS[120:])), np.log(rate[120:])) < 0.2
    chance = special.expit(3 * SEASON)
    classes = SplineClassifier().fit(MONTHS[:144], rng.random(144) < chance[:144])
    assert rmse(classes.predict_proba(MONTHS[144:])[:, 1], chance[144:]) < 0.15


def test_zeros_among_amounts_do_not_hide_a_season(rng):
    y = np.exp(TRUTH + rng.normal(0, 0.2, 180)) * (rng.random(180) > 0.2)
    chooser = AutoSpline(loss="tweedie")._chooser(0, is_trial=False)
    assert chooser._structure(chooser.read(MONTHS, y, None), 0).cycles == [(0, pytest.approx(12))]


def test_an_interpolant_of_a_noisy_season_forecasts_it(rng):
    y = TRUTH[:120] + rng.normal(0, 0.2, 120)
    model = AutoSpline(smoothing=0).fit(MONTHS[:120], y)
    assert_close(model.predict(MONTHS[:120]), y, 1e-6)
    assert rmse(model.predict(MONTHS[120:144]), TRUTH[120:144]) < 0.2


@pytest.mark.slow
def test_each_seasonal_target_gets_its_own_sum(rng):
    truth = np.c_[TRUTH, -2 * SEASON]
    model = AutoSpline().fit(MONTHS[:120], truth[:120] + rng.normal(0, 0.2, (120, 2)))
    assert rmse(model.predict(MONTHS[120:144]), truth[120:144]) < 0.15


def test_a_cycle_in_a_table_interacts_with_its_other_columns(rng):
    dates = pd.date_range("2020", periods=330)
    X = pd.DataFrame({"date": dates, "price": rng.random(330), "shop": rng.choice([*"ab"], 330)})
    truth = (dates.day_of_week > 4) * (1 + 2 * X.price) + (X.shop == "a")
    X.loc[3, "price"] = np.nan
    model = AutoSpline().fit(X[:280], truth[:280] + rng.normal(0, 0.1, 280))
    model = pickle.loads(pickle.dumps(model))
    assert rmse(model.predict(X[280:]), truth[280:]) < 0.12
    assert model.feature_importances_.argmax() == 0 and len(model.feature_importances_) == 3
    at, second = X[100:110].assign(date=dates[100:110] + pd.Timedelta(hours=5)), pd.Timedelta("1s")
    later, earlier = (model.predict(at.assign(date=at.date + step)) for step in (second, -second))
    assert_close(model.gradient(at)[:, 0], (later - earlier) / 2, 1e-3)


def test_a_station_keeps_its_level_through_an_outage(rng):
    sites, (station, day) = rng.random((20, 2)), np.divmod(np.arange(400), 20)
    levels, weather = rng.normal(size=20), rng.normal(size=20)
    X, truth = np.c_[sites[station], day], levels[station] + weather[day] + sites[station, 0]
    out = (day // 7 + station) % 5 == 0
    model = AutoSpline(kind="map").fit(X[~out], (truth + rng.normal(0, 0.2, 400))[~out])
    mean, std = model.predict(X[out], return_std=True)
    assert "station" in names_of_terms(model) and rmse(mean, truth[out]) < 0.11
    assert 0.5 < rmse((mean - truth[out]) / std, 0) < 1.5


def houses(rng, n, field):
    X = pd.DataFrame(rng.random((n, 5)), columns=["size", "east", "north", "age", "rooms"])
    return X, np.sin(4 * X["size"]) + X.age + field * rough_field(rng, X[["east", "north"]], 0.15)


def test_a_table_with_a_plane_gets_a_spatial_term(rng):
    X, truth = houses(rng, 400, 1.0)
    y = truth[:300] + rng.normal(0, 0.1, 300)
    X.loc[[5, 350], "age"] = np.nan
    model = pickle.loads(pickle.dumps(AutoSpline().fit(X[:300], y)))
    assert "space" in names_of_terms(model)
    # This is simple kriging with the true covariance, and with the other effects known.
    sites, known = X[["east", "north"]], np.sin(4 * X["size"]) + X.age.fillna(0.5)
    K = np.exp(-cdist(sites, sites[:300]) / 0.15)
    best = known[300:] + K[300:] @ np.linalg.solve(K[:300] + 0.01 * np.eye(300), y - known[:300])
    assert rmse(model.predict(X[300:]), truth[300:]) < 1.1 * rmse(best, truth[300:])
    expected = central_differences(
        lambda T: model.predict(pd.DataFrame(T, columns=X.columns)), X[300:310].values
    )
    assert_close(model.gradient(X[300:310]), expected, 1e-3)


def test_a_plane_is_known_by_its_names_or_by_its_roughness(rng):
    X, y = houses(rng, 800, 1.0)
    assert structure_of(X, y).plane == structure_of(X.values, y).plane == (1, 2)
    X, y = houses(rng, 800, 0.0)
    assert structure_of(X, y + rng.normal(0, 0.1, 800)) == Structure([])


def test_grids_maps_and_smooth_interactions_are_no_structure(rng):
    lattice = np.stack(np.meshgrid(*[np.arange(8.0)] * 3), axis=-1).reshape(-1, 3) / 8
    for X in (lattice, rng.random((500, 3)), rng.random((1000, 10))):
        y = np.sin(np.pi * X[:, 0] * X[:, 1]) + X[:, 2] + rng.normal(0, 0.05, len(X))
        assert not structure_of(X, y).columns


def test_a_daily_cycle_warns_of_daylight_saving_and_of_no_other_zone(rng):
    hours = pd.date_range("2021-01-04", periods=200, freq="h")
    y = np.sin(2 * np.pi * hours.hour / 24) + rng.normal(0, 0.2, 200)
    for zone in (None, "UTC", "Asia/Tokyo"):
        assert structure_of(pd.DataFrame({"t": hours.tz_localize(zone)}), y).cycles == [(0, 86400)]
    with pytest.warns(AccuracyWarning, match="daylight saving"):
        structure_of(pd.DataFrame({"t": hours.tz_localize("Europe/Berlin")}), y)


def test_a_solver_without_sums_still_fits_a_season(rng):
    model = AutoSpline(solver="lowrank").fit(MONTHS, TRUTH + rng.normal(0, 0.1, 180))
    assert not names_of_terms(model) and rmse(model.predict(MONTHS), TRUTH) < 0.1
