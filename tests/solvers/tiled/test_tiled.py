"""The tiled solver against exact fits in memory, on Dask's threads."""

import copy
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_close,
    central_differences,
    flow,
    grid,
    matern_field,
    rmse,
    smooth,
    to_lonlat,
    unit_vectors,
)
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skspline as sk
from skspline import functionals as fn
from skspline.data.dask import _unmerged
from skspline.exceptions import AccuracyWarning
from skspline.grids._masks import Masks
from skspline.solvers.tiled import _solver, _tile

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


class Stopped(Exception):
    """Holds the task of a solver that a test need not wait for."""


def stop(solver, task):
    raise Stopped(task)


def tiled(estimator, X, y, weights=None, tile_size=500):
    parts = [None if a is None else da.from_array(a, chunks=700) for a in (X, y, weights)]
    return clone(estimator).set_params(solver="tiled", tile_size=tile_size).fit(*parts)


def assert_alike(found, exact, T, share=0.1):
    """Predictions differ by a small share of their error, and errors by little."""
    (mean, std), (expected, errors) = found.predict(T, True), exact.predict(T, True)
    assert rmse(mean / errors, expected / errors) < share
    assert np.abs(std / errors - 1).max() < 0.15
    assert_close(found.noise_std_, exact.noise_std_, 0.03)


@pytest.fixture(scope="module")
def rough():
    """A map with a gap that is wider than a tile, and its tiled fit."""
    rng = np.random.default_rng(0)
    X = rng.random((5500, 2))
    X = X[np.linalg.norm(X - 0.5, axis=1) > 0.22]
    y = matern_field(rng, X, 1.0, 0.2 * np.eye(2)) + 0.05 * rng.standard_normal(len(X))
    return X, y, tiled(sk.DuchonSpline(), X, y, tile_size=550)


@pytest.mark.slow
def test_gaps_are_bridged_as_by_one_fit(rough, rng):
    X, y, spline = rough
    exact = sk.DuchonSpline(solver="dense").fit(X, y)
    assert (spline.solver_, spline.n_tiles_) == ("tiled", 9)
    assert_alike(spline, exact, rng.uniform(0.35, 0.65, (100, 2)), 0.05)
    assert_alike(spline, exact, rng.random((300, 2)), 0.05)
    for name in ("smoothing_", "edf_", "seminorm_"):
        assert_close(getattr(spline, name), getattr(exact, name), 0.1)


def test_there_are_no_seams(rough):
    spline, angles = rough[2], np.arange(0, 2 * np.pi, 0.006)
    line = 0.5 + 0.15 * np.c_[np.cos(angles), np.sin(angles)]
    assert len(spline._model.solution.tiling.covering(spline._model.space.domain.embed(line))) > 2
    assert_close(spline.gradient(line), central_differences(spline.predict, line), 1e-6)
    curvatures = np.einsum("iaa->i", central_differences(spline.gradient, line))
    assert_close(spline.apply(fn.Derivative(line, [1, 0])), spline.gradient(line)[:, 0])
    assert np.abs(np.diff(curvatures)).max() < 0.1 * np.abs(curvatures).max()
    # Local error bars are not quite smooth in one fit either.
    whole = sk.DuchonSpline(solver="fast").fit(*rough[:2])
    found, usual = (
        np.abs(np.diff(s.predict(line[::4], True)[1], 2)).max() for s in (spline, whole)
    )
    assert found < 1.5 * usual


def test_second_derivatives_and_integrals_are_those_of_the_blend(rng):
    X, T = rng.random((2400, 2)), rng.random((200, 2))
    spline = tiled(sk.DuchonSpline(3, smoothing=1e-5), X, smooth(3 * X) + rng.normal(0, 0.1, 2400))
    expected = np.einsum("iaa->i", central_differences(spline.gradient, T))
    assert_close(spline.apply(fn.Laplacian(T)), expected, 1e-5)
    nodes = grid(*[(np.arange(150) + 0.5) / 150] * 2)
    mean = spline.apply(fn.BoxIntegral([[0, 0]], [[1, 1]]))
    assert abs(mean[0] - spline.predict(nodes).mean()) < 1e-4


