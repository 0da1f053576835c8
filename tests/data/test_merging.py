"""Copies of a row are one measurement, and ties by chance are several."""

import numpy as np
import pytest
from helpers import (
    SOLVERS,
    assert_close,
    flow,
    grid,
    shared_table,
    smooth,
    to_lonlat,
    unit_vectors,
)
from scipy.cluster.hierarchy import fclusterdata
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GroupShuffleSplit, cross_val_score

from skspline import (
    AutoSpline,
    DuchonSpline,
    ManifoldSpline,
    SphereVectorSpline,
)


def n_rows(X, y, smoothing="reml"):
    return DuchonSpline(smoothing=smoothing, solver="lowrank", n_knots=9).fit(X, y)._model.data.size


@pytest.mark.parametrize("solver", SOLVERS)
def test_tied_replicates_all_count(solver, rng):
    hour = rng.integers(24, size=(2000, 1))
    y = rng.random(2000) < 0.5 + 0.3 * np.sin(np.pi * hour[:, 0] / 6)
    spline = DuchonSpline(solver=solver).fit(hour, y)
    assert_close(spline.edf_, 12.8, 0.05 if SOLVERS[solver].is_iterative else 0.005)
    assert_close(spline.noise_std_, 0.450, 0.003)


COARSE = {
    "rare events": lambda mean, rng: rng.random(len(mean)) < 0.03,
    "counts": lambda mean, rng: rng.poisson(np.exp(2 + mean)),
    "log counts": lambda mean, rng: np.log1p(rng.poisson(np.exp(2 + mean))),
    "ratings": lambda mean, rng: np.round(rng.normal(3 + mean, 0.7)).clip(1, 5),
    "readings": lambda mean, rng: np.round(rng.normal(50 * mean, 0.2), 1).astype(np.float32),
    "dry days": lambda mean, rng: np.maximum(rng.normal(mean), 0),
}


@pytest.mark.parametrize("kind", COARSE)
def test_coarse_values_tie_at_replicates_and_are_copies_otherwise(kind, rng):
    for n_sites, repeats in [(24, 40), (500, 2)]:
        X = np.repeat(rng.random((n_sites, 2)), repeats, axis=0)
        assert n_rows(X, COARSE[kind](smooth(X), rng)) == len(X)
    X, bag = rng.random((300, 2)), rng.integers(300, size=300)
    assert n_rows(X[bag], COARSE[kind](smooth(X), rng)[bag]) == len(set(bag))


def test_bagged_replicates_of_a_fine_y_are_copies(rng):
    X = np.repeat(rng.random((100, 2)), 4, axis=0)
    y, bag = rng.normal(smooth(X), 0.2).round(4), rng.integers(400, size=400)
    assert n_rows(X[bag], y[bag]) == len(np.unique(np.c_[X, y][bag], axis=0))


def test_one_conflict_does_not_turn_copies_into_ties(rng):
    X, y = rng.random((300, 2)), rng.integers(5, size=300)
    assert n_rows(np.r_[X, X[:100], X[-1:]], np.r_[y, y[:100], y[-1] + 1]) == 301


@pytest.mark.parametrize("decimals", [3, 4, 5, 6])
@pytest.mark.parametrize("criterion", ["reml", "gcv", "loo"])
def test_copies_with_rounded_coordinates(criterion, decimals, rng):
    X = rng.random((200, 2))
    y, spline = rng.normal(smooth(X), 0.2), DuchonSpline(smoothing=criterion)
    expected = clone(spline).fit(X, y, 1 + (np.arange(200) < 40))
    spline.fit(np.r_[X, X[:40].round(decimals)], np.r_[y, y[:40]])
    assert_close(spline.predict(X), expected.predict(X))
    assert_close(spline.noise_std_, 0.2, 0.15)


@pytest.mark.parametrize("dim", [1, 2, 3, 8])
@pytest.mark.parametrize("kind", ["one copy", "y rounded too", "y alone rounded", "float32"])
def test_other_spellings_of_a_row(kind, dim, rng):
    X = rng.random((300, dim))
    y = rng.normal(smooth(X), 0.2)
    more_X, more_y = {
        "one copy": (X[:1].round(4), y[:1]),
        "y rounded too": (X[:50].round(5), y[:50].round(3)),
        "y alone rounded": (X[:50], y[:50].round(3)),
        "float32": (X[:50].astype(np.float32), y[:50].astype(np.float32)),
    }[kind]
    assert 297 <= n_rows(np.r_[X, more_X], np.r_[y, more_y]) <= 300


def test_copies_in_a_large_table_and_on_the_sphere(rng):
    X = rng.random((30000, 2))
    y = rng.normal(smooth(X), 0.2)
    assert n_rows(np.r_[X, X[:3000].round(5)], np.r_[y, y[:3000]]) == 30000
    points = unit_vectors(rng, 200)
    X, y = to_lonlat(points), rng.normal(flow(points)[:, :2], 0.2)
    for cls in (ManifoldSpline, SphereVectorSpline):
        spline = cls().fit(np.r_[X, X[:40].round(2)], np.r_[y, y[:40]])
        assert np.all(spline.noise_std_ > 0.17)


