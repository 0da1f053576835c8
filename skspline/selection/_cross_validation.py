"""GCV and leave-one-out on the scale of a deviance, with their derivatives in the matrix.

With `inverse` the inverse of the projected system, and coef = inverse values, they are

    gcv:   dof log(coef' coef / trace(inverse)^2)
    loo:   dof log(residuals' residuals).

Both depend on the matrix through coef and through the inverse itself. Since
d inverse = -inverse (d matrix) inverse, the adjoint is dof times the symmetrised
through_inverse - through_coef coef'.
"""

import math

import numpy as np

from skspline.selection._leave_one_out import can_leave_out, solve_blocks
from skspline.utils._typing import Array


def cross_validation(
    criterion: str, inverse: Array, coef: Array, q: Array, samples: Array
) -> tuple[float, Array]:
    """Return the criterion and its adjoint.

    `q` is an orthonormal basis of the weighted trend, and `samples` lists the rows of each sample.
    """
    if criterion == "gcv":
        squares, trace = coef @ coef, np.trace(inverse)
        score, through_coef = math.log(squares / trace**2), inverse @ coef / squares
        through_inverse = inverse @ inverse / trace
    else:
        own, usable = inverse[samples[:, :, None], samples[:, None]], can_leave_out(samples, q)
        residuals = solve_blocks(samples, own, coef, usable)
        squares = residuals @ residuals
        by_coef = solve_blocks(samples, own, residuals, usable) / squares
        score, through_coef = math.log(squares), inverse @ by_coef
        left, right = (
            np.einsum("nib,ib->ni", inverse[:, samples], v[samples] * (samples >= 0))
            for v in (by_coef, residuals)
        )
        through_inverse = left @ right.T
    dof, unsymmetric = len(q) - q.shape[1], through_inverse - np.outer(through_coef, coef)
    return dof * score, dof * (unsymmetric + unsymmetric.T)
