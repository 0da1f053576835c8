"""Runs tasks on pools of threads, while BLAS is held to one thread each.

A pool lives for only one call, so forking and concurrent callers are safe.
"""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from skspline.utils._progress import tracked

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# On Windows, Ctrl-C does not end a wait, so a wait is cut into spells of this length.
_POLL_SECONDS = 0.1

# Worker threads start from the default, so nested calls never oversubscribe.
_thread_count: ContextVar[int] = ContextVar("skspline_threads", default=1)


@cache
def _native_pools() -> Any:
    """Return the controller of the loaded BLAS and OpenMP libraries, which is slow to build."""
    return ThreadpoolController()


@cache
def _cpu_count() -> int:
    return int(joblib.cpu_count())


def _is_process_wide(pool: Any) -> bool:
    """Return whether the library has one thread limit for the process, and not one per thread."""
    return pool.internal_api == "openblas" and pool.threading_layer != "openmp"


def _set_threads(pool: Any, count: int) -> None:
    # The public method of threadpoolctl 3.8 obeys only the first thread that called it.
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(count)


class _SerialBlas:
    """A context that holds BLAS to one thread for as long as any caller is inside it.

    The last caller to leave restores a limit that belongs to the process. Each caller restores a
    limit that belongs to its own thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depths: Counter[int] = Counter()
        self._original: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._depths:
                pools = _native_pools().select(user_api="blas").lib_controllers
                self._original = [(pool, pool.num_threads) for pool in pools]
            self._depths[threading.get_ident()] += 1
            for pool, _ in self._original:
                _set_threads(pool, 1)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depths -= Counter([threading.get_ident()])
            if threading.get_ident() not in self._depths:
                self._restore()

    def _restore(self) -> None:
        for pool, count in self._original:
            if not (self._depths and _is_process_wide(pool)):
                _set_threads(pool, count)

    def after_fork(self) -> None:
        """Forget the other threads, which do not exist in a child process and so never leave."""
        self._lock, own, held = threading.Lock(), threading.get_ident(), bool(self._depths)
        self._depths = +Counter({own: self._depths[own]})
        if held and not self._depths:
            self._restore()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.after_fork)


@contextmanager
def use_threads(n_jobs: int | None) -> Iterator[None]:
    """Set the thread count of `run_tasks`; None follows the OpenMP and BLAS limits."""
    if n_jobs is None:
        limits = [pool["num_threads"] for pool in _native_pools().info()]
        count = min([_cpu_count(), *limits])
    else:
        count = n_jobs if n_jobs > 0 else _cpu_count() + 1 + n_jobs
    token = _thread_count.set(max(count, 1))
    try:
        yield
    finally:
        _thread_count.reset(token)


def run_tasks(
    task: Callable[[_Item], _Result], items: Iterable[_Item], advances: bool = False
) -> list[_Result]:
    """Map `task` over `items` on threads. Keep tasks short: Ctrl-C waits for them.

    With `advances`, each finished item advances the progress bar of the caller's stage.
    """
    work = list(items)
    turns = tracked(work) if advances else work
    count = min(_thread_count.get(), len(work))
    if count <= 1:
        return [task(item) for item in turns]
    with serial_blas:
        pool = ThreadPoolExecutor(count)
        try:
            results = pool.map(task, work)
            return [next(results) for _ in turns]
        finally:
            pool.shutdown(cancel_futures=True)


def interruptibly(task: Callable[[], _Result]) -> _Result:
    """Run native code that releases the GIL. Ctrl-C returns at once, and leaves it to finish."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(task)
    pool.shutdown(wait=False)
    while not wait([future], _POLL_SECONDS).done:
        pass
    return future.result()


def slices(length: int, step: float) -> list[slice]:
    """Cut range(length) into pieces of at most `step`."""
    size = max(int(step), 1)
    return [slice(i, min(i + size, length)) for i in range(0, length, size)]
