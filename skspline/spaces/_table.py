"""The native space for tables.

A row comes as the *places* of its numbers among their columns' knots, counted from zero, and
then the codes of its categories. Between knots, a coordinate grows linearly by an *increment*.
"""

from typing import NamedTuple

import numpy as np

from skspline.functionals._domain import Domain
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Polynomials
from skspline.summation._table_kernel import Shape, TableKernel
from skspline.utils._typing import Array

_ANGLES = np.array([2.39996, 1.13097, 4.66920])  # a code times these scatters levels over a torus


class Warps(NamedTuple):
    smooth: Array
    rough: Array
    """The increments of the kernel's two sets of coordinates, as (columns, intervals)."""
    mixing: Array | None = None
    """A matrix by which the smooth ones are then multiplied."""

    def _intervals(self, places: Array) -> tuple[Array, Array]:
        return np.arange(len(self.smooth)), np.minimum(places, self.smooth.shape[1] - 1).astype(int)

    def _warped(self, increments: Array, places: Array) -> Array:
        at = self._intervals(places)
        ends = np.cumsum(increments, axis=1) - increments.sum(axis=1, keepdims=True) / 2
        return ends[at] - (at[1] + 1 - places) * increments[at]

    def points(self, rows: Array) -> Array:
        places, codes = np.hsplit(rows, [len(self.smooth)])
        smooth = self._warped(self.smooth, places)
        mixed = smooth if self.mixing is None else smooth @ self.mixing
        return np.hstack([mixed, self._warped(self.rough, places), codes])

    def _unmixed(self, by_point: Array) -> tuple[Array, Array]:
        by_smooth, by_rough = np.hsplit(by_point, 2)
        return by_smooth if self.mixing is None else by_smooth @ self.mixing.T, by_rough

    def by_place(self, rows: Array, by_point: Array) -> Array:
        """The chain rule, from a derivative in the coordinates of the rows' points."""
        (by_smooth, by_rough), at = (
            self._unmixed(by_point),
            self._intervals(rows[:, : len(self.smooth)]),
        )
        return by_smooth * self.smooth[at] + by_rough * self.rough[at]

    def by_warps(self, rows: Array, by_point: Array) -> "Warps":
        """Likewise, for a function that does not change when all points move alike."""
        places = rows[:, : len(self.smooth)]
        ramps = np.clip(places[..., None] - np.arange(self.smooth.shape[1]), 0, 1)
        smooth, rough = (np.einsum("ik,ikm->km", by, ramps) for by in self._unmixed(by_point))
        if self.mixing is None:
            return Warps(smooth, rough)
        return Warps(
            smooth, rough, self._warped(self.smooth, places).T @ by_point[:, : len(smooth)]
        )


class TableDomain(Domain):
    name, is_euclidean = "a table", True

    def __init__(self, warps: Warps, shape: Shape) -> None:
        super().__init__(len(warps.smooth) + len(shape.smooth_steps))
        self.warps, self._steps = warps, shape.smooth_steps + shape.rough_steps**2

    def embed(self, X: Array) -> Array:
        return self.warps.points(X)

    def positions(self, points: Array) -> Array:
        numbers, codes = np.hsplit(points, [2 * len(self.warps.smooth)])
        angles = codes[..., None] * _ANGLES
        radii = np.sqrt(self._steps / (2 * len(_ANGLES)))[:, None]
        circles = [(radii * turn(angles)).reshape(len(points), -1) for turn in (np.cos, np.sin)]
        return np.hstack([numbers, *circles])


def table_space(warps: Warps, shape: Shape) -> NativeSpace:
    width = 2 * len(warps.smooth) + len(shape.smooth_steps)
    constants = Polynomials(np.zeros(width), np.ones(width), 0, 0.0)
    domain, kernel = TableDomain(warps, shape), TableKernel(shape)
    return NativeSpace(domain, kernel, constants, 0.0, 0.0, 1.0, lambda _: "")
