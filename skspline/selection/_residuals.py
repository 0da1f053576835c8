"""Test whether a fit has left a signal in its residuals.

If it has, the residuals of nearest neighbours are positively correlated. The statistic is Moran's
(1950) I, with each site's nearest neighbour as its only neighbour. A cycle of a few steps along a
series gives no such correlation, but a peak in the periodogram, which Fisher's (1929) g tests.
"""

import math

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.utils._typing import Array

# A signal must give at least this correlation, and lie this many standard errors above zero. The
# residuals of a fit to white noise correlate negatively.
_CORRELATED, _SIGMAS = 0.3, 5.0
# A cycle must hold this share of the residuals' variance, and be this unlikely in white noise.
_CYCLE_SHARE, _CYCLE_CHANCE = 0.25, 1e-5
# A cycle recurs at least this often. A slower one is a misfit of the curve.
_FEWEST_CYCLES = 5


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


def cycle_period(residuals: Array) -> float | None:
    """Return the period in steps of a cycle that dominates a series of residuals, if one does."""
    # Padding finds a frequency that lies between two of Fourier's.
    n, padded = len(residuals), fft.next_fast_len(2 * len(residuals), real=True)
    power = np.abs(fft.rfft(residuals - residuals.mean(), padded)) ** 2
    peak, total = int(power.argmax()), n * n * residuals.var()
    if peak * n < _FEWEST_CYCLES * padded:
        return None
    # Near a period of two steps, a frequency coincides with its mirror image.
    share = power[peak] / total * (1 if (padded - 2 * peak) * n < padded else 2)
    by_chance = 1 - math.exp(2 * math.log(_CYCLE_CHANCE / n) / n)
    return padded / peak if share > max(_CYCLE_SHARE, by_chance) else None
