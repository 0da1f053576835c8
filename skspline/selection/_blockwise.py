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
_FIRST_NOISES = (0.03, 0.5, 30.0)


def positions(family: Family, problem: Problem, x: Array) -> Array:
    """Return a point for each sample, in the metric of the family's member at x."""
    return family.space(x).domain.positions(family.moved(x, problem.data).centers())


def _random_blocks(n: int, seed: int) -> list[Array]:
    return np.array_split(np.random.default_rng(seed).permutation(n)[: 2 * _FIRST_ROWS], 2)


def learning_blocks(family: Family, problem: Problem, x: Array, seed: int) -> list[Array]:
    """Return the samples of compact blocks in the metric at x, which hold all rows if they can."""
    points = positions(family, problem, x)
    if len(points) > ALL_SEEN_ROWS:  # The random blocks keep the large scales in view.
        return some_blocks(points, _BLOCK_ROWS, _MOST_BLOCKS, seed) + _random_blocks(
            len(points), seed
        )
    count = math.ceil(len(points) / _BLOCK_ROWS)
    # An even number of blocks keeps two threads busy.
    return compact_blocks(points, count + count % 2 * (count > 1))


class BlockwiseEvaluation(DenseEvaluation):
    """`blocks` lists the samples of each block. By default they are drawn at random.

    `steps` is the length of the search on the given blocks, or of that after the first search.
    """

    def __init__(
        self,
        family: Family,
        problem: Problem,
        smoothing: Smoothing,
        seed: int,
        blocks: list[Array] | None = None,
        steps: int = _STEPS,
    ) -> None:
        self._seed, self._steps, n = seed, steps, problem.data.n_samples
        self._is_random = False
        if blocks is None and n <= 1.5 * _FIRST_ROWS:
            blocks, steps = [np.arange(n)], _FIRST_STEPS + steps
        elif blocks is None:
            blocks, steps = _random_blocks(n, seed), _FIRST_STEPS
            self._is_random = True
        parts = [Problem(problem.space, problem.data.subset(samples)[0]) for samples in blocks]
        super().__init__(
            family, problem, parts, "reml" if isinstance(smoothing, str) else smoothing
        )
        unit = 4 * math.sqrt(sum(map(len, blocks)))  # This keeps the first step short.
        self._search = Search(steps, steps + _SPARE_EVALUATIONS, unit)

    def start(self, x: Array) -> Iterate:
        trials = [
            self.at(np.r_[self.family.start_with(x, noise), [at] * self._n_noises])
            for noise in _FIRST_NOISES[: None if self._n_noises else 1]
            for at in [self._noise_prior.coordinate(math.log(noise))]
        ]
        return min(trials, key=lambda trial: trial.value)

    def refined(self, here: Iterate) -> "BlockwiseEvaluation | None":
        if not self._is_random:
            return None
        blocks = learning_blocks(self.family, self._problem, here.x, self._seed)
        given = self.family, self._problem, self._smoothing, self._seed
        return BlockwiseEvaluation(*given, blocks, self._steps)

    def smoothing(self, here: Iterate) -> list[float]:
        if not self._n_noises or self._normalises:
            return []
        space = self.family.space(here.x)
        return [space.user_smoothing(self._typical_weight * x) for x in self._noises(here.x, 0.0)]
