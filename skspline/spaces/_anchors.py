"""Eliminating the side conditions through a few well-placed rows.

The anchors just determine the trend, and cardinal(x) holds their Lagrange functions.
Subtracting from a functional its trend interpolant on them makes the kernel positive definite:

    G(x, y) = K(x, y) - cardinal(x) cross(y)' - cross(x) cardinal(y)',
    cross(x) = K(x, anchors) - cardinal(x) gram / 2,    gram = K(anchors, anchors) + noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.spaces._space import NativeSpace
from skspline.summation._local import ABSENT
from skspline.summation._rows import Rows
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_NOISE_RANGE = 1e8  # a noisier row must still be able to anchor what no other can
_TOURNAMENT = 4096  # rows of one pivoted QR, which then stays in the cache


class AnchorTerms(NamedTuple):
    cardinal: Array
    cross: Array


@dataclass(frozen=True, eq=False)
class Anchors:
    space: NativeSpace
    index: Array  # among the rows they were chosen from
    lagrange: Array  # trend coefficients of their cardinal functions
    items: Rows
    within: Array  # their positions among the rows of `items`
    gram: Array

    @classmethod
    def choose(cls, space: NativeSpace, rows: Rows, determined: Array, noise: Array) -> "Anchors":
        """Pivot on the trend basis `determined`, preferring rows of little noise."""
        if not determined.shape[1]:
            return cls.at(space, rows, determined, np.zeros(0, dtype=np.intp), noise)
        basis = space.trend.basis(rows) @ determined
        if noise.any():
            present = noise < ABSENT
            if usual := np.median(noise[present]):
                basis /= np.sqrt(np.clip(noise / usual, 1, _NOISE_RANGE))[:, None]
            basis[~present] = 0.0
        parts = slices(len(basis), max(_TOURNAMENT, 4 * determined.shape[1]))
        winners = np.concatenate([part.start + _pivots(basis[part]) for part in parts])
        return cls.at(space, rows, determined, winners[_pivots(basis[winners])], noise)

    @classmethod
    def at(
        cls, space: NativeSpace, rows: Rows, determined: Array, index: Array, noise: Array
    ) -> "Anchors":
        width = rows.n_outputs
        items = rows.take(index // width if len(index) else slice(1))
        within = np.arange(len(index)) * width + index % width
        lagrange = determined @ np.linalg.inv(space.trend.basis(items)[within] @ determined)
        return cls(space, index, lagrange, items, within, np.zeros(0)).moved(space, rows, noise)

    def moved(self, space: NativeSpace, rows: Rows, noise: Array) -> "Anchors":
        """The same anchors for another kernel, noise or stretch of the rows."""
        items = rows.take(self.index // rows.n_outputs if len(self.index) else slice(1))
        gram = space.kernel.block(items, items)[np.ix_(self.within, self.within)]
        return replace(self, space=space, items=items, gram=gram + np.diag(noise[self.index]))

    def cardinal(self, rows: Rows) -> Array:
        return self.space.trend.basis(rows) @ self.lagrange

    def cross(self, rows: Rows, cardinal: Array) -> Array:
        kernel = self.space.kernel.matrix(self.items, rows)[self.within].T
        return np.ascontiguousarray(kernel - cardinal @ self.gram / 2)

    def terms(self, rows: Rows) -> AnchorTerms:
        cardinal = self.cardinal(rows)
        return AnchorTerms(cardinal, self.cross(rows, cardinal))


def _pivots(basis: Array) -> Array:
    return linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]
