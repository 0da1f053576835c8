"""The weights of an average of splines, and its error bars, from leave-one-out errors."""

import numpy as np
from scipy import linalg, optimize, special

from skspline.selection._table_learning import LeftOut
from skspline.utils._typing import Array

# A ridge towards equal weights. The errors flatter what was learned on them, more so in few rows.
_LEAST_RIDGE, _RIDGE_ROWS, _HELD_RIDGE_ROWS = 0.02, 100, 3
_LEAST_WEIGHT = 0.1  # a smaller share is not worth its fit
_TRUSTED_ROWS = 100  # with these, a 95% quantile is known about as well as the model gives it
_FACTOR_LIMITS = (0.1, 3.0)  # where a few gross errors set the scale, the factor is small


def stack_weights(errors: Array, held_back: bool) -> Array:
    """Non-negative, and of least squared error in their sum."""
    count, _, n_rows = errors.shape
    least = np.mean(errors**2, axis=2).min(axis=0)[:, None] + 1e-20
    flat = (errors / np.sqrt(least)).reshape(count, -1)
    ridge = _LEAST_RIDGE + (_HELD_RIDGE_ROWS if held_back else _RIDGE_ROWS) / n_rows
    products = flat @ flat.T / flat.shape[1]
    root = linalg.cholesky(products + np.diag(ridge + 1e-12 * np.diag(products)))
    weights = optimize.nnls(root, linalg.solve_triangular(root, np.ones(count), trans="T"))[0]
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()


def calibration(found: LeftOut, weights: Array) -> float:
    """The factor on the splines' error bars with which the mixture's 95% intervals cover 95%."""
    error = np.tensordot(weights, found.errors, 1)
    disagreement = np.tensordot(weights, (found.errors - error) ** 2, 1)
    wanted = np.maximum((error / special.ndtri(0.975)) ** 2 - disagreement, 0.0)
    factor = np.sqrt(np.quantile(wanted / np.tensordot(weights, found.variances, 1), 0.95))
    return float(np.clip(factor, *_FACTOR_LIMITS) ** (error.size / (error.size + _TRUSTED_ROWS)))
