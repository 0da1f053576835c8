"""Fits an exponential family, with its smoothing chosen by the Laplace approximation to REML.

The criterion (Wood, 2011) is the penalised deviance at its minimum, plus the log determinant of its
Hessian. Its derivative in the log smoothing is

    penalty - (edf - trend) + implicit,    implicit = sum leverages * d log(working weights).

The implicit term (Rasmussen and Williams, 2006, section 5.5.1) arises as the weights move with the
fit. The rest is the derivative of REML for the working problem at a known noise. So the fit
alternates, as Gu's (1992) performance iteration does: a solver chooses the smoothing of the working
problem, reweighting finds the spline, and the dispersion is estimated. The noise variance that the
solver is told is scaled by penalty / (penalty + implicit), which makes the fixed point that of the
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
from skspline.likelihoods._dispersion import Complexity, estimate
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.solvers._choice import posterior_of
from skspline.solvers._interface import Posterior, Task
from skspline.solvers._solution import Solution
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import holding_warnings, log, warn
from skspline.utils._tolerances import TINY, VISIBLE
from skspline.utils._typing import Array

_MOST_ROUNDS = 40
# Until the smoothing is known, solves need only this absolute accuracy, and reweighting may end
# after a step of this length. Newton's method leaves an error of about half its square.
_ROUGH, _ROUGH_STEP = 1e-3, 0.2
# A dispersion that has yet to be estimated may well be as small as the square of this.
_USUAL_NOISE = 0.1
# A round shrinks the error by about this multiple of the posterior variance plus the edf of a row,
# since only those tie the working problem to the smoothing. The second number is the best rate.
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
# The implicit term changes the noise variance by at most this factor.
_MOST_NOISE_FACTOR = 4.0
# The implicit term is a sum over the rows, which is estimated from this many.
_IMPLICIT_ROWS = 2000
# That term over the edf is about the posterior variance of the spline. Below this it is left out.
_SMALL_VARIANCE = 0.03


class Mode(NamedTuple):
    """One target's spline of least penalised deviance, and the likelihood that it implies."""

    fit: WeightedFit
    likelihood: ExponentialFamily
    working: Working
    """The last problem that was solved, whose posterior is that of the spline."""


def to_accuracy(task: Task, accuracy: float) -> Task:
    """Set the tolerance of a working problem, whose spread says little of the spline's."""
    return task.with_options(tol=accuracy / max(task.stream.data.spread()[0], 1.0))


def _working_task(task: Task, data: Observations, working: Working, accuracy: float) -> Task:
    return to_accuracy(task.with_data(data.working(working)), accuracy)


def _noise_factor(task: Task, mode: Mode) -> float:
    """Return penalty / (penalty + implicit), by one more solve and the leverages of some rows."""
    data, seed = task.stream.data, task.options.seed
    (fit, likelihood, working), values, (rows,) = mode, data.values[:, 0], data.groups
    residuals = working.response - fit.fitted
    # As the log smoothing rises, the spline moves by minus the fit to its working residuals.
    task = _working_task(task, data, working._replace(response=residuals), _ROUGH / 10)
    moved = least_squares(None, task)
    some = np.random.default_rng(seed).permutation(np.argsort(fit.fitted))[:_IMPLICIT_ROWS]
    smoothing, weights = float(task.smoothing), data.weights * working.weight_factors
    variances = posterior_of(task, moved.solution).variance(rows.take(some))[:, 0]
    leverages = (weights[some] * variances / smoothing).clip(0, 1)
    growths = -likelihood.log_weight_slopes(values, fit.fitted) * moved.fitted
    implicit = data.size * np.mean(leverages * growths[some])
    penalty = smoothing * fit.energy / likelihood.dispersion + TINY
    return 1 / float(np.clip(1 + implicit / penalty, 1 / _MOST_NOISE_FACTOR, _MOST_NOISE_FACTOR))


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
    """Minimise the penalised deviance at the task's smoothing, from the `fitted` values."""

    def step(working: Task) -> WeightedFit:
        return least_squares(constrain, to_accuracy(working, accuracy))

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


