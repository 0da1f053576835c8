"""The fit of any spline, from top to bottom.

    y ~ likelihood(f),    f = trend + a function of a native space, penalised by its seminorm

`fit` states the steps, and the functions after it follow in the order in which they are called.
A solver only ever solves the weighted least squares problem at the bottom.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.data._stream import trend_triangle
from skspline.families._parametric import ParametricFamily
from skspline.families._settings import Settings
from skspline.fitting._diagnostics import (
    check_capacity,
    check_equations,
    check_floor,
    check_interpolation,
    is_clear_of_rounding,
)
from skspline.fitting._irls import WeightedFit, irls
from skspline.fitting._model import FittedModel
from skspline.fitting._outliers import reject_outliers, winsorize
from skspline.fitting._quadrature import converged_fit
from skspline.fitting.constraints._conflicts import check_conflicts, data_violate_constraints
from skspline.fitting.constraints._solver import ConstraintSolver, check_monotonic
from skspline.selection._learning import EXACT_ROWS, learn
from skspline.solvers._choice import choose_solver, solve
from skspline.solvers._interface import Options, Posterior, Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._covariates import CovariateTrend
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.utils._sizes import ROWS_PER_KNOT
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Smoothing

# A known noise below this share of the spread is immaterial, and out of the learner's range.
_NOISELESS = 1e-4
# A fit must leave this share of its degrees of freedom to the residuals, for constraints to move
# it off the data in a few rounds. It then differs from the limit by about 1e-4 of the spread.
_LEAST_RESIDUAL_SHARE = 5e-3


def fit(
    family: ParametricFamily, dataset: Dataset, smoothing: Smoothing, options: Options
) -> FittedModel:
    """Learn what the family leaves open, fit the member that is chosen, and check the result."""
    prepare(family.first, dataset, smoothing)
    settings = family.first
    if family.unknowns or family.stretch:
        data = learning_rows(family.reference(), dataset, smoothing, options)
        x, guesses = learn(family, data, smoothing, options.seed)
        settings, options = family.settings(x), options._replace(guesses=guesses)
    model = fit_settings(settings, dataset, smoothing, options)
    check(model, dataset, smoothing)
    return model


def prepare(settings: Settings, dataset: Dataset, smoothing: Smoothing) -> None:
    """Check the constraints and covariates before anything is learned, and complete the trend.

    Where limits alone determine part of the trend, the dataset gains pseudo-observations for it.
    """
    if not (dataset.is_constrained or dataset.covariates):
        return
    space = settings.space_for(dataset)
    check_monotonic(space, dataset)
    check_conflicts(dataset, smoothing)
    if dataset.limits:
        dataset.complete_trend(space)
    if isinstance(space.trend, CovariateTrend):
        stream = dataset.stream(space)
        triangle = trend_triangle(space, stream)[:, : space.trend.width]
        space.trend.require_determined(triangle, stream.size)


def learning_rows(
    space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options
) -> Observations:
    """Select what the learner sees: all rows in memory or a sample of Dask's, less any outliers."""
    task = task_for(space, dataset, smoothing, options)
    choose_solver(task)  # This refuses what cannot be fitted, before anything is learned for it.
    data = task.stream.for_learning(max(ROWS_PER_KNOT * options.n_knots, EXACT_ROWS), options.seed)
    if not dataset.likelihood.is_quadratic:
        data = _without_outliers(task, dataset)
    # The learner treats a noise that is known to be tiny as unknown. The fit still uses it.
    spread = data.spread().max() * np.sqrt(np.median(data.weights))
    return data if (data.noise_std or 0) > _NOISELESS * spread else data.with_noise(None)


def task_for(space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options) -> Task:
    """Return all that a solver is told: the rows and the smoothing in the space's own units."""
    options = options._replace(needs_response=dataset.is_constrained)
    return Task(space, dataset.stream(space), space.internal_smoothing(smoothing), options)


