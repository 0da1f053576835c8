"""Threading. Pools live for one call, so forking and concurrent callers are safe."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Worker threads start from the default, so nested calls never oversubscribe.
_thread_count: ContextVar[int] = ContextVar("skspline_threads", default=1)


@cache
def _native_pools() -> Any:
    return ThreadpoolController()


@cache
def _cpu_count() -> int:
    return int(joblib.cpu_count())


class _SerialBlas:
    """Holds BLAS to one thread for as long as any caller asks for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._limiter = _native_pools().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limiter.restore_original_limits()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.renew_lock)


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


def run_tasks(task: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Map `task` over `items` on threads. Keep tasks short: Ctrl-C waits for them."""
    work = list(items)
    count = min(_thread_count.get(), len(work))
    if count <= 1:
        return [task(item) for item in work]
    with serial_blas:
        pool = ThreadPoolExecutor(count)
        try:
            return list(pool.map(task, work))
        finally:
            pool.shutdown(cancel_futures=True)


def slices(length: int, step: float) -> list[slice]:
    """Cut range(length) into pieces of at most `step`."""
    size = max(int(step), 1)
    return [slice(i, min(i + size, length)) for i in range(0, length, size)]
