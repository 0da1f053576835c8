"""Dask arrays, on a cluster of two worker processes on this machine's loopback."""

import concurrent.futures
import contextlib
import os
import pickle
import signal
import threading
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, flow, follows_noise, smooth
from sklearn.base import clone
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, cross_validate

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
    load,
    predict_grid,
    save,
)

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def table(rng):
    X = rng.random((3000, 4))
    y, weights = (
        smooth(X) + 0.1 * rng.standard_normal(3000),
        rng.integers(4, size=3000).astype(float),
    )
    X[2000:2100], y[2000:2100] = X[:100], y[:100]
    return X, y, weights


@pytest.mark.parametrize(
    "spline",
    [DuchonSpline(), TensionSpline(smoothing="loo"), VectorSpline(smoothing="gcv")],
    ids=repr,
)
def test_fit_equals_in_memory(spline, table, client):
    X, y, weights = table
    y = flow(X) + y[:, None] if isinstance(spline, VectorSpline) else y
    expected = clone(spline).set_params(solver="lowrank", n_knots=50).fit(X, y, weights)
    found = (
        clone(spline)
        .set_params(n_knots=50)
        .fit(da.from_array(X, (700, 3)), da.from_array(y, 1000), weights)
    )
    assert found.solver_ == "lowrank"
    assert_close(found.smoothing_, expected.smoothing_, 1e-5)
    restored = pickle.loads(pickle.dumps(found))
    assert_close(
        restored.predict(X[:50], return_std=True), expected.predict(X[:50], return_std=True), 1e-6
    )
    with pytest.raises(ValueError, match="does not keep"):
        _ = found.loo_residuals_


def test_only_a_sample_of_rows_reaches_the_client(client, monkeypatch):
    X, arrived, gather = (
        da.random.default_rng(0).random((40000, 10), chunks=(5000, 10)),
        [],
        client.gather,
    )

    def counting(*args, **kwargs):
        result = gather(*args, **kwargs)
        arrived.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(client, "gather", counting)
    DuchonSpline(n_knots=30).fit(X, X[:, 0] ** 2)
    assert 0 < sum(arrived) < X.nbytes / 4


@pytest.mark.parametrize(
    "cls",
    [DuchonSpline, TensionSpline, KernelSpline, VectorSpline, ManifoldSpline, SphereVectorSpline],
)
def test_predict_is_lazy(cls, rng, client):
    X, T = 50 * rng.random((40, 2)), 50 * rng.random((90, 2))
    spline = cls().fit(X, flow(X / 50) + 0.1 * rng.standard_normal((40, 2)))
    expected, lazy = (
        spline.predict(T, return_std=True),
        spline.predict(da.from_array(T, (40, 1)), return_std=True),
    )
    broken = spline.predict(da.from_array(T * np.nan))
    spline.fit(X, -X)
    assert_close(da.compute(*lazy), expected, 1e-7)
    with pytest.raises(ValueError, match="NaN"):
        broken.compute()


@follows_noise
def test_grid_search_on_the_dask_backend(table, client):
    X, y = table[0][:200], table[1][:200]
    search = GridSearchCV(DuchonSpline(), {"s": [0.5, 1.5]}, cv=2, n_jobs=2)
    with joblib.parallel_config(backend="dask"):
        found = search.fit(X, y).cv_results_["mean_test_score"]
    assert_close(
        found, search.set_params(n_jobs=None).fit(X, y).cv_results_["mean_test_score"], 1e-8
    )


def test_data_frames_keep_their_names(table, client):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_array(table[0], chunksize=1000, columns=list("abcd"))
    spline = DuchonSpline(n_knots=30).fit(frame, table[1])
    assert_close(spline.predict(frame).compute(), spline.predict(frame.compute()))
    with pytest.raises(ValueError, match="feature names"):
        spline.predict(frame[list("bacd")])


