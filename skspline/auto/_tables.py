"""Learns a table's space under each of several priors, and how to average the results.

A table's space has so many parameters that they alone can fit the rows that they are learned from.
So the candidates are weighted, and their error bars calibrated, by cross-validation of the
learning: each fold is predicted with parameters that were learned without it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skspline.auto._quantiles import QuantileEncoder
from skspline.auto._stacking import calibration, stacking_by_deviance, stacking_weights
from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._table import ColumnPriors, TableFamily, TableSettings, screen_columns
from skspline.fitting._procedure import learning_rows
from skspline.selection._blockwise import (
    ALL_SEEN_ROWS,
    BlockwiseEvaluation,
    learning_blocks,
)
from skspline.selection._evaluation import Iterate
from skspline.selection._learning import EVIDENCE, EXACT_ROWS, informative, minimize
from skspline.selection._ridge import likeliest_ridge
from skspline.solvers._interface import Options
from skspline.spaces._covariates import coordinate_columns
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array, Smoothing

# The first three err differently, so their average is better than any. They were chosen on half of
# the benchmark's tables. The last is for rows too few to tell the columns apart.
PRIORS = (
    ColumnPriors(ranked=False, scale_std=1.0, rough_warp_std=0.7, mixing_std=0.5),
    ColumnPriors(ranked=False, scale_std=0.6, warp_std=0.5),
    ColumnPriors(ranked=True, scale_std=0.7, warp_std=0.25, mixing_std=0.5),
    ColumnPriors(ranked=False, scale_std=0.05),
)
# Cross-validation has at least this many folds, and stops once it has predicted this many rows,
# which give a coverage to within 1.5%.
_FOLDS, _JUDGED_ROWS = 3, 250
# A search takes these steps after its first ones. It takes the last of them on all rows, from the
# mean of the folds' parameters: this many times the share of the rows that a fold lacked.
_STEPS, _LAST_STEPS = 25, 54
# No fold has tested those last steps, and few rows are soon overfitted, so each needs this many.
_ROWS_PER_STEP = 32
# With more rows than this, an average gains a percent and takes minutes.
_MOST_AVERAGED_ROWS = 20_000


class TableMember(NamedTuple):
    weight: float
    settings: TableSettings
    smoothing: Smoothing
    """The criterion that was asked for, or the learned value if the learner saw every row."""


def _sorted(data: Observations) -> Observations:
    """Return the rows in a fixed order, so that what is learned does not depend on theirs."""
    return data.reordered(np.lexsort([*data.values.T, *data.groups[0].points.T]))


def _folds(n: int, seed: int) -> list[Array]:
    """Return the samples of as many folds as it takes to judge the candidates."""
    seen = min(n, ALL_SEEN_ROWS)
    count = max(_FOLDS, seen // (2 * _JUDGED_ROWS))
    order = np.random.default_rng(seed).permutation(n)
    return np.array_split(order, count)[: math.ceil(count * _JUDGED_ROWS / seen)]


class TableLearner:
    """Learns from the rows of a dataset that `encoder` made, less any outliers found so far."""

    def __init__(
        self, encoder: QuantileEncoder, dataset: Dataset, smoothing: Smoothing, options: Options
    ) -> None:
        self._dataset, self._smoothing, self._seed = dataset, smoothing, options.seed
        rows = dataset.some_rows(dataset.n_samples)[0].points
        self._bases = [encoder.unit_increments(rows, ranked) for ranked in (False, True)]
        self._width = len(coordinate_columns(dataset.inputs.n_features, dataset.covariates))
        self._width -= len(encoder.axes)
        self._default = TableFamily(
            PRIORS[0], self._bases[0], np.zeros(self._width), covariates=dataset.covariates
        )
        self._options = options

    @cached_property
    def default(self) -> TableSettings:
        """A space that is not learned, but whose linear term is as large as a linear model's."""
        space = self._default.reference()
        data = _sorted(self._dataset.stream(space).data)
        family = TableFamily(
            PRIORS[0],
            self._bases[0],
            np.zeros(self._width),
            self._ridge_ratio(Problem(space, data)),
        )
        return family.settings(family.start_with(family.start, 1.0))

    def problem(self) -> Problem | None:
        """Return the rows to learn from, or None if the trend alone explains them."""
        space = self._default.reference()
        data = _sorted(learning_rows(space, self._dataset, self._smoothing, self._options))
        targets, problem = informative(Problem(space, data))
        return problem if targets else None

    def _sample(self, problem: Problem, size: int = EXACT_ROWS) -> Problem:
        return Problem(problem.space, problem.data.random_subset(size, self._seed))

    def _linear_sample(self, problem: Problem) -> Problem:
        return Problem(problem.space, self._sample(problem).data.linearised())

    def _ridge_ratio(self, problem: Problem) -> float:
        sample = self._linear_sample(problem)
        return likeliest_ridge(sample.data.groups[0].points[:, self._width :], sample).ratio

    def _families(self, problem: Problem, ridge_ratio: float) -> list[TableFamily]:
        """Return the candidates, whose searches start from the columns that matter here."""
        sample = self._linear_sample(problem)
        values = sample.values / np.where(sample.values.any(axis=0), sample.values.std(axis=0), 1)
        relevances = screen_columns(sample.data.groups[0].points[:, : self._width], values)
        return [TableFamily(p, self._bases[p.ranked], relevances, ridge_ratio) for p in PRIORS]

    def _search(self, family: TableFamily, problem: Problem, steps: int) -> Array:
        evaluation = BlockwiseEvaluation(family, problem, self._smoothing, self._seed, steps=steps)
        return minimize(evaluation, family.start)[1].x

    def pilot(self) -> TableSettings:
        """Return the space that the first prior gives on a sample, with no cross-validation."""
        if (problem := self.problem()) is None:
            return self.default
        sample = self._sample(problem, 2 * _JUDGED_ROWS)
        family = self._families(sample, self._ridge_ratio(problem))[0]
        return family.settings(self._search(family, sample, _STEPS // 2))

    def average(self) -> tuple[list[TableMember], float]:
        """Return the spaces that are worth fitting, and the factor on their error bars."""
        smoothing, seed = self._smoothing, self._seed
        if (problem := self.problem()) is None:
            return [TableMember(1.0, self.default, smoothing)], 1.0
        n = problem.data.n_samples
        folds, ridge_ratio, optima = _folds(n, seed), self._ridge_ratio(problem), []
        last_steps = round(_LAST_STEPS * min(len(folds[0]) / n, 1 / _FOLDS))
        for fold in folds:
            rest = Problem(problem.space, problem.data.subset(np.setdiff1d(np.arange(n), fold))[0])
            families = self._families(rest, ridge_ratio)
            optima.append([self._search(family, rest, _STEPS - last_steps) for family in families])

        blocks = learning_blocks(families[0], problem, optima[0][0], seed)
        judges = [BlockwiseEvaluation(f, problem, smoothing, seed, blocks) for f in families]
        samples = np.concatenate([*map(np.sort, blocks)])
        judged = [np.flatnonzero(np.isin(samples, fold)) for fold in folds]
        data = problem.data

        def held_out(judge: BlockwiseEvaluation, x: Array) -> Array:
            """Return the errors of a normal likelihood, and for one with a link its spline."""
            here = Iterate(x, math.nan)
            is_linked = data.likelihood.has_link
            return judge.left_out(here)[None] if is_linked else judge.held_out(here).errors

        by_fold = [
            [held_out(judge, x)[:, rows] for judge, x in zip(judges, own)]
            for rows, own in zip(judged, optima)
        ]
        errors = np.concatenate([*map(np.array, by_fold)], axis=-1)
        is_known = np.isfinite(errors).all(axis=(0, 1))
        errors, rows = errors[..., is_known], np.concatenate(judged)[is_known]
        if data.likelihood.has_link:
            weights = stacking_by_deviance(errors[:, 0], data.reordered(samples[rows]))
        else:  # A table's variances hold on average, but say little of which rows are hard.
            weights = stacking_weights(errors, np.ones_like(errors))
        if self._dataset.n_samples > _MOST_AVERAGED_ROWS:
            weights = np.eye(len(weights))[weights.argmax()]

        members, ends, chosen = [], [], np.flatnonzero(weights)
        steps = min(last_steps, 2 + n // _ROWS_PER_STEP)
        for i in chosen:
            start = np.mean([own[i] for own in optima], axis=0)
            optimum, own = self._finish(families[i], problem, start, steps)
            members.append(TableMember(float(weights[i]), families[i].settings(optimum.x), own))
            ends.append((judges[i], optimum))
        if data.likelihood.has_link:  # Its errors are nearly all noise, and so calibrate nothing.
            return members, 1.0
        # The errors are the folds', but the variances are those that the final splines will state.
        variances = np.array([judge.held_out(end).variances[:, rows] for judge, end in ends])
        return members, calibration(errors[chosen], variances, weights[chosen])

    def _finish(
        self, family: TableFamily, problem: Problem, x: Array, steps: int
    ) -> tuple[Iterate, Smoothing]:
        """Go on from x with all rows, and return the optimum and the smoothing to fit it with."""
        smoothing, blocks = self._smoothing, learning_blocks(family, problem, x, self._seed)
        evaluation = BlockwiseEvaluation(family, problem, smoothing, self._seed, blocks, steps)
        with serial_blas:
            optimum = evaluation.descend(Iterate(x, math.nan))
            # A linear term that is not needed costs the likelihood little, but extrapolates badly.
            plainer = evaluation.at(family.without_linear(optimum.x))
        if plainer.value - optimum.value < 2 * EVIDENCE:
            optimum = plainer
        # Where the learner saw every row, a second search for the noise would only double the time.
        is_single = self._dataset.target_shape in ((), (1,))
        is_final = problem.data.n_samples <= ALL_SEEN_ROWS or problem.data.likelihood.has_link
        if smoothing == "reml" and is_single and is_final:
            smoothing = evaluation.smoothing(optimum)[0]
        return optimum, smoothing
