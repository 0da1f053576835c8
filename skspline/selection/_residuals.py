"""Test whether a fit has left a signal in its residuals.

If it has, the residuals of nearest neighbours are positively correlated. The statistic is Moran's
(1950) I, with each site's nearest neighbour as its only neighbour.
"""

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.utils._typing import Array

# A signal must give at least this correlation, and lie this many standard errors above zero. The
# residuals of a fit to white noise correlate negatively.
_CORRELATED, _SIGMAS = 0.3, 5.0


def hold_a_signal(domain: Domain, data: Observations, residuals: Array) -> Array:
    """Return, for each target, whether the residuals of the first group of rows hold a signal."""
    rows = data.groups[0]
    if rows.quadrature is not None or rows.n_items < 2:
        return np.zeros(residuals.shape[1], dtype=bool)
    positions = domain.positions(rows.points)
    distances, nearest = cKDTree(positions).query(positions, 2, eps=1.0)
    weighted = (residuals * np.sqrt(data.weights)[:, None])[: rows.size]
    by_item = weighted.reshape(rows.n_items, rows.n_outputs, -1)
    products = (by_item * by_item[nearest[:, 1]])[distances[:, 1] > 0].sum(axis=1)
    by_chance = _SIGMAS * np.sqrt(2 * (products**2).sum(axis=0))
    return products.sum(axis=0) > np.maximum(_CORRELATED * (weighted**2).sum(axis=0), by_chance)
