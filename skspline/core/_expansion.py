"""A function of a native space.

f(x) = sum_j coef[j] K(x, centers[j]) + trend(x) trend_coef
"""

from dataclasses import dataclass

import numpy as np

from skspline._threads import slices
from skspline._typing import Array
from skspline.core._space import NativeSpace
from skspline.summation._dispatch import kernel_sum
from skspline.summation._kernel import BLOCK
from skspline.summation._rows import Rows, row_ranges


@dataclass(frozen=True, eq=False)
class Expansion:
    space: NativeSpace
    centers: list[Rows]
    coef: Array
    trend_coef: Array

    def __call__(self, rows: Rows, tolerance: Array | float = 0.0) -> Array:
        """Apply rows. Fast summation may err by `tolerance`."""
        parts = slices(rows.n_items, BLOCK / (rows.n_outputs * max(self.space.trend.width, 1)))
        out = np.vstack([self.space.trend.basis(rows.take(p)) @ self.trend_coef for p in parts])
        share = 1 / len(self.centers)
        for centers, span in zip(self.centers, row_ranges(self.centers)):
            out += kernel_sum(self.space.kernel, rows, centers, self.coef[span], share * tolerance)
        return out
