"""Each criterion on the scale of -2 log likelihood, and its derivative in the matrix.

With `inverse` the inverse of the projected system, and coef = inverse values,

    reml:  dof log(values' coef) + log det     adjoint = inverse - dof coef coef' / values' coef
    gcv:   dof log(coef' coef / trace(inverse)^2)
    loo:   dof log(residuals' residuals)

The last two depend on the matrix through coef and through the inverse itself. Since
d inverse = -inverse (d matrix) inverse, their adjoint is dof times the symmetrised
through_inverse - through_coef coef'. With a known `variance` of the noise, the scale is
variance / noise, and every criterion gives way to

    values' coef / scale + dof log scale + log det,    adjoint = inverse - coef coef' / scale.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from skspline.data._problem import Problem
from skspline.selection._leave_one_out import can_leave_out, solve_blocks
from skspline.utils._typing import Array


class Differentiated(NamedTuple):
    value: float
    adjoint: Array
    through_scale: float = 0.0
    """The derivative in the noise, beyond the trace of the adjoint."""


class Deviance:
    """`q` is an orthonormal basis of the weighted trend, on which the system is the identity."""

    def __init__(self, criterion: str, problem: Problem, q: Array) -> None:
        self._criterion, self._dof, self._q = criterion, problem.dof, q
        self._blocks = problem.data.blocks()
        self._usable = can_leave_out(self._blocks, q)

    def __call__(
        self, system: Array, noise: float, values: Array, variance: float | None
    ) -> Differentiated | None:
        """None where rounding has made the system indefinite."""
        dof, n, lower = self._dof, len(system), system.copy(order="F")
        lower[np.diag_indices(n)] += noise
        lower, failed = lapack.dpotrf(lower, lower=1, overwrite_a=1)
        if failed:
            return None
        log_determinant = 2 * np.log(np.diag(lower)).sum() - (n - dof) * math.log1p(noise)
        lower = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        if self._q.size:
            lower = blas.dsyrk(-1 / (1 + noise), self._q, 1.0, lower, lower=1, overwrite_c=1)
        inverse = np.add(lower, lower.T, order="F")
        np.fill_diagonal(inverse, np.diag(lower))
        coef = inverse @ values
        if variance is not None:
            scale, objective = variance / noise, values @ coef
            adjoint = blas.dger(-1 / scale, coef, coef, a=inverse, overwrite_a=1)
            value = objective / scale + dof * math.log(scale) + log_determinant
            return Differentiated(value, adjoint, (objective / scale - dof) / noise)
        if self._criterion == "reml":
            objective = values @ coef
            adjoint = blas.dger(-dof / objective, coef, coef, a=inverse, overwrite_a=1)
            return Differentiated(dof * math.log(objective) + log_determinant, adjoint)
        if self._criterion == "gcv":
            squares, trace = coef @ coef, np.trace(inverse)
            score, through_coef = math.log(squares / trace**2), inverse @ coef / squares
            through_inverse = inverse @ inverse / trace
        else:
            blocks = self._blocks
            own = inverse[blocks[:, :, None], blocks[:, None]]
            residuals = solve_blocks(blocks, own, coef, self._usable)
            squares = residuals @ residuals
            by_coef = solve_blocks(blocks, own, residuals, self._usable) / squares
            score, through_coef = math.log(squares), inverse @ by_coef
            left, right = (
                np.einsum("nib,ib->ni", inverse[:, blocks], v[blocks] * (blocks >= 0))
                for v in (by_coef, residuals)
            )
            through_inverse = left @ right.T
        unsymmetric = through_inverse - np.outer(through_coef, coef)
        return Differentiated(dof * score, dof * (unsymmetric + unsymmetric.T))
