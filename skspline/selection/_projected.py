"""Form the dense system of a fit, with the trend projected out.

This is the null-space method for saddle-point systems (Benzi, Golub and Liesen, 2005), with an
orthogonal projector in place of a basis of the null space. Let A = scale (K + noise) scale, and let
q r be the QR factorisation of scale basis. Then

    matrix = (I - q q') A (I - q q') + shift q q'
           = A - q update' - update q',     update = A q - q (q' A q + shift) / 2.

This matrix is positive definite, and its inverse on the complement of the span of q solves the
equations. The second form needs no memory beside A.
"""

import math

import numpy as np

from skspline.data._problem import Problem
from skspline.summation._profile import TABLE_ERROR
from skspline.utils._linalg import add_products, times_symmetric
from skspline.utils._tolerances import EPS
from skspline.utils._typing import Array

# The shift is at least this many rounding errors, so that its eigenvalues do not pass for zeros.
_LEAST_SHIFT = 1e6
# The worst error of an eigenvalue is below this multiple of `rounding`, which is a typical error.
_MOST_ROUNDINGS = 1e5
INDEFINITE = (
    "The kernel is not positive definite on these data once the trend is removed. "
    "Check its sign and its `order`, or raise degree."
)


def project_trend(lower: Array, q: Array, a_q: Array, shift: float) -> Array:
    """Turn the lower triangle of A into that of `matrix`, in place."""
    update = a_q - q @ (q.T @ a_q + shift * np.eye(q.shape[1])) / 2
    add_products(lower, -1.0, np.hstack([q, update]), np.hstack([update, q]))
    return lower


class Projected:
    """The projected system. `rounding` is the typical error of its eigenvalues.

    Only the lower triangle of `matrix` is valid, and a factorisation overwrites it.
    """

    def __init__(self, problem: Problem, scale: Array, noise: Array | float = 0.0) -> None:
        self.scale = scale
        matrix = problem.data.gram(problem.space.kernel, scale)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += noise * scale**2
        size = max(np.abs(diagonal).max(), np.abs(matrix[:, 0]).max(), np.abs(matrix[-1]).max())
        self.rounding = EPS * math.sqrt(len(scale)) * float(size)
        self.q, self.r = np.linalg.qr(problem.basis * scale[:, None])
        self.a_q = times_symmetric(matrix, self.q)
        mean_eigenvalue = (diagonal.sum() - np.trace(self.q.T @ self.a_q)) / max(problem.dof, 1)
        self.shift = max(float(mean_eigenvalue), _LEAST_SHIFT * self.rounding) or 1.0
        self.rounding = max(self.rounding, EPS * self.shift)
        self.matrix = project_trend(matrix, self.q, self.a_q, self.shift)

    def project(self, x: Array) -> Array:
        """Return x without its component in the span of the scaled trend."""
        return x - self.q @ (self.q.T @ x)


def require_positive(smallest: float, largest: float, rounding: float) -> None:
    """Refuse an eigenvalue more negative than rounding or a tabulated kernel can explain."""
    if smallest < -max(TABLE_ERROR * largest, _MOST_ROUNDINGS * rounding):
        raise ValueError(INDEFINITE)
