"""One block of rows, whose matrix is factorised whole to evaluate the criterion."""

import math
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.selection._projected import project_trend
from skspline.summation._kernel import PairKernel
from skspline.utils._lapack import call, integers
from skspline.utils._linalg import solve_lower, times_symmetric
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# A square of this side stays within the cache.
_SIDE = 64
_ABOVE_DIAGONAL = np.tri(_SIDE, k=-1, dtype=bool).T


class Gram(NamedTuple):
    """The weighted kernel matrix A of a block."""

    lower: Array
    """Its lower triangle."""
    a_q: Array
    trace: float
    """Its trace once the trend is projected out."""


class Solved(NamedTuple):
    """The projected system of one target, with coef = inverse values."""

    objective: float
    log_determinant: float
    coef: Array
    inverse: Array


def _mirror(lower: Array) -> None:
    """Copy the lower triangle to the upper one."""
    for part in slices(len(lower), _SIDE):
        lower[part, part.stop :] = lower[part.stop :, part].T
        corner = lower[part, part]
        np.copyto(corner, corner.T, where=_ABOVE_DIAGONAL[: len(corner), : len(corner)])


def _invert_triangle(lower: Array) -> None:
    """Invert in place by halves, which is a quarter faster than OpenBLAS's own dtrtri."""
    n, half = len(lower), len(lower) // 2
    if n <= 2 * _SIDE:
        call("dtrtri", "L", "N", n, lower, integers(1))
        return
    first, below, last = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    _invert_triangle(first)
    _invert_triangle(last)
    call("dtrmm", "R", "L", "N", "N", *below.shape, -1.0, first, below)
    call("dtrmm", "L", "L", "N", "N", *below.shape, 1.0, last, below)


def factorise(matrix: Array, q: Array, a_q: Array, noise: float) -> float | None:
    """Turn A into the Cholesky factor of the projected system, and return its log determinant.

    The result is None if rounding has made the system indefinite.
    """
    project_trend(matrix, q, a_q, 1.0)
    np.einsum("ii->i", matrix)[:] += noise
    call("dpotrf", "L", len(q), matrix, info := integers(1))
    # On the trend the system is the identity plus the noise, which is taken out again.
    return None if info[0] else 2 * np.log(np.diag(matrix)).sum() - q.shape[1] * math.log1p(noise)


def invert(factor: Array, q: Array, noise: float) -> Array:
    """Turn that factor into the whole inverse of the system, without its part on the trend."""
    _invert_triangle(factor)
    call("dlauum", "L", len(q), factor, integers(1))
    call("dsyrk", "L", "N", *q.shape, -1 / (1 + noise), np.asfortranarray(q), 1.0, factor)
    _mirror(factor)
    return factor


class DenseBlock:
    """The rows are scaled by `root`, and `q` is an orthonormal basis of their trend."""

    def __init__(self, problem: Problem) -> None:
        self.data, self.dof, self.root = problem.data, problem.dof, np.sqrt(problem.data.weights)
        self.q = np.asfortranarray(np.linalg.qr(problem.basis * self.root[:, None])[0])
        self.values = problem.values * self.root[:, None]
        self.values -= self.q @ (self.q.T @ self.values)
        self._memory: Array | None = None

    def gram(self, kernel: PairKernel, moved: Observations, overwrite: bool) -> Gram:
        """Return the matrix. To `overwrite` the last one saves the cost of fresh memory."""
        lower = self._memory = moved.gram(kernel, self.root, self._memory if overwrite else None)
        a_q = times_symmetric(lower, self.q)
        return Gram(lower, a_q, np.trace(lower) - np.vdot(self.q, a_q))

    def solve(
        self, gram: Gram, size: float, noise: float, target: int, inverts: bool, overwrite: bool
    ) -> Solved | None:
        """Factorise A / size + noise. Return None if rounding has made that indefinite.

        Unless it `inverts` the matrix, it leaves `coef` and `inverse` empty. It works in the
        memory of A if it may `overwrite` that.
        """
        values = self.values[:, target]
        matrix = gram.lower if overwrite else gram.lower.copy(order="F")
        if size != 1:
            matrix /= size
        log_determinant = factorise(matrix, self.q, gram.a_q / size, noise)
        if log_determinant is None:
            return None
        if not inverts:
            white = solve_lower(matrix, values[:, None])[:, 0]
            return Solved(float(white @ white), log_determinant, np.zeros(0), np.zeros((0, 0)))
        coef = invert(matrix, self.q, noise) @ values
        return Solved(values @ coef, log_determinant, coef, matrix)
