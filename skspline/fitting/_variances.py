"""Learns the terms of a sum together: their own parameters, and the variance of each.

The learner does both on as many rows as it can factorise. More rows show weaker effects, so the
variances then go on to the REML of all rows. For coefficients c, its slope in a log variance is

    edf_k - penalty_k,    penalty_k = c' K_k c / scale,

which one solve gives. Each step solves for log(penalty_k / edf_k) = 0, as Fellner and Schall's
method does (Wood and Fasiolo, 2017), but with the average information of Gilmour, Thompson and
Cullis (1995) as its matrix. That allows for terms that compete, and for those that vanish.

A term's detail can be too fine for any slope to lead to it. So each term is also fitted alone to
the residuals, and the search goes on from any such fit that the data clearly favour.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._sum import SumFamily, SumSettings
from skspline.fitting._procedure import learning_rows
from skspline.selection._blockwise import BlockwiseEvaluation
from skspline.selection._dense import DenseEvaluation
from skspline.selection._evaluation import Iterate
from skspline.selection._exact import ExactEvaluation
from skspline.selection._learning import EVIDENCE, EXACT_ROWS, minimize
from skspline.selection._paths import Tridiagonal
from skspline.selection._reml import likeliest_scale
from skspline.solvers._interface import Options
from skspline.solvers.additive._iteration import SumIteration
from skspline.solvers.additive._traces import TermProbes
from skspline.solvers.dense._solver import solve_dense
from skspline.solvers.krylov._hutchinson import StalledError
from skspline.spaces._space import TermSpace
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import log
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array, Smoothing

# A term is fitted alone to this many residuals, and variances start from as many rows.
_SOME_ROWS = 500
# Such a fit must lower the deviance by this much, and raise the log variance by the second number.
_CLEAR_GAIN, _CLEAR_RISE = 3 * EVIDENCE, 1.0
# A search seldom needs more than a third of these steps, or more than one of these restarts.
_MOST_STEPS, _MOST_RESTARTS = 20, 3
# The log ratio is far from linear over a longer step.
_LONGEST_STEP = 3.0
# A step of this length changes no prediction noticeably, nor does one of this gain in deviance.
_SETTLED, _SETTLED_GAIN = 0.1, 0.1
# A term with fewer edf than this has vanished.
_VANISHED = 0.02
# The solves may err by this many degrees of freedom.
_ACCURACY = 0.05


class _SumFit(NamedTuple):
    """The coordinates of a member, with its internal smoothing and its residuals."""

    x: Array
    smoothing: float
    residuals: Array


def _problem(family: SumFamily, x: Array, data: Observations) -> Problem:
    """Return the least squares problem of the member at x, for rows of the reference space."""
    return Problem(family.whole_space(x), family.moved(x, data.linearised()))


def _evaluation(
    family: SumFamily, whole: Problem, smoothing: Smoothing, seed: int
) -> DenseEvaluation:
    """Return the criterion on all rows if it can be, and else on those that the parameters need."""
    data = whole.data
    if data.size <= EXACT_ROWS:
        return ExactEvaluation(family, whole, smoothing)
    if family.size > len(family.learned):  # A range or a smoothness shows only among neighbours.
        return BlockwiseEvaluation(family, whole, smoothing, seed)
    size = _SOME_ROWS if _can_score(data, smoothing) else EXACT_ROWS
    some = Problem(whole.space, data.random_subset(size, seed))
    return ExactEvaluation(family, some, "reml" if isinstance(smoothing, str) else smoothing)


def _can_score(data: Observations, smoothing: Smoothing) -> bool:
    rows, *others = data.groups
    return data.size > EXACT_ROWS and smoothing != 0 and rows.is_plain and not others


def _step(
    iteration: SumIteration, probes: TermProbes, smoothing: float, free: Array
) -> tuple[Array, Array, Array]:
    """Return the steps of the `free` log variances, the deviance's slopes, and the coefficients."""
    problem, known = iteration.problem, iteration.problem.data.noise_std
    coef = probes.solve(problem.values, smoothing, _ACCURACY).coef
    parts = [iteration.term_product(k, coef) for k in free.tolist()]
    columns = problem.split(np.hstack([*parts, problem.values])).rest
    *penalties, objective = coef[:, 0] @ columns
    scale = likeliest_scale(objective, problem.dof) if known is None else known**2 / smoothing
    penalty, edf = np.maximum(np.divide(penalties, scale), TINY), probes.edf[free]
    # The preconditioner stands in for the inverse, which slows the search but moves no root.
    products = columns.T @ iteration.preconditioner(smoothing)(columns) / scale
    information = products[:-1, :-1]
    if known is None:
        information = (
            information - np.outer(products[-1, :-1], products[-1, :-1]) / products[-1, -1]
        )
    # The slope of a term that vanishes, or that another can replace, has no root to aim at.
    goal, steps = penalty * np.log(penalty / edf), np.zeros(len(free))
    moves = (edf > _VANISHED) | (goal > 0)
    damping = np.abs(goal) / _LONGEST_STEP + SINGLE * penalty
    matrix = information + np.diag(np.maximum(damping - np.diag(information), damping / 4))
    steps[moves] = np.linalg.solve(matrix[np.ix_(moves, moves)], goal[moves])
    return steps.clip(-_LONGEST_STEP, _LONGEST_STEP), edf - penalty, coef