def case(name, rng):
    X, noise = rng.random((2600, 2)), 0.1 * rng.standard_normal((2600, 2))
    places, y = to_lonlat(unit_vectors(rng, 2600)), smooth(3 * X) + noise[:, 0]
    if name == "sphere":
        places[:2] = [[30, 90], [-180, 10]]
        return sk.ManifoldSpline(), places, np.sin(places[:, 1] / 10) + noise[:, 0]
    if name == "tangent":
        places[:2] = [[30, 90], [120, -90]]
        winds = np.cos(np.radians(places[:, [1]])) * np.sin(np.radians(places * [2, 4])) + noise
        return sk.SphereVectorSpline(), places[:1200], winds[:1200]
    if name == "covariate":
        X = np.c_[X, rng.random(2600) + X[:, 0] ** 2]
        return sk.DuchonSpline(covariates=[2]), X, y - 6.5 * X[:, 2]
    if name == "space":
        X = rng.random((2600, 3))
        return sk.DuchonSpline(), X, smooth(X) + noise[:, 0]
    copies = rng.integers(2600, size=2600)
    pixels = rng.permutation(grid(np.arange(65.0), np.arange(40.0)))
    return {
        "line": (sk.TensionSpline(), 500 * X[:, :1], np.sin(80 * X[:, 0]) + noise[:, 0]),
        "vector": (sk.VectorSpline(), X[:1200], (flow(3 * X) + noise)[:1200]),
        "targets": (sk.DuchonSpline(), X, np.c_[y, smooth(X) + 5 * noise[:, 1]]),
        "gcv": (sk.TensionSpline(smoothing="gcv"), X, y),
        "known": (sk.KernelSpline(noise_std=0.1), X, y),
        "copies": (sk.DuchonSpline(), X[copies], y[copies]),
        "replicates": (sk.DuchonSpline(), X[copies % 200], y[copies % 200] + 3 * noise[:, 1]),
        "pixels": (
            sk.DuchonSpline(),
            30 * pixels + 4e6,
            np.round(50 * (smooth(pixels / 20) + noise[:, 0])),
        ),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "sphere",
        "tangent",
        "covariate",
        "space",
        "line",
        "vector",
        "targets",
        "gcv",
        "known",
        "copies",
        "replicates",
        "pixels",
    ],
)
def test_agrees_with_the_exact_fit(name, rng):
    estimator, X, y = case(name, rng)
    T, weights = (X[:100] + X[100:200]) / 2, rng.choice([0, 1.0, 1, 2], len(X))
    exact, found = clone(estimator).fit(X, y, weights), tiled(estimator, X, y, weights, 300)
    assert found.n_tiles_ > 2
    assert_alike(found, exact, T)
    if name == "covariate":
        assert abs(found.covariate_coef_ - exact.covariate_coef_) < 0.2 * exact.covariate_std_
        assert_close(found.covariate_std_, exact.covariate_std_, 0.03)
        assert_close(found.gradient(T)[:, 2], np.full(100, found.covariate_coef_[0]))


def test_a_sampled_spectrum_finds_a_cliff(rng, monkeypatch):
    monkeypatch.setattr(_solver, "_SAMPLED_ROWS", 6000)
    X = rng.random((12000, 2))
    y = (np.linalg.norm(X - 0.7, axis=1) < 0.1) + 0.02 * rng.standard_normal(len(X))
    found, exact = tiled(sk.DuchonSpline(), X, y, tile_size=4000), sk.DuchonSpline().fit(X, y)
    assert_close(found.noise_std_, exact.noise_std_, 0.15)
    assert_close(found.edf_, exact.edf_, 0.25)


def test_interpolation_meets_the_data_and_names_a_conflict(rng):
    X = rng.random((1500, 2))
    y = smooth(X) + rng.standard_normal(1500)
    assert_close(tiled(sk.DuchonSpline(smoothing=0), X, y).predict(X), y, 1e-6)
    X[-1], y[0], y[-1] = X[0], 1, 2
    with pytest.raises(ValueError, match=r"one site has both \[1.0\] and \[2.0\]"):
        tiled(sk.DuchonSpline(smoothing=0), X, y)


@pytest.mark.parametrize("values", [np.zeros, np.ones, np.arange])
def test_a_trend_is_reproduced(rng, values):
    X = np.c_[np.arange(900.0), 900 * rng.random(900)]
    assert_close(tiled(sk.DuchonSpline(), X, values(900), None, 300).predict(X), values(900), 1e-9)


