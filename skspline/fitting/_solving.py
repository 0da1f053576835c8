"""Solves a task, inside a robust loss and constraints if the dataset has any."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from skspline.data._dataset import Dataset
from skspline.fitting._irls import WeightedFit, irls
from skspline.fitting._model import Adjustments, Model
from skspline.fitting._outliers import screen, winsorize
from skspline.fitting.constraints._conflicts import must_be_missed
from skspline.fitting.constraints._solver import ConstraintSolver
from skspline.solvers._choice import solve
from skspline.solvers._interface import Posterior, Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.spaces._expansion import Expansion

# The share of its degrees of freedom that a fit must leave to the residuals, for constraints to
# push it off the data in a few rounds. It then differs from the limit by about 1e-4 of the spread.
_YIELDING = 5e-3
_MOST_RISE = 1e6  # of the smoothing in one step, as a smaller share is lost in rounding


def _posterior(task: Task, solution: Solution) -> Posterior:
    return SOLVERS[solution.solver].posterior(task.space, task.stream.kept, solution)


def _may_yield(task: Task, dataset: Dataset, target: int) -> bool:
    return isinstance(task.smoothing, str) and must_be_missed(dataset, target)


def _yielding(task: Task, solution: Solution) -> Solution:
    """The fit of one target, with more smoothing if constraints could not push it off the data.

    Data that seem exact, yet go against the constraints, are noisier than they seem. As the
    smoothing falls the constrained fit tends to a limit, so a little more changes little.
    """
    task = task._replace(options=task.options._replace(solver=solution.solver))
    while solution.dof and solution.smoothing[0]:
        share = (task.stream.size - _posterior(task, solution).edf()[0]) / solution.dof
        if 2 * share >= _YIELDING:
            break
        rise = _YIELDING / max(share, _YIELDING / _MOST_RISE)
        solution = solve(task._replace(smoothing=rise * float(solution.smoothing[0])))
    return solution


def _weighted_fit(enforce: ConstraintSolver | None, task: Task) -> WeightedFit:
    space, data, solution = task.space, task.stream.data, solve(task)
    fit = free = solution.expansion(space, data)
    if enforce:
        fit = enforce(free, _posterior(task, solution), 0)
    if fit is free:
        fitted = data.values - solution.residuals(space, data)
        return WeightedFit(solution, fit, fitted[:, 0], solution.energy[0])
    whole, tolerance = fit.joined(), task.options.tol * data.spread()
    fitted = np.vstack([whole(rows, tolerance) for rows in data.groups])
    return WeightedFit(solution, fit, fitted[:, 0], whole.energy(tolerance)[0])


def _robustly(task: Task, dataset: Dataset) -> tuple[Solution, list[Expansion], Adjustments]:
    runs = []
    for target in range(task.stream.data.values.shape[1]):
        enforce = (
            ConstraintSolver(task.space, dataset, target, task.options)
            if dataset.is_constrained
            else None
        )
        screened = screen(own := task.target(target))
        smoothing, known = float(screened.solution.smoothing[0]), dataset.likelihood.noise_std
        if _may_yield(task, dataset, target):
            raised = _yielding(own, solve(own._replace(smoothing=smoothing))).smoothing.item()
            if known is None and raised > smoothing:  # the function keeps its scale
                noise_std = screened.noise_std * math.sqrt(raised / smoothing)
                screened = screened._replace(noise_std=noise_std)
            smoothing = raised
        data, shrinkage, spread = winsorize(own.stream.data, screened)
        accuracy = task.options.tol * spread
        own = own.with_data(data)._replace(smoothing=smoothing)
        own = own.with_options(
            solver=screened.solution.solver, tol=accuracy / max(data.spread()[0], spread)
        )
        is_estimate = known is None or isinstance(task.smoothing, str)
        fit, factors = irls(
            own, screened.fitted, partial(_weighted_fit, enforce), accuracy, is_estimate
        )
        solution = replace(
            fit.solution, floor=screened.solution.floor, stalled=screened.solution.stalled
        )
        runs.append((solution, fit.function, screened.noise_std, factors * shrinkage))
        task = task.with_options(solver=runs[0][0].solver)
    solutions, functions, noise, factors = zip(*runs)
    return (
        Solution.stacked(solutions),
        list(functions),
        Adjustments(np.array(noise), trust=np.column_stack(factors)),
    )


def _least_squares(task: Task, dataset: Dataset) -> tuple[Solution, list[Expansion], Adjustments]:
    space, data, solution = task.space, task.stream.kept, solve(task)
    count, fits = len(solution.smoothing), []
    if dataset.is_constrained:
        each = [solution.target(j) for j in range(count)]
        for j in range(count):
            if _may_yield(task, dataset, j):
                each[j] = _yielding(task.target(j), each[j])
        if any(own.smoothing != x for own, x in zip(each, solution.smoothing)):
            solution = Solution.stacked(each)
        posterior = _posterior(task, solution)
        for j in range(count):
            enforce = ConstraintSolver(space, dataset, j, task.options)
            fits.append(enforce(solution.expansion(space, data).target(j), posterior, j))
    noise = (
        None
        if dataset.likelihood.noise_std is None
        else np.full(count, dataset.likelihood.noise_std)
    )
    return solution, fits, Adjustments(noise)


def solve_model(task: Task, dataset: Dataset) -> Model:
    route = _least_squares if dataset.likelihood.is_quadratic else _robustly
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
