"""Cuts Dask collections into blocks of rows, in which X, y and the weights belong together.

The order of rows in a shuffled partition differs from one computation to the next, and Dask's
optimiser gives X and y a shuffle each. So they are cut from one unoptimised graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skspline.inputs._arrays import as_floats, as_raw_floats, as_weighted_floats, as_weights
from skspline.utils._typing import Array


class Block(NamedTuple):
    X: Array
    y: Array
    weights: Array

    def take(self, index: Array) -> "Block":
        return Block(*(column[index] for column in self))


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith(("dask.", "dask_expr."))


def _keeps_order(frame: Any) -> bool:
    """Return whether it only reads and maps partitions, so that optimising it does no harm."""
    steps = frame.expr.walk() if hasattr(frame, "expr") else [None]
    return all({"Blockwise", "IO"} & {cls.__name__ for cls in type(s).__mro__} for s in steps)


def delayed_partitions(frame: Any) -> list[Any]:
    from dask.delayed import Delayed

    keeps_order = _keeps_order(frame)
    if keeps_order or not hasattr(frame, "to_legacy_dataframe"):
        return list(frame.to_delayed(optimize_graph=keeps_order))
    # Before 2025, to_delayed optimises an expression whatever it is told.
    lowered = frame.expr.lower_completely()
    graph = lowered.__dask_graph__()
    return [Delayed(key, graph) for key in lowered.__dask_keys__()]


def _frame_as_array(frame: Any, name: str) -> Any:
    """Return a Dask array, whose blocks are read as frames in memory are."""
    import dask
    import dask.array

    parts = delayed_partitions(frame)
    lengths, width = dask.compute(*map(dask.delayed(len), parts)), frame._meta.shape[1:]
    arrays = [
        dask.array.from_delayed(dask.delayed(as_raw_floats)(part, name)[0], (n, *width), float)
        for part, n in zip(parts, lengths)
    ]
    return dask.array.concatenate(arrays)


def by_rows(data: Any, name: str = "X") -> Any:
    """Return a Dask array whose blocks are whole rows, of known number."""
    array = _frame_as_array(data, name) if hasattr(data, "to_dask_array") else data
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1))


def _clean(start: int, X: Any, y: Any, weights: Any) -> Block:
    try:
        weights = as_weights(weights, len(X))
        values = as_weighted_floats(y, "y", weights).reshape(len(X), -1)
        return Block(as_floats(X, "X"), values, weights).take(weights > 0)
    except ValueError as error:
        raise ValueError(f"In the block that starts at row {start}: {error}") from None


def paired_blocks(X: Any, y: Any, weights: Any) -> Sequence[Any]:
    """Return delayed blocks of the rows of positive weight, from arrays that `by_rows` made."""
    import dask
    import dask.array

    sizes = tuple(size for size in X.chunks[0] if size)

    def pieces(data: Any) -> Any:
        array = data if is_dask(data) else dask.array.from_array(data, -1)
        return array.rechunk({0: sizes}).to_delayed(optimize_graph=False).ravel()

    starts = np.cumsum([0, *sizes], dtype=np.int64).tolist()
    masses = pieces(weights) if np.ndim(weights) else [weights] * len(sizes)
    return [dask.delayed(_clean)(*part) for part in zip(starts, pieces(X), pieces(y), masses)]
