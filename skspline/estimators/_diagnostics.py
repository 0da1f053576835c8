"""Turns what a solver found into errors and warnings that name the cause."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline._reporting import warn
from skspline.core._dataset import Dataset
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.estimators._model import Model
from skspline.exceptions import AccuracyWarning, ScaleWarning, UndeterminedTrendWarning
from skspline.solvers._solution import Solution

_WARN_ABOVE = 1e-6  # a relative residual that float32 data could show
_REFUSE_ABOVE = 1e-3  # and one that a plot could
_COINCIDENT = 1e-7  # of the extent: the squared distance is then near rounding
_RANGE_RATIO = 0.8e4  # samples of features whose ranges differ by 1e4 fall a little short of it
_LARGE_TREND = 10  # functions a component; fewer do not overfit badly
_MODES_USED_UP = 0.95


def check_feature_ranges(sites: Sites, remedy: str) -> None:
    ranges = np.where(sites.varies, sites.high - sites.low, np.nan)
    if sites.varies.any() and np.nanmax(ranges) > _RANGE_RATIO * np.nanmin(ranges):
        warn(
            f"Feature {np.nanargmax(ranges)} has {np.nanmax(ranges) / np.nanmin(ranges):.1g} "
            f"times the range of feature {np.nanargmin(ranges)}, which distances therefore all "
            f"but ignore. {remedy}",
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


def check_equations(model: Model, dataset: Dataset) -> None:
    """An exact fit must meet its equations."""
    space, solution, tol, iterative = (
        model.space,
        model.solution,
        model.tol,
        model.solver.is_iterative,
    )
    analytic, residual = space.smoothness == np.inf, solution.residual
    remedy = "Use more smoothing, or a " + (
        "smaller length_scale or shift." if analytic else "lower m, s or t."
    )
    if residual <= (tol if iterative else max(tol, _WARN_ABOVE)):
        if solution.dropped and analytic:
            warn(
                f"The kernel is so flat that {solution.dropped} equations are singular to "
                "rounding. The fit meets the data, but is not the exact interpolant "
                f"between them. {remedy}",
                AccuracyWarning,
            )
        return
    (pair, gap), hopeless = dataset.closest_sites(), not residual <= max(tol, _REFUSE_ABOVE)
    coincident = hopeless and gap < _COINCIDENT and not solution.smoothing.any()
    if iterative and not coincident:
        warn(
            f"The {solution.solver} solver stopped after {solution.n_iter} iterations at a "
            f"relative residual of {residual:.2g}, checked by direct sums on a sample; tol is "
            f"{tol:g}.{pair} {remedy} Or raise tol.",
            ConvergenceWarning,
        )
        return
    message = (
        f"The equations are met only to a relative residual of {residual:.1g}: the system "
        "is too ill-conditioned. Sites nearly coincide, data contradict each other, or "
        f"the kernel is too flat for them.{pair} {remedy}"
    )
    if hopeless:
        raise ValueError(message)
    warn(message, AccuracyWarning)


def check_capacity(space: NativeSpace, solution: Solution) -> None:
    """The data must determine the trend, and the space must have room for the data."""
    rank, edf = solution.determined.shape[1], solution.edf
    if rank < space.trend.dim:
        warn(
            f"The data determine only {rank} of the {space.trend.dim} functions in the trend: "
            "there are too few rows, or the sites lie on a line, plane or other simple set (as "
            "with constant, duplicated or one-hot columns). The fit holds there, but the trend "
            "off it is undetermined and was left out.",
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
