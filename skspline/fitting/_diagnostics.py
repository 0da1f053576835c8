"""Turns what a solver found into errors and warnings that name the cause."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._dataset import Dataset
from skspline.exceptions import AccuracyWarning, ScaleWarning, UndeterminedTrendWarning
from skspline.fitting._model import Model
from skspline.functionals import Value
from skspline.geometry._sites import Sites, bulk
from skspline.selection._residuals import hold_a_signal
from skspline.solvers._solution import Solution
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import name_rows, warn

_WARN_ABOVE = 1e-6  # a relative residual that float32 data could show
_REFUSE_ABOVE = 1e-3  # and one that a plot could
_COINCIDENT = 1e-7  # of the extent: the squared distance is then near rounding
_RANGE_RATIO = 0.8e4  # samples of features whose ranges differ by 1e4 fall a little short of it
_LARGE_TREND = 10  # functions a component; fewer do not overfit badly
_AT_FLOOR = 1.5  # the searches stop within this factor of a bound
_NEAR_FLOOR = 30  # where rounding already bends the criterion, if a wild row sets the floor
_CLEAR = 300
_SPREAD_ROWS = 4096
_MODES_USED_UP = 0.95


def check_feature_ranges(sites: Sites, remedy: str) -> None:
    ranges = np.where(sites.varies, sites.high - sites.low, np.nan)
    if sites.varies.any() and np.nanmax(ranges) > _RANGE_RATIO * np.nanmin(ranges):
        warn(
            f"Feature {np.nanargmax(ranges)} has {np.nanmax(ranges) / np.nanmin(ranges):.1g} "
            f"times the range of feature {np.nanargmin(ranges)}, which distances therefore all "
            f"but ignore. {remedy} Check it for wild entries, too.",
            ScaleWarning,
        )


def check_interpolation(space: NativeSpace, size: int, dataset: Dataset) -> None:
    if dataset.conflict:
        raise ValueError(
            f"With smoothing=0 the spline must pass through every value, but {dataset.conflict} "
            'have the same site and different values. Use smoothing="reml" or a positive number, '
            "or average them."
        )
    if size > space.n_modes:
        raise ValueError(
            f"There are too few modes to interpolate: {size} data, but {space.domain.name} "
            f"has only {space.n_modes}. Supply more eigenpairs or a finer mesh, or use smoothing "
            "> 0."
        )


def _wild_sentence(dataset: Dataset) -> str:
    rows = dataset.wild_rows()
    if not len(rows):
        return ""
    return (
        f" X is far from all the other sites in {name_rows(rows)}: if that is an error or a code "
        "for a missing value, drop or correct it."
    )


def _cause_and_remedy(model: Model, dataset: Dataset, chosen: bool) -> str:
    """Why double precision does not suffice; `chosen` is whether a criterion set the smoothing."""
    analytic = model.space.smoothness == np.inf
    rougher = (
        "a smaller length_scale or shift" if analytic else "a rougher kernel: a lower m, s, t or nu"
    )
    if wild := _wild_sentence(dataset):
        return f"{wild} Otherwise use {rougher}."
    if not chosen and not model.solution.smoothing.all():
        if pair := dataset.close_pair():
            return (
                f" The closest pair of sites is rows {pair.rows[0]} and {pair.rows[1]}, only "
                f'{pair.distance:.2g} apart. Merge them, or use smoothing="reml" or {rougher}.'
            )
        if not all(isinstance(batch.functional, Value) for batch in dataset.batches):
            return f' The data may contradict each other. Use smoothing="reml", or {rougher}.'
    return (
        " The kernel is too flat to follow detail that is so fine beside the extent of the sites. "
        f"Use {rougher}; or fit shorter ranges, or distant groups of sites, separately."
    )


def meets_equations(model: Model) -> bool:
    allowed = model.tol if model.solver.is_iterative else max(model.tol, _WARN_ABOVE)
    return model.solution.residual <= allowed


def is_clear_of_rounding(solution: Solution) -> bool:
    """Of a dense solve, with room for the digits that error bars and other solvers need."""
    is_met = solution.residual < _WARN_ABOVE / _CLEAR and not solution.dropped
    return is_met and bool(np.all(solution.smoothing >= _CLEAR * solution.floor))


def check_equations(model: Model, dataset: Dataset, chosen: bool) -> None:
    solution, tol, iterative = model.solution, model.tol, model.solver.is_iterative
    residual = solution.residual
    if solution.stalled:
        warn(
            "The iteration stalled while the smoothing was being chosen, so the choice is "
            'rough. Give a number, lower m, or use solver="lowrank".',
            ConvergenceWarning,
        )
    if meets_equations(model):
        if solution.dropped and model.space.smoothness == np.inf:
            warn(
                f"The kernel is so flat that {solution.dropped} equations are singular to "
                "rounding. The fit meets the data, but is not the exact interpolant between them. "
                "Use more smoothing, or a smaller length_scale or shift.",
                AccuracyWarning,
            )
        return
    hopeless = not residual <= max(tol, _REFUSE_ABOVE)
    pair = dataset.close_pair() if hopeless and not solution.smoothing.any() else None
    advice = _cause_and_remedy(model, dataset, chosen)
    if iterative and not (pair and pair.distance < _COINCIDENT * pair.extent):
        warn(
            f"The {solution.solver} solver stopped after {solution.n_iter} iterations at a "
            f"relative residual of {residual:.2g}, checked by direct sums on a sample; tol is "
            f"{tol:g}.{advice} Raise tol if that residual will do.",
            ConvergenceWarning,
        )
        return
    message = (
        f"The equations are met only to a relative residual of {residual:.1g}: at this smoothing "
        f"they are too ill-conditioned.{advice}"
    )
    if hopeless:
        raise ValueError(message)
    warn(message, AccuracyWarning)


def check_floor(model: Model, dataset: Dataset) -> None:
    """A smoothing that rounding keeps from falling does harm if it leaves visible residuals."""
    solution = model.solution
    if solution.dof <= 0 or not np.any(solution.floor):
        return
    wild = len(dataset.wild_rows()) > 0
    limited = solution.smoothing <= (_NEAR_FLOOR if wild else _AT_FLOOR) * solution.floor
    if not wild and not limited.any():
        return
    if np.isinf(solution.floor).any():
        points = np.vstack([rows.points for rows in model.expansion.centers])
        n_sites = len(np.unique(points, axis=0)) * model.space.domain.n_components
        if n_sites <= solution.determined.shape[1]:
            return  # the sites leave the kernel nothing to do
    data = dataset.stream(model.space).sample(_SPREAD_ROWS, 0)
    values = (data.values - np.median(data.values, axis=0)) * np.sqrt(data.weights)[:, None]
    spread = np.where(bulk(values) > 0, bulk(values), np.ptp(values, axis=0))
    noise = np.sqrt(solution.smoothing * model.scale)
    if wild and solution.knots is not None:  # rounding may have left too few to show a floor
        fitted = np.vstack([model.expansion(rows) for rows in data.groups])
        limited |= hold_a_signal(model.space.domain, data, data.values - fitted)
    if (limited & (spread > 0) & (noise > (_WARN_ABOVE if wild else _REFUSE_ABOVE) * spread)).any():
        warn(
            "Rounding error, not the data, decided the smoothing, so the fit is likely too smooth "
            f"and noise_std_ too large.{_cause_and_remedy(model, dataset, True)}",
            AccuracyWarning,
        )


def check_capacity(model: Model, dataset: Dataset) -> None:
    """The data must determine the trend, and the space must have room for the data."""
    space, solution = model.space, model.solution
    centers = model.data.groups if model.data else model.expansion.centers
    rank, edf = solution.determined.shape[1], solution.edf
    if unseen := space.domain.unseen_parts(centers):
        warn(unseen, UndeterminedTrendWarning)
    elif rank < space.trend.dim - space.trend.n_spare:
        warn(
            f"The data determine only {rank} of the {space.trend.dim} functions in the trend: "
            "there are too few rows, or the sites lie on a line, plane or other simple set (as "
            "with constant, duplicated or one-hot columns). The fit holds there, but the trend "
            "off it is undetermined and was left out." + _wild_sentence(dataset),
            UndeterminedTrendWarning,
        )
    elif rank > _LARGE_TREND * space.domain.n_components and solution.dof < rank / 2:
        warn(
            f"The unpenalised trend has {rank} functions for {rank + solution.dof} rows, so it "
            "will overfit. Lower m, or use fewer features.",
            UndeterminedTrendWarning,
        )
    more_rows = solution.dof + rank > space.n_modes
    if edf is not None and more_rows and edf.max() > _MODES_USED_UP * space.n_modes:
        warn(
            f"The fit uses up all {space.n_modes} modes of {space.domain.name}, so there may be "
            "too few modes for these data. Supply more eigenpairs or a finer mesh.",
            AccuracyWarning,
        )
