"""Minimises one target's penalised deviance, by iteratively reweighted least squares.

    objective = deviance(f) + smoothing |f|^2 / noise_std^2

Each step hands a solver the likelihood's working response and weights at the last fit (Green,
1984). The noise and the smoothing stay fixed. Plain steps converge only linearly for a robust
loss, so Anderson's (1965) extrapolation is tried first, and kept if it lowers the objective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._observations import Observations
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
    weight_factors: Array
    fit: WeightedFit
    objective: float


def _extrapolated(history: list[tuple[Array, Array]], data: Observations) -> Array:
    """Return Anderson's combination of the fitted values, from their pairs before and after."""
    before, after = (np.column_stack(side) for side in zip(*history))
    changes = np.sqrt(data.weights)[:, None] * (after - before)
    mix = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=NEGLIGIBLE / 10)[0]
    return after[:, -1] - np.diff(after) @ mix


@stage("reweighting")
def irls(
    task: Task,
    fitted: Array,
    least_squares: Callable[[Task], WeightedFit],
    accuracy: float,
    is_estimate: bool,
) -> tuple[WeightedFit, Array]:
    """Return the fit of least objective, and the working weights over the given ones.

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

    def step(start: Array, coef: Array | None) -> _Step:
        nonlocal n_iter
        response, factors = likelihood.working(values, start, items)
        working = replace(data.with_weights(data.weights * factors), values=response[:, None])
        fit = least_squares(task.with_data(working).with_options(start=coef))
        n_iter += fit.solution.n_iter
        penalty = smoothing * fit.energy / variance
        return _Step(start, factors, fit, likelihood.deviance(values, fit.fitted, items) + penalty)

    def excess(here: _Step, exactly: bool) -> float:
        """Return the change that the last step made, over the change that counts as none."""
        change = here.fit.fitted - here.start
        if exactly:
            return float(np.abs(change / magnitudes).max() / accuracy)
        # At the optimum of REML, the penalty over the noise variance is about the edf.
        rough_edf = smoothing * here.fit.energy / variance + 1
        squares = (data.weights * here.weight_factors) @ change**2 / variance
        return float(squares / (_IMMATERIAL * rough_edf))

    here, least, idle = step(fitted, None), np.inf, 0
    history = [(here.start, here.fit.fitted)]
    for count in range(_MOST_STEPS):
        left = excess(here, count < exact_steps)
        converge("reweighting", left)
        if left <= 1 or idle > _PATIENCE:
            break
        is_plain = len(history) == 1
        start = here.fit.fitted if is_plain else _extrapolated(history, data)
        there = step(start, here.fit.solution.coef)
        gain = (here.objective - there.objective) / (here.objective or 1.0)
        is_level = abs(gain) < _OBJECTIVE_ERROR * task.options.tol
        idle = 0 if left < least or (gain > 0 and not is_level) else idle + 1
        least = min(least, left)
        if gain > 0 or is_level or is_plain:
            here, history = there, [*history[-_MEMORY:], (there.start, there.fit.fitted)]
        else:
            history = history[-1:]
    else:
        warn(
            f"The robust weights had not settled after {_MOST_STEPS} fits. Raise tol or the "
            "smoothing.",
            ConvergenceWarning,
        )
    solution = replace(here.fit.solution, n_iter=n_iter)
    return here.fit._replace(solution=solution), here.weight_factors
