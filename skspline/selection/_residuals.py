"""Whether a fit has left a signal in its residuals: those of nearest neighbours then correlate."""

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.utils._typing import Array

_CORRELATED, _SIGMAS = 0.3, 5.0  # the residuals of a fit to white noise correlate negatively


def hold_a_signal(domain: Domain, data: Observations, residuals: Array) -> Array:
    """Per target, judged by the first group of rows."""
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