def test_refusals(table):
    X, y = da.from_array(table[0]), table[1]
    for parameters, message in [
        ({"smoothing": 0}, "cannot interpolate"),
        ({"solver": "dense"}, "in memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            DuchonSpline(**parameters).fit(X, y)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_survives_the_death_of_a_worker(table, client, tmp_path):
    X, y, weights = table
    workers, marker, reads = (
        set(client.run(os.getpid).values()),
        tmp_path / "killed",
        tmp_path / "reads",
    )

    def read(block):
        """In the last pass over the blocks, the worker that gets here first dies."""
        with reads.open("a") as log:
            log.write(".")
        if reads.stat().st_size > 4 * 6 + 2 and not marker.exists() and os.getpid() in workers:
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    spline = DuchonSpline(solver="lowrank", n_knots=50)
    found = clone(spline).fit(da.from_array(X, (500, 4)).map_blocks(read, meta=X[:0]), y, weights)
    assert marker.exists()
    assert_close(found.predict(X[:50]), spline.fit(X, y, weights).predict(X[:50]), 1e-6)


@pytest.mark.parametrize("how", ["set_index", "shuffle", "repartition"])
@pytest.mark.slow
def test_shuffled_frames_keep_their_rows_together(how, table, rng):
    dd = pytest.importorskip("dask.dataframe")
    X, y, weights = (column[: 2000 if how == "repartition" else None] for column in table)
    columns = {"y": y, "w": weights, "k": rng.integers(50, size=len(y))}
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(**columns), npartitions=4)
    frame = frame.shuffle("k") if how == "shuffle" else frame.set_index("k")
    frame = frame.repartition(npartitions=5) if how == "repartition" else frame
    arguments = frame[list("abcd")], frame["y"], frame["w"]
    spline = DuchonSpline(n_knots=150).fit(*arguments)
    local = pd.DataFrame(X, columns=list("abcd"))
    assert spline.score(local, y) > 0.95
    assert_close(spline.score(*arguments), spline.score(local, y, weights))


def test_no_pass_relies_on_the_order_of_another(table):
    whole = da.from_array(np.column_stack(table), (700, -1))
    whole = whole.map_blocks(lambda block: np.random.default_rng().permutation(block), dtype=float)
    spline = DuchonSpline(n_knots=150).fit(whole[:, :4], whole[:, 4], whole[:, 5])
    expected = DuchonSpline(n_knots=150, solver="lowrank").fit(*table)
    assert spline._model.solution.dof == expected._model.solution.dof
    assert_close(spline.noise_std_, expected.noise_std_, 0.1)
    with pytest.raises(ValueError, match="differ from one computation"):
        spline.fit(whole[:, :4], table[1])


def test_empty_partitions_and_missing_values_of_no_weight(table):
    dd = pytest.importorskip("dask.dataframe")
    X, y, weights = table
    weights[1500:2000] = 0
    columns = {"y": np.where(weights > 0, y, np.nan), "w": weights, "i": np.arange(3000)}
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(**columns), npartitions=6)
    frame = frame[frame["i"] >= 1000]
    spline = DuchonSpline(n_knots=50).fit(frame[list("abcd")], frame["y"], frame["w"])
    expected = DuchonSpline(n_knots=50, solver="lowrank").fit(X[1000:], y[1000:], weights[1000:])
    assert_close(spline.predict(frame[list("abcd")]).compute(), expected.predict(X[1000:]), 1e-6)


def test_ties_and_near_copies_are_told_apart_as_in_memory(rng):
    hour, X = rng.integers(24, size=(2000, 1)) * 1.0, rng.random((200, 2))
    y = rng.normal(smooth(X), 0.2)
    for sites, values in [
        (hour, 1.0 * (rng.random(2000) < 0.5 + 0.3 * np.sin(hour[:, 0] / 2))),
        (np.r_[X, X[:40].round(4)], np.r_[y, y[:40]]),
    ]:
        found = DuchonSpline().fit(da.from_array(sites, (150, -1)), values)
        assert_close(found.noise_std_, DuchonSpline().fit(sites, values).noise_std_, 1e-5)


@pytest.mark.slow
def test_tiles_stay_on_the_workers_and_survive_the_loss_of_one(client, rng, tmp_path):
    X, T = rng.random((2400, 2)), rng.random((100, 2))
    y, flag = smooth(3 * X) + 0.1 * rng.standard_normal(2400), tmp_path / "killed"
    spline = DuchonSpline(solver="tiled", tile_size=400)
    expected = spline.fit(da.from_array(X, chunks=600), y).predict(T, return_std=True)

    class Killer(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if str(key).startswith("fit-") and finish == "memory":
                with contextlib.suppress(FileExistsError):
                    flag.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(Killer(), name="killer")
    found = spline.fit(da.from_array(X, chunks=600), y).predict(T, return_std=True)
    client.wait_for_workers(2)
    client.unregister_worker_plugin("killer")
    assert flag.exists()
    assert np.array_equal(found, expected)
    assert_close(spline.predict(da.from_array(T, chunks=30)).compute(), expected[0])
    save(spline, tmp_path / "model")
    whole = pickle.dumps(spline)
    client.cancel(spline._model.solution.store._tiles)
    with pytest.raises(RuntimeError, match=r"closed or restarted.*skspline\.save"):
        spline.predict(T)
    for opened in (load(tmp_path / "model"), pickle.loads(whole)):
        assert_close(opened.predict(T), expected[0])


def within_a_minute(task):
    """Run a task under joblib's Dask backend, and fail rather than hang."""

    def run():
        with joblib.parallel_config(backend="dask"):
            future.set_result(task())

    future = concurrent.futures.Future()
    threading.Thread(target=run, daemon=True).start()
    return future.result(60)


def test_tiled_fits_and_models_can_be_tasks_themselves(client, rng):
    X = rng.random((400, 2))
    y = rng.normal(smooth(X), 0.1)
    spline = DuchonSpline(solver="tiled", tile_size=150, smoothing=1e-3).fit(X, y)
    options = {"cv": 3, "return_estimator": True}
    found = within_a_minute(lambda: cross_validate(spline, X, y, n_jobs=-1, **options))
    expected = cross_validate(spline, X, y, **options)
    assert_close(found["test_score"], expected["test_score"], 1e-7)
    assert_close(found["estimator"][0].predict(X), expected["estimator"][0].predict(X), 1e-7)
    search = GridSearchCV(spline, {"smoothing": [1e-3, 1e3]}, cv=2, n_jobs=-1)
    assert within_a_minute(lambda: search.fit(X, y)).best_params_ == {"smoothing": 1e-3}

    importance = partial(permutation_importance, spline, X, y, n_repeats=1, random_state=0)
    found = within_a_minute(lambda: importance(n_jobs=-1))
    assert_close(found.importances, importance().importances, 1e-7)
    lazy = predict_grid(spline, [(0, 1)] * 2, 8, chunks=4, max_distance=0.05)["prediction"]
    eager = predict_grid(spline, [(0, 1)] * 2, 8)["prediction"]
    assert 0.5 < within_a_minute(lambda: (abs(lazy - eager) < 1e-5).mean().compute()) < 1
