"""The one fit procedure: learn what is unknown, build the space, solve, and check."""

from collections.abc import Mapping

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.data._stream import trend_triangle
from skspline.families._parametric import Family
from skspline.families._settings import Plan, Settings
from skspline.fitting._diagnostics import (
    check_capacity,
    check_equations,
    check_floor,
    check_interpolation,
    is_clear_of_rounding,
)
from skspline.fitting._model import Model
from skspline.fitting._outliers import screen
from skspline.fitting._quadrature import settled_fit
from skspline.fitting._solving import solve_model
from skspline.fitting.constraints._conflicts import check_conflicts
from skspline.fitting.constraints._solver import check_monotonic
from skspline.selection._learning import EXACT_ROWS, learn
from skspline.solvers._choice import choose_solver
from skspline.solvers._interface import Options, Task
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._covariates import CovariateTrend
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array, Smoothing

_SAMPLE_PER_KNOT = 8  # which shows scales well below those that the knots can follow
_NOISELESS = (
    1e-4  # of the spread: a smaller known noise is out of the searches' range, and immaterial
)


def space_of(settings: Settings, dataset: Dataset) -> NativeSpace:
    return settings.space(dataset.domain).with_covariates(dataset.covariates)


def prepare(plan: Plan, dataset: Dataset, smoothing: Smoothing) -> None:
    """Refuse what cannot be fitted, before anything is learned for it."""
    if not (dataset.is_constrained or dataset.covariates):
        return
    space = space_of(plan.settings, dataset)
    check_monotonic(space, dataset)
    check_conflicts(dataset, smoothing)
    if dataset.limits:
        dataset.complete_trend(space)
    if isinstance(space.trend, CovariateTrend):
        stream = dataset.stream(space)
        triangle = trend_triangle(space, stream)[:, : space.trend.width]
        space.trend.require_determined(triangle, stream.size)


def task_for(space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options) -> Task:
    options = options._replace(needs_response=dataset.is_constrained)
    return Task(space, dataset.stream(space), space.internal_smoothing(smoothing), options)


def family_of(plan: Plan, dataset: Dataset) -> Family:
    def make_space(values: Mapping[str, float]) -> NativeSpace:
        return space_of(plan.settings.with_values(values), dataset)

    return Family(
        make_space, plan.unknowns, plan.stretch, dataset.domain.n_features if plan.stretch else 1
    )


def learning_rows(
    space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options
) -> Observations:
    """All the rows if they are in memory; else at least as many as knots are drawn from.

    With a robust loss, all but the outliers.
    """
    task = task_for(space, dataset, smoothing, options)
    choose_solver(task)  # what cannot be fitted is refused before anything is learned for it
    size = max(_SAMPLE_PER_KNOT * options.n_knots, EXACT_ROWS)
    data = task.stream.for_learning(size, options.seed)
    if not dataset.likelihood.is_quadratic:
        if dataset.inliers is None:
            each = [screen(task.target(j)).inliers for j in range(data.values.shape[1])]
            dataset.inliers = np.unique(data.samples[np.all(each, axis=0)])
        data = data.subset(dataset.inliers)[0] if len(dataset.inliers) else data
    spread = data.spread().max() * np.sqrt(np.median(data.weights))
    return data if (data.noise_std or 0) > _NOISELESS * spread else data.with_noise(None)


def settings_at(plan: Plan, family: Family, x: Array, dataset: Dataset) -> Settings:
    settings = plan.settings.with_values(family.values(x))
    return settings.stretched(family.factors(x), dataset.sites) if plan.stretch else settings


def learn_settings(
    plan: Plan, dataset: Dataset, smoothing: Smoothing, options: Options
) -> tuple[Settings, Options]:
    """The options gain a start for the smoothing, if learning found one."""
    if not plan.unknowns and not plan.stretch:
        return plan.settings, options
    family = family_of(plan, dataset)
    data = learning_rows(family.space(family.start), dataset, smoothing, options)
    learned = learn(family, data, smoothing, options.seed)
    return settings_at(plan, family, learned.x, dataset), options._replace(
        guesses=learned.smoothing
    )


def fit_model(
    space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options
) -> Model:
    def fit_once() -> Model:
        task = task_for(space, dataset, smoothing, options)
        if smoothing == 0:
            check_interpolation(space, task.stream.size, dataset)
        return solve_model(task, dataset)

    return settled_fit(dataset, fit_once)


def fit_variants(
    settings: Settings, dataset: Dataset, smoothing: Smoothing, options: Options
) -> tuple[Settings, Model]:
    *trials, last = settings.variants(dataset, smoothing)
    for trial in trials:
        space = space_of(trial, dataset)
        data = (stream := dataset.stream(space)).sample(stream.size, options.seed)
        if is_clear_of_rounding(
            solve_dense(Problem(space, data), space.internal_smoothing(smoothing))
        ):
            last = trial
            break
    return last, fit_model(space_of(last, dataset), dataset, smoothing, options)


def check_model(model: Model, dataset: Dataset, smoothing: Smoothing) -> None:
    check_equations(model, dataset, isinstance(smoothing, str))
    check_floor(model, dataset)
    dataset.check_agreement()
    check_capacity(model, dataset)
