"""Dask collections as a dataset. Rows of X stay on the workers.

The client holds a hash and a weight for each row. Later passes name rows by their hashes, never
by their positions, and a checksum shows that every pass saw the same rows.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skspline._threads import slices, use_threads
from skspline._typing import Array, Smoothing
from skspline.core._covariates import Covariate
from skspline.core._dataset import Dataset
from skspline.core._merging import merge_rows
from skspline.core._observations import Observations, choose_samples
from skspline.core._partitions import Block
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.core._stream import Stream
from skspline.core._ties import are_ties
from skspline.functionals._domain import Domain, rounding_level
from skspline.summation._rows import Rows

_Result = TypeVar("_Result")
_FAN_IN = 4  # partial results that one task adds up, and so holds at once
_ROWS_PER_KNOT = 4  # with fewer, a fit can follow near copies, so the client looks for them


def _hashes(*columns: Array) -> Array:
    """Of each row, by the mixing steps of SplitMix64."""
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in (np.column_stack(columns) + 0.0).T:
        hashes ^= np.ascontiguousarray(column).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes = (hashes ^ hashes >> np.uint64(31)) * np.uint64(factor)
    return hashes


def _fingerprints(block: Block) -> tuple[Array, Array]:
    return _hashes(block.X, block.y), block.weights


def _checksum(hashes: Array, weights: Array) -> int:
    """It adds up over blocks, and does not depend on the order of the rows."""
    return int((hashes * (_hashes(weights) | np.uint64(1))).sum())


def _reweigh(block: Block, changed: Array, weights: Array) -> Block:
    """One row of each of the sorted hashes `changed` gets its weight, and the others go."""
    hashes, new = _hashes(block.X, block.y), block.weights.copy()
    rows = np.flatnonzero(np.isin(hashes, changed))
    found, first = np.unique(hashes[rows], return_index=True)
    new[rows] = 0.0
    new[rows[first]] = weights[np.searchsorted(changed, found)]
    return block._replace(weights=new).take(new > 0)


def _rows_among(wanted: Array, block: Block) -> list[Block]:
    found, first = np.unique(_hashes(block.X, block.y), return_index=True)
    return [block.take(first[np.isin(found, wanted)])]


def _sites_and_values(block: Block) -> list[tuple[Array, Array]]:
    return [(_hashes(block.X), block.y)]


def _block_sites(block: Block) -> Sites:
    return Sites.of(block.X)


def _observe(domain: Domain, block: Block) -> Observations:
    samples = np.repeat(np.arange(len(block.X)), domain.n_components)
    values = block.y.reshape(len(samples), -1)
    return Observations([domain.values(block.X)], values, block.weights[samples], samples)


def _run(task: Callable[[Observations], _Result], domain: Domain, block: Block) -> _Result:
    with use_threads(1):
        return task(_observe(domain, block))


class _Partial(NamedTuple):
    result: Any
    """None for no rows."""
    checksum: int


class _Pass:
    """Goes into the graph once, as data, rather than once per block."""

    def __init__(self, task: Callable[[Block], Any], combine: Callable[[Any, Any], Any]) -> None:
        self._task, self._combine = task, combine

    def run(self, block: Block) -> _Partial:
        result = self._task(block) if len(block.X) else None
        return _Partial(result, _checksum(*_fingerprints(block)))

    def join(self, *parts: _Partial) -> _Partial:
        results = [part.result for part in parts if part.result is not None]
        total = reduce(self._combine, results) if results else None
        return _Partial(total, sum(part.checksum for part in parts) % 2**64)


class DaskDataset(Dataset):
    def __init__(
        self,
        domain: Domain,
        blocks: Sequence[Any],
        smoothing: Smoothing,
        n_knots: int,
        covariates: Sequence[Covariate] = (),
    ) -> None:
        import dask

        super().__init__(domain, covariates)
        self._blocks = list(blocks)
        hashes, weights = zip(*dask.compute(*map(dask.delayed(_fingerprints), blocks)))
        self._hashes, self._weights = np.concatenate(hashes), np.concatenate(weights)
        self._block_of = np.repeat(np.arange(len(blocks), dtype=np.int32), list(map(len, hashes)))
        if not len(self._hashes):
            raise ValueError("sample_weight is zero in every row; one must be positive.")
        _, first, which = np.unique(self._hashes, return_index=True, return_inverse=True)
        if len(first) < len(which) and self._are_ties():
            return
        merged = np.bincount(first[which], self._weights, len(which))
        if len(first) <= _ROWS_PER_KNOT * n_knots:
            distinct = np.sort(first)
            X, y, _ = self.take(distinct)
            kept, total, _, _ = merge_rows(self.inputs, X, y, merged[distinct], smoothing)
            merged = np.bincount(distinct[kept], total, len(which))
        self._set_weights(merged)

    def _are_ties(self) -> bool:
        sites, y = map(np.concatenate, zip(*self.reduce(_sites_and_values, operator.add)))
        return are_ties(np.unique(sites, return_inverse=True)[1], y, rounding_level(y))

    def _set_weights(self, weights: Array) -> None:
        import dask

        rows = np.flatnonzero(weights != self._weights)
        blocks, starts = np.unique(self._block_of[rows], return_index=True)
        for i, some in zip(blocks, np.split(rows, starts[1:])):
            changed, which = np.unique(self._hashes[some], return_inverse=True)
            totals = np.bincount(which, weights[some])
            self._blocks[i] = dask.delayed(_reweigh)(self._blocks[i], changed, totals)
        kept = weights > 0
        self._hashes, self._weights = self._hashes[kept], weights[kept]
        self._block_of = self._block_of[kept]

    def reduce(
        self, task: Callable[[Block], _Result], combine: Callable[[_Result, _Result], _Result]
    ) -> _Result:
        import dask

        shared = dask.delayed(_Pass(task, combine), traverse=False)
        parts = [dask.delayed(_Pass.run)(shared, block) for block in self._blocks]
        while len(parts) > 1:
            groups = slices(len(parts), _FAN_IN)
            parts = [dask.delayed(_Pass.join)(shared, *parts[group]) for group in groups]
        total = parts[0].compute()
        if total.checksum != _checksum(self._hashes, self._weights):
            raise ValueError(
                "The rows differ from one computation to the next, so X, y and sample_weight "
                "cannot be paired: they are random, or come from separate shuffles. Persist the "
                "table first, and pass columns of that one table."
            )
        return total.result

    def take(self, rows: Array) -> Block:
        wanted = self._hashes[rows]
        parts = self.reduce(partial(_rows_among, wanted), operator.add)
        found = Block(*map(np.concatenate, zip(*parts)))
        hashes, first = np.unique(_hashes(found.X, found.y), return_index=True)
        in_order = found.take(first[np.searchsorted(hashes, wanted)])
        return in_order._replace(weights=self._weights[rows])

    @property
    def n_samples(self) -> int:
        return len(self._hashes)

    def _features(self) -> Sites:
        return self.reduce(_block_sites, operator.add)

    def some_rows(self, count: int) -> list[Rows]:
        return _DaskStream(self, self.inputs).sample(count, 0).groups

    @property
    def typical_weight(self) -> float:
        return float(np.median(self._weights))

    def stream(self, space: NativeSpace) -> Stream:
        return _DaskStream(self, space.inputs)


class _DaskStream(Stream):
    def __init__(self, dataset: DaskDataset, domain: Domain) -> None:
        self._dataset, self._domain = dataset, domain
        self.size, self.noise_std = dataset.n_samples * domain.n_components, dataset.noise_std

    def sample(self, size: int, seed: int) -> Observations:
        chosen = choose_samples(self._dataset.n_samples, self.size, size, seed)
        data = _observe(self._domain, self._dataset.take(chosen))
        return replace(data, noise_std=self.noise_std)

    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        return self._dataset.reduce(partial(_run, task, self._domain), combine)
