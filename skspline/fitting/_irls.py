"""Minimises one target's penalised deviance, by iteratively reweighted least squares.

    objective = deviance(f) + smoothing |f|^2 / noise_std^2

Each step hands a solver the likelihood's working response and weights at the last fit (Green,
1984). The noise and the smoothing stay fixed. Plain steps converge only linearly for a robust
loss, so Anderson's (1965) extrapolation is tried first, and kept if it lowers the objective. For
an exponential family they are steps of Newton's method, and are shortened if they overshoot.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.fitting.constraints._solver import ConstraintSolver
from skspline.likelihoods._base import Working
from skspline.likelihoods._line_search import Point, step_towards
from skspline.solvers._choice import posterior_of, solve
from skspline.solvers._interface import Task
from skspline.solvers._solution import Solution
from skspline.spaces._expansion import Expansion
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import warn
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

_MOST_STEPS = 200
# If the noise or smoothing is an estimate, a convex loss still gets these steps to reach tol.
# A loss that is not convex has no unique minimum, so it stops once steps are immaterial.
_CONVEX_STEPS = 30
# After this many steps without progress, the iteration has met the error of the solver.
_PATIENCE = 6
# The relative error of an objective is about this many times tol.
_OBJECTIVE_ERROR = 100.0
# The extrapolation looks back on this many steps.
_MEMORY = 5
# A squared step below this share of the fit's own variance changes no conclusion.
_IMMATERIAL = 0.02


class WeightedFit(NamedTuple):
    """The minimum of one weighted least squares problem, under the constraints if there are any."""

    solution: Solution
    function: Expansion
    fitted: Array
    """The function at the rows."""
    energy: float
    """Its squared seminorm."""


class _Step(NamedTuple):
    start: Array
    """The fitted values at which the likelihood was approximated."""
    working: Working
    fit: WeightedFit
    reached: Point
    """The fit itself, unless the step to it was shortened."""


def least_squares(constrain: ConstraintSolver | None, task: Task) -> WeightedFit:
    """Solve one step of the reweighting, under the constraints if there are any."""
    space, data, solution = task.space, task.stream.data, solve(task)
    function = free = solution.expansion(space, data)
    if constrain:
        function = constrain(free, posterior_of(task, solution), 0)
    if function is free:
        fitted = data.values - solution.residuals(space, data)
        return WeightedFit(solution, function, fitted[:, 0], solution.energy[0])
    whole, tolerance = function.joined(), task.options.tol * data.spread()
    fitted = np.vstack([whole(rows, tolerance) for rows in data.groups])
    return WeightedFit(solution, function, fitted[:, 0], whole.energy(tolerance)[0])


def extrapolated(history: list[tuple[Array, Array]], weights: Array) -> Array:
    """Return Anderson's combination of the fitted values, from their pairs before and after."""
    before, after = (np.column_stack(side) for side in zip(*history))
    changes = np.sqrt(weights)[:, None] * (after - before)
    mix = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=NEGLIGIBLE / 10)[0]
    return after[:, -1] - np.diff(after) @ mix


@stage("reweighting")
def irls(
    task: Task,
    fitted: Array,
    solve_step: Callable[[Task], WeightedFit],
    accuracy: float,
    is_estimate: bool,
) -> tuple[WeightedFit, Working]:
    """Return the fit of least objective, and the working problem that it solves.

    The task has one target, a known noise and a numeric smoothing. The iteration starts from the
    `fitted` values, and ends when they change by less than `accuracy`. If the noise or smoothing
    `is_estimate`, it may end as soon as the change is small beside the fit's own error.
    """
    data, smoothing = task.stream.data, float(task.smoothing)
    likelihood, values, items = data.likelihood, data.values[:, 0], data.items()
    assert likelihood.noise_std is not None
    variance, magnitudes, n_iter = likelihood.noise_std**2, data.magnitudes(), 0
    exact_steps = _MOST_STEPS
    if is_estimate:
        exact_steps = _CONVEX_STEPS if likelihood.is_convex else 0

    deviance = partial(likelihood.deviance, values, items=items)

    def step(start: Array, last: _Step | None) -> _Step:
        nonlocal n_iter
        working, coef = likelihood.working(values, start, items), task.options.start
        if last:
            coef = last.fit.solution.coef
        fit = solve_step(task.with_data(data.working(working)).with_options(start=coef))
        n_iter += fit.solution.n_iter
        penalty = smoothing * fit.energy / variance
        if likelihood.is_robust:
            reached = Point(fit.fitted, penalty, deviance(fit.fitted) + penalty)
        else:
            reached = step_towards(deviance, last.reached if last else None, fit.fitted, penalty)
        return _Step(start, working, fit, reached)

    def excess(here: _Step, exactly: bool) -> float:
        """Return the change that the last step made, over the change that counts as none."""
        change = here.fit.fitted - here.start
        if exactly:
            return float(np.abs(change / magnitudes).max() / accuracy)
        # At the optimum of REML, the penalty over the noise variance is about the edf.
        rough_edf = smoothing * here.fit.energy / variance + 1
        squares = (data.weights * here.working.weight_factors) @ change**2 / variance
        return float(squares / (_IMMATERIAL * rough_edf))

    here, least, idle = step(fitted, None), np.inf, 0
    history = [(here.start, here.fit.fitted)]
    for count in range(_MOST_STEPS):
        left = excess(here, count < exact_steps)
        converge("reweighting", left)
        if left <= 1 or idle > _PATIENCE:
            break
        is_plain = len(history) == 1 or not likelihood.is_robust
        there = step(here.reached.fitted if is_plain else extrapolated(history, data.weights), here)
        before, after = here.reached.objective, there.reached.objective
        gain = 1 - after / before if before else -after
        is_level = abs(gain) < _OBJECTIVE_ERROR * task.options.tol
        idle = 0 if left < least or (gain > 0 and not is_level) else idle + 1
        least = min(least, left)
        if gain > 0 or is_level or is_plain:
            here, history = there, [*history[-_MEMORY:], (there.start, there.fit.fitted)]
        else:
            history = history[-1:]
    # An iteration that has met the error of the solver still stands if its steps are immaterial.
    if left > 1 and (idle <= _PATIENCE or (likelihood.has_link and excess(here, False) > 1)):
        warn(
            f'The fit with loss="{likelihood.loss}" had not converged after {count + 1} steps of '
            "reweighting. Raise tol or the smoothing.",
            ConvergenceWarning,
        )
    solution = replace(here.fit.solution, n_iter=n_iter)
    return here.fit._replace(solution=solution), here.working
