"""Learns several families of splines on the same neighbourhoods, so that they can be compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._problem import Problem
from skspline.estimators._euclidean import ScalarEuclideanSpline, ScaledSettings
from skspline.families._settings import Plan, Settings
from skspline.fitting._procedure import family_of, learning_rows, settings_at
from skspline.selection._blending import relevance
from skspline.selection._learning import EVIDENCE, InnovationSearch, informative_targets
from skspline.selection._scoring import Scored
from skspline.solvers._interface import Options
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array, Smoothing

_FEW_SITES = 3000  # more find any anisotropy from any start, and do not overfit it
_ALIKE = 1.1  # spreads so similar leave no choice of units
_COMMON_UNIT = 1e3  # features whose spreads differ by more are not in one


class Entrant(NamedTuple):
    estimator: ScalarEuclideanSpline
    settings: Settings
    options: Options
    scored: Scored
    relevance: Array
    """Of each site that its innovations are for."""


class _Shape(NamedTuple):
    """Where the search for the length scales starts, and whether it may change their ratios."""

    scales: Array
    isotropic: bool
    handicap: float
    """The deviance that it must save to be preferred."""


class _Run(NamedTuple):
    plan: Plan
    search: InnovationSearch
    found: Scored


class Contest:
    def __init__(self, dataset: Dataset, smoothing: Smoothing, options: Options) -> None:
        self._dataset, self._smoothing, self._options = dataset, smoothing, options

    def _shapes(self, spreads: Array) -> list[_Shape]:
        """Few sites are taken to be isotropic, and in one unit, unless they show otherwise."""
        ratio, price = spreads.max() / spreads.min(), 2 * EVIDENCE
        if self._dataset.n_samples > _FEW_SITES or len(spreads) == 1:
            return [_Shape(spreads, False, 0.0)]
        extra = len(spreads) * (len(spreads) + 1) / 4 - 0.5  # half the further parameters
        starts = [np.ones(len(spreads))] * bool(ratio < _COMMON_UNIT) + [spreads] * bool(
            ratio > _ALIKE
        )
        return [
            _Shape(scales, isotropic, price * (i + (0 if isotropic else extra)))
            for i, scales in enumerate(starts)
            for isotropic in (True, False)
        ]

    def _prepare(
        self, estimator: ScalarEuclideanSpline, shape: _Shape, order: Array | None = None
    ) -> tuple[Plan, InnovationSearch]:
        dataset, (settings, unknowns, stretch) = self._dataset, estimator._plan(self._dataset)
        assert isinstance(settings, ScaledSettings) and stretch is not None
        logs = np.log(settings.length_scale / shape.scales)
        settings = settings.stretched(np.exp(logs - logs.mean()), dataset.sites)
        plan = Plan(settings, unknowns, stretch._replace(isotropic=shape.isotropic))
        family = family_of(plan, dataset)
        space = family.space(family.start)
        problem = Problem(space, learning_rows(space, dataset, self._smoothing, self._options))
        targets = informative_targets(problem)
        return plan, InnovationSearch(
            family, problem, targets, self._smoothing, self._options.seed, order
        )

    def run(self, estimators: Sequence[ScalarEuclideanSpline]) -> list[Entrant]:
        """The first decides the shape and the neighbours. Empty if there is nothing to learn."""
        trials = []
        with serial_blas:
            for shape in self._shapes(estimators[0]._length_scales(self._dataset.sites)):
                plan, search = self._prepare(estimators[0], shape)
                if not len(search.targets):
                    return []
                trials.append((shape, _Run(plan, search, search.run(search.family.start))))
            shape, first = min(trials, key=lambda trial: trial[0].handicap + trial[1].found.value)
            runs = [first]
            for estimator in estimators[1:]:
                plan, search = self._prepare(estimator, shape, first.search.order)
                search.use(first.search.neighborhoods)
                start = search.family.shaped_like(first.search.family, first.found.x)
                runs.append(_Run(plan, search, search.from_scratch(start)))
        search = first.search
        weights = relevance(search.points(first.found.x), search.neighborhoods, self._options.seed)
        return [self._entrant(*pair, weights) for pair in zip(estimators, runs)]

    def _entrant(self, estimator: ScalarEuclideanSpline, run: _Run, weights: Array) -> Entrant:
        learned = run.search.learned(run.found)
        settings = settings_at(run.plan, run.search.family, learned.x, self._dataset)
        options = self._options._replace(guesses=learned.smoothing)
        return Entrant(estimator, settings, options, run.found, weights)
