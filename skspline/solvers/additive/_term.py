"""One term of a sum at the rows of the data: its kernel sums, and Nystrom bases of growing rank.

Both work on the term's distinct sites, of which a month or a station has few. A basis leaves a
remainder R of the kernel. The eigenvalues of the weighted R, over the noise, are what a
preconditioner misses if it keeps only that basis. Their typical size, the *excess*, is taken as

    |R|_F^2 / trace(R),

and both are estimated from a sample of the rows.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from skspline.data._observations import Observations
from skspline.solvers._knots import KnotBasis, spread_out
from skspline.spaces._space import TermSpace
from skspline.summation._dispatch import pays
from skspline.summation._levels import distinct_points, indicators
from skspline.summation._local import kernel_size
from skspline.summation._multipole import MultipoleSum
from skspline.summation._rows import Rows
from skspline.summation._skeleton import MOST_DIGITS
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import run_tasks, slices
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


class TermAtSites:
    """The variance of the term plays no part here, so one instance serves a whole search."""

    def __init__(self, term: TermSpace, data: Observations, seed: int) -> None:
        self.term, self.space, self._rng = term, term.space, np.random.default_rng(seed)
        self.rows = term.rows(data.groups[0])
        first, self.site_of = distinct_points(self.rows.points)
        self.sites, self._weights = self.rows.take(first), data.weights
        self.by_site = indicators(self.rows, self.site_of, len(first)).T.tocsr()
        """The matrix that adds up the rows of each site."""
        self.size = kernel_size(self.space.kernel, self.sites)
        self._tested = self._rng.permutation(data.size)[:_TEST_ROWS]
        self._shuffled = self._rng.permutation(len(first))
        self._bases: dict[int, tuple[KnotBasis, float]] = {}
        self._features: tuple[int, Array] | None = None
        self._sums: tuple[float, Callable[[Array], Array]] | None = None

    @property
    def has_few_sites(self) -> bool:
        return self.sites.size <= FEW_SITES

    @cached_property
    def _matrix(self) -> Array:
        return self.space.kernel.scaled(1.0).matrix(self.sites, self.sites)

    def _operator(self, digits: float) -> Callable[[Array], Array]:
        ((kernel, sites, _),) = self.space.kernel.summands(self.sites, self.sites)
        dim = sites.points.shape[1]
        if kernel.has_fast_sums(sites) and pays(sites.size, sites.size, dim):
            return MultipoleSum(kernel.require_radial(), sites, sites, min(digits, MOST_DIGITS[dim]))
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
                some = some.take(spread_out(self.space.domain.positions(some.points), count, self._rng))
            basis = KnotBasis.build(self.space, some)
            self._bases[count] = basis, self._excess(basis) * (count < self.sites.size)
        return self._bases[count]

    def _excess(self, basis: KnotBasis) -> float:
        rows, root = self.rows.take(self._tested), np.sqrt(self._weights[self._tested])
        remainder = basis.missed([rows], basis.features(rows)) * root * root[:, None]
        diagonal, share = np.abs(np.diag(remainder)), rows.size / self.rows.size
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

    def features(self, count: int) -> Array:
        """Return the basis of this many knots at the sites, with a column for each function."""
        if self._features is None or self._features[0] != count:
            basis, self._features = self.basis(count), None
            out = np.empty((self.sites.size, basis.rank))

            def fill(part: slice) -> None:
                out[part] = basis.features(self.sites.take(part)).T

            run_tasks(fill, slices(len(out), BLOCK / (basis.rank + 1)))
            self._features = count, out
        return self._features[1]

    def missed_trace(self, count: int) -> float:
        """Return the trace of the weighted remainder."""
        basis, rows = self.basis(count), self.rows.take(self._tested)
        missed = basis.missed_variance(rows, basis.features(rows)).clip(0)
        return float(self._weights[self._tested] @ missed) * self.rows.size / rows.size
