"""The criterion of a few blocks of rows, for families with too many parameters for all rows.

Random blocks give a first metric. Compact blocks in that metric, which are as dense as the data,
then refine it. The criterion is REML, whichever one is to choose the final smoothing.
"""

import math

import numpy as np

from skspline.data._problem import Problem
from skspline.families._base import Family
from skspline.geometry._blocks import compact_blocks, some_blocks
from skspline.selection._dense import DenseEvaluation, Search
from skspline.selection._evaluation import Iterate
from skspline.utils._typing import Array, Smoothing

# The first search takes this many steps, on two random blocks of this many rows.
_FIRST_STEPS, _FIRST_ROWS = 15, 500
# The second takes these steps on compact blocks, at a cost that grows with the cube of their rows.
_STEPS, _BLOCK_ROWS, _MOST_BLOCKS = 20, 1100, 4
ALL_SEEN_ROWS = _MOST_BLOCKS * _BLOCK_ROWS
# A line search may need a few evaluations beyond one for each step.
_SPARE_EVALUATIONS = 5
# From too little noise, the search would explain the rest by a kernel of no range.
_FIRST_NOISES = np.log([0.03, 0.5, 30.0])


def positions(family: Family, problem: Problem, x: Array) -> Array:
    """Return a point for each sample, in the metric of the family's member at x."""
    return family.space(x).domain.positions(family.moved(x, problem.data).centers())


class BlockwiseEvaluation(DenseEvaluation):
    """`blocks` lists the samples of each block. By default they are drawn at random."""

    def __init__(
        self,
        family: Family,
        problem: Problem,
        smoothing: Smoothing,
        seed: int,
        blocks: list[Array] | None = None,
    ) -> None:
        self._seed, n, steps = seed, problem.data.n_samples, _STEPS
        self._random: list[Array] = []
        if blocks is None and n <= 1.5 * _FIRST_ROWS:
            blocks, steps = [np.arange(n)], _FIRST_STEPS + _STEPS
        elif blocks is None:
            drawn = np.random.default_rng(seed).permutation(n)[: 2 * _FIRST_ROWS]
            blocks, steps = np.array_split(drawn, 2), _FIRST_STEPS
            self._random = blocks
        parts = [Problem(problem.space, problem.data.subset(samples)[0]) for samples in blocks]
        super().__init__(
            family, problem, parts, "reml" if isinstance(smoothing, str) else smoothing
        )
        unit = 4 * math.sqrt(sum(map(len, blocks)))  # This keeps the first step short.
        self._search = Search(steps, steps + _SPARE_EVALUATIONS, unit)

    def start(self, x: Array) -> Iterate:
        noises = self._noise_prior.coordinate(_FIRST_NOISES[: None if self._n_noises else 1])
        trials = [self.at(np.r_[x, [noise] * self._n_noises]) for noise in noises]
        return min(trials, key=lambda trial: trial.value)

    def refined(self, here: Iterate) -> "BlockwiseEvaluation | None":
        if not self._random:
            return None
        points = positions(self.family, self._problem, here.x)
        if len(points) <= ALL_SEEN_ROWS:
            count = math.ceil(len(points) / _BLOCK_ROWS)
            # An even number of blocks keeps two threads busy.
            blocks = compact_blocks(points, count + count % 2 * (count > 1))
        else:  # The random blocks keep the large scales in view.
            blocks = some_blocks(points, _BLOCK_ROWS, _MOST_BLOCKS, self._seed) + self._random
        return BlockwiseEvaluation(self.family, self._problem, self._smoothing, self._seed, blocks)

    def smoothing(self, here: Iterate) -> list[float]:
        if not self._n_noises or self._normalises:
            return []
        space = self.family.space(here.x)
        return [space.user_smoothing(self._typical_weight * x) for x in self._noises(here.x, 0.0)]