@pytest.mark.parametrize("noise", [0.2, 0.002])
@pytest.mark.parametrize("jitter", [0, 1e-5])
def test_true_replicates_are_kept(jitter, noise, rng):
    X = np.repeat(rng.random((150, 2)), 3, axis=0) + jitter * rng.standard_normal((450, 2))
    assert_close(DuchonSpline().fit(X, rng.normal(smooth(X), noise)).noise_std_, noise, 0.1)


def test_symmetry_contours_and_outliers_are_not_copies(rng):
    even = grid(np.linspace(-1, 1, 60), np.linspace(-1, 1, 8))
    assert n_rows(even, (even**2).sum(axis=1)) == len(even)
    radius, angle = np.repeat([1.0, 2, 3, 4], 200), np.tile(np.arange(200) * np.pi / 100, 4)
    assert n_rows(radius[:, None] * np.c_[np.cos(angle), np.sin(angle)], radius**2) == 800
    X = rng.random((25, 2))[rng.integers(25, size=500)] + 2e-3 * rng.standard_normal((500, 2))
    assert n_rows(X, smooth(X) + 0.01 * rng.standard_cauchy(500)) == 500


def test_gcv_is_not_ruled_by_one_pair_that_agrees_by_luck(rng):
    X = rng.random((200, 2))
    y = rng.normal(smooth(X), 0.2)
    X[1], y[1] = X[0] + 1e-5, y[0] + 0.005
    assert_close(DuchonSpline(smoothing="gcv").fit(X, y).noise_std_, 0.2, 0.15)


@pytest.mark.parametrize("criterion", ["reml", "gcv", "loo"])
def test_unseen_stations_in_california(criterion):
    table = shared_table("california_gps.csv")
    X, y = table[:, :2], table[:, 2:4]
    stations = fclusterdata(X, 1e-3, "distance")
    folds = GroupShuffleSplit(6, test_size=0.3, random_state=0)
    spline = DuchonSpline(smoothing=criterion)
    assert cross_val_score(spline, X, y, groups=stations, cv=folds, error_score="raise").min() > 0.9


@pytest.mark.parametrize("steepness", [4, 400])
@pytest.mark.parametrize("cls", [DuchonSpline, AutoSpline])
def test_trials_all_count_however_steep_the_response(cls, steepness, rng):
    dose = np.arange(12.0).repeat(50)[:, None]
    chance = expit(steepness * (dose[:, 0] - 5.3))
    y = 1.0 * (rng.random(600) < chance)
    assert abs(cls().fit(dose, y).noise_std_ - np.std(y - chance)) < 0.02


@pytest.mark.parametrize("solver", ["auto", "tiled"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_duplicates_overrules_the_guess(on_dask, solver, rng):
    X = np.repeat(rng.random((40, 2)), 3, axis=0)
    fine = rng.normal(smooth(X), 0.2)
    fine[1::6] = fine[::6]
    coarse = 1.0 * (rng.random(120) < 0.5)
    n_tied = 120 - len(np.unique(np.c_[X, coarse], axis=0))
    sites = pytest.importorskip("dask.array").from_array(X, (50, -1)) if on_dask else X
    for y, duplicates, expected in [
        (fine, "auto", 20),
        (fine, "keep", 0),
        (coarse, "auto", 0),
        (coarse, "merge", n_tied),
    ]:
        spline = DuchonSpline(duplicates=duplicates, solver=solver).fit(sites, y)
        assert spline.n_merged_ == expected


@pytest.mark.parametrize("duplicates", ["auto", "merge", "keep"])
def test_interpolant_merges_copies_and_counts_no_row_without_weight(duplicates, rng):
    X, y = np.tile(rng.random((20, 2)), (6, 1)), np.tile(rng.integers(2, size=20), 6)
    spline = DuchonSpline(smoothing=0, duplicates=duplicates).fit(X, y, np.arange(120) >= 5)
    assert spline.n_merged_ == 95
    assert_close(spline.predict(X), y)


@pytest.mark.parametrize(("dim", "decimals", "digits"), [(1, 3, 2), (1, 2, 9), (2, 2, 1)])
def test_copies_that_rounding_moved_past_their_neighbours(dim, decimals, digits, rng):
    X = rng.random((400, dim))
    y, spline = rng.normal(smooth(X), 0.2).round(digits), DuchonSpline(smoothing="gcv")
    expected = clone(spline).fit(X, y, np.full(400, 2.0))
    spline.fit(np.r_[X.round(decimals), X], np.r_[y, y])
    assert spline.n_merged_ == 400
    assert_close(spline.noise_std_, expected.noise_std_, 1e-5)
    assert_close(spline.predict(X), expected.predict(X), 1e-5)


@pytest.mark.parametrize("kind", COARSE)
def test_independent_rows_with_round_coordinates_are_not_copies(kind, rng):
    X = np.r_[rng.random((400, 1)), rng.random((400, 1)).round(2)]
    assert n_rows(X, COARSE[kind](smooth(X), rng)) == 800


def test_five_copies_of_each_row_of_a_rounded_y_are_merged(rng):
    X = rng.random((60, 2))
    y = rng.normal(np.sin(5 * X[:, 0]), 0.1).round(1)
    model = DuchonSpline().fit(X.repeat(5, axis=0), y.repeat(5))
    assert model.n_merged_ == 240
    assert_close(model.predict(X), DuchonSpline().fit(X, y).predict(X), 1e-4)
