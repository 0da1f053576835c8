"""The restricted likelihood of ridge regression, which one SVD gives for every penalty."""

from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.selection._reml import deviance_per_dof
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# These are the variances of a slope that are tried, over that of the noise at the median weight.
_RATIOS = np.geomspace(1e-6, 1e8, 43)


class RidgeFit(NamedTuple):
    deviance: float
    """The restricted deviance, summed over the targets."""
    ratio: float
    """The likeliest variance of a slope over that of the noise."""
    slopes: Array


def _projected(problem: Problem, *arrays: Array) -> list[Array]:
    """Return arrays with a row for each of the problem's, weighted and without the trend."""
    weights = problem.data.weights
    root = np.sqrt(weights / np.median(weights))[:, None]
    trend = np.linalg.qr(root * problem.basis)[0]
    return [root * x - trend @ (trend.T @ (root * x)) for x in arrays]


def likeliest_ridge(columns: Array, problem: Problem) -> RidgeFit:
    """Regress the values of a problem on its trend and, with a penalty, on some columns."""
    columns, values = _projected(problem, columns, problem.values)
    left, singular, right = np.linalg.svd(columns, full_matrices=False)
    along = left.T @ values
    rest = np.sum((values - left @ along) ** 2, axis=0)
    variances, dof = 1 + _RATIOS[:, None] * singular**2, max(problem.dof, 1)
    log_determinants = np.log(variances).sum(axis=1, keepdims=True)
    each = deviance_per_dof(rest + (1 / variances) @ along**2, log_determinants, dof)
    best = int(each.sum(axis=1).argmin())
    slopes = right.T @ ((_RATIOS[best] * singular / variances[best])[:, None] * along)
    return RidgeFit(dof * float(each[best].sum()), float(_RATIOS[best]), slopes)


def gains_by_rivals(columns: Array, rivals: Array, fit: RidgeFit, problem: Problem) -> Array:
    """Return how much lower the deviance of each column's partial residuals is with its rival."""
    columns, rivals, values = _projected(problem, columns, rivals, problem.values)
    residuals, gains = values - columns @ fit.slopes, np.zeros(columns.shape[1])
    for j, slopes in enumerate(fit.slopes):
        partial = residuals + np.outer(columns[:, j], slopes)
        own, other = (
            np.sum((partial - np.outer(x, x @ partial / (x @ x + TINY))) ** 2, axis=0) + TINY
            for x in (columns[:, j], rivals[:, j])
        )
        gains[j] = problem.dof * np.min(np.log(own) - np.log(other))
    return gains
