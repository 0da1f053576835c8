"""Learns a table's space under each of several priors, and how to average the results.

Leave-one-out errors are optimistic if the parameters were learned on their rows. That is allowed
for by the number of parameters. But a wide table can be fitted by its scales alone, so it is judged
on rows that are held back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.auto._quantiles import QuantileEncoder
from skspline.auto._stacking import calibration, stacking_weights
from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._table import ColumnPriors, TableFamily, TableSettings, screen_columns
from skspline.fitting._procedure import learning_rows
from skspline.geometry._blocks import some_blocks
from skspline.selection._blockwise import ALL_SEEN_ROWS, BlockwiseEvaluation, positions
from skspline.selection._evaluation import Iterate
from skspline.selection._learning import EXACT_ROWS, informative, minimize
from skspline.solvers._interface import Options
from skspline.utils._typing import Array, Smoothing

# These err differently, so their average is better than any. They were chosen on half of the
# benchmark's tables.
PRIORS = (
    ColumnPriors(ranked=False, scale_std=1.0, rough_warp_std=0.7, mixing_std=0.5),
    ColumnPriors(ranked=False, scale_std=0.6, warp_std=0.5),
    ColumnPriors(ranked=True, scale_std=0.7, warp_std=0.25, mixing_std=0.5),
)
# In a wide table, warps could fit anything. Either a few columns matter, or all matter alike.
_WIDE_PRIORS = (ColumnPriors(False, 1.0), ColumnPriors(True, 0.6), ColumnPriors(False, 0.05))
# A table with this many columns for each row is wide.
_WIDE = 0.15
# This share of a wide table's rows is held back, if that makes at least so many.
_HELD_BACK, _FEWEST_HELD = 1 / 3, 8
# The candidates are compared on this many compact blocks.
_COMPARED_BLOCKS = 2
# With more rows than this, an average gains a percent and takes minutes.
_MOST_AVERAGED_ROWS = 20_000
# A parameter counts by its squared distance from the prior, but by no more than this.
_MOST_PER_PARAMETER = 2.0
# The 35 steps of a search explore about two directions each, and so learn at most this many.
_MOST_LEARNED = 70
# The allowance for learned parameters takes them to use up at most this share of the rows.
_MOST_SPENT = 0.25


class TableMember(NamedTuple):
    weight: float
    settings: TableSettings
    smoothing: Smoothing
    """The criterion that was asked for, or the learned value if the learner saw every row."""


class _TableCandidate(NamedTuple):
    family: TableFamily
    evaluation: BlockwiseEvaluation
    optimum: Iterate

    @property
    def n_learned(self) -> float:
        """The effective number of parameters."""
        x, size = self.optimum.x, self.family.size
        squares = np.r_[
            self.family.precision * x[:size] ** 2, self.family.noise_prior.precision * x[size:] ** 2
        ]
        return min(float(np.minimum(squares, _MOST_PER_PARAMETER).sum()), _MOST_LEARNED)


def _sorted(data: Observations) -> Observations:
    """Return the rows in a fixed order, so that what is learned does not depend on theirs."""
    (rows,) = data.groups
    order = np.lexsort([*data.values.T, *rows.points.T])
    moved = replace(data, groups=[rows.take(order)], values=data.values[order])
    return moved.with_weights(data.weights[order])


def _held_out(
    candidates: list[_TableCandidate],
    problem: Problem,
    judged: Array,
    smoothing: Smoothing,
    seed: int,
) -> Array:
    """Return errors and variances at the `judged` rows, each as (candidates, targets, rows)."""
    points = positions(candidates[0].family, problem, candidates[0].optimum.x)
    blocks = some_blocks(points, EXACT_ROWS, _COMPARED_BLOCKS, seed)
    each = [
        BlockwiseEvaluation(c.family, problem, smoothing, seed, blocks).held_out(c.optimum)
        for c in candidates
    ]
    return np.stack(each, axis=1)[..., np.isin(np.concatenate([*map(np.sort, blocks)]), judged)]


def average_for_table(
    encoder: QuantileEncoder, dataset: Dataset, smoothing: Smoothing, options: Options
) -> tuple[list[TableMember], float]:
    """Return the spaces that are worth fitting, and the factor that calibrates their error bars."""
    rows, seed = dataset.some_rows(dataset.n_samples)[0].points, options.seed
    (n, width), is_wide = rows.shape, rows.shape[1] >= _WIDE * len(rows)

    def family_of(priors: ColumnPriors, relevances: Array) -> TableFamily:
        return TableFamily(priors, encoder.unit_increments(rows, priors.ranked), relevances)

    def candidate(priors: ColumnPriors, problem: Problem) -> _TableCandidate:
        relevances = np.zeros(width)
        if is_wide:
            values = problem.values / np.where(
                problem.values.any(axis=0), problem.values.std(axis=0), 1
            )
            relevances = screen_columns(problem.data.groups[0].points, values)
        family = family_of(priors, relevances)
        return _TableCandidate(
            family, *minimize(BlockwiseEvaluation(family, problem, smoothing, seed), family.start)
        )

    default = family_of(PRIORS[0], np.zeros(width))
    space = default.reference()
    targets, problem = informative(
        Problem(space, _sorted(learning_rows(space, dataset, smoothing, options)))
    )
    if not targets:
        return [TableMember(1.0, default.settings(default.start), smoothing)], 1.0

    order, all_priors = (
        np.random.default_rng(seed).permutation(n),
        _WIDE_PRIORS if is_wide else PRIORS,
    )
    held = int(_HELD_BACK * n) if is_wide and _HELD_BACK * n >= _FEWEST_HELD else 0
    training = Problem(space, problem.data.subset(order[held:])[0]) if held else problem
    candidates = [candidate(priors, training) for priors in all_priors]
    errors, variances = _held_out(candidates, problem, order[: held or n], smoothing, seed)
    # A table's variances hold on average, but say little of which rows are the hard ones.
    weights = stacking_weights(errors, np.ones_like(errors), are_optimistic=not held)
    if n > _MOST_AVERAGED_ROWS:
        weights = np.eye(len(weights))[weights.argmax()]
    factor = calibration(errors, variances, weights)
    if not held:
        factor /= 1 - min(
            weights @ [c.n_learned for c in candidates] / problem.values.size, _MOST_SPENT
        )

    # Where the learner saw every row, a second search for the noise would only double the time.
    keeps_noise = (
        smoothing == "reml"
        and dataset.target_shape in ((), (1,))
        and EXACT_ROWS < n <= ALL_SEEN_ROWS
    )
    members = []
    for i in np.flatnonzero(weights):
        family, evaluation, optimum = candidate(all_priors[i], problem) if held else candidates[i]
        own = evaluation.smoothing(optimum)[0] if keeps_noise else smoothing
        members.append(TableMember(float(weights[i]), family.settings(optimum.x), own))
    return members, float(factor)
