"""Runs Dask graphs, on a cluster if there is a client and else in this process."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.utils._progress import counter, tracked
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_FAN_OUT = 32  # of a stage of a shuffle, whose tasks then grow as n log n rather than n^2


def cluster_client() -> Any:
    """None if graphs run in this process."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") else None


def _nothing(_: Any) -> None:
    return None


def _run(parts: Sequence[Any], milestones: Sequence[Any]) -> list[Any]:
    """Futures on a cluster, else values. The milestones are the progress of the caller's stage."""
    import dask

    marks = [dask.delayed(_nothing)(part) for part in milestones]
    if client := cluster_client():
        from distributed import as_completed

        futures = client.compute([*parts, *marks])
        finished = as_completed(futures[len(parts) :])
        for _ in tracked(marks):
            next(finished).result()
        return list(futures[: len(parts)])
    keys, step = {mark.key for mark in marks}, counter(len(marks))

    def after_task(key: Any, *_: Any) -> None:
        if key in keys:
            step(key)

    values = dask.compute(*parts, *marks, callbacks=[(None, None, None, after_task, None)])
    return list(values[: len(parts)])


def compute(parts: Sequence[Any], milestones: Sequence[Any] = ()) -> list[Any]:
    results, client = _run(parts, milestones or parts), cluster_client()
    return list(client.gather(results)) if client else results


def hold(parts: Sequence[Any]) -> list[Any]:
    """Compute parts that a cluster keeps on its workers, and computes again if it loses them."""
    return _run(parts, parts)


def reference(held: Any) -> Any:
    """Puts a value or a future into a graph once, however many tasks use it."""
    import dask

    return held if hasattr(held, "client") else dask.delayed(held, traverse=False, pure=False)


def _split(table: Array, edges: Array) -> list[Array]:
    which = np.searchsorted(edges, table[:, -1], side="right") - 1
    return [table[which == i] for i in range(len(edges) - 1)]


def _stack(*tables: Array) -> Array:
    return np.vstack(tables)


def regroup(tables: Sequence[Any], stop: int, start: int = 0) -> list[Any]:
    """A shuffle: for each whole number in the range, the rows that have it in their last column."""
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
