"""Chooses among the families of splines for a map, and fits the chosen."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from skspline.auto._choice import Chosen, widening
from skspline.auto._contest import Contest, Entrant
from skspline.data._dataset import Dataset
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._euclidean import ScalarEuclideanSpline
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._tension import TensionSpline
from skspline.fitting._diagnostics import meets_equations
from skspline.fitting._model import Model
from skspline.fitting._procedure import check_model, fit_model, prepare, space_of, task_for
from skspline.fitting._reading import read_arrays, read_dask
from skspline.inputs._dask import is_dask
from skspline.kernels import Bridging, Matern
from skspline.selection._blending import blend_weights
from skspline.solvers._choice import choose_solver
from skspline.spaces._covariates import Covariate
from skspline.utils._typing import Plain

MAP_FEATURES = 3
# Beyond Matern's nu = 2.5, with less noise than this share of its variance, iterations stall.
_VERY_SMOOTH, _NOISELESS = 5.0, 1e-8


def _is_sound(model: Model) -> bool:
    return meets_equations(model) and not model.solution.stalled


def _would_stall(entrant: Entrant, dataset: Dataset) -> bool:
    """Whether an iteration would all but interpolate with a very smooth kernel."""
    space = space_of(entrant.settings, dataset)
    if space.smoothness <= _VERY_SMOOTH or dataset.domain.n_features == 1:
        return False
    noise = min(each.noise for each in entrant.scored.innovations)
    task = task_for(space, dataset, entrant.estimator.smoothing, entrant.options)
    return noise < _NOISELESS and choose_solver(task).is_iterative


def _solve(entrant: Entrant, dataset: Dataset) -> Model:
    space = space_of(entrant.settings, dataset)
    return fit_model(space, dataset, entrant.estimator.smoothing, entrant.options)


def _adopt(entrant: Entrant, model: Model, dataset: Dataset) -> ScalarEuclideanSpline:
    estimator, settings = entrant.estimator, entrant.settings
    check_model(model, dataset, estimator.smoothing)
    estimator.set_params(**{name: getattr(settings, name) for name in estimator._reported})
    estimator._store(settings, model, dataset)
    return estimator


def _blend(entrants: list[Entrant], dataset: Dataset) -> list[tuple[float, ScalarEuclideanSpline]]:
    *flexible, tension = entrants
    # A learned kernel may be too smooth for double precision; then the next takes its place.
    for rival in sorted(flexible, key=lambda entrant: entrant.scored.value):
        weights = blend_weights(
            [entrant.scored.innovations for entrant in (rival, tension)], rival.relevance
        )
        if not weights[0]:
            break
        if _would_stall(rival, dataset):
            continue
        if _is_sound(model := _solve(rival, dataset)):
            first = _adopt(rival, model, dataset)
            if weights[1] and _is_sound(model := _solve(tension, dataset)):
                return [(weights[0], first), (weights[1], _adopt(tension, model, dataset))]
            return [(1.0, first)]
    return [(1.0, _adopt(tension, _solve(tension, dataset), dataset))]


def choose_for_map(
    X: Any, y: Any, weights: Any, shared: Plain, seed: int, covariates: Sequence[Covariate] = ()
) -> Chosen:
    """Dask collections come here with any number of features."""
    lone: ScalarEuclideanSpline = TensionSpline(length_scale="full", **shared)
    read = read_dask if is_dask(X) else partial(read_arrays, covariates=covariates)
    dataset = read(lone, X, y, weights, None, None)
    entrants = []
    if dataset.domain.n_features > MAP_FEATURES:
        lone = DuchonSpline(s="auto", length_scale="auto", **shared)
    else:
        families = [
            KernelSpline(Bridging("auto", "auto"), length_scale="full", **shared),
            KernelSpline(Matern("auto"), length_scale="full", **shared),
            TensionSpline(tau="auto", length_scale="full", **shared),
        ]
        prepare(lone._plan(dataset), dataset, lone.smoothing)
        entrants = Contest(dataset, lone.smoothing, lone._options(seed)).run(families)
    if not entrants:
        lone._fit(dataset, seed)
    members = _blend(entrants, dataset) if entrants else [(1.0, lone)]
    for _, member in members:
        member.n_features_in_ = dataset.inputs.n_features
        member.__dict__.pop("feature_names_in_", None)
    return Chosen(members, widening(dataset.n_samples))
