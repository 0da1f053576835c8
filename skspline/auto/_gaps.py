"""The variance that a missing or wild entry adds to its row of a table.

Such a row scatters about the fit by more than the noise, since the entry may have had any value.
That variance is estimated for each column. It lowers the row's weight in the fit, and widens the
error bar of a new row with the same gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The updates of the variances converge slowly only for those that tend to zero.
_UPDATES = 100
# What the fitted function implies for a gap counts as much as this many rows that have it.
_PRIOR_ROWS = 10


def variance_components(errors: Array, weights: Array, gaps: Array) -> Array:
    """Return the variance at unit weight, and then that which each column of `gaps` adds.

    They maximise the normal likelihood of each column of `errors`, by the multiplicative updates of
    Zhou et al. (2019).
    """
    design, squares = np.column_stack([1 / weights, gaps]), errors**2
    # The learner magnifies rounding errors, so the sums are taken in a fixed order.
    order = np.lexsort([*design.T, *squares.T])
    design, squares, weights = design[order], squares[order], weights[order]
    components = np.tile(squares.mean(axis=0), (design.shape[1], 1))
    components[0] *= np.median(weights)
    for _ in range(_UPDATES):
        total = design @ components + TINY
        components *= np.sqrt(
            design.T @ (squares / total / total) / (design.T @ (1 / total) + TINY)
        )
    return components


class GapVariances(NamedTuple):
    """What the rows that were fitted show of each column's gaps."""

    counts: Array
    """The number of rows with a gap in each column."""
    variances: Array
    """The variance that a gap added to them, as (columns, targets)."""

    def of_column(self, column: int, implied: Array) -> Array:
        """Return the variance of a gap, given that which the fitted function implies."""
        share = self.counts[column] / (self.counts[column] + _PRIOR_ROWS)
        return share * self.variances[column] + (1 - share) * implied


def implied_variance(
    predict: Callable[[Array], Array], known: Array, column: int, missing: float
) -> Array:
    """Return the variance of the change in the prediction when rows lose a column's entry."""
    without = known.copy()
    without[:, column] = missing
    return np.var(predict(known) - predict(without), axis=0)
