"""The equations of an exact fit.

    (K + smoothing / weights) coef + basis trend = values,    basis' coef = 0

K is the kernel between the rows, and `basis` the trend's functions that the rows determine.
The least-squares trend is taken from the values first, so an offset in y costs no digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._observations import Observations
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array

_TREND_ROUNDING = 4e-15  # what two projections leave of an exact trend, relative to its size


class Split(NamedTuple):
    trend: Array
    """Least-squares coefficients of the basis."""
    rest: Array


class Problem:
    def __init__(
        self, space: NativeSpace, data: Observations, determined: Array | None = None
    ) -> None:
        self.space, self.data, self.magnitudes = space, data, data.magnitudes()
        basis, column = space.trend.stacked(data.groups), self.magnitudes[:, None]
        if determined is None:
            determined = space.trend.determined(basis / column, data.size)
        self.determined, self.basis = determined, basis @ determined
        self.dof = data.size - determined.shape[1]
        self._q, self._r = np.linalg.qr(self.basis / column)
        self.offset, self.values = self.split(data.values)
        correction, self.values = self.split(self.values)
        self.offset += correction
        largest = np.abs(data.values / column).max(axis=0)
        remainder = np.abs(self.values / column).max(axis=0)
        self.values[:, remainder <= _TREND_ROUNDING * largest] = 0.0
        spread = np.maximum(data.spread(), remainder)
        self.spread = np.where(spread > 0, spread, 1.0)

    def split(self, values: Array) -> Split:
        if not self.determined.shape[1]:
            return Split(np.zeros((0, values.shape[1])), values.copy())
        weights = self._q.T @ (values / self.magnitudes[:, None])
        coef = linalg.solve_triangular(self._r, weights, check_finite=False)
        return Split(coef, values - self.basis @ coef)

    def with_moments(self, moments: Array) -> Array:
        """Small coefficients for which basis' coef = moments."""
        if not len(moments):
            return np.zeros((self.data.size, moments.shape[1]))
        along = linalg.solve_triangular(self._r, moments, trans="T")
        return self._q @ along / self.magnitudes[:, None]

    def misfit(self, coef: Array, kernel_part: Array, smoothing: Array) -> Split:
        """The best trend for these coefficients, and what the equations then miss by."""
        return self.split(self.values - kernel_part - smoothing * coef / self.data.weights[:, None])

    def relative(self, misfit: Array) -> float:
        return float((np.abs(misfit / self.magnitudes[:, None]).max(axis=0) / self.spread).max())
