"""Permutation importance (Breiman, 2001), measured on the predictions rather than on a score."""

from collections.abc import Callable

import numpy as np

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array


def permutation_importances(predict: Callable[[Array], Array], sample: Array) -> Array:
    """Return each column's share of the mean squared change, averaged over the targets.

    The rows of the sample are in a random order already, so rolling a column shuffles it.
    """
    usual, changes = predict(sample), []
    for j in range(sample.shape[1]):
        shuffled = sample.copy()
        shuffled[:, j] = np.roll(sample[:, j], 1)
        changes.append(np.mean((predict(shuffled) - usual).reshape(len(sample), -1) ** 2, axis=0))
    shares = np.sum(changes / (np.sum(changes, axis=0) + TINY), axis=1)
    return shares / (shares.sum() or 1.0)
