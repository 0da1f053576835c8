"""The restricted likelihood of ridge regression, which one SVD gives for every penalty."""

from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.selection._reml import deviance_per_dof
from skspline.utils._typing import Array

# These are the variances of a slope that are tried, over that of the noise at the median weight.
_RATIOS = np.geomspace(1e-6, 1e8, 43)


class RidgeFit(NamedTuple):
    deviance: float
    """The restricted deviance, summed over the targets."""
    ratio: float
    """The likeliest variance of a slope over that of the noise."""


def likeliest_ridge(columns: Array, problem: Problem) -> RidgeFit:
    """Regress the values of a problem on its trend and, with a penalty, on some columns."""
    weights = problem.data.weights
    root = np.sqrt(weights / np.median(weights))[:, None]
    trend = np.linalg.qr(root * problem.basis)[0]
    columns, values = (x - trend @ (trend.T @ x) for x in (root * columns, root * problem.values))
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    along = left.T @ values
    rest = np.sum((values - left @ along) ** 2, axis=0)
    variances, dof = 1 + _RATIOS[:, None] * singular**2, max(problem.dof, 1)
    log_determinants = np.log(variances).sum(axis=1, keepdims=True)
    each = deviance_per_dof(rest + (1 / variances) @ along**2, log_determinants, dof)
    deviances = dof * each.sum(axis=1)
    return RidgeFit(float(deviances.min()), float(_RATIOS[deviances.argmin()]))
