"""The fit of any spline, from top to bottom.

    y ~ likelihood(f),    f = trend + a function of a native space, penalised by its seminorm

`fit` states the steps, and the other functions follow in the order in which they are called.
A solver only ever solves the weighted least squares problem at the bottom.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.data._stream import trend_triangle
from skspline.exceptions import AccuracyWarning
from skspline.families._parametric import ParametricFamily
from skspline.families._settings import Settings
from skspline.fitting._calibration import check_means, check_totals
from skspline.fitting._diagnostics import (
    check_capacity,
    check_cycle,
    check_equations,
    check_floor,
    check_interpolation,
    is_clear_of_rounding,
)
from skspline.fitting._influence import check_covariates
from skspline.fitting._irls import irls, least_squares
from skspline.fitting._laplace import exact_mode, rough_mode
from skspline.fitting._model import FittedModel
from skspline.fitting._noise import with_varying_noise
from skspline.fitting._outliers import reject_outliers, winsorize
from skspline.fitting._pilots import as_pilot, pilot_fit
from skspline.fitting._quadrature import converged_fit
from skspline.fitting._roughness import check_roughness
from skspline.fitting.constraints._conflicts import check_conflicts, data_violate_constraints
from skspline.fitting.constraints._misfit import check_misfit
from skspline.fitting.constraints._solver import ConstraintSolver, TooRoughError, check_monotonic
from skspline.selection._innovations import vecchia_applies
from skspline.selection._learning import EXACT_ROWS, learn, learn_from_each
from skspline.solvers._choice import choose_solver, posterior_of, solve
from skspline.solvers._interface import Options, Posterior, Task
from skspline.solvers._solution import Solution
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._covariates import CovariateTrend
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import warn
from skspline.utils._sizes import ROWS_PER_KNOT
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Plain, Smoothing

# A known noise below this share of the spread is immaterial, and out of the learner's range.
_NOISELESS = 1e-4
# The residuals must have this many degrees of freedom for each one of the fit, for constraints to
# move it off the data in a few rounds. It then differs from the limit by about 1e-4 of the spread.
_LEAST_ODDS = 5e-3
# A fit that is too rough for its constraints is tried again, so many times at most, with this many
# times fewer degrees of freedom.
_MOST_RETRIES, _SMOOTHER = 5, 4.0
# The smoothing reaches any odds in fewer steps than this, unless the edf are only an estimate.
_MOST_RISES = 20


def learn_parameters(
    family: ParametricFamily, dataset: Dataset, smoothing: Smoothing, options: Options
) -> tuple[Settings, dict[int, float]]:
    """Return the member of a single spline's family to fit, and a guess at its smoothings."""
    if not (family.unknowns or family.stretch):
        return family.first, {}
    rows = partial(learning_rows, family.reference(), dataset, smoothing, options)
    if dataset.likelihood.has_link:  # Each target then has working weights of its own.
        each = [rows(target) for target in range(math.prod(dataset.target_shape))]
        x, guesses = learn_from_each(family, each, smoothing, options.seed)
    else:
        x, guesses = learn(family, rows(), smoothing, options.seed)
    return family.settings(x), guesses


def fit(
    family: Any,
    dataset: Dataset,
    smoothing: Smoothing,
    options: Options,
    choose: Callable[..., tuple[Settings, dict[int, float]]] = learn_parameters,
) -> FittedModel:
    """Learn what the family leaves open, fit the member that is chosen, and check the result."""
    prepare(family.first, dataset, smoothing)

    def learn_and_fit(rows: Dataset) -> FittedModel:
        settings, guesses = choose(family, rows, smoothing, options)
        return fit_settings(settings, rows, smoothing, options._replace(guesses=guesses))

    model, dataset = with_varying_noise(learn_and_fit, dataset)
    check(model, dataset, smoothing)
    # An average has its rough member on purpose, and corrects its means, so it skips these two.
    check_roughness(model, dataset)
    check_means(model)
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
    space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options, target: int = 0
) -> Observations:
    """Select what the learner sees: all rows in memory or a sample of Dask's, less any outliers.

    If the likelihood has a link, it sees one `target` with a pilot fit, which the dataset keeps.
    """
    task = task_for(space, dataset, smoothing, options)
    choose_solver(task)  # This refuses what cannot be fitted, before anything is learned for it.
    if dataset.likelihood.has_link:
        if target not in dataset.pilots:
            dataset.pilots[target] = pilot_fit(task.target(target))
        return dataset.pilots[target].for_learning(
            task.stream.data.groups, vecchia_applies(space, task.stream.data)
        )
    data = task.stream.for_learning(max(ROWS_PER_KNOT * options.n_knots, EXACT_ROWS), options.seed)
    if dataset.likelihood.is_robust:
        data = _without_outliers(task, dataset)
    # The learner treats a noise that is known to be tiny as unknown. The fit still uses it.
    spread = data.spread().max() * np.sqrt(np.median(data.weights))
    return data if (data.noise_std or 0) > _NOISELESS * spread else data.with_noise(None)


