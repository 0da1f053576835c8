"""Chooses between direct summation and the fast multipole method, and checks the latter's error.

The error is measured against direct sums at a sample of the targets, and the number of digits is
raised until it meets the tolerance.
"""

import math

import numpy as np

from skspline.geometry._tree import Cube, octants
from skspline.summation._kernel import PairKernel
from skspline.summation._multipole import MultipoleSum
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.summation._skeleton import MOST_DIGITS, MomentTransform, chebyshev_grid
from skspline.utils._progress import stage, tracked
from skspline.utils._threads import slices
from skspline.utils._tolerances import ROUNDING, TINY
from skspline.utils._typing import Array

# In each dimension, a multipole sum costs this many direct pairs for the call and for each point.
_FIXED_COST = {1: 2e8, 2: 3e8, 3: 1.5e9}
_POINT_COST = {1: 500, 2: 1000, 3: 5000}
# One tree holds this many targets, which bounds its memory, or as many as there are sources.
_MOST_TARGETS = 2**20
# Beyond this many widths of the sources from their centre, one grid of charges replaces them all.
_DISTANT = 4.0
# This many targets are summed directly, at a small fraction of the cost of the fast sum.
_N_CHECKS = 128
# The sample must beat the tolerance by this factor, to allow for the errors that it does not see.
_MARGIN = 4.0
# A trial sum with this many digits is cheap, and its error already falls tenfold with each digit.
_PROBE_DIGITS = 5.0
# For distant targets, this many Chebyshev nodes along each axis reach rounding error.
_DISTANT_ORDER = 12


def _pays(n_targets: int, n_sources: int, dim: int) -> bool:
    """Return whether the fast multipole method would be faster than direct summation."""
    return n_targets * n_sources > _FIXED_COST[dim] + _POINT_COST[dim] * (n_targets + n_sources)


def kernel_sum(
    kernel: PairKernel, targets: Rows, sources: Rows, coef: Array, tolerance: Array | float
) -> Array:
    """Return `kernel.apply` to within `tolerance`, with fast sums for each summand that has any."""
    parts = list(kernel.summands(targets, sources))
    first, *others = (_simple_sum(*part, coef, tolerance / len(parts)) for part in parts)
    return sum(others, first)


def _simple_sum(
    kernel: PairKernel, targets: Rows, sources: Rows, coef: Array, tolerance: Array | float
) -> Array:
    """Return the product with a kernel that is not a sum, by the fastest accurate method."""
    dim = targets.points.shape[1]
    if not (
        kernel.has_fast_sums(targets, sources)
        and np.any(tolerance)
        and _pays(len(targets.points), len(sources.points), dim)
    ):
        return kernel.apply(targets, sources, coef)
    nodes, cube = targets.nodes(), Cube.around(sources.points)
    out = np.empty((nodes.n_items, nodes.n_outputs, coef.shape[1]))
    distance = np.abs(nodes.points - (cube.corner + cube.width / 2)).max(axis=1) / cube.width
    groups = [np.flatnonzero((distance > _DISTANT) == distant) for distant in (False, True)]
    # Each part processes all the sources again, so it should not be smaller than they are.
    step = max(_MOST_TARGETS, len(sources.points))
    parts = [index[part] for index in groups for part in slices(len(index), step)]
    with stage("summing"):
        for index in tracked(parts):
            some, distant = nodes.take(index), distance[index[0]] > _DISTANT
            found = None
            if _pays(some.n_items, len(sources.points), dim):
                checked = _CheckedSum(kernel.require_radial(), some, sources, coef, tolerance)
                found = checked.by_one_expansion(cube) if distant else checked.by_multipole()
            if found is None:
                found = kernel.apply(some, sources, coef)
            out[index] = found.reshape(-1, *out.shape[1:])
    return targets.gather(out.reshape(-1, coef.shape[1]))


def digits_for(excess: float) -> float:
    """Return the further digits, in steps of a half, that reduce an error by this factor."""
    return math.ceil(2 * math.log10(min(max(excess, 1.0), 1e30)) + 0.4) / 2


