"""Make a conditionally positive definite kernel positive definite, by means of a few rows.

The anchors are a unisolvent set: they are just enough rows to determine the trend. The vector
cardinal(x) holds their Lagrange functions. Subtracting from each functional its trend interpolant
on the anchors eliminates the side conditions, and leaves the reproducing kernel

    G(x, y) = K(x, y) - cardinal(x) cross(y)' - cross(x) cardinal(y)',
    cross(x) = K(x, anchors) - cardinal(x) gram / 2,    gram = K(anchors, anchors) + noise.

This is the construction of Beatson, Light and Billings (2000). The anchors are chosen by QR
factorisation with column pivoting, which keeps their Lagrange functions small.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.spaces._space import NativeSpace
from skspline.summation._local import ABSENT
from skspline.summation._rows import Rows
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# A row counts as at most this many times noisier than the median, so that it can still anchor a
# function that no other row determines.
_NOISE_RANGE = 1e8


class AnchorTerms(NamedTuple):
    """The values of cardinal(x) and cross(x) at some rows, with a column for each anchor."""

    cardinal: Array
    cross: Array


@dataclass(frozen=True, eq=False)
class Anchors:
    """A unisolvent set of rows, with what is needed to interpolate the trend on them."""

    space: NativeSpace
    index: Array
    """The positions of the anchors among the rows that they were chosen from."""
    lagrange: Array
    """The trend coefficients of their Lagrange functions."""
    items: Rows
    """The item that each anchor belongs to."""
    within: Array
    """The positions of the anchors among the rows of `items`."""
    gram: Array
    """The kernel between the anchors, with their noise added on the diagonal."""

    @classmethod
    def choose(cls, space: NativeSpace, rows: Rows, determined: Array, noise: Array) -> "Anchors":
        """Choose anchors for the part `determined` of the trend, preferring rows of little noise.

        The pivoting is a tournament: each block of rows is factorised by itself, and then the
        pivots of all blocks are factorised together.
        """
        if not determined.shape[1]:
            return cls.at(space, rows, determined, np.zeros(0, dtype=np.intp), noise)
        basis = space.trend.basis(rows) @ determined
        if noise.any():
            present = noise < ABSENT
            if usual := np.median(noise[present]):
                basis /= np.sqrt(np.clip(noise / usual, 1, _NOISE_RANGE))[:, None]
            basis[~present] = 0.0
        parts = slices(len(basis), max(SAMPLE_ROWS, 4 * determined.shape[1]))
        winners = np.concatenate([part.start + _pivots(basis[part]) for part in parts])
        return cls.at(space, rows, determined, winners[_pivots(basis[winners])], noise)

    @classmethod
    def at(
        cls, space: NativeSpace, rows: Rows, determined: Array, index: Array, noise: Array
    ) -> "Anchors":
        """Return the anchors at the positions `index` among the rows."""
        width = rows.n_outputs
        items = rows.take(index // width if len(index) else slice(1))
        within = np.arange(len(index)) * width + index % width
        lagrange = determined @ np.linalg.inv(space.trend.basis(items)[within] @ determined)
        return cls(space, index, lagrange, items, within, np.zeros(0)).moved(space, rows, noise)

    def moved(self, space: NativeSpace, rows: Rows, noise: Array) -> "Anchors":
        """Return the same anchors for another kernel, noise or length scale."""
        items = rows.take(self.index // rows.n_outputs if len(self.index) else slice(1))
        gram = space.kernel.block(items, items)[np.ix_(self.within, self.within)]
        return replace(self, space=space, items=items, gram=gram + np.diag(noise[self.index]))

    def with_random_trend(self, variance: float) -> "Anchors":
        """Return anchors with more noise, which adds a random trend to the anchored kernel."""
        return replace(self, gram=self.gram + variance * np.eye(len(self.gram)))

    def cardinal(self, rows: Rows) -> Array:
        """Return the Lagrange functions of the anchors at the rows."""
        return self.space.trend.basis(rows) @ self.lagrange

    def cross(self, rows: Rows, cardinal: Array) -> Array:
        """Return cross(x) at the rows, given the Lagrange functions there."""
        kernel = self.space.kernel.matrix(self.items, rows)[self.within].T
        return np.ascontiguousarray(kernel - cardinal @ self.gram / 2)

    def terms(self, rows: Rows) -> AnchorTerms:
        """Return both cardinal(x) and cross(x) at the rows."""
        cardinal = self.cardinal(rows)
        return AnchorTerms(cardinal, self.cross(rows, cardinal))


def _pivots(basis: Array) -> Array:
    """Return the rows that pivoted QR chooses first, as many as `basis` has columns."""
    return linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]