def task_for(space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options) -> Task:
    """Return all that a solver is told: the rows and the smoothing in the space's own units."""
    limits = [batch.rows(space.inputs) for batch in dataset.limits]
    has_integrals = any(rows.quadrature is not None or rows.caps is not None for rows in limits)
    options = options._replace(
        needs_response=dataset.is_constrained,
        needs_left_out=dataset.has_varying_noise,
        has_wide_limits=has_integrals or dataset.n_pseudo_observations > 0,
    )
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
    is_moved: bool = False
    """Whether constraints moved the function from the solution."""
    response: Array | None = None
    """The working response, if the likelihood has a link."""
    attributes: Plain = {}


def _fit_targets(settings: Settings, task: Task, dataset: Dataset) -> FittedModel:
    """Minimise the penalised deviance of every target, under the constraints."""
    space, data, likelihood = task.space, task.stream.kept, dataset.likelihood
    model = partial(FittedModel, settings, space, data, task.options.tol, dataset.target_shape)
    by_criterion, count = isinstance(task.smoothing, str), math.prod(dataset.target_shape)
    # Least squares needs a single solve, whose work all targets share.
    is_shared = likelihood.is_quadratic and dataset.target_factors is None
    shared = posterior_of(task, solve(task)) if is_shared else None
    if shared and not dataset.is_constrained:
        known = None if likelihood.noise_std is None else np.full(count, likelihood.noise_std)
        return model(shared.solution, known, by_criterion)

    fits: list[_TargetFit] = []
    for target in range(count):
        if dataset.is_constrained:
            fits.append(_fit_constrained(task, dataset, target, shared))
        else:
            fits.append(_fit_reweighted(task, dataset, target, None, 0.0))
        if not shared:
            task = task.with_options(solver=fits[0].solution.solver)

    solutions, functions, noises, factors, are_moved, responses, attributes = zip(*fits)
    solution, constrained = Solution.stacked(solutions), None
    if shared and np.array_equal(solution.smoothing, shared.solution.smoothing):
        solution = shared.solution
    if any(are_moved):
        n_shared = len(solution.expansion(space, data).centers)
        constrained = solution.constrained_type.stacked(functions, n_shared)
    return model(
        solution,
        None if noises[0] is None else np.array(noises),
        by_criterion,
        weight_factors=None if factors[0] is None else np.column_stack(factors),
        bounds=dataset.shape_constraints[:2] if dataset.is_constrained else None,
        constrained=constrained,
        responses=None if responses[0] is None else np.column_stack(responses),
        attributes={name: np.array([own[name] for own in attributes]) for name in attributes[0]},
    )


def _fit_constrained(
    task: Task, dataset: Dataset, target: int, shared: Posterior | None
) -> _TargetFit:
    """Fit one target under the constraints, with more smoothing if it is too rough to obey them.

    `shared` is the least squares fit of all targets, if that is the loss.
    """

    def attempt(odds: float) -> _TargetFit:
        constrain = ConstraintSolver(task.space, dataset, target, task.options)
        if shared:
            found = _fit_moved(task, target, shared, constrain, odds)
        else:
            found = _fit_reweighted(task, dataset, target, constrain, odds)
        return found._replace(is_moved=constrain.has_moved)

    # Data that plainly violate the constraints cannot be exact, whatever the criterion finds.
    by_criterion, is_direct = isinstance(task.smoothing, str), not dataset.likelihood.has_link
    odds = _LEAST_ODDS * (by_criterion and is_direct and data_violate_constraints(dataset, target))
    for retries in range(_MOST_RETRIES + 1):
        try:
            found = attempt(odds)
            break
        except TooRoughError as error:
            if retries == _MOST_RETRIES or task.stream.kept is None or task.smoothing == 0:
                raise ValueError(str(error)) from None
            odds = _SMOOTHER * max(odds, task.stream.size / error.edf)
    if retries and not by_criterion:
        warn(
            "At so little smoothing the fit could not be made to obey the constraints, so the "
            "smoothing was raised to the value in smoothing_.",
            AccuracyWarning,
        )
    return found


def _fit_moved(
    task: Task, target: int, shared: Posterior, constrain: ConstraintSolver, odds: float
) -> _TargetFit:
    """Move one target's least squares fit as little as the constraints allow."""
    first = solution = shared.solution.target(target)
    posterior, column, known = shared, target, task.stream.likelihood.noise_std
    if odds and (raised := _raise_smoothing(task.target(target), first, odds)) is not first:
        solution, posterior, column = raised, posterior_of(task.target(target), raised), 0
    free = posterior.solution.expansion(task.space, task.stream.kept).target(column)
    function = constrain(free, posterior, column)
    noise = known or math.sqrt((first.smoothing * first.objective).item() / max(first.dof, 1))
    constrain.check(first.expansion(task.space, task.stream.kept), function, noise)
    return _TargetFit(solution, function, known)


