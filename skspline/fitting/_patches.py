"""Tells scattered outliers from patches of large errors, by the neighbours of each sample.

If outliers strike independently of their sites, then the number of a sample's nearest neighbours
that err as it does is binomial. A larger count, as in the test for clusters of Cuzick and Edwards
(1990), shows a hill, a step or a noisy region. Only ranks of distances enter, so the test holds in
any dimension.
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
# So many neighbours are close to a sample. They link a patch even across a few small errors.
_CLOSE = 8
# Errors within this factor of each other are alike.
_ALIKE = 3.0
# This bounds the chance that any outlier of a data set seems by accident to lie in a patch.
_FALSE_ALARM = 0.05
# An outlier within the values around it does little harm, so this false discovery rate will do.
_FALSE_DISCOVERY = 0.2
# An error above this multiple of those close by may be that of an outlier on top of a hill.
_PROMINENT = 1.7


class Neighbors:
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

    def corroborated(
        self, errors: Array, suspects: Array, inliers: Array, is_bracketed: Array, is_gross: Array
    ) -> Array:
        """Return a mask of the suspects with more neighbours of a like error than chance explains.

        A prominent one has to wait until the fit has taken in its neighbours. Those that are
        bracketed need less evidence, and are tested by Benjamini and Hochberg's (1995) rule. A
        gross one would ruin the fit if it passed by accident, so it needs the evidence twice over.
        """
        out = np.zeros(len(errors), dtype=bool)
        if suspects.sum() < 2:
            return out
        chances, is_alike = self._chances(errors, suspects)
        close, is_close = self._nearest[suspects, :_CLOSE], is_alike[:, :_CLOSE]
        typical = (is_close * errors[close]).sum(axis=1) / np.maximum(is_close.sum(axis=1), 1)
        is_level = errors[suspects] <= _PROMINENT * typical
        is_level |= ~inliers[suspects] & (inliers[close] | ~is_close).all(axis=1)
        out[suspects] = is_level & (
            chances * len(chances) < _FALSE_ALARM ** (1 + is_gross[suspects])
        )
        if (between := suspects & is_bracketed).any():
            adjusted = stats.false_discovery_control(chances[is_bracketed[suspects]])
            out[between] |= adjusted < _FALSE_DISCOVERY
        # A lone sample that passes is a false alarm.
        out[suspects] &= (out[self._nearest[suspects]] & is_alike).any(axis=1)
        return out

    def _chances(self, errors: Array, chosen: Array) -> tuple[Array, Array]:
        """Return the p-value of each chosen sample, and a mask of its like neighbours."""
        own, nearest = errors[chosen], self._nearest[chosen]
        low, high, ordered = own / _ALIKE, own * _ALIKE, np.sort(own)
        others = np.searchsorted(ordered, high) - np.searchsorted(ordered, low) - 1
        is_alike = (errors[nearest] >= low[:, None]) & (errors[nearest] < high[:, None])
        is_alike &= chosen[nearest]
        tried = np.unique(np.minimum(_NEIGHBORS, nearest.shape[1]))
        counts = np.cumsum(is_alike, axis=1)[:, tried - 1]
        return special.bdtrc(counts - 1, tried, others[:, None] / len(errors)).min(axis=1), is_alike

    def bracketed(self, values: Array, slack: Array, inliers: Array) -> Array:
        """Return a mask of the samples whose values lie between those of the nearest inliers."""
        nearest = self._nearest
        is_used = inliers[nearest] & (np.cumsum(inliers[nearest], axis=1) <= _CLOSE)
        low = np.where(is_used, values[nearest], np.inf).min(axis=1)
        high = np.where(is_used, values[nearest], -np.inf).max(axis=1)
        return (low - slack <= values) & (values <= high + slack)

    def patches(self, chosen: Array) -> Iterator[Array]:
        """Yield the connected sets of the samples in a mask."""
        if not len(index := np.flatnonzero(chosen)):
            return
        links = self._nearest[index, :_CLOSE]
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

    def medians(self, sizes: Array) -> Array:
        """Return the median over each sample and those close to it."""
        return np.median(np.column_stack([sizes, sizes[self._nearest[:, :_CLOSE]]]), axis=1)

    def windows(self, spacing: float, radius: float) -> list[Array]:
        """Return the samples in each of some balls, whose centres cover the sites at a spacing."""
        tree, is_free, out = cKDTree(self._sites), np.ones(len(self._sites), dtype=bool), []
        for sample in tree.indices.tolist():
            if is_free[sample]:
                is_free[tree.query_ball_point(self._sites[sample], spacing)] = False
                out.append(np.array(tree.query_ball_point(self._sites[sample], radius)))
        return out

    def thinned(self, step: int) -> Array:
        """Return one sample from about every `step` that lie together."""
        tree = cKDTree(self._domain.positions(self._centers), leafsize=1)
        return np.sort(tree.indices[step // 2 :: step])
