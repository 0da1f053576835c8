"""The fill distance and the separation distance, which measure how evenly sites are spread."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from skspline.inputs._arrays import as_points
from skspline.spatial._metric import Metric
from skspline.utils._typing import Array

# The default region is sampled at about this many points, which takes a fraction of a second.
_N_PROBES = 2**17


def _embedded(X: ArrayLike, name: str, metric: str) -> Array:
    return Metric.named(metric).embed(as_points(X, name))


def _along_surface(chord: Any, metric: str) -> float:
    """Convert a distance between embedded points to one in the metric."""
    return float(2 * np.arcsin(min(chord / 2, 1.0)) if metric == "sphere" else chord)


def separation_distance(X: ArrayLike, *, metric: str = "euclidean") -> float:
    """Return half the distance between the closest two sites.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        At least two sites.
    metric : {"euclidean", "sphere"}, default="euclidean"
        With "sphere", X is as for `ManifoldSpline` and distances are in radians.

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
    metric : {"euclidean", "sphere"}, default="euclidean"
        With "sphere", X is as for `ManifoldSpline` and distances are in radians.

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
    elif metric == "sphere":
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
