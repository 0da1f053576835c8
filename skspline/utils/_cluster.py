"""What code must know when it may itself be running in a task of a Dask cluster."""

import inspect
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The frames of these packages lie between an object's __reduce__ and whoever is pickling it.
_PICKLERS = ("skspline", "copy", "copyreg", "pickle", "cloudpickle")
_POLL_SECONDS = 0.2


def is_in_task() -> bool:
    """Return whether this thread is running a task of a worker."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


@contextmanager
def waiting_for_tasks() -> Iterator[None]:
    """Give up a task's place on its worker, which the tasks that it waits for may need."""
    if not is_in_task():
        yield
        return
    with sys.modules["distributed"].worker_client():
        yield


def _holders(key: Any, dask_scheduler: Any) -> list[str] | None:
    """Return the workers that hold a result, or None if it will never be computed."""
    task = dask_scheduler.tasks.get(key)
    if task is None or task.state == "erred" or not task.who_wants:
        return None
    return [worker.address for worker in task.who_has or ()]


def _held(key: Any, dask_worker: Any) -> Any:
    return dask_worker.data.get(key)


def fetch(key: Any) -> Any:
    """Return a result that some client keeps on the cluster, or None if it is gone.

    This takes no task, so that a task can call it while all others are busy or waiting.
    """
    from distributed import get_client

    try:
        client = get_client()
    except ValueError:
        return None
    while (holders := client.run_on_scheduler(_holders, key)) is not None:
        found = holders and client.run(_held, key, workers=holders[:1], on_error="ignore")
        if found and found[holders[0]] is not None:
            return found[holders[0]]
        with waiting_for_tasks():  # Its worker was lost, and Dask is computing it again.
            time.sleep(_POLL_SECONDS)
    return None


def is_pickled_by_dask() -> bool:
    """Return whether Dask is the caller of pickle, and not a user who means to keep the result.

    Dask pickles on its event loop, where waiting for a worker would hang the whole cluster.
    """
    frame, package = inspect.currentframe(), "skspline"
    while package in _PICKLERS and frame and (frame := frame.f_back):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("dask", "distributed")
