"""Find data that plainly contradict the constraints, by comparing values before any fit.

The error can then name all the rows at fault, which the optimiser could not do.
"""

from collections.abc import Iterator

import numpy as np

from skspline.data._dataset import Batch, Dataset
from skspline.functionals import Value
from skspline.utils._reporting import name_rows
from skspline.utils._threads import slices
from skspline.utils._tolerances import SAME, SINGLE
from skspline.utils._typing import Array, Smoothing

REMEDY = "Correct or drop those rows, or loosen the constraints"
SMOOTH_INSTEAD = ', or let the fit miss the values with smoothing="reml"'
# Comparing all pairs takes quadratic time. Among more rows, the fit itself finds the conflicts.
_ALL_PAIRS_UP_TO = 5000


def _ranges(dataset: Dataset, smoothing: Smoothing) -> Iterator[tuple[Batch, Array, Array, Array]]:
    """Yield each batch that confines values of the fit, with its sites and its two limits.

    The limits have a row for each site and a column for each target. A value that is to be
    interpolated is both its own lower and upper limit.
    """
    for batch in dataset.batches if smoothing == 0 else ():
        if isinstance(batch.functional, Value) and batch.output is None:
            yield batch, batch.functional.X[batch.items], batch.values, batch.values
    for batch in dataset.limits:
        if isinstance(batch.functional, Value):
            low, high = np.hsplit(batch.values, 2)
            yield batch, batch.functional.X, low, high


def _ordered_pairs(X: Array, signs: Array) -> Iterator[tuple[Array, Array]]:
    """Yield arrays of rows (i, j) for which monotonicity implies f(X[i]) <= f(X[j]).

    Neighbours along each axis are found by sorting, and other pairs by direct comparison.
    """
    signed, is_free = X * np.where(signs, signs, 1), signs == 0
    for axis in np.flatnonzero(signs):
        others = np.delete(signed, axis, axis=1)
        order = np.lexsort([signed[:, axis], *others.T])
        in_line = (others[order[1:]] == others[order[:-1]]).all(axis=1)
        yield order[:-1][in_line], order[1:][in_line]
    if np.count_nonzero(signs) > 1 and len(X) <= _ALL_PAIRS_UP_TO:
        for part in slices(len(X), 256):
            steps = signed - signed[part, None]
            one, other = np.nonzero(np.where(is_free, steps == 0, steps >= 0).all(axis=2))
            yield part.start + one, other


def _conflicts(
    dataset: Dataset, smoothing: Smoothing, targets: slice, tolerance: float
) -> Iterator[str]:
    """Yield an error message for each batch that conflicts with the constraints.

    `tolerance` is relative to the largest value in the batch.
    """
    shape = dataset.shape_constraints
    for batch, X, low, high in _ranges(dataset, smoothing):
        low, high = low[:, targets], high[:, targets]
        finite = np.r_[low[np.isfinite(low)], high[np.isfinite(high)]]
        slack = tolerance * np.abs(finite).max(initial=0)
        outside = ((high < shape.low - slack) | (low > shape.high + slack)).any(axis=1)
        wrong, what = np.flatnonzero(outside), "lie outside bounds"
        if not len(wrong) and shape.signs:
            what = "go against monotonic_cst"
            for one, other in _ordered_pairs(X, np.array(shape.signs)):
                falls = (low[one] > high[other] + slack).any(axis=1)
                wrong = np.union1d(wrong, np.r_[one[falls], other[falls]])
        if len(wrong):
            yield (
                f"The constraints are infeasible: the data {what} in "
                f"{name_rows(batch.items[wrong])}{batch.label}. {REMEDY}"
                f"{SMOOTH_INSTEAD * (batch.output is None)}."
            )


def check_conflicts(dataset: Dataset, smoothing: Smoothing) -> None:
    """Raise a ValueError if the data contradict the constraints by more than rounding."""
    for message in _conflicts(dataset, smoothing, slice(None), SAME):
        raise ValueError(message)


def data_violate_constraints(dataset: Dataset, target: int) -> bool:
    """Return whether the constraints plainly keep a fit from passing through the data."""
    return dataset.is_constrained and any(
        _conflicts(dataset, 0, slice(target, target + 1), 10 * SINGLE)
    )
