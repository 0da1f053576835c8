"""Threads, worker processes and memory bounds."""

import multiprocessing
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from helpers import assert_close, smooth
from threadpoolctl import threadpool_info, threadpool_limits

from skspline import DuchonSpline, TensionSpline
from skspline.utils import _linalg, _threads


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


def test_blas_limit_is_restored_by_whichever_thread_leaves_last():
    with threadpool_limits(2), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = threadpool_info()
        one.submit(_threads.serial_blas.__enter__).result()
        other.submit(_threads.serial_blas.__enter__).result()
        one.submit(_threads.serial_blas.__exit__).result()
        assert {
            pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
        } == {1}
        other.submit(_threads.serial_blas.__exit__).result()
        assert threadpool_info() == before


def test_other_threads_run_inside_lapack(rng):
    """The watcher can see a matrix half factorised only if the call has let go of the GIL."""
    matrix = np.asfortranarray(4 * np.eye(2500))
    with ThreadPoolExecutor(1) as pool:
        future, halfway = (
            pool.submit(_linalg.call, "dpotrf", "L", 2500, matrix, _linalg.integers(1)),
            False,
        )
        while not future.done():
            halfway |= matrix[0, 0] == 2 and matrix[-1, -1] == 4
    assert halfway


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_a_long_call():
    release, finished = threading.Event(), threading.Event()

    def task():
        signal.raise_signal(signal.SIGINT)
        release.wait(60)
        finished.set()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            _threads.interruptibly(task)
        assert not finished.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)
