"""The linear kernel, whose native space is that of ridge regression."""

import numpy as np

from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Axes, Rows
from skspline.utils._typing import Array


class LinearKernel(PairKernel):
    """The inner product of two points."""

    def pointwise(self, a: Rows, b: Rows) -> Array:
        assert a.is_plain and b.is_plain
        return a.points @ b.points.T

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        """Return the sums at rows that are values or first derivatives."""
        slopes = b.points.T @ b.spread(coef)

        def derivative(_: int, axes: Axes) -> Array:
            return np.tile(slopes[axes[0]], (len(a.points), 1)) if axes else a.points @ slopes

        return a.evaluate(derivative, coef.shape[1])
