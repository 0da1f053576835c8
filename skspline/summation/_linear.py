"""The linear kernel, whose native space is that of ridge regression."""

import numpy as np

from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Axes, Rows
from skspline.utils._typing import Array


def coordinates_at(rows: Rows) -> Array:
    """Return what the rows give for each coordinate function."""
    points = rows.points
    if rows.is_plain:
        return points

    def derivative(_: int, axes: Axes) -> Array:
        if not axes:
            return points
        return np.broadcast_to(
            (np.arange(points.shape[1]) == axes[0]) * (len(axes) == 1), points.shape
        )

    return rows.evaluate(derivative, points.shape[1])


class LinearKernel(PairKernel):
    """The inner product of two points."""

    def pointwise(self, a: Rows, b: Rows) -> Array:
        return coordinates_at(a) @ coordinates_at(b).T

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        return coordinates_at(a) @ (coordinates_at(b).T @ coef)
