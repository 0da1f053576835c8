"""The restricted likelihood (Patterson and Thompson, 1971), by which all models are judged.

The values, less their trend, are taken to be normal with the covariance `scale * A`, where A is the
kernel matrix plus the smoothing over the weights. Exact factorisations, blocks, Vecchia's
approximation, the Kalman filter and tiles differ only in how they obtain the two terms.
"""

from typing import Any

import numpy as np

from skspline.utils._tolerances import TINY


def likeliest_scale(objective: Any, dof: float) -> Any:
    return objective / dof + TINY


def deviance_per_dof(objective: Any, log_determinant: Any, dof: float, scale: Any = None) -> Any:
    """Return -2 log restricted likelihood over dof, from numbers or arrays.

    `objective` is y' A^-1 y, and `log_determinant` is that of A, both with the trend projected
    out. A known noise gives the `scale`, and the result then lacks the constant log(2 pi).
    Otherwise the scale is profiled out, and the result lacks log(2 pi e).
    """
    if scale is None:
        return np.log(likeliest_scale(objective, dof)) + log_determinant / dof
    return np.log(scale) + (objective / scale + log_determinant) / dof
