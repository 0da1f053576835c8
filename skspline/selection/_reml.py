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


def restricted_deviance(objective: Any, log_determinant: Any, dof: float, scale: Any = None) -> Any:
    """Return -2 log restricted likelihood, less dof log(2 pi), from numbers or arrays.

    `objective` is y' A^-1 y, and `log_determinant` is that of A, both with the trend projected
    out. A known noise gives the `scale`, which is otherwise profiled out.
    """
    scale = likeliest_scale(objective, dof) if scale is None else scale
    return log_determinant + dof * np.log(scale) + objective / scale
