"""Leave-one-out residuals in closed form.

If coef = inverse values, the rows I of a sample are missed, by the fit without them, by

    residuals[I] = inverse[I, I]^-1 coef[I].
"""

import numpy as np

from skspline.utils._typing import Array

LEAST_FREEDOM = 1e-10  # a leverage closer to one than this is one, to rounding


def solve_blocks(blocks: Array, inverse: Array, coef: Array, usable: Array) -> Array:
    """The residuals by row; 0 where not usable.

    `inverse` holds the diagonal blocks of the inverse system, one per row of `blocks`.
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
    """Which samples the trend does not hang on; `trend_basis` is orthonormal."""
    rows = trend_basis[blocks] * (blocks >= 0)[..., None]
    leverage = np.linalg.eigvalsh(rows @ rows.transpose(0, 2, 1))[:, -1]
    return leverage < 1 - LEAST_FREEDOM
