"""Chooses between a flat chart and the sphere for a geographic map."""

from collections.abc import Callable, Sequence

import numpy as np

from skspline.auto._average import Average
from skspline.auto._globe import Globe
from skspline.exceptions import AccuracyWarning
from skspline.utils._reporting import holding_warnings, log, warn
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array


def views_of(globe: Globe | None, n_coordinates: int, signs: Sequence[int]) -> list[Globe | None]:
    """Return the ways to see the sites that are worth fitting, with the sphere first."""
    if globe is None or not globe.is_distorted:
        return [globe]
    if n_coordinates == 2 and not (signs and (signs[globe.lon] or signs[globe.lat])):
        return [globe._replace(on_sphere=True), *[globe] * (not globe.surrounds_axis)]
    if globe.surrounds_axis:
        cause = "monotonic_cst" if n_coordinates == 2 else "a third coordinate"
        warn(
            f"The sites go round the globe or a pole, but with {cause} the map is flat, and has a "
            f"seam at longitude {(globe.west + 180) % 360 - 180:.4g}. For the sphere, leave that "
            'out or make it a covariate. kind="map" accepts a flat map.',
            AccuracyWarning,
        )
    return [globe]


def _log_error(average: Average, weights: Array) -> float:
    """Return the sum over the targets of the log of the leave-one-out mean squared error."""
    residuals = sum(share * spline.loo_residuals_ for share, spline in average.members)
    factors = getattr(average.members[0][1], "robust_weights_", 1.0)
    squares = np.nan_to_num(factors * np.square(residuals)).reshape(len(weights), -1)
    return float(np.log(average.widening**2 * (weights @ squares) + TINY).sum())


def better_view(
    fit: Callable[[Globe | None], Average], views: Sequence[Globe | None], weights: Array
) -> Average:
    """Fit each view, and return the one that best predicts each row from the others."""
    if len(views) == 1:
        return fit(views[0])
    found = []
    for view in views:
        with holding_warnings() as held:
            average = fit(view)
        try:
            with holding_warnings():
                found.append((_log_error(average, weights), average, held))
        except ValueError:  # The solver has no leave-one-out errors, so the first view stands.
            found = [(0.0, average, held)]
            break
    log(f"log leave-one-out error on the sphere and flat: {[round(own[0], 3) for own in found]}")
    _, average, held = min(found, key=lambda own: own[0])
    for warning in held:
        warn(*warning)
    return average
