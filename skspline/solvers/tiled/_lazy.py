"""Lazy prediction, which sends points to their tiles so that no worker needs the whole model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skspline.data.dask._scheduling import reference, regroup
from skspline.inputs._arrays import as_floats
from skspline.solvers.tiled._reader import Job, Reader
from skspline.solvers.tiled._store import Store, Tile, on_one_thread
from skspline.utils._typing import Array


@dataclass(frozen=True, eq=False)
class _Router:
    """The three steps of a lazy prediction, which pass tables to each other.

    The last columns of a table hold each point's position in its block, its block, and its next
    destination.
    """

    reader: Reader
    tolerance: Array | float
    scale: Array | None
    """The scale of the variances, or None if they are not wanted."""

    def send(self, block: int, X: Any) -> Array:
        """Return a copy of each point of a block for every tile that covers it."""
        parts, inputs = [np.zeros((0, X.shape[1] + 3))], self.reader.packing.space.inputs
        if len(X):
            X = as_floats(X, "X")
            for tile, index in self.reader.tiling.covering(inputs.values(X).points).items():
                parts.append(
                    np.column_stack([X[index], index, np.tile([block, tile], (len(index), 1))])
                )
        return np.vstack(parts)

    def evaluate(self, index: int, tile: Tile, table: Array) -> Array:
        """Return one tile's weighted results, addressed to the blocks that the points came from."""
        space, n_results = self.reader.packing.space, 1 + (self.scale is not None)
        if not len(table):
            width = space.domain.n_components * self.reader.trend_coef.shape[1]
            return np.zeros((0, width * n_results + 2))
        job = Job(index, space.inputs.values(table[:, :-3]))
        results = [self.reader.values(self.tolerance, tile, job)]
        if self.scale is not None:
            results.append(self.reader.variances(tile, job) * self.scale)
        return np.hstack([np.stack(results, axis=-1).reshape(len(table), -1), table[:, -3:-1]])

    def receive(self, shape: tuple[int, ...], table: Array) -> Array:
        """Sum the tiles' results for each point of a block, and turn variances into error bars."""
        positions = table[:, -2].astype(np.intp)
        sums = np.column_stack([np.bincount(positions, column) for column in table[:, :-2].T])
        sums = sums.astype(float).reshape(len(sums), *shape, 1 + (self.scale is not None))
        sums[..., 1:] = np.sqrt(sums[..., 1:].clip(0))
        return sums


def predict_blocks(
    reader: Reader,
    store: Store,
    blocks: Sequence[Any],
    shape: tuple[int, ...],
    tolerance: Array | float,
    scale: Array | None,
) -> list[Any]:
    """Predict delayed blocks of X. A last axis holds the mean and, given a `scale`, the error."""
    import dask

    router, run = reference(_Router(reader, tolerance, scale)), dask.delayed(on_one_thread)
    sent = [run(_Router.send, router, i, block) for i, block in enumerate(blocks)]
    results = [
        run(_Router.evaluate, router, tile, store.reference(tile), table)
        for tile, table in enumerate(regroup(sent, len(store)))
    ]
    return [run(_Router.receive, router, shape, t) for t in regroup(results, len(blocks))]
