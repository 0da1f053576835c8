"""Merge the copies in a Dask dataset by means of a table of hashes.

The client holds a hash and a weight for each row. If rows with equal hashes are copies, one of them
takes their total weight and the others are dropped. The table also lets the client draw the same
random samples as it would from data in memory.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from skspline.data._merging import keeps_equal_rows, merge_rows
from skspline.data._observations import choose_samples
from skspline.data._ties import are_ties
from skspline.data.dask._dataset import NO_ROWS, DaskDataset, checksum, fingerprints, row_hashes
from skspline.functionals._domain import Domain
from skspline.inputs._dask import Block
from skspline.spaces._covariates import Covariate
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array, Smoothing

# With fewer rows a knot than this, a fit can follow near copies, so the client fetches the rows and
# merges those too.
_ROWS_PER_KNOT = 4


def _reweigh(block: Block, changed: Array, weights: Array) -> Block:
    """Keep one row for each of the sorted hashes `changed`, and give it its new weight."""
    hashes, new = row_hashes(block.X, block.y), block.weights.copy()
    rows = np.flatnonzero(np.isin(hashes, changed))
    found, first = np.unique(hashes[rows], return_index=True)
    new[rows] = 0.0
    new[rows[first]] = weights[np.searchsorted(changed, found)]
    return block._replace(weights=new).take(new > 0)


def _rows_among(wanted: Array, block: Block) -> list[Block]:
    """Return one row of the block for each wanted hash that occurs in it."""
    found, first = np.unique(row_hashes(block.X, block.y), return_index=True)
    return [block.take(first[np.isin(found, wanted)])]


def _sites_and_values(block: Block) -> list[tuple[Array, Array]]:
    return [(row_hashes(block.X), block.y)]


class MergedDaskDataset(DaskDataset):
    """A Dask dataset whose copies are merged before any solver sees them."""

    def __init__(
        self,
        domain: Domain,
        blocks: Sequence[Any],
        smoothing: Smoothing,
        duplicates: str,
        n_knots: int,
        covariates: Sequence[Covariate] = (),
    ) -> None:
        import dask

        super().__init__(domain, blocks, covariates)
        hashes, weights = zip(*dask.compute(*map(dask.delayed(fingerprints), blocks)))
        self._hashes, self._weights = np.concatenate(hashes), np.concatenate(weights)
        self._block_of = np.repeat(np.arange(len(blocks), dtype=np.int32), list(map(len, hashes)))
        if not len(self._hashes):
            raise ValueError(NO_ROWS)
        self._checksum = checksum(self._hashes, self._weights)
        _, first, which = np.unique(self._hashes, return_index=True, return_inverse=True)
        self._n_given, repeats = len(which), len(first) < len(which)
        if keeps_equal_rows(duplicates, smoothing, lambda: repeats and self._are_ties()):
            return
        merged = np.bincount(first[which], self._weights, len(which))
        if len(first) <= _ROWS_PER_KNOT * n_knots:
            distinct = np.sort(first)
            X, y, _ = self.take(distinct)
            rule = "merge" if repeats else duplicates
            kept, total, _, _ = merge_rows(self.inputs, X, y, merged[distinct], smoothing, rule)
            merged = np.bincount(distinct[kept], total, len(which))
        self._set_weights(merged)

    def _are_ties(self) -> bool:
        """Return whether the equal rows are separate measurements that agree by chance."""
        sites, y = map(np.concatenate, zip(*self.reduce(_sites_and_values, operator.add)))
        return are_ties(sites, y, rounding_level(y))

    def _set_weights(self, weights: Array) -> None:
        """Give the rows new weights, in the table and in the blocks, and drop those of zero."""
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
        self._checksum = checksum(self._hashes, self._weights)

    def take(self, rows: Array) -> Block:
        """Fetch the rows at these positions in the table from the workers."""
        wanted = self._hashes[rows]
        parts = self.reduce(partial(_rows_among, wanted), operator.add)
        found = Block(*map(np.concatenate, zip(*parts)))
        hashes, first = np.unique(row_hashes(found.X, found.y), return_index=True)
        in_order = found.take(first[np.searchsorted(hashes, wanted)])
        return in_order._replace(weights=self._weights[rows])

    @property
    def n_samples(self) -> int:
        return len(self._hashes)

    def n_merged(self, n_equations: int) -> int:
        return self._n_given - self.n_samples

    def draw(self, size: int, seed: int) -> Block:
        n = self.n_samples
        return self.take(choose_samples(n, n * self.domain.n_components, size, seed))

    @property
    def typical_weight(self) -> float:
        return float(np.median(self._weights))
