"""Learns kernel parameters and length scales jointly with the smoothing.

Small data get their exact criterion. Larger ones get the likelihood of their innovations, which
sees every scale; where that does not apply, the exact criterion of a random sample.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._parametric import Family
from skspline.selection._innovations import Conditioner, Neighborhoods, Samples, takes_innovations
from skspline.selection._likelihood import Objective
from skspline.selection._scoring import Scored, Scoring
from skspline.utils._progress import counter, stage
from skspline.utils._reporting import log
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array, Smoothing

EXACT_ROWS = 1500  # an evaluation of the exact criterion then takes about a third of a second
EVIDENCE = 2.5  # the gain in log likelihood below which the defaults are kept
_MOST_TARGETS = 4  # each costs a factorisation
_SEARCH = {"maxiter": 80, "maxcor": 30, "ftol": 1e-7, "gtol": 1e-2}  # far finer than EVIDENCE
_MOST_ORDERINGS = 4
_MUCH_SHORTER = 2.0
_STRAINED = 1e-7  # a noise over the kernel's size, below which an iteration runs out of digits
_BLURRED = 0.5  # a loss of deviance per row, as from errors that are 30% too large
_COARSE = 1 / 32  # of the coordinates that order the sites, so that rounding changes no neighbour
_STALE = 1.5  # a ratio of stretches beyond which the nearest neighbours are others


class Learned(NamedTuple):
    x: Array
    smoothing: dict[int, float]
    """Per target that was looked at, in the user's units; a start for the solver's own search."""


def informative_targets(problem: Problem) -> Array:
    targets = np.flatnonzero(problem.values.any(axis=0) & (problem.dof >= 3))
    return targets[:: max(math.ceil(len(targets) / _MOST_TARGETS), 1)]


def learn(family: Family, data: Observations, smoothing: Smoothing, seed: int) -> Learned:
    space = family.space(family.start)
    by_innovations = data.size > EXACT_ROWS and takes_innovations(space, data)
    if_needed = bool(family.stretch and family.stretch.if_needed)
    if if_needed and not by_innovations:
        return Learned(family.start, {})
    problem = Problem(space, data if by_innovations else data.random_subset(EXACT_ROWS, seed))
    targets = informative_targets(problem)
    if not len(targets) or not family.size:
        return Learned(family.start, {})
    # At these sizes, NumPy's and SciPy's BLAS threads cost each other more than they gain.
    with serial_blas:
        if by_innovations:
            search = InnovationSearch(family, problem, targets, smoothing, seed)
            found = search.rescue() if if_needed else search.with_evidence(search.run(family.start))
            learned = search.learned(found) if found else Learned(family.start, {})
        else:
            learned = Learned(learn_exactly(family, problem, targets, smoothing), {})
    log(f"learned {family.values(learned.x)} on {problem.data.size:,} rows")
    return learned


@stage("learning")
def learn_exactly(family: Family, problem: Problem, targets: Array, smoothing: Smoothing) -> Array:
    data = replace(problem.data, values=problem.data.values[:, targets])
    objective = Objective(
        family, Problem(problem.space, data, problem.determined), smoothing, family.start
    )
    first = objective(objective.start)[0]
    search = partial(
        optimize.minimize,
        objective,
        jac=True,
        method="L-BFGS-B",
        bounds=objective.bounds,
        options=_SEARCH,
        callback=counter(_SEARCH["maxiter"]),
    )
    result = search(objective.start)
    starts = [np.r_[x, result.x[family.size :]] for x in family.leanings(result.x)]
    if starts and min(values := [objective(x)[0] for x in starts]) < result.fun:
        result = search(starts[int(np.argmin(values))])
    return result.x[: family.size] if first - result.fun >= EVIDENCE else family.start


class InnovationSearch:
    """Neighbours depend on the stretch, so they are found anew until that settles."""

    def __init__(
        self,
        family: Family,
        problem: Problem,
        targets: Array,
        smoothing: Smoothing,
        seed: int,
        order: Array | None = None,
    ) -> None:
        """The `order` of another search lets this one `use` its neighbourhoods."""
        self.family, self._problem, self.targets = family, problem, targets
        self._smoothing, self._seed = smoothing, seed
        samples = Samples.of(problem, targets)
        # Sorted, or the order of the rows would break the ties of a grid, and so change the sample.
        self.order = np.lexsort(samples.rows.points.T) if order is None else order
        self._samples = samples.take(self.order)

    def use(self, neighborhoods: Neighborhoods) -> None:
        self.neighborhoods = neighborhoods
        conditioner = Conditioner(self._problem, self._samples, neighborhoods)
        self._typical_weight = conditioner.typical_weight
        self.scoring = Scoring(self.family, conditioner, self._smoothing, len(self.targets))

    def points(self, x: Array) -> Array:
        rows = self._samples.rows
        return (rows.stretched(self.family.factors(x)) if self.family.stretch else rows).points

    def _order(self, x: Array) -> None:
        self.use(Neighborhoods.of(self.points(np.round(x / _COARSE) * _COARSE), self._seed))

    def from_scratch(self, x: Array) -> Scored:
        n, dim = self._samples.rows.points.shape
        return self.scoring.maximise(self.scoring.best_start(x, math.log(n) / dim))

    def _leaning(self, found: Scored) -> Scored:
        noises = found.x[self.family.size :]
        trials = [self.scoring.at(np.r_[x, noises]) for x in self.family.leanings(found.x)]
        best = min(trials, key=lambda trial: trial.value, default=found)
        return self.scoring.maximise(best) if best.value < found.value else found

    def run(self, x: Array) -> Scored:
        self._order(x)
        found = self._leaning(self.from_scratch(x))
        for _ in range(_MOST_ORDERINGS - 1):
            if self.family.distortion(x, found.x) < _STALE:
                break
            self._order(x := found.x)
            found = self.scoring.maximise(self.scoring.at(x))
        return found

    def with_evidence(self, found: Scored) -> Scored:
        """The defaults with their best noise, unless the data speak against them."""
        default = self.scoring.best_noise(self.family.start)
        default = self.scoring.maximise(default, noise_only=True)
        return found if default.value - found.value >= 2 * EVIDENCE else default

    def rescue(self) -> Scored | None:
        """Shorter length scales, if the defaults blur the data or follow them only in rounding."""
        self._order(start := self.family.start)
        default = self.scoring.maximise(self.scoring.best_noise(start), noise_only=True)
        found = self.from_scratch(start)
        if self.family.factors(found.x).min() < _MUCH_SHORTER:
            return None
        gain = (default.value - found.value) / default.innovations[0].weights.sum()
        is_strained = default.x[self.family.size :].min() < math.log(_STRAINED)
        return found if gain > (0 if is_strained else _BLURRED) else None

    def learned(self, found: Scored) -> Learned:
        unit = self._typical_weight * math.exp(min(self.family.space(found.x).log_unit, 700))
        each = zip(self.targets.tolist(), found.innovations)
        return Learned(found.x[: self.family.size], {j: unit * one.noise for j, one in each})
