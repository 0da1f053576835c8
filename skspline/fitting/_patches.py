"""Tells scattered outliers from patches of large errors, by the neighbours of each sample.

If outliers strike independently, their number among any k neighbours is binomial. So the j-th
largest error of the neighbours is no outlier, where j is beyond the reach of that distribution.
This order statistic is a distribution-free lower confidence bound on the size of the errors nearby
(David and Nagaraja, 2003, section 7.1). It is large on a hill, at a step, and where the noise is.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors

from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.utils._typing import Array

# Few neighbours show a small patch among rare outliers, and many show one among frequent outliers.
_NEIGHBORS = (1, 2, 4, 8, 16, 32)
# This is the chance that any outlier of a data set seems by accident to lie in a patch.
_FALSE_ALARM = 0.005
# So many neighbours link the samples of a patch, even across a few small errors.
_LINKS = 6
_ALIKE=3.0
DEF=1.7
_BRACKET=8
MOST_RATE=.3


class Neighborhoods:
    """The sites of the samples, and their nearest neighbours as the kernel sees them."""

    def __init__(self, domain: Domain, data: Observations) -> None:
        self._domain, self._centers = domain, data.centers()

    @cached_property
    def _nearest(self) -> Array:
        search = NearestNeighbors(n_neighbors=min(_NEIGHBORS[-1], len(self._centers) - 1))
        search.fit(self._domain.positions(self._centers))
        return search.kneighbors(return_distance=False)

    @cached_property
    def _sites(self) -> Array:
        """The sites in coordinates whose short distances are in the units of X."""
        domain = self._domain
        sites = domain.restore(self._centers)
        if domain.is_spherical:
            positions = domain.positions(self._centers)
            return positions if sites.shape == positions.shape else np.degrees(positions)
        if not np.any(domain.turns):
            return sites
        radii = np.broadcast_to(domain.turns, sites.shape[1]) / (2 * np.pi)
        angles = sites[:, radii > 0] / radii[radii > 0]
        circles = [radii[radii > 0] * turn(angles) for turn in (np.cos, np.sin)]
        return np.hstack([sites[:, radii == 0], *circles])

    def corroborated(self, errors: Array, suspects: Array, level: float, bh=True) -> Array:
        """Return a mask of the suspects with more neighbours of a like error than chance explains.

        `level` is the false discovery rate, which is held by Benjamini and Hochberg's (1995) rule.
        """
        out, index = np.zeros(len(errors), dtype=bool), np.flatnonzero(suspects)
        if len(index) < 2:
            return out
        low, high, nearest = errors[index] / _ALIKE, errors[index] * _ALIKE, self._nearest[index]
        ordered = np.sort(errors[index])
        others = np.searchsorted(ordered, high) - np.searchsorted(ordered, low) - 1
        is_alike = (errors[nearest] >= low[:, None]) & (errors[nearest] < high[:, None])
        is_alike &= suspects[nearest]
        tried = np.unique(np.minimum(_NEIGHBORS, nearest.shape[1]))
        counts = np.cumsum(is_alike, axis=1)[:, tried - 1]
        chances = special.bdtrc(counts - 1, tried, others[:, None] / len(errors)).min(axis=1)
        out[index] = (stats.false_discovery_control(chances) if bh else chances * len(index)) < level
        close = is_alike[:, :_BRACKET]
        if not bh:
            out[index] &= (close * errors[nearest[:, :_BRACKET]]).sum(1) * DEF >= close.sum(1) * errors[index]
        out[index] &= (out[nearest] & is_alike).any(axis=1)
        return out

    def bracketed(self, values: Array, slack: Array, inliers: Array) -> Array:
        """Return a mask of the samples whose values lie between those of the nearest inliers."""
        nearest = self._nearest
        is_used = inliers[nearest] & (np.cumsum(inliers[nearest], axis=1) <= _BRACKET)
        low = np.where(is_used, values[nearest], np.inf).min(axis=1)
        high = np.where(is_used, values[nearest], -np.inf).max(axis=1)
        return (low - slack <= values) & (values <= high + slack)

    def patches(self, chosen: Array) -> Iterator[Array]:
        """Yield the connected sets of the samples in a mask."""
        if not len(index := np.flatnonzero(chosen)):
            return
        links = self._nearest[index, :_LINKS]
        own, which = np.nonzero(chosen[links])
        edges = own, np.searchsorted(index, links[own, which])
        graph = sparse.coo_matrix((np.ones(len(own)), edges), (len(index), len(index)))
        labels = connected_components(graph, directed=False)[1]
        yield from np.split(index[np.argsort(labels)], np.cumsum(np.bincount(labels))[:-1])

    def width(self, patch: Array) -> float:
        """Return about the diameter of a patch, by two sweeps for the farthest site."""
        sites = self._sites[patch]
        end = sites[np.linalg.norm(sites - sites[0], axis=1).argmax()]
        return float(np.linalg.norm(sites - end, axis=1).max())

    def spaced(self, distance: float) -> Array:
        """Return samples that cover the sites, no two of which are within the distance."""
        tree, is_free = cKDTree(self._sites), np.ones(len(self._sites), dtype=bool)
        chosen = []
        for sample in tree.indices.tolist():
            if is_free[sample]:
                chosen.append(sample)
                is_free[tree.query_ball_point(self._sites[sample], distance)] = False
        return np.sort(chosen)

    def thinned(self, step: int) -> Array:
        """Return one sample from about every `step` that lie together."""
        tree = cKDTree(self._domain.positions(self._centers), leafsize=1)
        return np.sort(tree.indices[step // 2 :: step])
