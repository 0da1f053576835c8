"""Dask arrays as a stream of observations. Rows of X stay on the workers."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skspline._threads import use_threads
from skspline._typing import Array
from skspline._validation import as_floats, as_weights
from skspline.core._dataset import Dataset
from skspline.core._observations import Observations, choose_samples
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.core._stream import Stream
from skspline.functionals._domain import Domain

_Result = TypeVar("_Result")
_FAN_IN = 4  # partial results that one task adds up, and so holds at once


class _Block(NamedTuple):
    X: Array
    y: Array
    weights: Array


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith(("dask.", "dask_expr."))


def by_rows(data: Any) -> Any:
    """A Dask array whose blocks are whole rows, of known number."""
    array = data.to_dask_array(lengths=True) if hasattr(data, "to_dask_array") else data
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1))


def _clean(start: int, X: Any, y: Any, weights: Any) -> _Block:
    try:
        values = as_floats(y, "y")
        return _Block(
            as_floats(X, "X"),
            values.reshape(len(values), -1),
            as_weights(weights, len(values)),
        )
    except ValueError as error:
        raise ValueError(f"In the block that starts at row {start}: {error}") from None


def _fingerprints(block: _Block) -> tuple[Array, Array]:
    """A hash of each row, and its weight."""
    hashes = np.zeros(len(block.X), dtype=np.uint64)
    for column in (np.hstack(block[:2]) + 0.0).T:
        hashes ^= np.ascontiguousarray(column).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes = (hashes ^ hashes >> np.uint64(31)) * np.uint64(factor)
    return hashes, block.weights


def _reweigh(block: _Block, index: Array, new: Array) -> _Block:
    weights = block.weights.copy()
    weights[index] = new
    return block._replace(weights=weights)


def _pick(block: _Block, index: Array) -> _Block:
    return _Block(*(column[index] for column in block))


def _sites(block: _Block, keep: Array) -> Sites:
    return Sites.of(block.X[keep])


def _observe(domain: Domain, block: _Block) -> Observations:
    X, y, weights = _pick(block, block.weights > 0)
    width = domain.n_components
    samples = np.repeat(np.arange(len(X)), width)
    return Observations([domain.values(X)], y.reshape(len(samples), -1), weights[samples], samples)


def _run(task: Callable[[Observations], _Result], domain: Domain, block: _Block) -> _Result:
    with use_threads(1):
        return task(_observe(domain, block))


class DaskTable:
    """The client holds a hash and a weight per row, with which it merges repeated rows."""

    def __init__(self, X: Any, y: Any, weights: Any) -> None:
        import dask
        import dask.array

        def aligned(data: Any) -> Any:
            array = by_rows(data if is_dask(data) else dask.array.from_array(data))
            return array.rechunk({0: X.chunks[0]}).to_delayed().ravel()

        self._starts = np.cumsum([0, *X.chunks[0]])
        masses = aligned(weights) if np.ndim(weights) else [weights] * X.numblocks[0]
        parts = zip(self._starts.tolist(), X.to_delayed().ravel(), aligned(y), masses)
        self._blocks = [dask.delayed(_clean)(*part) for part in parts]
        prints = dask.compute(*map(dask.delayed(_fingerprints), self._blocks))
        hashes, given = (np.concatenate(column) for column in zip(*prints))
        active = np.flatnonzero(given)
        if not len(active):
            raise ValueError("sample_weight is zero in every row; one must be positive.")
        _, first, which = np.unique(hashes[active], return_index=True, return_inverse=True)
        merged = np.bincount(active[first][which], given[active], len(given))
        self.distinct, self._busy = np.flatnonzero(merged), []
        for i, (start, stop) in enumerate(itertools.pairwise(self._starts)):
            changed = np.flatnonzero(merged[start:stop] != given[start:stop])
            if len(changed):
                self._blocks[i] = dask.delayed(_reweigh)(
                    self._blocks[i], changed, merged[start + changed]
                )
            if merged[start:stop].any():
                self._busy.append(self._blocks[i])

    def _at(self, rows: Array, task: Callable[[_Block, Array], _Result]) -> list[_Result]:
        import dask

        parts = np.split(rows, np.searchsorted(rows, self._starts[1:-1]))
        jobs = zip(self._blocks, parts, self._starts)
        return list(
            dask.compute(
                *(dask.delayed(task)(b, part - start) for b, part, start in jobs if len(part))
            )
        )

    def sites(self) -> Sites:
        return reduce(Sites.__add__, self._at(self.distinct, _sites))

    def take(self, rows: Array) -> _Block:
        X, y, weights = (np.concatenate(column) for column in zip(*self._at(rows, _pick)))
        return _Block(X, y, weights)

    def reduce(
        self, task: Callable[[_Block], _Result], combine: Callable[[_Result, _Result], _Result]
    ) -> _Result:
        import dask

        shared = dask.delayed(_Shared(task), traverse=False)
        parts = [dask.delayed(_Shared.run)(shared, block) for block in self._busy]
        while len(parts) > 1:
            parts = [
                dask.delayed(reduce)(combine, parts[i : i + _FAN_IN])
                for i in range(0, len(parts), _FAN_IN)
            ]
        return parts[0].compute()


class _Shared:
    """Puts a large task into the graph once, as data, rather than once per block."""

    def __init__(self, task: Callable[[_Block], Any]) -> None:
        self._task = task

    def run(self, block: _Block) -> Any:
        return self._task(block)


class DaskStream(Stream):
    def __init__(self, table: DaskTable, domain: Domain) -> None:
        self._table, self._domain = table, domain
        self.size = len(table.distinct) * domain.n_components

    def sample(self, size: int, seed: int) -> Observations:
        rows = self._table.distinct
        chosen = choose_samples(len(rows), self.size, size, seed)
        return _observe(self._domain, self._table.take(rows[chosen]))

    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        return self._table.reduce(partial(_run, task, self._domain), combine)


class DaskDataset(Dataset):
    def __init__(self, domain: Domain, table: DaskTable) -> None:
        super().__init__(domain)
        self._table = table

    @property
    def n_samples(self) -> int:
        return len(self._table.distinct)

    def _sites(self) -> Sites:
        return self._table.sites()

    def stream(self, space: NativeSpace) -> Stream:
        return DaskStream(self._table, space.domain)