@stage("learning")
def _scoring(family: SumFamily, x: Array, data: Observations, seed: int) -> _SumFit:
    """Move the learned variances to the REML of all rows. x must measure them against the noise."""
    iteration = SumIteration(_problem(family, x, data), seed)
    smoothing = float(iteration.problem.space.internal_smoothing(family.smoothing_at(x)))
    free = np.searchsorted(iteration.positions, family.learned)
    first, probes = iteration.variances.copy(), TermProbes(iteration, seed)
    longest, last = np.full(len(free), _LONGEST_STEP), np.zeros(len(free))
    solved, coef = first.copy(), np.zeros_like(iteration.problem.values)
    for _ in range(_MOST_STEPS):
        highest = smoothing * iteration.highest_ratios(smoothing)[free]
        iteration.variances[free] = np.minimum(iteration.variances[free], highest)
        try:
            steps, slopes, coef = _step(iteration, probes, smoothing, free)
        except StalledError:  # The solver will meet the same limit, and report it.
            iteration.variances = solved
            break
        solved = iteration.variances.copy()
        longest = np.where(
            steps * last < 0, np.abs(last) / 2, np.minimum(2 * longest, _LONGEST_STEP)
        )
        last = steps = steps.clip(-longest, np.minimum(longest, np.log(highest / solved[free])))
        log(f"edf of the terms: {probes.edf.round(1)}, steps {steps.round(2)}", detail=True)
        iteration.variances[free] *= np.exp(steps)
        left = np.minimum(np.abs(steps) / _SETTLED, np.abs(steps * slopes) / _SETTLED_GAIN).max()
        converge("learning", left)
        if left <= 1:
            break
    moved = x.copy()
    moved[: len(free)] += np.log(iteration.variances / first)[free]
    residuals = smoothing * coef / iteration.problem.data.weights[:, None]
    return _SumFit(
        moved, float(family.space(moved).internal_smoothing(family.smoothing_at(moved))), residuals
    )


def _dense_fit(family: SumFamily, x: Array, data: Observations, smoothing: Smoothing) -> _SumFit:
    problem = _problem(family, x, data)
    solution = solve_dense(problem, problem.space.internal_smoothing(smoothing))
    return _SumFit(x, solution.smoothing.item(), solution.residuals(problem.space, problem.data))


def _rise(term: TermSpace, residuals: Observations, smoothing: float, seed: int) -> float:
    """Return the rise in a term's log variance that follows what the residuals clearly hold."""
    own, best = replace(residuals, groups=[*map(term.rows, residuals.groups)]), 0.0
    subsets = [
        own.random_subset(_SOME_ROWS, seed),
        *[own.patch(_SOME_ROWS)] * (own.size > _SOME_ROWS),
    ]
    for some in subsets:
        problem = Problem(replace(term.space, kernel=term.space.kernel.scaled(term.variance)), some)
        if problem.dof > 2 and problem.values.any():
            path = Tridiagonal(problem)
            chosen = path.choose("reml").item()
            found, without = path.scores("reml", np.array([chosen, path.bounds[1]]), 0)
            if path.dof * (without - found) > _CLEAR_GAIN:
                best = max(best, math.log(smoothing / chosen))
    return best * (best > _CLEAR_RISE)


def _restart(family: SumFamily, fit: _SumFit, data: Observations, seed: int) -> Array | None:
    """Return coordinates at which some terms are rougher, if the residuals call for that."""
    space = family.space(fit.x)
    left = replace(family.moved(fit.x, data.linearised()), values=fit.residuals).with_noise(None)
    with serial_blas:
        rises = np.array([_rise(space.terms[k], left, fit.smoothing, seed) for k in family.learned])
    if not rises.any():
        return None
    log(f"the residuals call for rougher terms: {rises.round(1)}", detail=True)
    return fit.x + np.r_[rises, np.zeros(len(fit.x) - len(rises))]


def _restarted(
    evaluation: DenseEvaluation, found: Iterate, data: Observations, smoothing: Smoothing, seed: int
) -> Array:
    """Return the learner's optimum, or a better one to which the residuals lead."""
    family, some = evaluation.family, data.random_subset(EXACT_ROWS, seed)
    assert isinstance(family, SumFamily)
    for _ in range(_MOST_RESTARTS):
        fit = _dense_fit(family, found.x[: family.size], some, smoothing)
        if (start := _restart(family, fit, some, seed)) is None:
            break
        again = minimize(evaluation, start.clip(*family.bounds.T), explore=False)[1]
        if not again.value < found.value - _SETTLED_GAIN:
            break
        found = again
    return found.x


def learn_terms(
    family: SumFamily, dataset: Dataset, smoothing: Smoothing, options: Options
) -> tuple[SumSettings, dict[int, float]]:
    """Return the sum to fit, and a guess at its smoothing."""
    if not family.size or (family.size == len(family.learned) == 1 and family.smoothing is None):
        return family.first, {}
    reference, seed = family.reference(), options.seed
    data = learning_rows(reference, dataset, smoothing, options)
    if len(data.groups) == 1 and data.n_samples == data.size:
        # What is learned from a sample must not depend on the order of the rows.
        data = data.reordered(np.lexsort([*data.values.T, *data.groups[0].points.T]))
    whole = Problem(reference, data)
    if whole.dof < 3 or not whole.values.any():
        return family.first, {}
    evaluation, found = minimize(_evaluation(family, whole, smoothing, seed), family.start)
    if not family.learned or smoothing == 0:
        return family.settings(found.x), {}
    if not _can_score(data, smoothing):
        return family.settings(_restarted(evaluation, found, data, smoothing, seed)), {}
    x = found.x[: family.size]
    if family.smoothing is None:
        x = family.with_smoothing(x, evaluation.learned_smoothing(found.x))
    fit = _scoring(family, x, data, seed)
    for _ in range(_MOST_RESTARTS):
        if (start := _restart(family, fit, data, seed)) is None:
            break
        fit = _scoring(family, start, data, seed)
    return family.settings(fit.x), {0: family.smoothing_at(fit.x)}
