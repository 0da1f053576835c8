"""Turns the numbers of a table into the columns of its linear term.

They are standardised, and may be whitened by the inverse square root of their correlation matrix.
A ridge penalty on whitened columns is Zellner's (1986) g-prior, under which the small difference of
two similar columns is as likely to matter as their sum.

A linear term has no defence against a wild entry, so it treats one as missing. Missing entries get
their conditional mean, given the rest of their row and the correlations that the whitening implies.
"""

from typing import NamedTuple

import numpy as np

from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# A trend is followed for this many times the range of a column. An entry further out is wild.
_REACH = 4.0
# At most this share of a column's distinct values can be wild at either end. More are a cluster.
_FEW_WILD = 0.05
# Imputing and whitening alternate this often. Each round shrinks the error by the missing share.
_ROUNDS = 12


def tame_limits(distinct: Array) -> tuple[float, float]:
    """Return the limits beyond which an entry is wild, for the sorted values of a column.

    Starting from the central values, the range takes in all that are within reach of it.
    """
    few = max(int(_FEW_WILD * len(distinct)), 1) * (len(distinct) > 3)
    inside = distinct[few : len(distinct) - few]
    while True:
        low, high = (float(inside[i]) for i in (0, -1))
        limits = low - _REACH * (high - low), high + _REACH * (high - low)
        within = distinct[(limits[0] <= distinct) & (distinct <= limits[1])]
        if len(within) == len(inside):
            return limits
        inside = within


class LinearEncoder(NamedTuple):
    """Its methods take numbers in which wild and missing entries are NaN."""

    center: Array
    scale: Array
    is_ranked: Array
    """A mask of the columns that arrive as quantile coordinates, and not as their values."""
    whitening: Array | None = None
    limits: Array | None = None
    """The least and the greatest value of each whitened column, beyond which a row is wild."""

    @classmethod
    def of(cls, numbers: Array, is_ranked: Array) -> "LinearEncoder":
        known = np.where(np.isnan(numbers).all(axis=0), 0.0, numbers)
        # The columns are brought to unit size first, so that their squares cannot overflow.
        size = np.nanmax(np.abs(known), axis=0)
        known = known / np.where(size > 0, size, 1.0)
        spread = size * np.nanstd(known, axis=0)
        return cls(size * np.nanmean(known, axis=0), np.where(spread > 0, spread, 1.0), is_ranked)

    def whitened(self, numbers: Array) -> "LinearEncoder":
        """Return the encoder that decorrelates these rows, which must outnumber the columns."""
        out, is_tame = self, np.ones(len(numbers), dtype=bool)
        for _ in range(_ROUNDS):
            filled = out._filled(numbers[is_tame])
            center = out.center + self.scale * filled.mean(axis=0)
            centred = (filled - filled.mean(axis=0)) / np.sqrt(len(filled))
            left, spreads, axes = np.linalg.svd(centred, full_matrices=False)
            out = self._replace(
                center=center, whitening=axes.T / np.maximum(spreads, SINGLE) @ axes
            )
            # An entry can be wild for its row alone, and then shows in a principal component.
            scores = left[:, spreads > SINGLE]
            ends = np.array([tame_limits(np.unique(x)) for x in scores.T]).reshape(-1, 2).T
            is_wild = ((scores < ends[0]) | (scores > ends[1])).any(axis=1)
            if is_wild.any() and is_tame.sum() - is_wild.sum() > (1 - _FEW_WILD) * len(numbers):
                is_tame[is_tame] = ~is_wild
            elif not np.isnan(numbers).any():
                break
        columns = out.columns(numbers[is_tame])
        margin = _REACH * np.ptp(columns, axis=0)
        return out._replace(limits=np.array([columns.min(0) - margin, columns.max(0) + margin]))

    def tame(self, numbers: Array) -> Array:
        """Return the numbers with NaN for the entry that is most to blame in each wild row."""
        if self.whitening is None or self.limits is None:
            return numbers
        columns, out = self._filled(numbers) @ self.whitening, numbers.copy()
        rows = np.flatnonzero(((columns < self.limits[0]) | (columns > self.limits[1])).any(axis=1))
        # These are the studentised errors of predicting each entry from the rest of its row.
        errors = columns[rows] @ self.whitening / np.linalg.norm(self.whitening, axis=0)
        out[rows, np.abs(errors).argmax(axis=1)] = np.nan
        return out

    def _filled(self, numbers: Array) -> Array:
        standard, missing = np.nan_to_num((numbers - self.center) / self.scale), np.isnan(numbers)
        if self.whitening is None or not missing.any():
            return standard
        patterns, which = np.unique(missing, axis=0, return_inverse=True)
        for i in np.flatnonzero(patterns.any(axis=1)):
            rows, gone = np.flatnonzero(which.ravel() == i), patterns[i]
            known_part = standard[rows] @ self.whitening
            standard[np.ix_(rows, gone)] = -known_part @ np.linalg.pinv(self.whitening[gone])
        return standard

    def columns(self, numbers: Array) -> Array:
        filled = self._filled(self.tame(numbers))
        columns = filled if self.whitening is None else filled @ self.whitening
        return columns if self.limits is None else columns.clip(*self.limits)

    def slopes(self, numbers: Array, by_column: Array) -> Array:
        """Carry derivatives, as (rows, columns, targets), from the columns to the numbers."""
        out = np.empty_like(by_column)
        if self.limits is not None:
            columns = self.columns(numbers)
            by_column = (
                by_column * ((self.limits[0] < columns) & (columns < self.limits[1]))[..., None]
            )
        unclipped = self._replace(limits=None)
        # The encoding is linear in the known entries of a row, so a unit step gives its derivative.
        origin = np.where(np.isnan(self.tame(numbers)), np.nan, self.center)
        for j, step in enumerate(np.diag(self.scale)):
            change = unclipped.columns(origin + step) / self.scale[j]
            out[:, j] = np.einsum("ik,ikt->it", change, by_column)
        return out
