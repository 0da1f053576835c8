"""The robust losses, as functions of a residual u in units of the noise.

Each is u^2 near zero, and `weight` is its slope over that of u^2. The constants give 95% of the
efficiency of least squares under normal noise.

Cauchy's loss is truncated. Its pull falls only as 1 / u, so outliers on one side would leave a bias
that no number of rows averages away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.utils._typing import Array

_HUBER, _CAUCHY = 1.345, 2.385
_CUTOFF = 6.0  # which normal noise reaches once in 500 million rows
_BEYOND = 1e-6  # on the weights past it, so that such rows can still determine a trend
_LEAST_WEIGHT = 1e-14  # the equation of a lighter row would be met only roughly


class Loss(NamedTuple):
    value: Callable[[Array], Array]
    slope_ratio: Callable[[Array], Array]
    is_convex: bool

    def weight(self, u: Array) -> Array:
        return np.maximum(self.slope_ratio(u), _LEAST_WEIGHT)


LOSSES = {
    "huber": Loss(
        lambda u: np.minimum(u, _HUBER) * (2 * u - np.minimum(u, _HUBER)),
        lambda u: _HUBER / np.maximum(u, _HUBER),
        True,
    ),
    "cauchy": Loss(
        lambda u: _CAUCHY**2 * np.log1p((np.minimum(u, _CUTOFF) / _CAUCHY) ** 2),
        lambda u: np.where(u < _CUTOFF, 1.0, _BEYOND) / (1 + (u / _CAUCHY) ** 2),
        False,
    ),
}
