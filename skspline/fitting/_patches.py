"""Tells scattered outliers from patches of large errors, by the neighbours of each sample.

If outliers strike independently, their number among any k neighbours is binomial. So the j-th
largest error of the neighbours is no outlier, where j is beyond the reach of that distribution.
This order statistic is a distribution-free lower confidence bound on the size of the errors nearby
(David and Nagaraja, 2003, section 7.1). It is large on a hill, at a step, and where the noise is.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors

from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.utils._typing import Array

# Few neighbours show a small patch among rare outliers, and many show one among frequent outliers.
_NEIGHBORS = (2, 4, 8, 16, 32)
# This is the chance that any outlier of a data set seems by accident to lie in a patch.
_FALSE_ALARM = 0.02
# So many neighbours link the samples of a patch, even across a few small errors.
_LINKS = 6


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

    def local_sizes(self, sizes: Array, rate: float) -> Array:
        """Return a size that more of each sample's neighbours reach than outliers would explain.

        `rate` is the share of the samples that are outliers.
        """
        out, level = np.zeros(len(sizes)), _FALSE_ALARM / max(rate * len(sizes), 1.0)
        for count in np.unique(np.minimum(_NEIGHBORS, len(sizes) - 1)).tolist():
            by_chance = np.sum(special.bdtrc(np.arange(count), count, rate) > level)
            if by_chance < count:
                rank = count - 1 - by_chance
                out = np.maximum(out, np.partition(sizes[self._nearest[:, :count]], rank)[:, rank])
        return out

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
