"""A rough term with an exponential kernel on a line, which is an Ornstein-Uhlenbeck process.

Its posterior precision at the sites is tridiagonal, so the many fits that the error bars need take
no iteration. The factors come from the variances of a Kalman filter, since an elimination would
cancel between close sites.
"""

import math

import numpy as np
from scipy.linalg import lapack

from skspline.data._observations import Observations
from skspline.solvers.additive._rough import Fit, OneSurface
from skspline.solvers.additive._term import TermAtSites
from skspline.spaces._expansion import Expansion
from skspline.summation._rows import Rows
from skspline.utils._tolerances import NEGLIGIBLE, SINGLE, TINY
from skspline.utils._typing import Array

# These distances span the internal coordinates, so a kernel that fits at all of them is the same.
_DISTANCES = np.r_[0.0, np.geomspace(1e-6, 10, 30)]


def exponential_decay(term: TermAtSites) -> tuple[float, float] | None:
    """Return the variance and the rate of a term's kernel, if that is exponential on a line."""
    if not (term.is_line and term.space.kernel.has_fast_sums(term.rows)):
        return None
    values = term.space.kernel.block(Rows(np.zeros((1, 1))), Rows(_DISTANCES[:, None]))[0]
    variance, middle = values[0], np.abs(values - values[0] / 2).argmin()
    if not 0 < values[middle] < variance:
        return None
    rate = math.log(variance / values[middle]) / _DISTANCES[middle]
    is_same = np.abs(values / variance - np.exp(-rate * _DISTANCES)).max() < NEGLIGIBLE
    return (variance, rate) if is_same else None


class ExponentialCurve(OneSurface):
    def __init__(
        self, data: Observations, term: TermAtSites, ratio: float, variance: float, rate: float
    ) -> None:
        super().__init__(data, term, ratio)
        self._term, self._ratio, self._variance, self._rate = term, ratio, ratio * variance, rate

    def _factors(self) -> tuple[Array, Array]:
        """Return the diagonal of D and the subdiagonal of L, for the precision L D L'."""
        steps = self._rate * np.diff(self._term.sites.points[:, 0])
        decays = np.r_[np.exp(-steps), 0.0]
        innovations = self._variance * np.r_[-np.expm1(-2 * steps) + TINY, 1.0]
        weights, predicted = self._term.by_site @ self._data.weights, self._variance
        filtered = np.empty(len(weights))
        for i, (weight, decay, innovation) in enumerate(zip(weights, decays, innovations)):
            filtered[i] = predicted / (1 + predicted * weight)
            predicted = decay**2 * filtered[i] + innovation
        gains = decays * filtered / (decays**2 * filtered + innovations)
        return 1 / filtered + decays**2 / innovations, -gains[:-1]

    def fit(self, values: Array) -> tuple[Array, Fit]:
        if not values.size:
            return super().fit(values)
        weights, term, count = self._data.weights[:, None], self._term, values.shape[1]
        both = np.hstack([values, self.trend])
        at_sites = lapack.dpttrs(*self._factors(), term.by_site @ (weights * both))[0]
        of_values, of_trend = np.hsplit(weights * (both - at_sites[term.site_of]), [count])
        slopes = np.linalg.solve(self.trend.T @ of_trend, self.trend.T @ of_values)
        coef, trend = of_values - of_trend @ slopes, self._iteration.problem.determined @ slopes
        fitted = Expansion(self._space, [term.sites], self._ratio * (term.by_site @ coef), trend)
        goal = SINGLE * np.abs(values).max(axis=0)
        return coef, lambda rows: fitted(self._own(rows), goal)