def _without_outliers(task: Task, dataset: Dataset) -> Observations:
    """Return the rows that are outliers in no target. Finding them takes several fits.

    The dataset remembers them, so that all of AutoSpline's candidates learn from the same rows.
    """
    data = task.stream.data
    if dataset.inliers is None:
        each = [reject_outliers(task.target(j)).inliers for j in range(data.values.shape[1])]
        dataset.inliers = np.unique(data.samples[np.all(each, axis=0)])
    return data.subset(dataset.inliers)[0] if len(dataset.inliers) else data


def fit_settings(
    settings: Settings, dataset: Dataset, smoothing: Smoothing, options: Options
) -> FittedModel:
    """Fit one space, again with finer quadrature rules for as long as integrals need them."""
    settings = _stable_variant(settings, dataset, smoothing)
    space = settings.space_for(dataset)

    def fit_once() -> FittedModel:
        task = task_for(space, dataset, smoothing, options)
        if smoothing == 0:
            check_interpolation(space, task.stream.size, dataset)
        return _fit_targets(settings, task, dataset)

    return converged_fit(dataset, fit_once)


def _stable_variant(settings: Settings, dataset: Dataset, smoothing: Smoothing) -> Settings:
    """Return the first form of the space that rounding spares. Only manifolds have several."""
    *trials, last = settings.variants(dataset, smoothing)
    for trial in trials:
        space = trial.space_for(dataset)
        data = (stream := dataset.stream(space)).sample(stream.size, 0)
        if is_clear_of_rounding(
            solve_dense(Problem(space, data), space.internal_smoothing(smoothing))
        ):
            return trial
    return last


class _TargetFit(NamedTuple):
    solution: Solution
    """The last weighted least squares fit, without the constraints."""
    function: Expansion
    noise_std: float | None
    weight_factors: Array | None = None


def _fit_targets(settings: Settings, task: Task, dataset: Dataset) -> FittedModel:
    """Minimise the penalised deviance of every target, under the constraints."""
    space, data, likelihood = task.space, task.stream.kept, dataset.likelihood
    model = partial(FittedModel, settings, space, data, task.options.tol, dataset.target_shape)
    by_criterion, count = isinstance(task.smoothing, str), math.prod(dataset.target_shape)
    # Least squares needs a single solve, whose work all targets share.
    shared = _posterior(task, solve(task)) if likelihood.is_quadratic else None
    if shared and not dataset.is_constrained:
        known = None if likelihood.noise_std is None else np.full(count, likelihood.noise_std)
        return model(shared.solution, known, by_criterion)

    fits: list[_TargetFit] = []
    for target in range(count):
        constrain = None
        if dataset.is_constrained:
            constrain = ConstraintSolver(space, dataset, target, task.options)
        # Data that plainly violate the constraints cannot be exact, whatever the criterion finds.
        is_violated = by_criterion and data_violate_constraints(dataset, target)
        if shared and constrain:
            fits.append(_fit_constrained(task, target, shared, constrain, is_violated))
        else:
            fits.append(_fit_reweighted(task.target(target), constrain, is_violated))
            task = task.with_options(solver=fits[0].solution.solver)

    solutions, functions, noises, factors = zip(*fits)
    solution, constrained = Solution.stacked(solutions), None
    if shared and np.array_equal(solution.smoothing, shared.solution.smoothing):
        solution = shared.solution
    if dataset.is_constrained:
        free = solution.expansion(space, data)
        constrained = Expansion.stacked(functions, len(free.centers))
        if np.array_equal(constrained.coef, free.coef) and np.array_equal(
            constrained.trend_coef, free.trend_coef
        ):
            constrained = None
    return model(
        solution,
        None if noises[0] is None else np.array(noises),
        by_criterion,
        weight_factors=None if factors[0] is None else np.column_stack(factors),
        bounds=dataset.shape_constraints[:2] if dataset.is_constrained else None,
        constrained=constrained,
    )