@pytest.mark.slow
def test_neither_order_nor_partitions_matter(rng):
    X, order = grid(np.arange(50.0), np.arange(40.0)), rng.permutation(2000)
    y, T = (
        smooth(X @ [[0.1, 0.02], [0.2, -0.02]]) + rng.normal(0, 0.1, 2000),
        40 * rng.random((50, 2)),
    )
    frame = dd.from_pandas(pd.DataFrame(np.c_[X, y][order]), npartitions=9).shuffle(0)
    found = sk.AutoSpline(solver="tiled", tile_size=500).fit(frame[[0, 1]], frame[2])
    first = tiled(sk.AutoSpline(), X, y)
    assert found.n_tiles_ == 4
    # Rounding in the mean of X breaks the ties of a grid, so the spectrum has other blocks.
    assert_alike(found, first, T, 0.005)
    assert_alike(first, sk.AutoSpline().fit(X, y), T)
    for lazy, eager in zip(
        found.predict(da.from_array(T, chunks=20), True), found.predict(T, True)
    ):
        assert_close(lazy.compute(), eager)


def test_learning_sees_detail_that_a_random_sample_would_miss(rng, monkeypatch):
    for name, value in {"_SPREAD_ROWS": 300, "_PATCHES": 12, "_PATCH_ROWS": 150}.items():
        monkeypatch.setattr(_unmerged, name, value)
    monkeypatch.setattr(_solver.TiledSolver, "solve", stop)
    X = rng.random((60_000, 2))
    y = (
        np.sin(3 * X[:, 1])
        + np.sin(300 * X[:, 0]) * np.sin(30 * X[:, 1])
        + rng.normal(0, 0.05, len(X))
    )
    with pytest.raises(Stopped) as caught:
        sk.DuchonSpline(length_scale="auto", solver="tiled").fit(da.from_array(X), da.from_array(y))
    across, along = caught.value.args[0].space.domain.transform
    assert across > 5 * along


def test_a_tile_holds_a_bounded_share_of_a_large_map(rng, monkeypatch):
    monkeypatch.setattr(_solver, "_SAMPLED_ROWS", 1000)
    monkeypatch.setattr(_tile.FastSolver, "solve", stop)
    X = rng.random((300_000, 2))
    with pytest.raises(Stopped) as caught:
        sk.DuchonSpline(smoothing=0, solver="tiled", tile_size=20_000).fit(X, smooth(X))
    assert 20_000 < caught.value.args[0].stream.size < len(X) / 5  # whichever tile is first


def test_lazy_predictions_and_scores_equal_eager_ones(rough, rng):
    X, y, spline = rough
    T = rng.uniform(-0.1, 0.6, (300, 2))
    lazy = da.from_array(T, chunks=((100, 0, 1, *[5] * 39, 4), 1))
    for found, expected in zip(da.compute(*spline.predict(lazy, True)), spline.predict(T, True)):
        assert_close(found, expected)
    assert_close(spline.score(da.from_array(X, chunks=3000), y), spline.score(X, y))


def test_a_folder_is_opened_tile_by_tile(rough, tmp_path):
    X, _, spline = rough
    sk.save(spline, tmp_path)
    opened, corner = sk.load(tmp_path), np.array([[0.01, 0.01]])
    whole = pickle.dumps(opened)
    assert np.array_equal(opened.predict(da.from_array(X[:50])).compute(), spline.predict(X[:50]))
    assert (tmp_path / "model.pickle").stat().st_size < 30_000  # It keeps only 1,000 sites.
    with pytest.raises(FileExistsError, match="not empty"):
        sk.save(spline, tmp_path)
    first, *others = sorted(tmp_path.glob("tile-*"))
    assert len(others) == spline.n_tiles_ - 1
    for path in others:
        path.unlink()
    assert np.array_equal(copy.deepcopy(opened).predict(corner), spline.predict(corner))
    with pytest.raises(FileNotFoundError, match="must stay in place"):
        opened.predict(1 - corner)
    first.unlink()
    assert np.array_equal(pickle.loads(whole).predict(X[:50]), spline.predict(X[:50]))


