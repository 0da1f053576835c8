"""The native space for tables: a sum of three kernels, each on its own form of the columns.

A row arrives as the quantile coordinates of its numbers, the codes of its categories, and the
columns of its linear term. A quantile coordinate runs from 0 at a column's first knot to 1 at its
second, and so on. Each is warped by a piecewise linear map (Snoek et al., 2014, use smooth ones),
once for the smooth kernel and once for the rough one. So an internal point is

    (smooth coordinates, rough coordinates, codes, linear coordinates).
"""

from typing import NamedTuple

import numpy as np

from skspline.functionals._domain import Domain
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Polynomials
from skspline.summation._linear import LinearKernel
from skspline.summation._mixed import LaplacianKernel, ShiftedPowerKernel
from skspline.summation._rows import Rows, Term, collect
from skspline.utils._typing import Array

# A code times these angles scatters the levels of a category over a torus.
_ANGLES = np.array([2.39996, 1.13097, 4.66920])


class Warps(NamedTuple):
    """The growth of each coordinate from one knot to the next, as (columns, intervals)."""

    smooth: Array
    rough: Array
    mixing: Array | None = None
    """A matrix by which the smooth coordinates are then multiplied."""
    linear: Array = np.zeros(0)
    """The scale of each column of the linear term. Models in formats 1 and 2 have none."""

    def intervals(self, numbers: Array) -> tuple[Array, Array]:
        """Return the index into `smooth` and `rough` of the interval that holds each entry."""
        # A column with fewer knots is padded with intervals of no growth.
        last = np.maximum((self.smooth != 0).sum(axis=1) - 1, 0)
        return np.arange(len(self.smooth)), np.clip(numbers, 0, last).astype(int)

    def _warped(self, increments: Array, numbers: Array) -> Array:
        at = self.intervals(numbers)
        ends = np.cumsum(increments, axis=1) - increments.sum(axis=1, keepdims=True) / 2
        return ends[at] - (at[1] + 1 - numbers) * increments[at]

    def parts(self, rows: Array) -> list[Array]:
        """Return the quantile coordinates, the codes and the linear columns."""
        return np.hsplit(rows, [len(self.smooth), rows.shape[1] - len(self.linear)])

    def points(self, rows: Array) -> Array:
        numbers, codes, linear = self.parts(rows)
        smooth = self._warped(self.smooth, numbers)
        mixed = smooth if self.mixing is None else smooth @ self.mixing
        return np.hstack([mixed, self._warped(self.rough, numbers), codes, linear * self.linear])

    def derivatives(self, rows: Array, by_smooth: Array, by_rough: Array) -> "Warps":
        """Return a function's derivatives in the warps, given those in the rows' coordinates.

        The function must not change when all points move alike.
        """
        numbers, by_mixing = rows[:, : len(self.smooth)], None
        if self.mixing is not None:
            by_mixing = self._warped(self.smooth, numbers).T @ by_smooth
            by_smooth = by_smooth @ self.mixing.T
        ramps = np.clip(numbers[..., None] - np.arange(self.smooth.shape[1]), 0, 1)
        smooth, rough = (np.einsum("ik,ikm->km", by, ramps) for by in (by_smooth, by_rough))
        return Warps(smooth, rough, by_mixing)


class TableTerms(NamedTuple):
    """The parameters of the two kernels."""

    power: float
    shift: float
    roughness: float
    """The variance of the rough term."""
    smooth_steps: Array
    rough_steps: Array

    def kernels(self) -> tuple[ShiftedPowerKernel, LaplacianKernel]:
        smooth = ShiftedPowerKernel(self.power, self.shift, self.smooth_steps)
        return smooth, LaplacianKernel(self.roughness, self.rough_steps)

    def columns(self, n_numbers: int) -> tuple[Array, Array]:
        """Return the columns of an internal point that either kernel sees."""
        numbers, codes = np.arange(n_numbers), 2 * n_numbers + np.arange(len(self.smooth_steps))
        return np.concatenate([numbers, codes]), np.concatenate([n_numbers + numbers, codes])


class TableDomain(Domain):
    name, is_euclidean = "a table", True

    def __init__(self, warps: Warps, terms: TableTerms) -> None:
        super().__init__(len(warps.smooth) + len(terms.smooth_steps) + len(warps.linear))
        self._warps, self._steps = warps, terms.smooth_steps + terms.rough_steps**2

    def embed(self, X: Array) -> Array:
        return self._warps.points(X)

    def positions(self, points: Array) -> Array:
        # The linear term has no range, and so no say in which rows are neighbours.
        numbers, codes, _ = np.hsplit(
            points, 2 * len(self._warps.smooth) + np.r_[0, len(self._steps)]
        )
        angles = codes[..., None] * _ANGLES
        radii = np.sqrt(self._steps / (2 * len(_ANGLES)))[:, None]
        circles = [(radii * turn(angles)).reshape(len(points), -1) for turn in (np.cos, np.sin)]
        return np.hstack([numbers, *circles])

    def linear_columns(self, rows: Rows) -> Array:
        return rows.points[:, rows.points.shape[1] - len(self._warps.linear) :]

    def gradient(self, X: Array) -> Rows:
        """Return the slopes in the columns of a row, from the right. Codes have none."""
        warps, width, terms = self._warps, len(self._warps.smooth), []
        at = warps.intervals(X[:, :width])
        for j, (smooth, rough) in enumerate(zip(warps.smooth[at].T, warps.rough[at].T)):
            images = [(j, 1.0)] if warps.mixing is None else enumerate(warps.mixing[j])
            terms.append(Term(j, collect((0, (k,), weight) for k, weight in images), smooth))
            terms.append(Term(j, ((0, (width + j,), 1.0),), rough))
        for j, scale in enumerate(warps.linear.tolist(), self.n_features - len(warps.linear)):
            terms.append(Term(j, ((0, (width + j,), scale),)))
        return Rows(self.embed(X), tuple(terms), self.n_features)


def constants(width: int) -> Polynomials:
    return Polynomials(np.zeros(width), np.ones(width), 0, 0.0)


def table_space(warps: Warps, terms: TableTerms) -> NativeSpace:
    (smooth, rough), columns = terms.kernels(), terms.columns(len(warps.smooth))
    kernel, domain = (
        smooth.on_columns(columns[0]) + rough.on_columns(columns[1]),
        TableDomain(warps, terms),
    )
    width = len(warps.smooth) + domain.n_features
    if len(warps.linear):
        kernel += LinearKernel().on_columns(np.arange(width - len(warps.linear), width))
    return NativeSpace(
        domain,
        kernel,
        constants(width),
        log_green=0.0,
        log_unit=0.0,
        smoothness=1.0,
        remedy=lambda _: "",
    )
