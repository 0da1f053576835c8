"""The region that the data occupy, as a finite set of points at which bounds are imposed.

A bound that is imposed on an extrapolation tilts the trend, and so spoils the fit where the data
are. The region is therefore the union of the Delaunay simplices of the sites that span no wide gap,
which is an alpha shape (Edelsbrunner et al., 1983) whose radius follows the density of the sites.
Covariates are interpolated over each simplex. Every point is then a convex combination of rows, so
a plane that obeys a bound at the rows obeys it in the whole region.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, cKDTree

from skspline.fitting.constraints._violations import GRID_DIMENSIONS, even_points, nearest_others
from skspline.functionals._domain import Chart
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

# A site reaches this many times as far as its neighbour of this rank. Among sites that are drawn
# at random, a gap is then seldom beyond the reach of all the sites around it.
_REACH, _RANK = 2.0, 8
# A fit to few sites has no feature so narrow that this many points would miss it, for each
# dimension.
_FEWEST_POINTS = 5000


def _reaches(points: Array) -> Array:
    return _REACH * nearest_others(points, points, _RANK)[0][:, -1]


def distinct_sites(points: Array, design: Array) -> tuple[Array, Array]:
    """Return the distinct points in sorted order, with the mean of the covariates at each."""
    sites, which, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sites), design.shape[1]))
    np.add.at(sums, which.ravel(), design)
    return sites, sums / counts[:, None]


def narrow_gaps(sites: Array) -> Array:
    """Return a mask of the intervals between sorted sites on a line that lie in the region."""
    reaches = _reaches(sites[:, None])
    return np.diff(sites) <= np.maximum(reaches[:-1], reaches[1:])


def _simplices(points: Array) -> Array:
    """Return the corners of the simplices of the region. The points are distinct and sorted.

    In many dimensions there would be too many, so edges to nearest neighbours stand in for them.
    """
    points, each = points[:, np.ptp(points, axis=0) > 0], np.arange(len(points))
    dim = points.shape[1]
    if len(points) <= dim + 1 and dim <= GRID_DIMENSIONS:
        return each[None]
    if dim == 1:
        return np.column_stack([each[:-1], each[1:]])[narrow_gaps(points[:, 0])]
    if dim > GRID_DIMENSIONS:
        return np.column_stack([each, nearest_others(points, points, 1)[1]])
    # Qhull joggles the points, so that it takes those on a grid or on a line as well.
    corners = Delaunay(points - points.mean(axis=0), qhull_options="QJ Qbb").simplices
    pairs = itertools.combinations(corners.T, 2)
    longest = np.max([np.linalg.norm(points[a] - points[b], axis=1) for a, b in pairs], axis=0)
    return corners[longest <= _reaches(points)[corners].max(axis=1)]


def _lattice(corners: Array, n_sites: int) -> sparse.csr_matrix:
    """Return the weights on the sites of a barycentric lattice that covers the simplices."""
    dim = corners.shape[1] - 1
    share = _FEWEST_POINTS * dim * math.factorial(dim) / max(len(corners), 1)
    order = max(round(share ** (1 / dim)), 2) if dim else 1
    cuts = np.array([*itertools.combinations_with_replacement(range(order + 1), dim)], dtype=int)
    shares = np.diff(cuts, prepend=0, append=order, axis=1)
    index, shares = (
        x.reshape(-1, dim + 1) for x in np.broadcast_arrays(corners[:, None], shares[None])
    )
    # Simplices share the points on their faces, and the sites themselves are not wanted.
    codes = np.sort(np.where(shares > 0, index * (order + 1) + shares, 0), axis=1)
    codes = codes[shares.max(axis=1) < order]
    codes = codes[np.lexsort(codes.T)]
    codes = codes[np.diff(codes, axis=0, prepend=-1).any(axis=1)]
    index, shares = np.divmod(codes.ravel(), order + 1)
    starts = (dim + 1) * np.arange(len(codes) + 1)
    return sparse.csr_matrix((shares / order, index, starts), (len(codes), n_sites))


def _sites(space: NativeSpace, groups: list[Rows]) -> tuple[Array, Array]:
    """Return the points of some rows, and the covariates there."""
    width = space.trend.n_covariates
    # The rows of a derivative hold the slopes of the covariates, and not their values.
    groups = [rows for rows in groups if not (width and rows.order)] or groups
    designs = [
        np.zeros((len(rows.points), width)) if rows.covariates is None else rows.covariates[:, 0]
        for rows in groups
    ]
    return np.vstack([rows.points for rows in groups]), np.vstack(designs)


def support(space: NativeSpace, groups: list[Rows], chart: Chart | None, seed: int) -> Rows:
    """Return the values at the sites of some rows, and at points that fill the region around them.

    A domain that has neither a chart nor nodes gives only the sites.
    """
    domain, (points, design) = space.domain, _sites(space, groups)
    more, more_design = points[:0], design[:0]
    if (nodes := domain.nodes()) is not None:
        sites, means = distinct_sites(domain.positions(points), design)
        distances, nearest = cKDTree(sites).query(domain.positions(nodes.points))
        is_near = distances <= _reaches(sites)[nearest] / _REACH
        more, more_design = nodes.points[is_near], means[nearest[is_near]]
    elif chart is not None and any(rows.caps is not None for rows in groups):
        # A cap has no nodes to show what it covers, and its pole may lie outside it.
        rng = np.random.default_rng(seed)
        grid = even_points((chart.high - chart.low) * chart.metric, _FEWEST_POINTS, rng)
        more = chart.values(np.minimum(chart.low + grid / chart.metric, chart.high)).points
        more_design = np.zeros((len(more), design.shape[1]))
    elif chart is not None:
        sites, means = distinct_sites(chart.locate(points), design)
        weights = _lattice(_simplices(sites * chart.metric), len(sites))
        if weights.shape[0]:
            more = chart.values(np.clip(weights @ sites, chart.low, chart.high)).points
            more_design = weights @ means
    every = np.unique(np.block([[points, design], [more, more_design]]), axis=0)
    points, design = map(np.ascontiguousarray, np.hsplit(every, [points.shape[1]]))
    return replace(Rows(points), covariates=design[:, None] if design.size else None)
