"""Threads, worker processes and memory bounds."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from helpers import assert_close, smooth
from threadpoolctl import threadpool_info, threadpool_limits

from skspline import DuchonSpline, TensionSpline, _threads


@pytest.fixture
def fitted(rng):
    X = rng.random((500, 2))
    return TensionSpline(n_jobs=2).fit(X, smooth(X) + 0.1 * rng.standard_normal(500)), rng.random(
        (8, 2000, 2)
    )


def test_threads_agree_and_restore_the_blas_limit(fitted):
    spline, batches = fitted
    before, predict = threadpool_info(), partial(spline.predict, return_std=True)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(predict, batches))
    assert_close(found, [predict(batch) for batch in batches])
    assert threadpool_info() == before


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_worker_processes_agree(method, fitted):
    spline, batches = fitted
    predict = partial(spline.predict, return_std=True)
    expected = [predict(batch) for batch in batches]
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert_close(pool.map_async(predict, batches).get(timeout=120), expected)


def test_default_threads_follow_the_native_limit():
    with threadpool_limits(1), _threads.use_threads(None):
        assert _threads._thread_count.get() == 1


def test_prediction_needs_no_matrix(rng):
    X, T = rng.random((1000, 4)), rng.random((100000, 4))
    spline = DuchonSpline(smoothing=0).fit(X, smooth(X))
    tracemalloc.start()
    spline.predict(T)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * T.nbytes
