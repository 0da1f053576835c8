"""The one rule by which candidates are averaged, and the factors on their error bars.

The weights come from stacked regression (Breiman, 1996): they are non-negative, add up to one, and
minimise the squared error of the average at rows that each candidate predicted from other rows.
"""

import math

import numpy as np
from scipy import linalg, optimize, special

from skspline.utils._tolerances import SAME, TINY
from skspline.utils._typing import Array

# A ridge draws the weights towards equal ones. It is this share of the least squared error, plus
# so many rows over those that there are: few for honest errors, and many for flattering ones.
_LEAST_RIDGE, _HONEST_RIDGE_ROWS, _FLATTERED_RIDGE_ROWS = 0.01, 3, 100
# A candidate with a smaller share is not worth its fit.
_LEAST_WEIGHT = 0.1
# From this many errors, a 95% quantile is known about as well as the model gives it.
_QUANTILE_ROWS = 100
# The calibration stays in this range. It is small where a few gross errors set the scale.
_FACTOR_LIMITS = (0.1, 3.0)
# The mean, the smoothness, the range and the noise each use up a row.
_SPENT_ROWS = 4


def stacking_weights(errors: Array, are_flattered: bool) -> Array:
    """Return the weights of some candidates, from their errors as (candidates, targets, rows).

    The errors `are_flattered` if many parameters were learned on the same rows.
    """
    count, _, n_rows = errors.shape
    squares = np.mean(errors**2, axis=2)
    least = squares.min(axis=0) + SAME * squares.max(axis=0) + TINY
    flat = (errors / np.sqrt(least)[:, None]).reshape(count, -1)
    ridge = _LEAST_RIDGE + (_FLATTERED_RIDGE_ROWS if are_flattered else _HONEST_RIDGE_ROWS) / n_rows
    products = flat @ flat.T / flat.shape[1]
    root = linalg.cholesky(products + np.diag(ridge + SAME * np.diag(products)))
    weights = optimize.nnls(root, linalg.solve_triangular(root, np.ones(count), trans="T"))[0]
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()


def calibration(errors: Array, variances: Array, weights: Array) -> float:
    """Return the factor on the error bars with which the average's 95% intervals cover 95%."""
    error = np.tensordot(weights, errors, 1)
    disagreement = np.tensordot(weights, (errors - error) ** 2, 1)
    wanted = np.maximum((error / special.ndtri(0.975)) ** 2 - disagreement, 0.0)
    factor = np.sqrt(np.quantile(wanted / np.tensordot(weights, variances, 1), 0.95))
    return float(np.clip(factor, *_FACTOR_LIMITS) ** (error.size / (error.size + _QUANTILE_ROWS)))


def student_factor(n_samples: int) -> float:
    """Return Student's 95% interval over the normal one, for a variance learned from these rows."""
    free = max(n_samples - _SPENT_ROWS, 3)
    student = special.stdtrit(free, 0.975) / special.ndtri(0.975)
    return float(student * math.sqrt(1 + _SPENT_ROWS / free))
