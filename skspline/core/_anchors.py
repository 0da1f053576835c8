"""Eliminating the side conditions through a few well-placed rows."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skspline._threads import slices
from skspline._typing import Array
from skspline.core._space import NativeSpace
from skspline.summation._rows import Rows


@dataclass(frozen=True, eq=False)
class Anchors:
    """Rows that just determine the trend.

    Subtracting from a functional its trend interpolant on the anchors makes the kernel
    positive definite: it becomes `K - E F' - F E'`, with `(E, F) = anchors.terms(rows)`.
    """

    space: NativeSpace
    index: Array  # among the rows they were chosen from
    lagrange: Array  # trend coefficients of their cardinal functions
    items: Rows
    within: Array  # their positions among the rows of `items`
    gram: Array

    @classmethod
    def choose(cls, space: NativeSpace, rows: Rows, mix: Array, noise: Array) -> "Anchors":
        """Pivot on the trend basis `mix`, preferring rows of little noise."""
        if not mix.shape[1]:
            return cls.at(space, rows, mix, np.zeros(0, dtype=np.intp), noise)
        basis = space.trend.basis(rows) @ mix
        if noise.any():
            basis /= np.sqrt(np.clip(noise / np.median(noise), 1, 1e8))[:, None]
        # A tournament of pivoted QRs keeps each of them in the cache.
        parts = slices(len(basis), max(4096, 4 * mix.shape[1]))
        winners = np.concatenate([part.start + _pivots(basis[part]) for part in parts])
        return cls.at(space, rows, mix, winners[_pivots(basis[winners])], noise)

    @classmethod
    def at(
        cls, space: NativeSpace, rows: Rows, mix: Array, index: Array, noise: Array
    ) -> "Anchors":
        width = rows.n_outputs
        items = rows.take(index // width if len(index) else slice(1))
        within = np.arange(len(index)) * width + index % width
        lagrange = mix @ np.linalg.inv(space.trend.basis(items)[within] @ mix)
        gram = space.kernel.block(items, items)[np.ix_(within, within)] + np.diag(noise[index])
        return cls(space, index, lagrange, items, within, gram)

    def cardinal(self, rows: Rows) -> Array:
        return self.space.trend.basis(rows) @ self.lagrange

    def terms(self, rows: Rows) -> tuple[Array, Array]:
        cardinal = self.cardinal(rows)
        cross = self.space.kernel.matrix(self.items, rows)[self.within].T
        return cardinal, np.ascontiguousarray(cross - cardinal @ self.gram / 2)


def _pivots(basis: Array) -> Array:
    return linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]]
