"""Draw samples from a Dask dataset, for a solver that merges copies itself.

The client holds nothing but these samples. A random sample consists of the rows with the least
hashes, which is known as bottom-k sampling (Cohen and Kaplan, 2007), and does not depend on how the
rows are divided into blocks. Such a sample holds no short distances, so the sample to learn from
also has every row of some small patches.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._merging import merge_rows
from skspline.data.dask._dataset import DaskDataset, row_hashes
from skspline.functionals._domain import Domain
from skspline.inputs._dask import Block
from skspline.spaces._covariates import Covariate
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array, Smoothing

# The sample to learn from has this many random rows, patches, and rows in a patch. Together they
# show every scale of 40 million rows in a plane, and most scales of a billion rows.
_SPREAD_ROWS, _PATCHES, _PATCH_ROWS = 40_000, 160, 1000


class _Ranked(NamedTuple):
    """Rows with a group and a score each, of which those with the least scores are wanted."""

    block: Block
    groups: Array
    scores: Array

    def least(self, count: int) -> "_Ranked":
        """Keep the `count` rows of least score in each group.

        The hashes break ties, so that the order of the rows does not matter.
        """
        order = np.lexsort((row_hashes(*self.block), self.scores, self.groups))
        groups = self.groups[order]
        kept = order[np.arange(len(order)) - np.searchsorted(groups, groups) < count]
        return _Ranked(self.block.take(kept), self.groups[kept], self.scores[kept])


def _joined(one: Block, other: Block) -> Block:
    return Block(*map(np.concatenate, zip(one, other)))


def _least_of_both(count: int, one: _Ranked, other: _Ranked) -> _Ranked:
    labels = map(np.concatenate, zip(one[1:], other[1:]))
    return _Ranked(_joined(one.block, other.block), *labels).least(count)


def _at_random(count: int, seed: int, block: Block) -> _Ranked:
    """Return the `count` rows of a block whose seeded hashes are least."""
    scores = row_hashes(np.full(len(block.X), float(seed)), block.X, block.y)
    kept = np.flatnonzero(scores <= np.partition(scores, last := min(count, len(scores)) - 1)[last])
    return _Ranked(block.take(kept), np.zeros(len(kept), np.intp), scores[kept]).least(count)


def _in_patches(domain: Domain, scale: Array, centers: Array, block: Block) -> _Ranked:
    """Assign each row to its nearest centre, and keep the closest rows of each centre."""
    distances, nearest = cKDTree(centers).query(domain.embed(block.X) / scale)
    return _Ranked(block, nearest, distances).least(_PATCH_ROWS)


class UnmergedDaskDataset(DaskDataset):
    """A Dask dataset in which copies are merged only within the samples that are drawn."""

    def __init__(
        self,
        domain: Domain,
        blocks: Sequence[Any],
        smoothing: Smoothing,
        covariates: Sequence[Covariate] = (),
    ) -> None:
        super().__init__(domain, blocks, covariates)
        self._smoothing = smoothing
        self._drawn: dict[int, Block] = {}
        self._for_learning: Block | None = None

    @property
    def n_samples(self) -> int:
        return self.features.count

    def n_merged(self, n_equations: int) -> int:
        return self.n_samples - n_equations // self.domain.n_components

    @property
    def typical_weight(self) -> float:
        return float(np.median(self._random_rows(SAMPLE_ROWS, 0).weights))

    def _random_rows(self, count: int, seed: int) -> Block:
        """Return random rows in a random order, so that one draw serves all smaller ones too."""
        count = min(count, self.n_samples)
        if seed not in self._drawn or len(self._drawn[seed].X) < count:
            tasks = partial(_at_random, count, seed), partial(_least_of_both, count)
            self._drawn[seed] = self.reduce(*tasks).block
        return self._drawn[seed].take(np.arange(count))

    def _merged(self, block: Block) -> Block:
        values = block.y.reshape(len(block.X), -1)
        kept, weights, _, _ = merge_rows(
            self.inputs, block.X, values, block.weights, self._smoothing, self.duplicates
        )
        return block.take(kept)._replace(weights=weights)

    def draw(self, size: int, seed: int) -> Block:
        return self._merged(self._random_rows(max(size // self.domain.n_components, 1), seed))

    def draw_for_learning(self, size: int, seed: int) -> Block:
        if self._for_learning is None:
            self._for_learning = self._merged(self._at_all_scales(seed))
        return self._for_learning

    def _at_all_scales(self, seed: int) -> Block:
        """Return a random sample together with dense patches around some of its rows."""
        if self.n_samples <= _SPREAD_ROWS + _PATCHES * _PATCH_ROWS:
            return self._random_rows(self.n_samples, seed)
        spread = self._random_rows(_SPREAD_ROWS, seed)
        points = self.inputs.embed(spread.X)
        scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
        task = partial(_in_patches, self.inputs, scale, points[:_PATCHES] / scale)
        patches = self.reduce(task, partial(_least_of_both, _PATCH_ROWS)).block
        is_new = ~np.isin(row_hashes(spread.X, spread.y), row_hashes(patches.X, patches.y))
        return _joined(patches, spread.take(is_new))
