"""Warn if the constraints contradict the data, as a wrong sign or a bound in other units would."""

import numpy as np

from skspline.data._observations import Observations
from skspline.exceptions import AccuracyWarning
from skspline.fitting.constraints._violations import nearest_others
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import warn
from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array

# The fit has left a row if the constraints add this many standard deviations of the noise to its
# residual, and also this share of the standard deviation of y, which matters for exact data.
_NOISES, _VISIBLE_SHARE = 3.0, 0.1
# A few such rows are expected where the noise is uneven, so it takes this share of them.
_SHARE_OF_ROWS = 0.03


def _local_noise(space: NativeSpace, data: Observations, residuals: Array) -> float:
    """Estimate the noise from the differences of neighbours' residuals, as Rice (1984) does."""
    points = np.vstack([space.domain.positions(rows.centers()) for rows in data.groups])
    if len(points) != data.size or data.size < 2:
        return 0.0
    points = np.hstack([points, space.trend.stacked(data.groups)])
    others = nearest_others(points, points, 1)[1][:, 0]
    variances = 1 / data.weights + 1 / data.weights[others]
    return float(np.sqrt(np.mean((residuals - residuals[others]) ** 2 / variances)))


def check_misfit(
    space: NativeSpace,
    data: Observations,
    free: Array,
    constrained: Array,
    noise_std: float,
    spread: float,
) -> None:
    """Compare one target's fitted values with and without the constraints.

    `spread` is the size of the values and limits, to which the errors of the fit are relative.
    """
    values, magnitudes = data.values[:, 0], data.magnitudes()
    # A fit that nearly interpolates says little of the noise.
    if np.mean(data.weights * (values - free) ** 2) < noise_std**2 / 2:
        noise_std = max(noise_std, _local_noise(space, data, values - constrained))
    added, noise = (
        np.abs(values - constrained) - np.abs(values - free),
        noise_std / data.weights**0.5,
    )
    visible = max(_VISIBLE_SHARE * np.std(free / magnitudes), VISIBLE * spread) * magnitudes
    is_left = added > np.maximum(_NOISES * noise, visible)
    if is_left.mean() > _SHARE_OF_ROWS:
        warn(
            f"The data go against the constraints: at {is_left.mean():.0%} of the rows they move "
            f"the fit away from y by about {np.median(added[is_left]):.2g}, where the noise is "
            f"{np.median(noise[is_left]):.2g}. noise_std_ and the error bars leave that out. Check "
            "the units of bounds and Between and the signs of monotonic_cst, or loosen them.",
            AccuracyWarning,
        )
