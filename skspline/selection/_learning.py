"""The learner: it chooses a family's parameters together with the noise, by empirical Bayes.

It minimises one criterion, the restricted deviance plus the priors, through an `Evaluation`:

    exact       all rows, or a random sample of them, in one dense factorisation
    Vecchia     many point values in up to three dimensions, at all their scales
    blockwise   a few blocks of rows, for the many parameters of a table

`minimize` is the search. `learn` applies it to a single spline's family, and keeps the default
unless the evidence is against it. AutoSpline applies it to several families, and compares them.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.families._parametric import ParametricFamily
from skspline.selection._evaluation import Evaluation, Iterate
from skspline.selection._exact import ExactEvaluation
from skspline.selection._innovations import vecchia_applies
from skspline.selection._targets import (
    left_out_residuals,
    log_errors,
    problem_bank_errors,
    typical_targets,
)
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import log, warn
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Smoothing

_Evaluation = TypeVar("_Evaluation", bound=Evaluation)

# The exact criterion of this many rows takes about a third of a second.
EXACT_ROWS = 1500
# A default is kept unless another choice lowers the deviance by this much.
EVIDENCE = 5.0
# Each target that is learned from costs a factorisation. This many stand for all, and badly served
# ones may be added up to the second number.
_MOST_TARGETS, _MOST_WITH_ADDED = 4, 16
# A target is served badly if its leave-one-out error on so many rows is this multiple of its own.
_CHECKED_ROWS, _MUCH_WORSE = 500, 1.5
# A loss of this many times the evidence for each parameter changes the predictions visibly.
_CLEARLY_WORSE = 4.0
# A default length scale gives way only to one that is shorter by this factor.
_MUCH_SHORTER = 2.0
# With less noise than this share of the kernel's size, an iterative solver runs out of digits.
_LEAST_NOISE = SINGLE / 10
# This loss of deviance per row is that of errors which are 30% too large.
_OVERSMOOTHED = 0.5


class Learned(NamedTuple):
    x: Array
    guesses: dict[int, float]
    """A start for the solver's search for the smoothing of some targets, in the user's units."""


def _learnable(problem: Problem) -> Array:
    return np.flatnonzero(problem.values.any(axis=0) & (problem.dof >= 3))


def _of_targets(problem: Problem, targets: list[int]) -> Problem:
    if targets == [*range(problem.values.shape[1])]:
        return problem
    data = replace(problem.data, values=problem.data.values[:, targets])
    return Problem(problem.space, data, problem.determined)


def informative(problem: Problem) -> tuple[list[int], Problem]:
    """Return a few targets that stand for all that the trend does not explain, and their problem.

    Which they are does not depend on the order of the targets.
    """
    targets = _learnable(problem)
    if len(targets) > _MOST_TARGETS:
        targets = targets[typical_targets(problem_bank_errors(problem)[targets], _MOST_TARGETS)]
    return targets.tolist(), _of_targets(problem, targets.tolist()) if len(targets) else problem


def minimize(
    evaluation: _Evaluation, x: Array, explore: bool = True
) -> tuple[_Evaluation, Iterate]:
    """Minimise the criterion from the family's coordinates x.

    To `explore` is to try the family's restarts as well, and to refine an approximation whenever
    the metric has changed. The last evaluation is returned with the minimum.
    """
    # At these sizes, the BLAS threads of NumPy and of SciPy cost each other more than they gain.
    with serial_blas:
        here, family = evaluation.descend(evaluation.start(x)), evaluation.family
        if not explore:
            return evaluation, here
        noises = here.x[family.size :]
        restarts = [evaluation.at(np.r_[start, noises]) for start in family.restarts(here.x)]
        best = min([here, *restarts], key=lambda point: point.value)
        if best is not here:
            here = evaluation.descend(best)
        while (refined := evaluation.refined(here)) is not None:
            evaluation = cast(_Evaluation, refined)
            here = evaluation.descend(Iterate(here.x, math.nan))
    return evaluation, here


def _needs_shorter_scales(
    family: ParametricFamily, default: Iterate, found: Iterate, dof: int
) -> bool:
    """Return whether the default length scales oversmooth, or fit only within rounding error."""
    if family.factors(found.x).min() < _MUCH_SHORTER:
        return False
    is_near_rounding = default.x[family.size :].min() < math.log(_LEAST_NOISE)
    return default.value - found.value > (0 if is_near_rounding else _OVERSMOOTHED * dof)


def _evaluation(
    family: ParametricFamily, problem: Problem, smoothing: Smoothing, seed: int
) -> Evaluation:
    if _is_by_vecchia(problem.space, problem.data):
        return VecchiaEvaluation(family, problem, smoothing, seed)
    return ExactEvaluation(family, problem, smoothing)


def _learn_from(
    family: ParametricFamily, whole: Problem, targets: list[int], smoothing: Smoothing, seed: int
) -> Learned:
    """Return the coordinates of the best member, or the start if that is about as good."""
    problem, only_if_needed = _of_targets(whole, targets), _is_only_if_needed(family)
    evaluation, found = minimize(_evaluation(family, problem, smoothing, seed), family.start)
    default = evaluation.default()
    if only_if_needed and not _needs_shorter_scales(family, default, found, problem.dof):
        return Learned(family.start, {})
    if not only_if_needed and default.value - found.value < EVIDENCE:
        found = default
    log(f"learned {family.values(found.x)} on {problem.data.size:,} rows")
    return Learned(found.x[: family.size], dict(zip(targets, evaluation.smoothing(found))))


def _learn_for_all(
    family: ParametricFamily, problem: Problem, smoothing: Smoothing, seed: int
) -> Learned:
    """Learn from typical targets, and from any other that is served badly without that."""
    targets = informative(problem)[0]
    learned = _learn_from(family, problem, targets, smoothing, seed)
    learnable = _learnable(problem)
    if len(learnable) == 1 or _is_only_if_needed(family):
        return learned
    data = problem.data.random_subset(_CHECKED_ROWS, seed)
    sample = Problem(problem.space, data)
    plain = problem_bank_errors(sample).min(axis=1)

    def errors(x: Array) -> Array:
        residuals = left_out_residuals(family.space(x), family.moved(x, data))
        return log_errors(residuals, sample.values, data.weights)

    while True:
        shared = errors(learned.x)
        worst = int(learnable[(shared - plain)[learnable].argmax()])
        alone = errors(_learn_from(family, sample, [worst], smoothing, seed).x)
        loss = shared[worst] - alone[worst]
        if loss < 2 * math.log(_MUCH_WORSE) or loss * sample.dof < EVIDENCE * (family.size + 1):
            return learned
        if worst in targets or len(targets) == _MOST_WITH_ADDED:
            warn(
                f"The targets disagree about the learned parameters: column {worst} of y has "
                f"{math.exp(loss / 2):.1f} times the error that it has alone. Fit the targets "
                "separately, or use AutoSpline, which does so where it is needed.",
                AccuracyWarning,
            )
            return learned
        targets.append(worst)
        learned = _learn_from(family, problem, targets, smoothing, seed)


def _is_by_vecchia(space: NativeSpace, data: Observations) -> bool:
    return data.size > EXACT_ROWS and vecchia_applies(space, data)


def _is_only_if_needed(family: ParametricFamily) -> bool:
    return bool(family.stretch and family.stretch.only_if_needed)


def _problem(family: ParametricFamily, data: Observations, seed: int) -> Problem | None:
    """Return the rows that the evaluation sees, or None if there is nothing to learn from them."""
    space = family.reference()
    by_vecchia = _is_by_vecchia(space, data)
    if not family.size or (_is_only_if_needed(family) and not by_vecchia):
        return None
    problem = Problem(space, data if by_vecchia else data.random_subset(EXACT_ROWS, seed))
    return problem if len(_learnable(problem)) else None


def learn(family: ParametricFamily, data: Observations, smoothing: Smoothing, seed: int) -> Learned:
    """Return the coordinates of the member that suits all targets best."""
    if (problem := _problem(family, data, seed)) is None:
        return Learned(family.start, {})
    with serial_blas:
        return _learn_for_all(family, problem, smoothing, seed)


def learn_from_each(
    family: ParametricFamily, targets: list[Observations], smoothing: Smoothing, seed: int
) -> Learned:
    """Return the coordinates that suit targets whose weights differ, learning from one at a time.

    The choice is among their own optima and the mean of those, by the sum of their criteria.
    """
    optima = [learn(family, data, smoothing, seed) for data in targets]
    trials = np.unique([own.x for own in optima], axis=0)
    if len(trials) == 1:
        return optima[0]
    trials = np.vstack([trials, trials.mean(axis=0)])
    with serial_blas:
        problems = [problem for data in targets if (problem := _problem(family, data, seed))]
        judges = [_evaluation(family, problem, smoothing, seed) for problem in problems]
        values = np.array([[judge.with_best_noise(x).value for x in trials] for judge in judges])
    best = values.sum(axis=0).argmin()
    if (values[:, best] - values.min(axis=1)).max() > _CLEARLY_WORSE * EVIDENCE * family.size:
        warn(
            "The targets disagree about the learned parameters, and one of them is fitted clearly "
            "worse than it would be alone. Fit them separately, or use AutoSpline, which does so.",
            AccuracyWarning,
        )
    return Learned(trials[best], {})