def test_arrays_in_a_pipeline_are_tiled_and_saved(rng, tmp_path):
    X = rng.random((600, 2))
    pipeline = make_pipeline(StandardScaler(), sk.DuchonSpline(solver="tiled", tile_size=200))
    sk.save(pipeline.fit(X, smooth(X)), tmp_path / "new")
    assert len([*tmp_path.glob("new/tile-*")]) == 3
    assert_close(sk.load(tmp_path / "new").predict(X), smooth(X), 1e-5)


@pytest.mark.parametrize(
    ("parameters", "width", "reason"),
    [
        ({}, 4, "three dimensions"),
        ({"bounds": (0, None)}, 2, "no bounds"),
        ({"loss": "huber"}, 2, "robust loss"),
        ({"smoothing": "loo"}, 2, "leave-one-out"),
    ],
)
def test_what_it_cannot_fit_is_named(rng, parameters, width, reason):
    X = rng.random((200, width))
    with pytest.raises(ValueError, match=f"tiled solver does not apply: .*{reason}"):
        sk.DuchonSpline(solver="tiled", **parameters).fit(X, smooth(X))


def test_what_needs_one_fit_is_named(rough):
    X, _, spline = rough
    for ask in (
        lambda: spline.predict(X[:3], return_cov=True),
        lambda: spline.sample_y(X[:3]),
        lambda: spline.loo_residuals_,
        lambda: spline.apply(fn.BoxIntegral([[0, 0]], [[0.1, 0.1]], order=3), return_std=True),
        spline.smoothing_curve,
    ):
        with pytest.raises(ValueError, match='not available after solver="tiled"'):
            ask()


def test_rows_that_change_between_passes_are_refused(rng):
    X = da.zeros((900, 2), chunks=300).map_blocks(lambda b: rng.random(b.shape), dtype=float)
    with pytest.raises(ValueError, match="rows differ"):
        sk.DuchonSpline(solver="tiled").fit(X, X[:, 0])


def test_too_few_knots_point_to_tiles(rng):
    X = da.from_array(rng.random((4000, 2)), chunks=2000)
    noise = 0.05 * rng.standard_normal(4000)
    with pytest.warns(AccuracyWarning, match='too few for these data.*solver="tiled"'):
        sk.DuchonSpline(n_knots=100).fit(X, smooth(15 * X) + noise)
    assert sk.DuchonSpline(n_knots=100).fit(X, smooth(X) + noise).solver_ == "lowrank"
    with pytest.raises(ValueError, match='Use solver="tiled"'):
        sk.DuchonSpline(smoothing=0).fit(X, smooth(X))


def test_one_chunk_of_a_grid_evaluates_its_own_nodes_alone(rough, monkeypatch):
    spline, counts, choose = rough[2], [], Masks.choose

    def counted(masks, estimator, *blocks):
        counts.append(np.broadcast(*blocks).size)
        return choose(masks, estimator, *blocks)

    monkeypatch.setattr(Masks, "choose", counted)
    grid = sk.predict_grid(spline, [(0, 1)] * 2, 100, chunks=10, max_distance=0.5)["prediction"]
    corner = grid[:10, :10].compute()
    assert counts == [100]
    assert_close(corner[0, 0].item(), spline.predict([[0, 0]])[0], 1e-5)


def test_a_loaded_model_never_reads_the_tiles_of_another(rng, tmp_path):
    X, folder = rng.random((200, 2)), tmp_path / "model"
    spline = sk.DuchonSpline(solver="tiled", tile_size=100, smoothing=1e-3)
    sk.save(spline.fit(X, X[:, 0]), folder)
    opened = sk.load(folder)
    with pytest.raises(FileExistsError, match="name another folder") as caught:
        sk.save(opened, folder)
    assert "Remove" not in str(caught.value)
    assert_close(opened.predict(X), X[:, 0], 1e-6)
    shutil.rmtree(folder)
    sk.save(spline.fit(X, X[:, 1]), folder)
    with pytest.raises(FileNotFoundError, match="replaced"):
        opened.predict(X)


def test_a_folder_of_format_2_opens_and_is_guarded_too(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "pickles" / "format_2", tmp_path / "model")
    opened, X = sk.load(folder), np.array([[0.2, 0.3], [0.8, 0.9]])
    assert_close(opened.predict(X), smooth(X), 0.01)
    for path in folder.glob("tile-*"):
        os.utime(path, (0, 0))
    with pytest.raises(FileNotFoundError, match="replaced"):
        opened.predict(X)
