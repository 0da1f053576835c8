"""The one rule by which candidates are averaged, and the factors on their error bars.

The weights come from stacking (Wolpert, 1992) by the logarithmic score (Yao et al., 2018). They
give the average the greatest normal likelihood at rows that were predicted from other rows, with
its overall scale profiled out. If all rows have one variance, that is least squares. An entropy
penalty draws the weights towards equal ones, and the smallest are then dropped.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from skspline.data._observations import Observations
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The entropy penalty has this factor, in units of the mean log density of a row.
_PENALTY = 0.01
# A candidate with a smaller share is not worth its fit.
_LEAST_WEIGHT = 0.1
# From this many errors, their 95% quantile is known about as well as their variance gives it.
_QUANTILE_ROWS = 100
# The calibration is small where a few gross errors set the scale, but it is never less than this.
_LEAST_FACTOR = 0.1
# The mean, the smoothness, the range and the noise each use up a row.
_SPENT_ROWS = 4


def stacking_weights(errors: Array, variances: Array, importance: Array | None = None) -> Array:
    """Return the weights of some candidates, from arrays of shape (candidates, targets, rows).

    `importance` weights the rows.
    """

    def deviance(weights: Array) -> float:
        error, variance = (np.tensordot(weights, each, 1) for each in (errors, variances))
        scale = np.average(error**2 / variance, axis=1, weights=importance) + TINY
        return np.mean(np.log(scale) + np.average(np.log(variance), axis=1, weights=importance))

    return _stacked(deviance, len(errors))


def stacking_by_deviance(latents: Array, data: Observations) -> Array:
    """Return the weights of candidates with a link, from their splines at the held-out rows."""

    def deviance(weights: Array) -> float:
        mean = (
            data.likelihood.deviance(data.values[:, 0], weights @ latents, data.samples) / data.size
        )
        return mean if data.noise_std else math.log(mean + TINY)

    return _stacked(deviance, len(latents))


def _stacked(deviance: Callable[[Array], float], count: int) -> Array:
    """Minimise the mean deviance of a row over the weights, with the entropy penalty."""

    def loss(logits: Array) -> float:
        weights = special.softmax(logits)
        return float(deviance(weights) / 2 - _PENALTY * special.entr(weights).sum())

    weights = special.softmax(optimize.minimize(loss, np.zeros(count), jac="3-point").x)
    weights[weights < _LEAST_WEIGHT] = 0.0
    return weights / weights.sum()


def calibration(errors: Array, variances: Array, weights: Array) -> float:
    """Return the factor on the error bars with which the average's 95% intervals cover 95%."""
    error = np.tensordot(weights, errors, 1)
    disagreement = np.tensordot(weights, (errors - error) ** 2, 1)
    variance = np.tensordot(weights, variances, 1)
    level = min(0.95 * (1 + 1 / error.size), 1.0)  # This is the rank of conformal prediction.
    by_quantile = np.quantile(
        ((error / special.ndtri(0.975)) ** 2 - disagreement) / variance, level
    )
    # Few errors seldom include the largest, so their mean square is raised by its standard error.
    ratios = (error**2 - disagreement) / variance
    by_mean = ratios.mean() + ratios.std() / math.sqrt(ratios.size)
    share = error.size / (error.size + _QUANTILE_ROWS)
    logs = np.log(np.maximum([by_quantile, by_mean], _LEAST_FACTOR**2)) / 2
    return float(np.exp(logs @ [share, 1 - share]))


def student_factor(n_samples: int, spent: int = _SPENT_ROWS) -> float:
    """Return the factor on error bars that allows for learning from these rows.

    It is Student's 95% interval over the normal one, for the error of the learned variance, times
    the root of one plus the leverage of the learned parameters.
    """
    free = max(n_samples - spent, 3)
    student = special.stdtrit(free, 0.975) / special.ndtri(0.975)
    return float(student * math.sqrt(1 + spent / free))