def _posterior(task: Task, mode: Mode) -> Posterior:
    return posterior_of(task.with_data(task.stream.data.working(mode.working)), mode.fit.solution)


def _fellner_schall(task: Task, mode: Mode, factor: float) -> float:
    """Return a step in the log smoothing from the criterion's slope (Wood and Fasiolo, 2017)."""
    penalty = float(task.smoothing) * mode.fit.energy / mode.likelihood.dispersion / factor
    edf = _posterior(task, mode).rough_edf().item() - (task.stream.size - mode.fit.solution.dof)
    ratio = max(edf, TINY) / max(penalty, TINY)
    return float(np.clip(2 * math.log(ratio), -_TRUSTED, _TRUSTED))


def _start(solution: Solution) -> Array | None:
    """Return coefficients from which an iteration may start, unless they belong to knots."""
    return solution.coef if solution.knots is None else None


class _Rounds:
    """The alternation for one target. `mode` is the fit of the last round."""

    mode: Mode

    def __init__(self, task: Task, pilot: PilotFit | None) -> None:
        self._task = self._fixed = task.with_options(needs_response=False)
        self._data, given = task.stream.data, task.stream.likelihood
        assert isinstance(given, ExponentialFamily)
        self._given, self._values = given, self._data.values[:, 0]
        self._likelihood, self._fitted = given.first(), given.start(self._values)
        if pilot and pilot.data.latent is not None:
            self._fitted = pilot.data.latent
            if isinstance(pilot.data.likelihood, type(given)):
                self._likelihood = replace(self._likelihood, shape=pilot.data.likelihood.shape)
        self._is_reml, self._count = task.smoothing == "reml", 0
        self._factor, self._secant = 1.0, _Secant()
        self.chosen: Solution | None = None
        """The last solution for which a solver chose the smoothing."""

    def _noise_std(self) -> float | None:
        """Return the noise of the working problem, or None if it is to find its own."""
        is_estimated = self._count > 0 and (self._is_reml or self._likelihood.dispersion == 1)
        is_known = self._given.is_complete or is_estimated
        return math.sqrt(self._likelihood.dispersion * self._factor) if is_known else None

    def _fit_at_next_smoothing(self) -> Mode:
        """Let a solver choose the smoothing of the working problem, and fit near that choice."""
        trial = _choose_smoothing(self._task, self._likelihood, self._fitted, self._noise_std())
        start, step = trial.fit.solution, trial.fit.fitted - self._fitted
        # The smoothing is zero only if the trend alone fits every row, and then any will do.
        x = asked = math.log(start.smoothing[0] or 1.0)
        if self._count > 0:
            last = math.log(float(self._fixed.smoothing))
            # The first round only guessed, so the second may go wherever the solver finds best.
            if self._is_reml and self._count > 1 and asked < last - _TRUSTED:
                asked = last + _fellner_schall(self._fixed, self.mode, self._factor)
                start, step = self.mode.fit.solution, np.zeros_like(step)
            x = self._secant.next(last, asked)
        self.chosen = trial.fit.solution
        self._fixed = self._task._replace(smoothing=math.exp(x)).with_options(start=_start(start))
        guess = self._task.space.user_smoothing(math.exp(x))
        self._task = self._task.with_options(guesses={0: guess})
        is_at_choice = self._is_reml and self._count > 0 and x == asked and start is self.chosen
        if is_at_choice and np.abs(step).max() < _ROUGH_STEP:
            return trial
        return self._fit_from(self._fitted + step.clip(-_LONGEST_START, _LONGEST_START))

    def _fit_from(self, fitted: Array) -> Mode:
        # A dispersion is estimated from this fit, whose errors must be small beside the noise. The
        # first round has no estimate of the noise yet, so it assumes `_USUAL_NOISE`.
        noise = min(math.sqrt(self._likelihood.dispersion), _USUAL_NOISE)
        accuracy = _ROUGH * (1.0 if self._given.is_complete else noise)
        with holding_warnings():  # Only the last fit has to converge.
            return _minimum(self._fixed, self._likelihood, fitted, accuracy, _ROUGH_STEP)

    def _complexity(self, mode: Mode) -> Complexity:
        # Evidence of overdispersion must not rest on a smoothing that the user chose.
        needs_edf = self._given.is_quasi or isinstance(self._task.smoothing, str)
        if needs_edf and not (self._is_reml or self._given.is_complete):
            posterior = _posterior(self._fixed, mode)
            return Complexity(
                0.0, (posterior.edf() if self.chosen else posterior.rough_edf()).item()
            )
        penalty = float(self._fixed.smoothing) * mode.fit.energy / mode.likelihood.dispersion
        return Complexity(penalty, self._data.size - mode.fit.solution.dof)

    def advance(self) -> float:
        """Make a round, and return the error that it leaves over the error that is allowed."""
        data, last, by_criterion = (
            self._data,
            self._likelihood,
            isinstance(self._task.smoothing, str),
        )
        mode = self._fit_at_next_smoothing() if by_criterion else self._fit_from(self._fitted)
        spent, fitted = self._complexity(mode), mode.fit.fitted
        found = estimate(self._given, last, self._values, fitted, spent)
        self.mode = mode._replace(likelihood=found)
        log(f"round: smoothing {self._fixed.smoothing:.3g}, {found.attributes}", detail=True)
        # At the optimum of REML, the penalty is about the edf beyond the trend.
        edf = spent.penalty * last.dispersion / found.dispersion + spent.unpenalised + 1
        variance = edf * found.dispersion / (data.weights @ found.information(fitted))
        rate = min(max(_COUPLING * (variance + edf / data.size), _BEST_RATE), 1.0)
        left = rate * _change(self._fitted, last, self.mode, edf)
        if not by_criterion and found.shape == last.shape:  # Nothing else changes the spline then.
            return 0.0
        if not self._count:
            left += 1 + VISIBLE  # There is no earlier round to compare with.
        if left > 1 and self._is_reml and (variance > _SMALL_VARIANCE or self._factor != 1):
            self._factor = _noise_factor(self._fixed, mode)
        self._likelihood, self._fitted, self._count = found, fitted, self._count + 1
        return left


