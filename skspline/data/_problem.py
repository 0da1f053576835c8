"""Set up the saddle-point equations of an exact fit (Wahba, 1990, chapter 1).

    (K + smoothing / weights) coef + basis trend = values,    basis' coef = 0

K is the kernel between the rows, and `basis` holds the functions of the trend that the rows
determine. The least-squares trend is subtracted from the values first, so that an offset in y costs
no digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._observations import Observations
from skspline.spaces._space import NativeSpace
from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array


class Split(NamedTuple):
    """Values that are split into their least-squares trend and the rest."""

    trend: Array
    """The least-squares coefficients of the basis."""
    rest: Array


class Problem:
    """The equations for some observations in a space, at any smoothing.

    `offset` holds the coefficients of the least-squares trend, and `values` what is left of the
    data without it. Errors are measured against `spread`, which has an entry for each target.
    """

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
        # One step of iterative refinement removes what rounding left of the trend.
        correction, self.values = self.split(self.values)
        self.offset += correction
        largest = np.abs(data.values / column).max(axis=0)
        remainder = np.abs(self.values / column).max(axis=0)
        # A target that lies in the trend leaves only the rounding error of the two projections.
        self.values[:, remainder <= 2 * ROUNDING * largest] = 0.0
        spread = np.maximum(data.spread(), remainder)
        self.spread = np.where(spread > 0, spread, 1.0)

    def split(self, values: Array) -> Split:
        """Fit the trend to the values by least squares, with rows scaled to unit magnitude."""
        if not self.determined.shape[1]:
            return Split(np.zeros((0, values.shape[1])), values.copy())
        weights = self._q.T @ (values / self.magnitudes[:, None])
        coef = linalg.solve_triangular(self._r, weights, check_finite=False)
        return Split(coef, values - self.basis @ coef)

    def with_moments(self, moments: Array) -> Array:
        """Return the coefficients of least scaled norm for which basis' coef = moments."""
        if not len(moments):
            return np.zeros((self.data.size, moments.shape[1]))
        along = linalg.solve_triangular(self._r, moments, trans="T")
        return self._q @ along / self.magnitudes[:, None]

    def misfit(self, coef: Array, kernel_part: Array, smoothing: Array) -> Split:
        """Return the best trend for `coef`, and the residual of the equations with that trend.

        `kernel_part` is K coef.
        """
        return self.split(self.values - kernel_part - smoothing * coef / self.data.weights[:, None])

    def relative(self, misfit: Array) -> float:
        """Return the largest residual of the equations, relative to the spread of its target."""
        return float((np.abs(misfit / self.magnitudes[:, None]).max(axis=0) / self.spread).max())