def check_items(points: Array, count: int) -> Array:
    """Return the indices of a fixed sample of the points, which includes the extreme ones."""
    chosen = np.random.default_rng(0).choice(len(points), min(count, len(points)), replace=False)
    diagonals = points @ (2.0 * octants(points.shape[1]) - 1).T
    return np.unique(
        np.r_[chosen, points.argmin(axis=0), points.argmax(axis=0), diagonals.argmax(axis=0)]
    )


class _CheckedSum:
    """A fast sum that is checked against direct sums at a sample of the targets.

    Each method returns None if it cannot reach the tolerance.
    """

    def __init__(
        self,
        kernel: RadialPairKernel,
        targets: Rows,
        sources: Rows,
        coef: Array,
        tolerance: Array | float,
    ) -> None:
        self._kernel, self._targets, self._sources, self._coef = kernel, targets, sources, coef
        self._items = check_items(targets.points, _N_CHECKS)
        self._exact = kernel.apply(targets.take(self._items), sources, coef)
        # Direct sums are no better than the rounding of their terms.
        few = kernel.block(
            targets.take(self._items[:16]), sources.nodes().take(check_items(sources.points, 64))
        )
        rounding = ROUNDING * np.abs(few).max() * np.linalg.norm(coef, axis=0)
        self._allowed = np.maximum(tolerance / _MARGIN, rounding) + TINY

    def _excess(self, sums: Array) -> float:
        """Return the largest error at the sample, as a multiple of what is allowed."""
        by_item = sums.reshape(self._targets.n_items, -1)[self._items]
        return float(
            (np.abs(by_item.reshape(self._exact.shape) - self._exact) / self._allowed).max()
        )

    def by_multipole(self) -> Array | None:
        """Return the sums by the fast multipole method.

        A cheap trial sum at the sample alone shows how many digits these coefficients need.
        """
        most, digits = MOST_DIGITS[self._targets.points.shape[1]], _PROBE_DIGITS
        sources, coef = self._sources, self._coef
        if sources.quadrature is None:
            # Sorting the sources here saves both the trial and the full sum from doing so.
            order = Cube.around(self._targets.points, sources.points).sort(sources.points)[0]
            sources, coef = sources.take(order), coef[sources.rows_of(order)]
        probe = MultipoleSum(self._kernel, self._targets.take(self._items), sources, digits)(coef)
        excess = float((np.abs(probe - self._exact) / self._allowed).max())
        while True:
            digits = min(digits + digits_for(excess), most)
            sums = MultipoleSum(self._kernel, self._targets, sources, digits)(coef)
            excess = self._excess(sums)
            if excess <= 1 or digits == most:
                return sums if excess <= _MARGIN else None

    def by_one_expansion(self, cube: Cube) -> Array | None:
        """Return the sums at distant targets, from charges on one Chebyshev grid."""
        kernel, dim, k = self._kernel, len(cube.corner), self._coef.shape[1]
        order, potentials = _DISTANT_ORDER, list(range(len(kernel.variances)))
        distinct, center = kernel.distinct_operators(self._sources), cube.corner + cube.width / 2
        points = np.ascontiguousarray(self._sources.points)
        moments = np.zeros((1, len(potentials), k, order**dim))
        to_moments = MomentTransform(distinct.operators, potentials, dim, order)
        to_moments(
            True,
            points,
            distinct.strengths(self._coef),
            np.array([[0, len(points)]], np.int64),
            center[None],
            cube.width,
            moments,
        )
        nodes, to_charges = chebyshev_grid(dim, order)
        charges = (moments[0] @ to_charges).transpose(2, 0, 1).reshape(-1, k)
        grid = Rows.values(center + nodes * cube.width / 2, len(potentials))
        terms = zip(self._targets.terms, kernel.on_potentials(self._targets))
        on_potentials = Rows(
            self._targets.points,
            tuple(t._replace(operator=op) for t, op in terms),
            self._targets.n_outputs,
        )
        sums = RadialPairKernel(kernel.profile, kernel.variances).apply(
            on_potentials, grid, charges
        )
        return sums if self._excess(sums) <= 1 else None
