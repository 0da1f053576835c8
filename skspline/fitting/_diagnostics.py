"""Check a fit, and turn what is wrong with it into errors and warnings that name the cause.

The checks are a posteriori. They look at the relative residual of the equations, the numerical rank
of the trend, and how close the chosen smoothing is to the least that rounding allows. After a
direct solve, a residual above `tol` gives a warning if data in single precision could show it, and
an error if a plot could.
"""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._dataset import Dataset
from skspline.exceptions import AccuracyWarning, UndeterminedTrendWarning
from skspline.fitting._model import FittedModel
from skspline.functionals import Value
from skspline.geometry._sites import bulk
from skspline.selection._residuals import cycle_period, hold_a_signal
from skspline.solvers._solution import Solution
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import SINGLE, VISIBLE

# If two sites are closer than this share of the extent, their squared distance is near rounding.
_COINCIDENT = SINGLE / 10
# A trend with at most this many functions for each component does not overfit badly.
_LARGE_TREND = 10
# A search for the smoothing that runs into a bound stops within this factor of it.
_AT_FLOOR = 1.5
# If a remote site sets the floor, rounding already distorts the criterion within this factor of it.
_NEAR_FLOOR = 30
# Error bars and other solvers need a fit to stay clear of rounding by this factor.
_CLEAR = 300
# A fit whose edf exceeds this share of the modes of its space has run out of them.
_MODES_USED_UP = 0.95
# In the search for a cycle, an outlier counts as if it were this many times the noise.
_CYCLE_REACH = 3.0


def check_interpolation(space: NativeSpace, size: int, dataset: Dataset) -> None:
    """Raise if no function of the space can interpolate the data, which have `size` rows."""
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
    """Return a sentence that names the rows far from all other sites, or "" if there are none."""
    rows = dataset.wild_rows()
    if not len(rows):
        return ""
    return (
        f" X is far from all the other sites in {name_rows(rows)}: if that is an error or a code "
        "for a missing value, drop or correct it."
    )


def _cause_and_remedy(model: FittedModel, dataset: Dataset, chosen: bool) -> str:
    """Return sentences that say why double precision does not suffice, and what to do.

    `chosen` says whether a criterion chose the smoothing.
    """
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


def meets_equations(model: FittedModel) -> bool:
    """Return whether the relative residual of the equations is small enough to need no warning."""
    allowed = model.tol if model.solver.is_iterative else max(model.tol, SINGLE)
    return model.solution.residual <= allowed


def is_clear_of_rounding(solution: Solution) -> bool:
    """Return whether a dense solve left the spare digits that error bars and other solvers need."""
    is_met = solution.residual < SINGLE / _CLEAR and not solution.dropped
    return is_met and bool(np.all(solution.smoothing >= _CLEAR * solution.floor))


def check_equations(model: FittedModel, dataset: Dataset, chosen: bool) -> None:
    """Warn or raise if the solver did not meet the equations, or dropped some as singular."""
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
    hopeless = not residual <= max(tol, VISIBLE)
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


def check_floor(model: FittedModel, dataset: Dataset) -> None:
    """Warn if rounding kept the smoothing from falling, and that left visible residuals."""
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
            # The trend alone interpolates so few sites, so the kernel has nothing to do.
            return
    data = model.working_data if dataset.likelihood.has_link else None
    data = data or dataset.stream(model.space).sample(SAMPLE_ROWS, 0)
    values = (data.values - np.median(data.values, axis=0)) * np.sqrt(data.weights)[:, None]
    spread = np.where(bulk(values) > 0, bulk(values), np.ptp(values, axis=0))
    noise = np.sqrt(solution.smoothing * model.scale)
    if wild and solution.knots is not None:
        # Rounding may have left too few knots for the floor to show, so the residuals are tested.
        fitted = np.vstack([model.expansion(rows) for rows in data.groups])
        limited |= hold_a_signal(model.space.domain, data, data.values - fitted)
    if (limited & (spread > 0) & (noise > (SINGLE if wild else VISIBLE) * spread)).any():
        warn(
            "Rounding error, not the data, decided the smoothing, so the fit is likely too smooth "
            f"and noise_std_ too large.{_cause_and_remedy(model, dataset, True)}",
            AccuracyWarning,
        )


def check_cycle(model: FittedModel, dataset: Dataset) -> None:
    """Warn if a criterion has taken a cycle along a series for noise."""
    data, solution = model.working_data, model.solution
    if data is None or not model.by_criterion or dataset.domain.n_features > 1 or solution.dof <= 0:
        return
    rows = data.groups[0]
    if not rows.is_plain:
        return
    weights = data.weights[:, None] * (1 if model.weight_factors is None else model.weight_factors)
    if solution.knots is None:
        residuals = solution.smoothing * solution.coef / weights
    else:
        residuals = solution.residuals(model.space, data)
    # Each site is one step, and has the weighted mean of its residuals, scaled to unit weight.
    site = np.unique(rows.points[:, 0], return_inverse=True)[1]
    is_visible = np.abs(residuals).mean(axis=0) > VISIBLE * model.spread
    # A fit that follows a cycle shrinks it a little, and that shows in its small residuals too.
    for target in np.flatnonzero(is_visible & ~solution.follows_data):
        own, errors = data.weights[: rows.size], residuals[: rows.size, target]
        if dataset.likelihood.has_link:
            own = weights[:, target]
        if dataset.likelihood.is_robust:  # Outliers that recur at a fixed step are a cycle too.
            reach = _CYCLE_REACH * model.noise_std[target] / np.sqrt(own)
            errors = errors.clip(-reach, reach)
        sums = np.bincount(site, own * errors)
        period = cycle_period(sums / np.sqrt(np.bincount(site, own)))
        if period and dataset.is_first_report("cycle"):
            where = f" of target {target}" if model.target_shape else ""
            warn(
                f"The residuals{where} repeat every {period:.3g} sites, so the fit has taken a "
                "cycle for noise. Give it a periodic term in an AdditiveSpline, add the season as "
                "a categorical column in covariates, or give noise_std.",
                AccuracyWarning,
            )


def check_capacity(model: FittedModel, dataset: Dataset) -> None:
    """Warn if the data do not determine the trend, or if the space has too few modes for them."""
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
