"""Adds a plane to a map's average, if it predicts about as well as the learned splines do.

Their kernels have no linear trend, so they bend to follow one, and then follow the noise too. The
plane's share is its Akaike weight (Burnham and Anderson, 2002), from leave-one-out errors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from skspline.auto._average import Members
from skspline.data._dataset import Dataset
from skspline.selection._learning import EVIDENCE, EXACT_ROWS
from skspline.utils._reporting import holding_warnings
from skspline.utils._tolerances import SINGLE, TINY

# A smaller share is not worth its place, and the splines always keep the second.
_LEAST_SHARE, _SHARE_OF_SPLINES = 0.1, 0.15
# A plane that leaves this multiple of the splines' noise has no chance.
_HOPELESS = 1.5


def _plane(make: Callable[..., Any], first: Any, dataset: Dataset, seed: int) -> Any:
    """Return a Duchon spline that is smoothed to its linear trend, or None if that is unsound."""
    plane = make(length_scale=first.length_scale_)
    space = plane._family(dataset).reference()
    total = float(first._model.data.weights.sum())
    plane.set_params(smoothing=float(space.user_smoothing(total / SINGLE)))
    with holding_warnings() as held:
        try:
            plane._fit(dataset, seed)
        except ValueError:  # A covariate is linear in the coordinates.
            return None
    return None if held else plane


def with_plane(members: Members, make: Callable[..., Any], dataset: Dataset, seed: int) -> Members:
    """Return the members, and any plane. `make` constructs a Duchon spline.

    With many rows the splines lose next to nothing by bending, and their errors cost more to find.
    """
    first = members[0][1]
    is_plain = (
        dataset.likelihood.is_quadratic and not dataset.is_constrained and not first.noise_std
    )
    data, by_criterion = first._model.data, first._model.by_criterion
    is_plain = is_plain and not first._model.variation.is_weighted
    if not (is_plain and by_criterion and data is not None and data.size <= EXACT_ROWS):
        return members
    plane = _plane(make, first, dataset, seed)
    if plane is None or np.any(plane.noise_std_ > _HOPELESS * first.noise_std_):
        return members
    with holding_warnings():
        of_splines = sum(
            share * spline._model.posterior.leave_one_out() for share, spline in members
        )
        of_plane = plane._model.posterior.leave_one_out()
    ours, theirs = (data.weights @ np.nan_to_num(x) ** 2 + TINY for x in (of_plane, of_splines))
    # The splines' errors are flattered by their parameters, which were learned from all rows.
    loss = data.size * np.log(ours / theirs).max() - 2 * EVIDENCE
    if (share := min(special.expit(-loss / 2), 1 - _SHARE_OF_SPLINES)) < _LEAST_SHARE:
        return members
    return [*(((1 - share) * own, spline) for own, spline in members), (float(share), plane)]