@stage("smoothing")
def rough_mode(task: Task, pilot: PilotFit | None = None) -> Mode:
    """Choose one target's smoothing and dispersion, and fit it roughly and without constraints.

    A `pilot` holds the spline of a similar fit, from which this one starts.
    """
    rounds = _Rounds(task, pilot)
    for _ in range(_MOST_ROUNDS):
        converge("smoothing", left := rounds.advance())
        if left <= 1:
            break
    else:
        warn(
            f"The smoothing and the dispersion had not converged after {_MOST_ROUNDS} rounds. The "
            "data may have too few events to choose them, so give the smoothing as a number.",
            ConvergenceWarning,
        )
    mode, chosen = rounds.mode, rounds.chosen or rounds.mode.fit.solution
    solution = replace(mode.fit.solution, floor=chosen.floor, stalled=chosen.stalled)
    return mode._replace(fit=mode.fit._replace(solution=solution))


def exact_mode(task: Task, rough: Mode, constrain: ConstraintSolver | None) -> Mode:
    """Go on from a rough fit to the task's tolerance, under the constraints if there are any."""
    tol, first = task.options.tol, rough.fit.solution
    task = task.with_options(start=_start(first))
    fit, likelihood, working = _minimum(
        task, rough.likelihood, rough.fit.fitted, tol, math.sqrt(tol), constrain
    )
    solution = replace(fit.solution, floor=first.floor, stalled=first.stalled)
    return Mode(fit._replace(solution=solution), likelihood, working)
