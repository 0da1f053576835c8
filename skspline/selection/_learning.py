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
from skspline.families._parametric import ParametricFamily
from skspline.selection._evaluation import Evaluation, Iterate
from skspline.selection._exact import ExactEvaluation
from skspline.selection._innovations import vecchia_applies
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.utils._reporting import log
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Smoothing

_Evaluation = TypeVar("_Evaluation", bound=Evaluation)

# The exact criterion of this many rows takes about a third of a second.
EXACT_ROWS = 1500
# A default is kept unless another choice lowers the deviance by this much.
EVIDENCE = 5.0
# Each target that is looked at costs a factorisation.
_MOST_TARGETS = 4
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


def informative(problem: Problem) -> tuple[list[int], Problem]:
    """Return a few of the targets that the trend does not explain, and the problem of those."""
    targets = np.flatnonzero(problem.values.any(axis=0) & (problem.dof >= 3))
    targets = targets[:: max(math.ceil(len(targets) / _MOST_TARGETS), 1)]
    if len(targets) in (0, problem.values.shape[1]):
        return targets.tolist(), problem
    data = replace(problem.data, values=problem.data.values[:, targets])
    return targets.tolist(), Problem(problem.space, data, problem.determined)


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


def learn(family: ParametricFamily, data: Observations, smoothing: Smoothing, seed: int) -> Learned:
    """Return the coordinates of the best member, or the start if that is about as good."""
    space, unlearned = family.reference(), Learned(family.start, {})
    by_vecchia = data.size > EXACT_ROWS and vecchia_applies(space, data)
    only_if_needed = bool(family.stretch and family.stretch.only_if_needed)
    if not family.size or (only_if_needed and not by_vecchia):
        return unlearned
    targets, problem = informative(
        Problem(space, data if by_vecchia else data.random_subset(EXACT_ROWS, seed))
    )
    if not targets:
        return unlearned
    with serial_blas:
        first: Evaluation = (
            VecchiaEvaluation(family, problem, smoothing, seed)
            if by_vecchia
            else ExactEvaluation(family, problem, smoothing)
        )
        evaluation, found = minimize(first, family.start)
        default = evaluation.default()
    if only_if_needed and not _needs_shorter_scales(family, default, found, problem.dof):
        return unlearned
    if not only_if_needed and default.value - found.value < EVIDENCE:
        found = default
    log(f"learned {family.values(found.x)} on {problem.data.size:,} rows")
    return Learned(found.x[: family.size], dict(zip(targets, evaluation.smoothing(found))))
