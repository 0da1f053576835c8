"""The low-rank basis: kernels at a few knots, in which the penalty is a sum of squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from skspline._typing import Array
from skspline.core._anchors import Anchors
from skspline.core._space import NativeSpace
from skspline.summation._rows import Rows

CANDIDATES_PER_KNOT = 8


def spread_out(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw points with odds that grow with the distance from those already drawn.

    This follows the density of the data, yet leaves neither gaps nor duplicates.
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


@dataclass(frozen=True, eq=False)
class KnotBasis:
    space: NativeSpace
    knots: Rows
    anchors: Anchors
    free: Array  # the knots' rows that carry a basis function
    lower: Array  # the Cholesky factor of their anchored kernel
    terms: Array  # their anchoring terms, (F, E)

    @classmethod
    def build(cls, space: NativeSpace, knots: Rows) -> "KnotBasis":
        mix = space.trend.determined(space.trend.basis(knots), knots.size)
        anchors = Anchors.choose(space, knots, mix, np.zeros(knots.size))
        cardinal, cross = anchors.terms(knots)
        gram = space.kernel.matrix(knots, knots)
        size = np.abs(gram).max()
        gram -= cardinal @ cross.T + cross @ cardinal.T
        # Pivoting drops the anchors, and any knot that the others already represent.
        gram[anchors.index] = gram[:, anchors.index] = 0.0
        lower, pivots, rank, _ = lapack.dpstrf(gram, 1e-13 * size, lower=1)
        rank = rank if np.diag(gram).max() > 1e-13 * size else 0
        free = pivots[:rank] - 1
        terms = np.hstack([cross[free], cardinal[free]])
        return cls(
            space, knots, anchors, free, np.asfortranarray(np.tril(lower[:rank, :rank])), terms
        )

    @property
    def rank(self) -> int:
        return len(self.free)

    def features(self, rows: Rows) -> Array:
        """The basis functions, of unit seminorm and zero at the anchors: (rank, size)."""
        if not self.rank:
            return np.zeros((0, rows.size))
        cross = self.space.kernel.matrix(rows, self.knots).take(self.free, axis=1).T
        if self.terms.size:
            own = np.hstack(self.anchors.terms(rows))
            cross = blas.dgemm(-1.0, self.terms, own.T, 1.0, cross, overwrite_c=1)
        return blas.dtrsm(1.0, self.lower, cross, lower=1, overwrite_b=1)

    def prior(self, rows: Rows, full: bool) -> Array:
        """The anchored kernel, of which the features explain a part."""
        cardinal, cross = self.anchors.terms(rows)
        if full:
            return self.space.kernel.matrix(rows, rows) - cardinal @ cross.T - cross @ cardinal.T
        return self.space.kernel.diagonal(rows) - 2 * (cardinal * cross).sum(axis=1)

    def expand(self, weights: Array) -> tuple[Array, Array]:
        """The kernel and trend coefficients of a combination of the features."""
        coef, anchors = np.zeros((self.knots.size, weights.shape[1])), self.anchors
        if self.rank:
            coef[self.free] = blas.dtrsm(1.0, self.lower, weights, lower=1, trans_a=1)
        cross, cardinal = np.split(self.terms.T @ coef[self.free], 2)
        coef[anchors.index] = -cardinal
        return coef, anchors.lagrange @ (anchors.gram @ cardinal / 2 - cross)

    def to_plain(self) -> dict[str, Any]:
        return {
            "knots": self.knots.to_plain(),
            "anchors": self.anchors.index,
            "lagrange": self.anchors.lagrange,
            "free": self.free,
            "lower": self.lower,
            "terms": self.terms,
        }

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: dict[str, Any]) -> "KnotBasis":
        knots = Rows.from_plain(plain["knots"])
        anchors = Anchors.at(
            space, knots, plain["lagrange"], plain["anchors"], np.zeros(knots.size)
        )
        return cls(space, knots, anchors, plain["free"], plain["lower"], plain["terms"])
