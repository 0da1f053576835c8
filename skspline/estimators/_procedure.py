"""The one fit procedure: learn what is unknown, build the space, solve, and check."""

from collections.abc import Mapping

from skspline._typing import Smoothing
from skspline.core._dataset import Dataset
from skspline.core._space import NativeSpace
from skspline.estimators._diagnostics import (
    check_capacity,
    check_equations,
    check_floor,
    check_interpolation,
)
from skspline.estimators._model import Model
from skspline.estimators._quadrature import settled_fit
from skspline.estimators._settings import Plan, Settings
from skspline.selection._learning import LEARNING_ROWS, learn
from skspline.solvers._choice import choose_solver, solve
from skspline.solvers._interface import Options, Task


def _task(space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options) -> Task:
    return Task(space, dataset.stream(space), space.internal_smoothing(smoothing), options)


def learn_settings(
    plan: Plan, dataset: Dataset, smoothing: Smoothing, options: Options
) -> Settings:
    if not plan.unknowns and not plan.stretch:
        return plan.settings

    def make_space(values: Mapping[str, float]) -> NativeSpace:
        return plan.settings.with_values(values).space(dataset.domain)

    task = _task(make_space({}), dataset, smoothing, options)
    choose_solver(task)  # what cannot be fitted is refused before anything is learned for it
    sample = task.stream.sample(LEARNING_ROWS, options.seed)
    learned = learn(make_space, plan.unknowns, plan.stretch, sample, smoothing, options.verbose)
    settings = plan.settings.with_values(learned.values)
    return settings.stretched(learned.factors, dataset.sites) if plan.stretch else settings


def fit_model(
    space: NativeSpace, dataset: Dataset, smoothing: Smoothing, options: Options
) -> Model:
    def fit_once() -> Model:
        task = _task(space, dataset, smoothing, options)
        if smoothing == 0:
            check_interpolation(space, task.stream.size, dataset)
        return Model(space, task.stream.kept, solve(task), options.tol)

    model = settled_fit(dataset, fit_once)
    check_equations(model, dataset, isinstance(smoothing, str))
    check_floor(model, dataset)
    dataset.check_agreement()
    check_capacity(space, model.solution, dataset)
    return model
