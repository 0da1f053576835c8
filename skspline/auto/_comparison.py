"""Compares two sets of errors at the same rows, whose noise may be far from even."""

import numpy as np

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# A smaller share of the squared error is not worth a more complex model, however certain it is.
_LEAST_GAIN = 0.005


def standardised_gain(errors: Array, rival: Array) -> float:
    """Return by how many standard errors the mean square is below the rival's."""
    gains = (1 - _LEAST_GAIN) * rival**2 - errors**2
    return float(gains.sum() / (np.sqrt(len(gains)) * gains.std() + TINY))


def is_better(errors: Array, rival: Array, deviations: Array, gain: float, loss: float) -> bool:
    """Return whether the errors are smaller than the rival's, by `gain` standard errors.

    In units of their `deviations` every row has a say, and a gain shows best. But weights that
    follow a skewed noise bias a mean, so the errors as they are must not be larger by `loss`.
    """
    is_smaller = standardised_gain(errors / deviations, rival / deviations) > gain
    return is_smaller and standardised_gain(rival, errors) < loss