def _fit_reweighted(
    task: Task, dataset: Dataset, target: int, constrain: ConstraintSolver | None, odds: float
) -> _TargetFit:
    """Fit one target by any loss but least squares, or with weights of its own."""
    task = task.target(target)
    if dataset.likelihood.has_link:
        return _fit_generalised(task, dataset, target, constrain, odds)
    if dataset.target_factors is None:
        return _fit_robust(task, constrain, odds)
    data, factors = task.stream.data, dataset.target_factors[:, target]
    task = task.with_data(data.with_weights(data.weights * factors))
    if dataset.likelihood.is_robust:
        found = _fit_robust(task, constrain, odds)
        return found._replace(weight_factors=factors * found.weight_factors)
    solution = _raise_smoothing(task, solve(task), odds) if odds else solve(task)
    function = solution.expansion(task.space, task.stream.data)
    function = constrain(function, posterior_of(task, solution), 0) if constrain else function
    return _TargetFit(solution, function, None, factors)


def _fit_robust(task: Task, constrain: ConstraintSolver | None, odds: float) -> _TargetFit:
    """Fit one target by a robust loss.

    A fit without the outliers gives the noise, the smoothing and the start. Gross outliers are then
    winsorized, and the weights that are reported include that.
    """
    start, is_known = reject_outliers(task), task.stream.likelihood.noise_std is not None
    smoothing = float(start.solution.smoothing[0])
    if odds:
        plain = solve(task._replace(smoothing=smoothing))
        raised = _raise_smoothing(task, plain, odds).smoothing.item()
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
    found, working = irls(
        fixed, start.fitted, partial(least_squares, constrain), accuracy, is_estimate
    )
    if constrain and constrain.has_moved:
        check_misfit(task.space, data, start.fitted, found.fitted, start.noise_std, spread)
    solution = replace(found.solution, floor=start.solution.floor, stalled=start.solution.stalled)
    factors = working.weight_factors * shortening
    return _TargetFit(solution, found.function, start.noise_std, factors)


def _fit_generalised(
    task: Task, dataset: Dataset, target: int, constrain: ConstraintSolver | None, odds: float
) -> _TargetFit:
    """Fit one target by an exponential family, whose smoothing is chosen without constraints.

    The dataset keeps the spline, from which the next of AutoSpline's candidates then starts.
    """
    choose_solver(task)  # A solver that refuses the loss would still take its working problems.
    rough = rough_mode(task, dataset.pilots.get(target))
    dataset.pilots[target] = as_pilot(task.stream.data, rough)
    working = task.with_data(task.stream.data.working(rough.working))
    smoothing = _raise_smoothing(working, rough.fit.solution, odds).smoothing.item()
    fit, likelihood, last = exact_mode(task._replace(smoothing=smoothing), rough, constrain)
    if constrain and constrain.has_moved:
        data, spread = working.stream.data, float(np.ptp(rough.fit.fitted))
        noise_std = math.sqrt(likelihood.dispersion)
        check_misfit(task.space, data, rough.fit.fitted, fit.fitted, noise_std, spread)
    return _TargetFit(
        fit.solution,
        fit.function,
        likelihood.noise_std,
        last.weight_factors,
        response=last.response,
        attributes=likelihood.attributes,
    )


def _raise_smoothing(task: Task, solution: Solution, odds: float) -> Solution:
    """Return one target's fit, smoothed until (rows - edf) / (edf - trend) is about `odds`.

    Data that seem exact, yet go against the constraints, are noisier than they seem. As the
    smoothing falls the constrained fit tends to a limit, so a little more changes little.
    """
    task = task.with_options(solver=solution.solver)
    for _ in range(_MOST_RISES if solution.dof and solution.smoothing[0] else 0):
        free = task.stream.size - posterior_of(task, solution).rough_edf()[0]
        if not 2 * free < odds * (solution.dof - free):
            break
        # Very small odds are mostly rounding error, so they are trusted only so far.
        rise = 1 / max(free / (solution.dof - free) / odds, SINGLE)
        solution = solve(task._replace(smoothing=rise * float(solution.smoothing[0])))
    return solution


def check(model: FittedModel, dataset: Dataset, smoothing: Smoothing) -> None:
    """Raise or warn if the fit cannot be trusted."""
    check_equations(model, dataset, isinstance(smoothing, str))
    check_floor(model, dataset)
    dataset.check_agreement()
    check_capacity(model, dataset)
    check_covariates(model, dataset)
    check_cycle(model, dataset)
    check_totals(model, dataset)
