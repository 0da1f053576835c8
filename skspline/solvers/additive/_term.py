"""One term of a sum at the rows of the data: its kernel sums, and Nystrom bases of growing rank.

Both work on the term's distinct sites, of which a month or a station has few. Along a line, a
basis is kept at some sites only, and interpolated between them. A basis leaves a
remainder R of the kernel. The eigenvalues of the weighted R, over the noise, are what a
preconditioner misses if it keeps only that basis. Their typical size, the *excess*, is taken as

    |R|_F^2 / trace(R),

and both are estimated from a sample of the rows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skspline.data._observations import Observations
from skspline.solvers._knots import KnotBasis, spread_out
from skspline.spaces._space import TermSpace
from skspline.summation._levels import distinct_points, indicators
from skspline.summation._local import kernel_size
from skspline.summation._multipole import MultipoleSum
from skspline.summation._rows import Rows
from skspline.summation._skeleton import MOST_DIGITS
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The matrix of this many sites is cheaper to keep than to sum anew, and their basis can be whole.
FEW_SITES = 1024
# Ranks rise from this many knots, by this factor.
_FIRST_KNOTS, _GROWTH = 12, 1.5
# Knots are spread over this many times as many sites.
_CANDIDATES_PER_KNOT = 8
# This many rows give the excess to within a factor of about two.
_TEST_ROWS = 400
# Interpolation between this many sites on a line misses less than the largest basis does.
_LINE_NODES = 4096


class Regressors(NamedTuple):
    """Some functions at the rows of the data, as the product `design @ features`."""

    design: sparse.csr_matrix
    features: Array

    def times(self, coef: Array) -> Array:
        return self.design @ (self.features @ coef)

    def transposed(self, x: Array) -> Array:
        return self.features.T @ (self.design.T @ x)


def _line_nodes(sites: Array) -> Array:
    """Return the positions of some sorted sites, half spread by rank and half by distance."""
    by_rank = np.linspace(0, len(sites) - 1, _LINE_NODES // 2, dtype=int)
    by_distance = np.searchsorted(sites, np.linspace(sites[0], sites[-1], _LINE_NODES // 2))
    return np.unique(np.r_[by_rank, by_distance, by_distance - 1].clip(0, len(sites) - 1))


def _interpolation(nodes: Array, x: Array) -> sparse.csr_matrix:
    """Return the matrix that interpolates linearly between sorted nodes."""
    left = (np.searchsorted(nodes, x, side="right") - 1).clip(0, len(nodes) - 2)
    share = (x - nodes[left]) / (nodes[left + 1] - nodes[left])
    entries, columns = np.c_[1 - share, share].ravel(), np.c_[left, left + 1].ravel()
    return sparse.csr_matrix((entries, columns, 2 * np.arange(len(x) + 1)), (len(x), len(nodes)))


class TermAtSites:
    """The variance of the term plays no part here, so one instance serves a whole search."""

    def __init__(self, term: TermSpace, data: Observations, seed: int) -> None:
        self.term, self.space, self._rng = term, term.space, np.random.default_rng(seed)
        self.rows = term.rows(data.groups[0])
        first, self.site_of = distinct_points(self.rows.points)
        self.sites, self._weights = self.rows.take(first), data.weights
        self.by_site = indicators(self.rows, self.site_of, len(first)).T.tocsr()
        """The matrix that adds up the rows of each site."""
        # As a multiple, a kernel is evaluated by its summands, which for a circle is far quicker.
        self._summed = replace(self.space, kernel=self.space.kernel.scaled(1.0))
        self.size = kernel_size(self._summed.kernel, self.sites)
        self._tested = self._rng.permutation(data.size)[:_TEST_ROWS]
        self._shuffled = self._rng.permutation(len(first))
        self._bases: dict[int, tuple[KnotBasis, float]] = {}
        self._regressors: tuple[int, Regressors] | None = None
        self._sums: tuple[float, Callable[[Array], Array]] | None = None

    @property
    def has_few_sites(self) -> bool:
        return self.sites.size <= FEW_SITES

    @property
    def is_line(self) -> bool:
        return self.sites.points.shape[1] == 1 and not self.space.kernel.is_diagonal

    @cached_property
    def _matrix(self) -> Array:
        return self._summed.kernel.matrix(self.sites, self.sites)

    def _operator(self, digits: float) -> Callable[[Array], Array]:
        ((kernel, sites, _),) = self.space.kernel.summands(self.sites, self.sites)
        dim = sites.points.shape[1]
        if kernel.has_fast_sums(sites):
            return MultipoleSum(
                kernel.require_radial(), sites, sites, min(digits, MOST_DIGITS[dim])
            )
        return partial(kernel.apply, sites, sites)

    def times(self, coef: Array, digits: float) -> Array:
        """Multiply by the term's kernel matrix, with at least these digits in any fast sum."""
        if self.has_few_sites:
            return (self._matrix @ (self.by_site @ coef))[self.site_of]
        if self._sums is None or self._sums[0] < digits:
            self._sums = digits, self._operator(digits)
        return self._sums[1](self.by_site @ coef)[self.site_of]

    def _counts(self, most: int) -> Iterator[int]:
        """Yield the numbers of knots to try, up to the limit or all the sites."""
        count, most = _FIRST_KNOTS, min(most, self.sites.size)
        while count < most:
            yield count
            count = math.ceil(_GROWTH * count)
        yield most

    def _basis(self, count: int) -> tuple[KnotBasis, float]:
        if count not in self._bases:
            some = self.sites.take(self._shuffled[: _CANDIDATES_PER_KNOT * count])
            if count < self.sites.size:
                some = some.take(
                    spread_out(self.space.domain.positions(some.points), count, self._rng)
                )
            basis = KnotBasis.build(self._summed, some)
            self._bases[count] = basis, self._excess(basis) * (count < self.sites.size)
        return self._bases[count]

    def _remainder(self, basis: KnotBasis) -> tuple[Array, float]:
        """Return the weighted remainder at a sample, and the share of the rows in that."""
        rows, root = self.rows.take(self._tested), np.sqrt(self._weights[self._tested])
        remainder = basis.missed([rows], basis.features(rows)) * root * root[:, None]
        return remainder, rows.size / self.rows.size

    def missed_trace(self, count: int) -> float:
        """Return the trace of the weighted remainder of the basis with this many knots."""
        remainder, share = self._remainder(self.basis(count))
        return float(np.trace(remainder)) / share

    def _excess(self, basis: KnotBasis) -> float:
        remainder, share = self._remainder(basis)
        diagonal = np.abs(np.diag(remainder))
        between = np.vdot(remainder, remainder) - diagonal @ diagonal
        return float((between / share + diagonal @ diagonal) / (diagonal.sum() + TINY))

    def knots_for(self, excess: float, most: int) -> tuple[int, float]:
        """Return the fewest knots that leave this excess, or else `most`, and what they leave."""
        for count in self._counts(most):
            if (left := self._basis(count)[1]) <= excess:
                break
        return count, left

    def basis(self, count: int) -> KnotBasis:
        return self._basis(count)[0]

    @cached_property
    def _nodes(self) -> tuple[Rows, sparse.csr_matrix]:
        """The sites at which a basis is kept, and the matrix that takes it to the rows."""
        if (sites := self.sites).size <= _LINE_NODES or not self.is_line:
            return sites, self.by_site.T.tocsr()
        nodes = sites.take(_line_nodes(sites.points[:, 0]))
        return nodes, _interpolation(nodes.points[:, 0], self.rows.points[:, 0])

    def regressors(self, count: int) -> Regressors:
        """Return the basis of this many knots at the rows."""
        if self._regressors is None or self._regressors[0] != count:
            basis, (nodes, design), self._regressors = self.basis(count), self._nodes, None
            features = np.empty((nodes.size, basis.rank))
            for part in slices(nodes.size, CHUNK / (basis.rank + 1)):
                features[part] = basis.features(nodes.take(part)).T
            self._regressors = count, Regressors(design, features)
        return self._regressors[1]
