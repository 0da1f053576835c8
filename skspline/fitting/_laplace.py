"""Fits an exponential family, with its smoothing chosen by the Laplace approximation to REML.

The criterion (Wood, 2011) is the penalised deviance at its minimum, plus the log determinant of its
Hessian. Its derivative in the log smoothing is

    penalty - (edf - trend) + drift,    drift = sum leverages * d log(working weights).

Without the drift, that is the derivative of REML for the working problem at a known noise. So the
fit alternates, as Gu's (1992) performance iteration does: a solver chooses the smoothing of the
working problem, reweighting finds the spline, and the dispersion is estimated. The noise that the
solver is told is scaled by penalty / (penalty + drift), which makes the fixed point that of the
Laplace approximation itself.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._observations import Observations
from skspline.data._pilot import PilotFit
from skspline.fitting._irls import WeightedFit, irls, least_squares
from skspline.fitting.constraints._solver import ConstraintSolver
from skspline.likelihoods._base import Working
from skspline.likelihoods._counts import NegativeBinomial, Poisson
from skspline.likelihoods._dispersion import (
    Complexity,
    estimate,
    gain_over_poisson,
    may_be_negative_binomial,
)
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.selection._learning import EVIDENCE
from skspline.solvers._choice import posterior_of
from skspline.solvers._interface import Task
from skspline.solvers._solution import Solution
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import holding_warnings, log, warn
from skspline.utils._tolerances import TINY, VISIBLE
from skspline.utils._typing import Array

_MOST_ROUNDS = 40
# Until the smoothing is known, solves need only this absolute accuracy, and reweighting may end
# after a step of this length. Newton's method leaves an error of about half its square.
_ROUGH, _ROUGH_STEP = 1e-3, 0.2
# A round shrinks the error by about this multiple of the posterior variance plus the edf of a row,
# since only those tie the working problem to the smoothing. No better rate than the second is assumed.
_COUPLING, _BEST_RATE = 4.0, 0.1
# The rounds end once the spline moves by this share of its own error, and the variance of the rows
# by the second share.
_SETTLED_FIT, _SETTLED_VARIANCE = 0.04, 0.02
# Reweighting starts from the fit that chose the smoothing, but no further than this from the last.
_LONGEST_START = 1.0
# The working problem overrates what a far rougher fit would gain from a surprising row. So it is
# trusted to lower the log smoothing by this much at most.
_TRUSTED = 3.0
# The secant method for the log smoothing assumes a slope in this range.
_SLOPES = (-4.0, -0.25)
# The drift changes the noise by at most this factor.
_MOST_DRIFT = 4.0
# The drift is a sum over the rows, which is estimated from this many.
_DRIFT_ROWS = 2000
# The drift over the edf is about the posterior variance of the spline. Below this it is left out.
_SMALL_VARIANCE = 0.03


class Mode(NamedTuple):
    """One target's spline of least penalised deviance, and the likelihood that it implies."""

    fit: WeightedFit
    likelihood: ExponentialFamily
    working: Working
    """The last problem that was solved, whose posterior is that of the spline."""


def _to_accuracy(task: Task, accuracy: float) -> Task:
    """Set the tolerance of a working problem, whose spread says little of the spline's."""
    return task.with_options(tol=accuracy / max(task.stream.data.spread()[0], 1.0))


def _working_task(task: Task, data: Observations, working: Working, accuracy: float) -> Task:
    return _to_accuracy(task.with_data(data.working(working)), accuracy)


def _noise_factor(task: Task, data: Observations, mode: Mode, seed: int) -> float:
    """Return penalty / (penalty + drift), by one more solve and the leverages of some rows."""
    (fit, likelihood, working), values, (rows,) = mode, data.values[:, 0], data.groups
    residuals = working.response - fit.fitted
    # As the log smoothing rises, the spline moves by minus the fit to its working residuals.
    task = _working_task(task, data, working._replace(response=residuals), _ROUGH / 10)
    moved = least_squares(None, task)
    some = np.random.default_rng(seed).permutation(np.argsort(fit.fitted))[:_DRIFT_ROWS]
    smoothing, weights = float(task.smoothing), data.weights * working.weight_factors
    variances = posterior_of(task, moved.solution).variance(rows.take(some))[:, 0]
    leverages = (weights[some] * variances / smoothing).clip(0, 1)
    growths = -likelihood.log_weight_slopes(values, fit.fitted) * moved.fitted
    drift = data.size * np.mean(leverages * growths[some])
    penalty = smoothing * fit.energy / likelihood.dispersion + TINY
    return 1 / float(np.clip(1 + drift / penalty, 1 / _MOST_DRIFT, _MOST_DRIFT))


