"""This module evaluates REML for a large dense fit, after an orthogonal reduction to a band.

The reduction is the first stage of two-stage tridiagonalisation (Bischof, Lang and Sun, 2000). It
needs only matrix products, and so is three times as quick as a reduction to tridiagonal form. Each
trial of REML is then a banded Cholesky factorisation, and n - edf is the derivative of its log
determinant with respect to the log of the smoothing.
"""

import math

import numpy as np
from scipy.linalg import blas, eigvals_banded, lapack

from skspline.data._problem import Problem
from skspline.selection._criteria import BEYOND, Statistics, search_bounds
from skspline.selection._paths import DensePath
from skspline.utils._lapack import call
from skspline.utils._linalg import times_symmetric
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array

# This band is wide enough for matrix products to run at full speed, yet a trial takes milliseconds.
_WIDTH = 96
# This is the step, in the log of the smoothing, of central differences of fourth order.
_STEP = 0.02
# So many bisections locate the least eigenvalue within a factor of two.
_BISECTIONS = 7


class Band(DensePath):
    """The fits at all smoothings, from a band matrix that is similar to the projected kernel."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        matrix, n = self.system.matrix, self.n_rows
        self._band, self._panels = np.zeros((_WIDTH + 1, n), order="F"), list[tuple[Array, Array]]()
        for start in range(0, n - _WIDTH - 1, _WIDTH):
            self._eliminate(matrix, start)
        for k in range(_WIDTH + 1):
            self._band[k, : n - k] = matrix.diagonal(-k)
        self._rhs = self._rotate(self._forward(problem.values), transposed=True)
        largest = float(np.abs(self._band).sum(axis=0).max()) * 2
        # Only the ends of the spectrum are known.
        self._spectrum = np.array([self._least_eigenvalue(largest), largest])
        self.bounds = search_bounds(self._spectrum, self.system.rounding)

    def _eliminate(self, matrix: Array, start: int) -> None:
        """Zero a panel below the band, and store its Householder reflectors I - V T V' there."""
        below, rest = (
            matrix[start + _WIDTH :, start : start + _WIDTH],
            matrix[start + _WIDTH :, start + _WIDTH :],
        )
        count = min(below.shape)
        below[:], mixing, _ = lapack.dgeqrt(count, below)
        self._panels.append((below[:, :count], mixing))
        vectors = np.asfortranarray(_reflectors(below[:, :count]))
        image = blas.dgemm(1.0, times_symmetric(rest, vectors), mixing)
        image -= blas.dgemm(
            0.5,
            vectors,
            blas.dgemm(1.0, mixing, blas.dgemm(1.0, vectors, image, trans_a=1), trans_a=1),
        )
        call("dsyr2k", "L", "N", len(rest), count, -1.0, vectors, image, 1.0, rest)

    def _rotate(self, x: Array, transposed: bool) -> Array:
        """Multiply `x` in place by the orthogonal matrix of the reduction, or by its transpose."""
        for stored, mixing in self._panels if transposed else reversed(self._panels):
            vectors, part = _reflectors(stored), x[-len(stored) :]
            part -= vectors @ ((mixing.T if transposed else mixing) @ (vectors.T @ part))
        return x

    def _factor(self, smoothing: float) -> tuple[Array, float]:
        """Return the Cholesky factor at a smoothing, and the log determinant without the trend.

        The log determinant is NaN if the matrix is not positive definite.
        """
        band = self._band.copy(order="F")
        band[0] += smoothing
        with serial_blas:
            lower, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return lower, math.nan
        of_trend = (self.n_rows - self.dof) * math.log(abs(self.system.shift + smoothing))
        return lower, 2 * float(np.log(lower[0]).sum()) - of_trend

    def _log_determinant(self, smoothing: float) -> float:
        return self._factor(smoothing)[1]

    def _least_eigenvalue(self, largest: float) -> float:
        """Find the least eigenvalue by bisection on the shift at which the factorisation fails."""
        sign = -1.0 if math.isnan(self._log_determinant(0.0)) else 1.0
        low, high = (
            math.log(self.system.rounding / BEYOND),
            math.log(self.system.shift if sign > 0 else largest),
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fails = math.isnan(self._log_determinant(-sign * math.exp(middle)))
            low, high = (low, middle) if fails == (sign > 0) else (middle, high)
        return sign * math.exp(low if sign > 0 else high)

    def _free(self, smoothing: float) -> float:
        """Return n - edf, by differentiating the log determinant."""
        far, near, next_, last = (
            self._log_determinant(smoothing * math.exp(_STEP * k)) for k in (-2, -1, 1, 2)
        )
        return min(max((8 * (next_ - near) - (last - far)) / (12 * _STEP), 0.0), self.dof)

    def grid(self) -> Array:
        """Return every other point, as trials are dear. Each basin of the criterion keeps one."""
        return np.r_[self.bounds[0], super().grid()[:0:-2][::-1]]

    def statistics(self, smoothing: float, target: int) -> Statistics:
        (lower, log_determinant), rhs = self._factor(smoothing), self._rhs[:, target]
        solved = lapack.dpbtrs(lower, rhs, lower=1)[0]
        squares = float(np.sum((smoothing * solved) ** 2))
        return Statistics(float(rhs @ solved), log_determinant, squares, math.nan)

    def table(self, criterion: str, smoothings: Array, target: int) -> Array:
        """Return the statistics, with n - edf only if the criterion needs it."""
        table = super().table(criterion, smoothings, target)
        if criterion != "reml":
            table[:, -1] = [*map(self._free, smoothings)]
        return table

    def _first_supported(self, smoothings: Array) -> int:
        """Find the whole spectrum first. That is dear, but REML seldom needs GCV's help."""
        if len(self._spectrum) < self.dof:
            self._spectrum = self._penalised(eigvals_banded(self._band, lower=True))
        return super()._first_supported(smoothings)

    def edf(self, smoothing: Array) -> Array:
        return self.n_rows - np.array([*map(self._free, smoothing)])

    @property
    def is_mostly_rounding(self) -> bool:
        return 0 < self.floor < math.inf and self._free(self.floor) > self.dof / 2

    def solve(self, values: Array, smoothing: Array) -> Array:
        rotated = self._rotate(self._forward(values), transposed=True)
        solved = [
            lapack.dpbtrs(self._factor(x)[0], rhs, lower=1)[0]
            for rhs, x in zip(rotated.T, smoothing)
        ]
        return self.system.scale[:, None] * self.system.project(
            self._rotate(np.column_stack(solved), transposed=False)
        )


def _reflectors(stored: Array) -> Array:
    """Return the matrix V of Householder vectors, from the form in which LAPACK stores it."""
    vectors, count = stored.copy(order="F"), stored.shape[1]
    vectors[:count] = np.tril(vectors[:count], -1) + np.eye(count)
    return vectors
