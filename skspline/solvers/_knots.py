"""A Nystrom approximation of the kernel on a few knots (Williams and Seeger, 2001).

Let G be the anchored kernel (see `Anchors`), and let lower lower' = G(knots, knots). The basis is

    features(x) = lower^-1 G(knots, x),    |weights' features|^2 = weights' weights,

so the penalty is a plain sum of squares. The features are whitened before their cross products are
taken, which avoids squaring the condition number of G.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from skspline.data._observations import Observations
from skspline.data._stream import Stream
from skspline.spaces._anchors import Anchors
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._linalg import cross_products, pivoted_cholesky, solve_lower
from skspline.utils._sizes import ROWS_PER_KNOT
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array, Plain


def spread_out(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the indices of points drawn by k-means++ seeding (Arthur and Vassilvitskii, 2007).

    The odds of a point are its squared distance from those already drawn. The result follows the
    density of the data, yet has neither gaps nor duplicates.
    """
    columns, chosen = np.ascontiguousarray(points.T), list[int]()
    odds, distance = np.ones(len(points)), np.full(len(points), np.inf)
    for draw in rng.random(count):
        running = np.cumsum(odds)
        if not running[-1]:
            break
        chosen.append(int(np.searchsorted(running, draw * running[-1], side="right")))
        gaps = columns - columns[:, chosen[-1], None]
        odds = distance = np.minimum(distance, np.einsum("ij,ij->j", gaps, gaps))
    return np.sort(chosen)


def knot_candidates(space: NativeSpace, stream: Stream, n_knots: int, seed: int) -> Observations:
    """Return a random sample of the rows, from which the knots are chosen."""
    return stream.sample(ROWS_PER_KNOT * n_knots * space.domain.n_components, seed)


def choose_knots(space: NativeSpace, sample: Observations, n_knots: int, seed: int) -> Rows:
    """Choose knots among the sampled rows, or at their points if the rows are of mixed kinds."""
    rng, groups = np.random.default_rng(seed), sample.groups
    if len(groups) == 1 and groups[0].quadrature is None:
        candidates = replace(groups[0], covariates=None)
    else:
        points = np.vstack([rows.points for rows in groups])
        limit = min(len(points), ROWS_PER_KNOT * n_knots)
        candidates = space.domain.values_near(points[rng.choice(len(points), limit, replace=False)])
    return candidates.take(spread_out(space.domain.positions(candidates.points), n_knots, rng))


@dataclass(frozen=True, eq=False)
class KnotBasis:
    """The Nystrom features of a set of knots, which are orthonormal in the seminorm."""

    space: NativeSpace
    knots: Rows
    anchors: Anchors
    free: Array
    """The indices of the knots' rows that carry a basis function."""
    lower: Array
    """The Cholesky factor of the anchored kernel among the free rows."""
    terms: Array
    """The anchoring terms of the free rows: first the cross terms, and then the cardinal ones."""

    @classmethod
    def build(cls, space: NativeSpace, knots: Rows) -> "KnotBasis":
        """Build the basis by a pivoted Cholesky factorisation of the kernel among the knots."""
        determined = space.trend.determined(space.trend.basis(knots), knots.size)
        anchors = Anchors.choose(space, knots, determined, np.zeros(knots.size))
        cardinal, cross = anchors.terms(knots)
        gram = space.kernel.matrix(knots, knots)
        size = np.abs(gram).max()
        gram -= cardinal @ cross.T + cross @ cardinal.T
        # Pivoting drops the anchors, and any knot that the others already represent.
        gram[anchors.index] = gram[:, anchors.index] = 0.0
        least, lower = ACCUMULATED * size, np.array(gram, order="F")
        pivots, rank = pivoted_cholesky(lower, least)
        rank = rank if np.diag(gram).max() > least else 0
        free = pivots[:rank]
        terms = np.hstack([cross[free], cardinal[free]])
        return cls(
            space, knots, anchors, free, np.asfortranarray(np.tril(lower[:rank, :rank])), terms
        )

    @property
    def rank(self) -> int:
        return len(self.free)

    def floor(self, total_weight: float) -> float:
        """Return the smoothing below which knots that were lost to rounding would have mattered."""
        if self.rank + len(self.anchors.index) >= min(self.knots.size, self.space.n_modes):
            return 0.0
        if not self.rank:
            return math.inf
        # They leave each row the least pivot of variance, in about as many directions as are kept.
        size = np.abs(self.space.kernel.matrix(self.anchors.items, self.knots)).max()
        return float(ACCUMULATED * size * total_weight / self.rank)

    def features(self, rows: Rows) -> Array:
        """Return the basis at some rows, as (rank, size). It vanishes at the anchors."""
        if not self.rank:
            return np.zeros((0, rows.size))
        if self.knots.n_outputs == 1:  # Taking the knots first saves a pass over the matrix.
            cross = self.space.kernel.matrix(rows, self.knots.take(self.free)).T
        else:
            cross = self.space.kernel.matrix(rows, self.knots).take(self.free, axis=1).T
        if self.terms.size:
            own = np.hstack(self.anchors.terms(rows))
            cross = blas.dgemm(-1.0, self.terms, own.T, 1.0, cross, overwrite_c=1)
        return solve_lower(self.lower, cross, overwrite=True)

    def prior(self, rows: Rows) -> Array:
        """Return the diagonal of the anchored kernel, of which the features explain a part."""
        cardinal, cross = self.anchors.terms(rows)
        return self.space.kernel.diagonal(rows) - 2 * (cardinal * cross).sum(axis=1)

    def expand(self, weights: Array, others: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the kernel and trend coefficients of a combination of the features.

        `others` is the sum of `terms` over any further anchored kernels.
        """
        coef, anchors = np.zeros((self.knots.size, weights.shape[1])), self.anchors
        if self.rank:
            coef[self.free] = solve_lower(self.lower, weights, transposed=True)
        cross, cardinal = np.split(self.terms.T @ coef[self.free] + others, 2)
        coef[anchors.index] = -cardinal
        return coef, anchors.lagrange @ (anchors.gram @ cardinal / 2 - cross)

    def missed(self, groups: list[Rows], features: Array) -> Array:
        """Return the part of the kernel among some rows that their `features` do not explain."""
        cardinal, cross = map(np.vstack, zip(*map(self.anchors.terms, groups)))
        kernel = self.space.kernel.between_groups(groups, groups)
        return kernel - cardinal @ cross.T - cross @ cardinal.T - cross_products(features)

    def missed_variance(self, rows: Rows, features: Array) -> Array:
        """Return the diagonal of `missed`, without forming the matrix."""
        return self.prior(rows) - (features**2).sum(axis=0)

    def to_plain(self) -> Plain:
        return {
            "knots": self.knots.to_plain(),
            "anchors": self.anchors.index,
            "lagrange": self.anchors.lagrange,
            "free": self.free,
            "lower": self.lower,
            "terms": self.terms,
        }

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: Plain) -> "KnotBasis":
        knots = Rows.from_plain(plain["knots"])
        anchors = Anchors.at(
            space, knots, plain["lagrange"], plain["anchors"], np.zeros(knots.size)
        )
        return cls(space, knots, anchors, plain["free"], plain["lower"], plain["terms"])