def _fit_constrained(
    task: Task, target: int, shared: Posterior, constrain: ConstraintSolver, is_violated: bool
) -> _TargetFit:
    """Move one target's least squares fit as little as the constraints allow."""
    solution, posterior, column = shared.solution.target(target), shared, target
    if is_violated and (raised := _raise_smoothing(task.target(target), solution)) is not solution:
        solution, posterior, column = raised, _posterior(task.target(target), raised), 0
    free = posterior.solution.expansion(task.space, task.stream.kept).target(column)
    return _TargetFit(
        solution, constrain(free, posterior, column), task.stream.likelihood.noise_std
    )


def _fit_reweighted(
    task: Task, constrain: ConstraintSolver | None, is_violated: bool
) -> _TargetFit:
    """Fit one target by a robust loss.

    A fit without the outliers gives the noise, the smoothing and the start. Gross outliers are then
    winsorized, and the weights that are reported include that.
    """
    start, is_known = reject_outliers(task), task.stream.likelihood.noise_std is not None
    smoothing = float(start.solution.smoothing[0])
    if is_violated:
        raised = _raise_smoothing(task, solve(task._replace(smoothing=smoothing))).smoothing.item()
        if not is_known and raised > smoothing:  # The function keeps its scale.
            start = start._replace(noise_std=start.noise_std * math.sqrt(raised / smoothing))
        smoothing = raised
    data, shortening, spread = winsorize(task.stream.data, start)
    accuracy = task.options.tol * spread
    fixed = task.with_data(data)._replace(smoothing=smoothing)
    fixed = fixed.with_options(
        solver=start.solution.solver, tol=accuracy / max(data.spread()[0], spread)
    )
    is_estimate = not is_known or isinstance(task.smoothing, str)
    found, factors = irls(
        fixed, start.fitted, partial(_least_squares, constrain), accuracy, is_estimate
    )
    solution = replace(found.solution, floor=start.solution.floor, stalled=start.solution.stalled)
    return _TargetFit(solution, found.function, start.noise_std, factors * shortening)


def _least_squares(constrain: ConstraintSolver | None, task: Task) -> WeightedFit:
    """Solve one step of the reweighting, under the constraints if there are any."""
    space, data, solution = task.space, task.stream.data, solve(task)
    function = free = solution.expansion(space, data)
    if constrain:
        function = constrain(free, _posterior(task, solution), 0)
    if function is free:
        fitted = data.values - solution.residuals(space, data)
        return WeightedFit(solution, function, fitted[:, 0], solution.energy[0])
    whole, tolerance = function.joined(), task.options.tol * data.spread()
    fitted = np.vstack([whole(rows, tolerance) for rows in data.groups])
    return WeightedFit(solution, function, fitted[:, 0], whole.energy(tolerance)[0])


def _raise_smoothing(task: Task, solution: Solution) -> Solution:
    """Return one target's fit, with more smoothing if constraints could not move it off the data.

    Data that seem exact, yet go against the constraints, are noisier than they seem. As the
    smoothing falls the constrained fit tends to a limit, so a little more changes little.
    """
    task = task.with_options(solver=solution.solver)
    while solution.dof and solution.smoothing[0]:
        share = (task.stream.size - _posterior(task, solution).edf()[0]) / solution.dof
        if 2 * share >= _LEAST_RESIDUAL_SHARE:
            break
        # A very small share is mostly rounding error, so it is trusted only so far.
        rise = 1 / max(share / _LEAST_RESIDUAL_SHARE, SINGLE)
        solution = solve(task._replace(smoothing=rise * float(solution.smoothing[0])))
    return solution


def _posterior(task: Task, solution: Solution) -> Posterior:
    return SOLVERS[solution.solver].posterior(task.space, task.stream.kept, solution)


def check(model: FittedModel, dataset: Dataset, smoothing: Smoothing) -> None:
    """Raise or warn if the fit cannot be trusted."""
    check_equations(model, dataset, isinstance(smoothing, str))
    check_floor(model, dataset)
    dataset.check_agreement()
    check_capacity(model, dataset)