class _Secant:
    """Finds the log smoothing at which the working problem asks for that same smoothing."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._longest = math.inf

    def next(self, x: float, asked: float) -> float:
        gap, step = asked - x, asked - x
        if self._last and x != self._last[0]:
            step = -gap / float(np.clip((gap - self._last[1]) / (x - self._last[0]), *_SLOPES))
            # GCV may jump between two minima for ever, so each reversal shortens the steps.
            if gap * self._last[1] < 0:
                self._longest = abs(x - self._last[0]) / 2
            step = float(np.clip(step, -self._longest, self._longest))
            step = float(np.clip(step, min(gap, 0) - 1, max(gap, 0) + 1))
            self._longest *= 1.5
        self._last = x, gap
        return x + step


def _minimum(
    task: Task,
    likelihood: ExponentialFamily,
    fitted: Array,
    accuracy: float,
    last_step: float,
    constrain: ConstraintSolver | None = None,
) -> Mode:
    """Minimise the penalised deviance at the task's smoothing, starting from the `fitted` values."""

    def step(working: Task) -> WeightedFit:
        return least_squares(constrain, _to_accuracy(working, accuracy))

    task = task.with_data(replace(task.stream.data, likelihood=likelihood))
    fit, working = irls(task, fitted, step, last_step, False)
    return Mode(fit, likelihood, working)


def _change(before: Array, last: ExponentialFamily, mode: Mode, edf: float) -> float:
    """Return the change that a round made, over the change that counts as none."""
    fit, likelihood, working = mode
    change, weights = fit.fitted - before, likelihood.weights * working.weight_factors
    moved = math.sqrt(weights @ change**2 / likelihood.dispersion / edf) / _SETTLED_FIT
    old, new = (own.information(fit.fitted) / own.dispersion + TINY for own in (last, likelihood))
    varied = np.average(np.abs(np.log(new / old)), weights=weights) / _SETTLED_VARIANCE
    # Exact data drive the dispersion towards zero, long after the spline has ceased to change.
    is_exact = likelihood.dispersion < VISIBLE**2 * np.mean(weights)
    return 0.0 if is_exact and np.abs(change).max() < VISIBLE else max(moved, float(varied))


def _choose_smoothing(
    task: Task, likelihood: ExponentialFamily, fitted: Array, noise_std: float | None
) -> Mode:
    """Fit the working problem at the smoothing that the criterion chooses for it."""
    data = task.stream.data
    # The curvature itself is noisy, and would make an interpolant of the working problem likely.
    working = likelihood.expected_working(data.values[:, 0], fitted)
    fit = least_squares(None, _working_task(task, data.with_noise(noise_std), working, _ROUGH))
    return Mode(fit, likelihood, working)


def _edf(task: Task, mode: Mode) -> float:
    working = task.with_data(task.stream.data.working(mode.working))
    return float(posterior_of(working, mode.fit.solution).rough_edf()[0])


def _fellner_schall(task: Task, mode: Mode, factor: float) -> float:
    """Return a step in the log smoothing from the criterion's slope (Wood and Fasiolo, 2017)."""
    penalty = float(task.smoothing) * mode.fit.energy / mode.likelihood.dispersion / factor
    edf = _edf(task, mode) - (task.stream.size - mode.fit.solution.dof)
    ratio = max(edf, TINY) / max(penalty, TINY)
    return float(np.clip(2 * math.log(ratio), -_TRUSTED, _TRUSTED))


def _start(solution: Solution) -> Array | None:
    """Return coefficients from which an iteration may start, unless they belong to knots."""
    return solution.coef if solution.knots is None else None


def _complexity(task: Task, mode: Mode, is_reml: bool) -> Complexity:
    data, (fit, likelihood, _) = task.stream.data, mode
    if is_reml or not isinstance(data.likelihood, ExponentialFamily) or data.likelihood.is_complete:
        penalty = float(task.smoothing) * fit.energy / likelihood.dispersion
        return Complexity(penalty, data.size - fit.solution.dof)
    return Complexity(0.0, _edf(task, mode))


