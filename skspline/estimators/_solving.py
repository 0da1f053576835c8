"""Solves a task, inside a robust loss and constraints if the dataset has any."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline._typing import Array
from skspline.constraints._enforcer import Enforcer
from skspline.core._dataset import Dataset
from skspline.core._expansion import Expansion
from skspline.core._stream import MemoryStream
from skspline.estimators._model import Adjustments, Model
from skspline.robust._losses import LOSSES
from skspline.robust._reweighting import Reweighting
from skspline.solvers._choice import solve
from skspline.solvers._interface import Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution


class _WeightedFit(NamedTuple):
    solution: Solution
    expansion: Expansion
    residuals: Array
    energy: float


def _weighted_fit(enforce: Enforcer | None, task: Task) -> _WeightedFit:
    space, data, solution = task.space, task.stream.data, solve(task)
    fit = free = solution.expansion(space, data)
    if enforce:
        fit = enforce(free, SOLVERS[solution.solver].posterior(space, data, solution), 0)
    if fit is free:
        return _WeightedFit(
            solution, fit, solution.residuals(space, data)[:, 0], solution.energy[0]
        )
    whole, tolerance = fit.joined(), task.options.tol * data.spread()
    residuals = data.values - np.vstack([whole(rows, tolerance) for rows in data.groups])
    return _WeightedFit(solution, fit, residuals[:, 0], whole.energy(tolerance)[0])


def one_target(task: Task, target: int) -> Task:
    guesses = {0: task.options.guesses[target]} if target in task.options.guesses else {}
    stream = MemoryStream(task.stream.data.target(target))
    return task._replace(stream=stream, options=task.options._replace(guesses=guesses))


def _robustly(task: Task, dataset: Dataset) -> tuple[Solution, list[Expansion], Adjustments]:
    runs = []
    for target in range(task.stream.data.values.shape[1]):
        enforce = (
            Enforcer(task.space, dataset, target, task.options) if dataset.is_constrained else None
        )
        fit = partial(_weighted_fit, enforce)
        runs.append(Reweighting(one_target(task, target), LOSSES[dataset.loss], fit))
        task = task._replace(options=task.options._replace(solver=runs[0].fit.solution.solver))
    solutions = [
        replace(
            run.fit.solution,
            n_iter=run.n_iter,
            floor=run.screened.solution.floor,
            stalled=run.screened.solution.stalled,
        )
        for run in runs
    ]
    noise, trust = (
        np.array([run.noise_std for run in runs]),
        np.column_stack([run.trust for run in runs]),
    )
    return (
        Solution.stacked(solutions),
        [run.fit.expansion for run in runs],
        Adjustments(noise, trust=trust),
    )


def _least_squares(task: Task, dataset: Dataset) -> tuple[Solution, list[Expansion], Adjustments]:
    space, data, solution = task.space, task.stream.kept, solve(task)
    count, fits = len(solution.smoothing), []
    if dataset.is_constrained:
        posterior = SOLVERS[solution.solver].posterior(space, data, solution)
        for j in range(count):
            enforce = Enforcer(space, dataset, j, task.options)
            fits.append(enforce(solution.expansion(space, data).target(j), posterior, j))
    noise = None if dataset.noise_std is None else np.full(count, dataset.noise_std)
    return solution, fits, Adjustments(noise)


def solve_model(task: Task, dataset: Dataset) -> Model:
    route = _robustly if dataset.loss in LOSSES else _least_squares
    solution, fits, adjustments = route(task, dataset)
    if dataset.is_constrained:
        free = solution.expansion(task.space, task.stream.kept)
        fit = Expansion.stacked(fits, len(free.centers))
        is_same = np.array_equal(fit.coef, free.coef) and np.array_equal(
            fit.trend_coef, free.trend_coef
        )
        adjustments = adjustments._replace(
            bounds=dataset.shape[:2], is_constrained=True, pushed=None if is_same else fit
        )
    if adjustments.noise_std is not None and isinstance(task.smoothing, str):
        # Where rounding keeps the smoothing from falling as far as the noise asks.
        adjustments = adjustments._replace(least_scale=solution.energy / max(solution.dof, 1))
    return Model(task.space, task.stream.kept, solution, task.options.tol, adjustments)
