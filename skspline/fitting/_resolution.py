"""Estimate how many nodes a quadrature rule needs before it resolves the peaks of a fit.

Adaptive quadrature compares two rules, and is deceived when both step over a narrow peak (Lyness
and Kaganove, 1976). For a spline this can be prevented, because a peak can only sit on a site, and
is no narrower than the `width` from that site to its neighbours. Let `curvature` be the second
derivative of the fit there, relative to its spread. Nodes that are a `spacing` apart then miss at
most a share

    curvature * spacing^2 * (spacing / size)^dim

of the integral over a region of that size. So the nodes must be close enough to make this share
less than rtol, though they need never be closer than the width.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.fitting._model import FittedModel
from skspline.functionals._domain import FlatDomain
from skspline.functionals._regions import RegionIntegral
from skspline.summation._rows import Rows
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# The widest gap between Gauss nodes is this multiple of their mean spacing.
_WIDEST_GAP = math.pi / 2
# The width of a kernel is the distance at which it has fallen to this share of its peak.
_DECAYED = 0.5
# This many neighbours enclose a peak in three dimensions.
_MOST_NEIGHBORS = 4
# The distance to the neighbours may err by this share, which keeps the search quick in many
# dimensions.
_SEARCH_SLACK = 0.5


class Peaks(NamedTuple):
    """The sites at which a fit may have a peak, with the width and relative curvature of each."""

    points: Array
    widths: Array
    curvatures: Array


def _centroids(rows: Rows) -> Array:
    """Return the point of each item, or the centroid of its quadrature nodes."""
    if rows.quadrature is None:
        return rows.points
    weights = abs(rows.quadrature)
    return weights @ rows.points / np.asarray(weights.sum(axis=1))


def _tree(points: Array, domain: FlatDomain) -> cKDTree:
    """Return a k-d tree of the points, which wraps around the periodic axes of the domain."""
    if domain.periods is not None:
        periods = np.where(domain.periods > 0, domain.periods, np.inf)
        # The remainder is taken twice, because the first one may round up to the period.
        points = np.where(domain.periods > 0, points % periods % periods, points)
    return cKDTree(points, boxsize=domain.periods, balanced_tree=False)


def _kernel_width(model: FittedModel, point: Array) -> float:
    """Return the distance over which the kernel decays, or infinity if it does not decay."""
    domain, distances = model.space.domain, np.r_[0, 2.0 ** np.arange(-30, 3)]
    assert isinstance(domain, FlatDomain)
    ray = domain.values_in_frame(point + distances[:, None] / math.sqrt(len(point)))
    values = model.space.kernel.matrix(ray.take(slice(1)), ray)[0, :: ray.n_outputs]
    decayed = np.flatnonzero(values < _DECAYED * values[0])
    return float(distances[decayed[0]]) if values[0] > 0 and len(decayed) else math.inf


def find_peaks(model: FittedModel, integral: RegionIntegral) -> Peaks:
    """Estimate the curvature at each site near the regions, by a second difference.

    The difference is taken along one random direction at each site.
    """
    domain = model.space.domain
    assert isinstance(domain, FlatDomain)
    points = np.vstack([_centroids(rows) for rows in model.expansion.centers])
    points = np.unique(points[:, : domain.n_features], axis=0)
    centers, radii, sizes = integral._outline(domain)
    rank = min(points.shape[1] + 1, _MOST_NEIGHBORS) + 1
    distance = _tree(domain.embed_steps(centers - domain.center), domain).query(points)[0]
    # A site beyond this is either far wider than any node spacing, or has no effect.
    near = points[distance <= radii.max() + sizes.max()]
    if not len(near):
        return Peaks(near, np.zeros(0), np.zeros(0))
    widths = _tree(points, domain).query(near, [rank], eps=_SEARCH_SLACK)[0][:, 0]
    widths = np.minimum(widths, min(_kernel_width(model, near[0]), sizes.max()))
    steps = np.random.default_rng(0).standard_normal(near.shape)
    steps *= (widths / 2 / np.linalg.norm(steps, axis=1))[:, None]
    rows = domain.values_in_frame(np.vstack([near - steps, near, near + steps]))
    before, at, after = values = model.evaluate(rows).reshape(3, len(near), rows.n_outputs, -1)
    spread = np.maximum(np.ptp(values, axis=(0, 1, 2)), model.spread)
    spread += NEGLIGIBLE * np.abs(values).max(axis=(0, 1, 2)) + TINY
    bends = (np.abs(before - 2 * at + after) / spread).max(axis=(1, 2))
    return Peaks(near, widths, bends / (widths / 2) ** 2)


def wanted_orders(model: FittedModel, integral: RegionIntegral) -> Array:
    """Return, for each piece of the regions, the order of a rule that resolves its peaks."""
    domain, peaks, dim = model.space.domain, find_peaks(model, integral), integral._dim
    assert isinstance(domain, FlatDomain)
    centers, radii, sizes = integral._outline(domain)
    centers, orders = domain.embed_steps(centers - domain.center), np.zeros(len(sizes))
    # Regions and peaks are taken an octave at a time, so that one search serves many.
    octaves = np.floor(np.log2(sizes))
    for octave in np.unique(octaves):
        pieces, size = np.flatnonzero(octaves == octave), sizes[octaves == octave].min()
        harmless = (integral.rtol * size**dim / (peaks.curvatures + TINY)) ** (1 / (dim + 2))
        spacings = np.maximum(np.maximum(harmless, peaks.widths), size * integral.rtol ** (1 / dim))
        classes = np.floor(2 * np.log2(spacings))
        for members in (classes == c for c in np.unique(classes[spacings < size])):
            spacing = spacings[members].min()
            distance = _tree(peaks.points[members], domain).query(centers[pieces])[0]
            touched = pieces[distance <= radii[pieces] + spacing]
            orders[touched] = np.maximum(orders[touched], _WIDEST_GAP * sizes[touched] / spacing)
    return orders