@stage("smoothing")
def rough_mode(task: Task, pilot: PilotFit | None = None) -> Mode:
    """Choose one target's smoothing and dispersion, and fit it roughly and without constraints.

    A `pilot` holds the spline of a similar fit, from which this one starts.
    """
    data, criterion = task.stream.data, task.smoothing
    given, values, is_reml = data.likelihood, data.values[:, 0], criterion == "reml"
    assert isinstance(given, ExponentialFamily)
    likelihood, fitted = given.first(), given.start(values)
    if pilot and pilot.data.latent is not None:
        if isinstance(pilot.data.likelihood, type(given)):
            likelihood = replace(likelihood, shape=pilot.data.likelihood.shape)
        fitted = pilot.data.latent
    task = fixed = task.with_options(needs_response=False)
    x, factor, secant, chosen = math.nan, 1.0, _Secant(), None
    for count in range(_MOST_ROUNDS):
        start, last, is_near = fitted, likelihood, False
        if isinstance(criterion, str):
            # Until the dispersion has been estimated, the working problem finds a noise of its own.
            is_known = given.is_complete or (count and (is_reml or last.dispersion == 1))
            noise_std = math.sqrt(last.dispersion * factor) if is_known else None
            mode = _choose_smoothing(task, last, fitted, noise_std)
            chosen, step = mode.fit.solution, mode.fit.fitted - fitted
            asked = math.log(chosen.smoothing[0])
            if is_reml and count and asked < x - _TRUSTED:
                asked, step = x + _fellner_schall(fixed, before, factor), 0 * step
                chosen = before.fit.solution
            x = secant.next(x, asked) if count else asked
            start = fitted + step.clip(-_LONGEST_START, _LONGEST_START)
            is_near = is_reml and x == asked and count > 0 and 0 < np.abs(step).max() < _ROUGH_STEP
            fixed = task._replace(smoothing=math.exp(x)).with_options(start=_start(chosen))
            task = task.with_options(guesses={0: task.space.user_smoothing(math.exp(x))})
        if not is_near:
            with holding_warnings():  # Only the last fit has to converge.
                mode = _minimum(fixed, last, start, _ROUGH, _ROUGH_STEP)
        before, spent = mode, _complexity(fixed, mode, is_reml)
        likelihood = estimate(given, last, values, mode.fit.fitted, spent)
        # At the optimum of REML, the penalty is about the edf beyond the trend.
        edf = spent.penalty * last.dispersion / likelihood.dispersion + spent.unpenalised + 1
        left = _change(fitted, last, mode._replace(likelihood=likelihood), edf)
        fitted = mode.fit.fitted
        variance = edf * likelihood.dispersion / (data.weights @ likelihood.information(fitted))
        left *= min(max(_COUPLING * (variance + edf / data.size), _BEST_RATE), 1.0)
        log(f"round {count + 1}: log smoothing {x:.2f}, {likelihood.attributes}", detail=True)
        converge("smoothing", left)
        # At a given smoothing, nothing but a shape changes the spline.
        if (count and left <= 1) or (not chosen and last.shape == likelihood.shape):
            break
        if is_reml and (variance > _SMALL_VARIANCE or factor != 1):
            factor = _noise_factor(fixed, data, mode, task.options.seed)
    else:
        warn(
            f"The smoothing and the dispersion had not converged after {_MOST_ROUNDS} rounds. Give "
            'the smoothing as a number, or use smoothing="reml" in place of another criterion.',
            ConvergenceWarning,
        )
    solution = mode.fit.solution
    if chosen:
        solution = replace(solution, floor=chosen.floor, stalled=chosen.stalled)
    return Mode(mode.fit._replace(solution=solution), likelihood, mode.working)


def exact_mode(task: Task, rough: Mode, constrain: ConstraintSolver | None) -> Mode:
    """Go on from a rough fit to the task's tolerance, under the constraints if there are any."""
    tol, first = task.options.tol, rough.fit.solution
    task = task.with_options(start=_start(first))
    fit, likelihood, working = _minimum(
        task, rough.likelihood, rough.fit.fitted, tol, math.sqrt(tol), constrain
    )
    solution = replace(fit.solution, floor=first.floor, stalled=first.stalled)
    return Mode(fit._replace(solution=solution), likelihood, working)


def as_pilot(data: Observations, mode: Mode) -> PilotFit:
    """Return one target's rows with a fit, about which the learner expands the likelihood.

    A better space will find a smaller dispersion. So one that was estimated is left to the learner,
    unless there are zeros, whose deviance says little of it.
    """
    fit, likelihood, _ = mode
    edf = fit.solution.smoothing[0] * fit.energy / likelihood.dispersion
    has_zeros = np.isinf(likelihood.link.forward(data.values)).any()
    is_estimate = likelihood.dispersion != 1 or likelihood.shape is not None
    if data.noise_std is None and is_estimate and not has_zeros:
        likelihood = replace(likelihood, noise_std=None)
    return PilotFit(replace(data, likelihood=likelihood, latent=fit.fitted), float(edf))


def pilot_fit(task: Task) -> PilotFit:
    """Return one target's rows with a rough fit, whose faults are left for the real fit to report.

    If Poisson counts vary too much, a learned kernel would become rough enough to follow them. So
    their pilot is negative binomial, unless that is hardly likelier.
    """
    data, given = task.stream.data, task.stream.likelihood
    with holding_warnings():
        if isinstance(task.smoothing, str) and may_be_negative_binomial(given, data.values[:, 0]):
            wider = replace(data, likelihood=NegativeBinomial(data.weights))
            mode = rough_mode(task.with_data(wider))
            if gain_over_poisson(mode.likelihood, data.values[:, 0], mode.fit.fitted) < EVIDENCE:
                mode = mode._replace(likelihood=Poisson(data.weights, 1.0))
            return as_pilot(data, mode)
        return as_pilot(data, rough_mode(task))
