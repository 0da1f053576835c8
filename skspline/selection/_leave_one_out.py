"""Compute leave-one-out residuals in closed form, without refitting.

Suppose that coef = inverse values. The fit without the rows I of a sample then misses them by

    residuals[I] = inverse[I, I]^-1 coef[I].

This is the formula of Dubrule (1983) and Rippa (1999), applied to blocks of rows.
"""

import numpy as np

from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

# A leverage that is closer to one than this differs from one only by rounding.
LEAST_FREEDOM = NEGLIGIBLE / 10


def solve_blocks(blocks: Array, inverse: Array, coef: Array, usable: Array) -> Array:
    """Return the leave-one-out residual of each row, or 0 if its sample is not `usable`.

    Each line of `blocks` lists the rows of one sample, padded with -1. `inverse` holds the matching
    diagonal blocks of the inverse of the system.
    """
    present = (blocks >= 0) & usable[:, None]
    out = np.zeros(len(coef))
    if blocks.shape[1] == 1:
        rows = blocks[present]
        out[rows] = coef[rows] / inverse[present][:, 0]
        return out
    both = present[:, :, None] & present[:, None]
    matrices = np.where(both, inverse, np.eye(blocks.shape[1]))
    solved = np.linalg.solve(matrices, np.where(present, coef[blocks], 0.0)[..., None])
    out[blocks[present]] = solved[..., 0][present]
    return out


def can_leave_out(blocks: Array, trend_basis: Array) -> Array:
    """Return a mask of the samples without which the trend is still determined.

    `trend_basis` must have orthonormal columns.
    """
    rows = trend_basis[blocks] * (blocks >= 0)[..., None]
    leverage = np.linalg.eigvalsh(rows @ rows.transpose(0, 2, 1))[:, -1]
    return leverage < 1 - LEAST_FREEDOM
