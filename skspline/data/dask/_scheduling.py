"""Run Dask graphs, on a cluster if there is a client and otherwise in this process.

The functions here report progress in both cases. `regroup` is a staged shuffle, like the task-based
shuffle of Dask's data frames.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.utils._cluster import waiting_for_tasks
from skspline.utils._progress import counter, tracked
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# Each stage of a shuffle splits a table this many ways, so that the number of tasks grows as n log
# n rather than n^2.
_FAN_OUT = 32


def cluster_client() -> Any:
    """Return the client of the cluster, or None if graphs run in this process."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") else None


def _nothing(_: Any) -> None:
    return None


def _run(parts: Sequence[Any], milestones: Sequence[Any]) -> list[Any]:
    """Compute the parts, and return their futures on a cluster or else their values.

    Each milestone that finishes advances the progress of the caller's stage by a step.
    """
    import dask

    marks = [dask.delayed(_nothing)(part) for part in milestones]
    if client := cluster_client():
        from distributed import as_completed, wait

        futures = client.compute([*parts, *marks])
        finished = as_completed(futures[len(parts) :])
        with waiting_for_tasks():
            for _ in tracked(marks):
                next(finished).result()
            wait(futures)
        return list(futures[: len(parts)])
    keys, step = {mark.key for mark in marks}, counter(len(marks))

    def after_task(key: Any, *_: Any) -> None:
        if key in keys:
            step(key)

    values = dask.compute(*parts, *marks, callbacks=[(None, None, None, after_task, None)])
    return list(values[: len(parts)])


def compute(parts: Sequence[Any], milestones: Sequence[Any] = ()) -> list[Any]:
    """Return the values of the parts. Progress counts the milestones, or else the parts."""
    results, client = _run(parts, milestones or parts), cluster_client()
    return list(client.gather(results)) if client else results


def hold(parts: Sequence[Any]) -> list[Any]:
    """Compute parts that a cluster keeps on its workers, and computes again if it loses them."""
    return _run(parts, parts)


def reference(held: Any) -> Any:
    """Put a value or a future into a graph once, however many tasks use it."""
    import dask

    return held if hasattr(held, "client") else dask.delayed(held, traverse=False, pure=False)


def _split(table: Array, edges: Array) -> list[Array]:
    """Split a table by which interval between the edges its last column falls in."""
    which = np.searchsorted(edges, table[:, -1], side="right") - 1
    return [table[which == i] for i in range(len(edges) - 1)]


def _stack(*tables: Array) -> Array:
    return np.vstack(tables)


def regroup(tables: Sequence[Any], stop: int, start: int = 0) -> list[Any]:
    """Shuffle delayed tables into one table for each integer in range(start, stop).

    A row goes to the table of the integer in its last column.
    """
    import dask

    if stop - start == 1:
        return [dask.delayed(_stack)(*tables)]
    count = min(stop - start, _FAN_OUT)
    edges = start + (stop - start) * np.arange(count + 1) // count
    pieces = [dask.delayed(_split)(table, edges) for table in tables]
    out = []
    for i in range(count):
        own = [piece[i] for piece in pieces]
        if edges[i + 1] - edges[i] > 1:
            own = [dask.delayed(_stack)(*own[some]) for some in slices(len(own), count)]
        out += regroup(own, int(edges[i + 1]), int(edges[i]))
    return out
