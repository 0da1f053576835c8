"""The fill distance and the separation distance, which measure how evenly sites are spread."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from skspline.inputs._arrays import as_points, column_names
from skspline.inputs._geography import named_plane
from skspline.spatial._metric import Metric
from skspline.utils._typing import Array

# The default region is sampled at about this many points, which takes a fraction of a second.
_N_PROBES = 2**17


def _embedded(X: ArrayLike, name: str, metric: str) -> Array:
    points = as_points(X, name)
    is_lat_first = points.shape[1] == 2 and named_plane(column_names(X), (0, 1)) == (1, 0)
    return Metric.named(metric)._replace(is_lat_first=is_lat_first).embed(points)


def _along_surface(chord: Any, metric: str) -> float:
    """Convert a distance between embedded points to one in the metric."""
    if metric == "euclidean":
        return float(chord)
    angle = 2 * math.asin(min(chord / 2, 1.0))
    return math.degrees(angle) if metric == "globe" else angle


def separation_distance(X: ArrayLike, *, metric: str = "euclidean") -> float:
    """Return half the distance between the closest two sites.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        At least two sites.
    metric : {"euclidean", "globe", "sphere"}, default="euclidean"
        With "globe", X holds longitudes and latitudes or unit vectors, and distances are in degrees
        of arc, as they are in `SpatialKFold` and `predict_grid`. "sphere" gives radians.

    Returns
    -------
    distance : float
        The separation distance. The smaller it is, the worse interpolation is conditioned.

    See Also
    --------
    fill_distance : The radius of the largest gap between the sites.

    References
    ----------
    H. Wendland, *Scattered Data Approximation*. Cambridge University Press, 2005.

    Examples
    --------
    >>> from skspline import separation_distance
    >>> separation_distance([[0.0], [1.0], [4.0]])
    0.5
    """
    points = _embedded(X, "X", metric)
    if len(points) < 2:
        raise ValueError("X must have at least two rows.")
    return _along_surface(cKDTree(points).query(points, k=2)[0][:, 1].min(), metric) / 2


def fill_distance(
    X: ArrayLike, region: ArrayLike | None = None, *, metric: str = "euclidean"
) -> float:
    """Return the largest distance from a point of a region to its nearest site.

    The region is sampled, so the result falls short by up to the samples' spacing.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The sites.
    region : array-like of shape (n_points, n_features), optional
        Points that sample the region. By default about 130,000 of them cover the
        bounding box of X, or the whole sphere.
    metric : {"euclidean", "globe", "sphere"}, default="euclidean"
        With "globe", X holds longitudes and latitudes or unit vectors, and distances are in degrees
        of arc, as they are in `SpatialKFold` and `predict_grid`. "sphere" gives radians.

    Returns
    -------
    distance : float
        The fill distance. Bounds on the error of interpolation are powers of it.

    See Also
    --------
    separation_distance : Half the distance between the closest two sites.

    References
    ----------
    H. Wendland, *Scattered Data Approximation*. Cambridge University Press, 2005.

    Examples
    --------
    >>> from skspline import fill_distance
    >>> fill_distance([[0.0], [1.0], [4.0]])
    1.5
    """
    points = _embedded(X, "X", metric)
    dim, rng = points.shape[1], np.random.default_rng(0)
    if region is not None:
        probes = _embedded(region, "region", metric)
        if probes.shape[1] != dim:
            raise ValueError("region must have as many features as X.")
    elif metric != "euclidean":
        probes = rng.standard_normal((_N_PROBES, dim))
        probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    else:
        steps = round(_N_PROBES ** (1 / dim))
        unit = (
            np.indices((steps + 1,) * dim).reshape(dim, -1).T / steps
            if dim <= 6
            else rng.random((_N_PROBES, dim))
        )
        probes = points.min(axis=0) + unit * np.ptp(points, axis=0)
    return _along_surface(cKDTree(points).query(probes)[0].max(), metric)
