"""Lays out a regular grid from the arguments of `predict_grid` and the sites of the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skspline.grids import _geography as geography
from skspline.grids._nodes import Grid, counted_axes, spaced_axes
from skspline.grids._sites import TrainingSites
from skspline.grids._times import bounds_in_seconds, spacing_in_seconds
from skspline.inputs._geography import TURN, wrapped
from skspline.utils._tolerances import NEGLIGIBLE

# A grid has this many nodes along each feature, unless the user says otherwise.
_DEFAULT_COUNT = 100


def _across_date_line(bounds: Any, sites: TrainingSites) -> Any:
    """Return longitudes such as (170, -170) as (170, 190), unless the sites lie elsewhere."""
    if bounds is None or sites.longitude is None or not sites.columns:
        return bounds
    limits, j = np.array(counted_axes(bounds, 2)), sites.columns[sites.longitude]
    if j < len(limits) and TURN / 2 < limits[j, 0] - limits[j, 1] < TURN and sites.blocks:
        own = sites.bounds[sites.longitude]
        is_between = wrapped(own.mean(), limits[j, 0]) <= limits[j, 1] + TURN
        limits[j, 1] += TURN * (is_between or np.ptp(own) > TURN / 2)
    return limits


def regular_grid(
    estimator: Any,
    bounds: Any,
    shape: Any,
    spacing: Any,
    features: Sequence[str] | None,
    outline: Any,
    sites: TrainingSites,
) -> Grid:
    """Return a regular grid over the bounds, or else over the outline or the sites."""
    width = getattr(estimator, "n_features_in_", None) or len(np.atleast_2d(bounds))
    names = getattr(estimator, "feature_names_in_", [f"x{j}" for j in range(width)])
    names = list(names if features is None else features)
    if len(set(names)) != width:
        raise ValueError(f"features must name each of the {width} features; got {features!r}.")
    sites.columns = sites.columns or [*range(width)]
    if len(sites.columns) < width and (bounds is None or len(np.atleast_2d(bounds)) < width):
        raise ValueError("The covariates must be known at the nodes. Pass a grid of them as like.")
    limits = _across_date_line(bounds_in_seconds(bounds, sites.types), sites)
    spacing = spacing_in_seconds(spacing, sites.types)
    plane = sites.plane([*map(geography.direction, names)])
    if bounds is None and outline is not None and width == 2:
        limits = np.reshape(outline.bounds, (2, 2)).T[list(plane or ())]
    elif bounds is None:
        sites.require("A grid without bounds")
        limits = sites.bounds
    if spacing is None:
        axes = counted_axes(limits, _DEFAULT_COUNT if shape is None else shape)
    else:
        axes = spaced_axes(limits, spacing, snap=bounds is None)
        if sites.metric.is_sphere and sites.longitude is not None:
            j = sites.columns[1 - sites.longitude]
            axes[j] = axes[j][np.abs(axes[j]) <= 90 + NEGLIGIBLE]
    if len(axes) != width:
        raise ValueError(f"bounds has {len(axes)} pairs, but there are {width} features.")
    steps = {} if spacing is None else dict(zip(names, np.broadcast_to(spacing, width).tolist()))
    return replace(Grid.regular(axes, names), spacing=steps)
