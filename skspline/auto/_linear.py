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

REACH = 4.0
"""A trend is followed for this many times the range of a column. An entry further out is wild."""
# Imputing and whitening alternate this often. Each round shrinks the error by the missing share.
_ROUNDS = 12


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
        out = self
        for _ in range(_ROUNDS if np.isnan(numbers).any() else 1):
            filled = out._filled(numbers)
            center = out.center + self.scale * filled.mean(axis=0)
            centred = (filled - filled.mean(axis=0)) / np.sqrt(len(filled))
            _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
            out = self._replace(
                center=center, whitening=axes.T / np.maximum(spreads, SINGLE) @ axes
            )
        columns = out.columns(numbers)
        margin = REACH * np.ptp(columns, axis=0)
        return out._replace(limits=np.array([columns.min(0) - margin, columns.max(0) + margin]))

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
        filled = self._filled(numbers)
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
        origin = np.where(np.isnan(numbers), np.nan, self.center)
        for j, step in enumerate(np.diag(self.scale)):
            change = unclipped.columns(origin + step) / self.scale[j]
            out[:, j] = np.einsum("ik,ikt->it", change, by_column)
        return out
