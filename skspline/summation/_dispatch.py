"""Chooses between direct and fast summation, and verifies the fast one."""

import math

import numpy as np

from skspline.geometry._tree import Cube, octants
from skspline.summation._kernel import PairKernel
from skspline.summation._multipole import MultipoleSum
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.summation._skeleton import MOST_DIGITS, Exchanger, chebyshev_grid
from skspline.utils._progress import stage, tracked
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# The multipole sum's price in direct pairs, by dimension: per call and per point.
_FIXED_COST = {1: 2e8, 2: 3e8, 3: 1.5e9}
_POINT_COST = {1: 500, 2: 1000, 3: 5000}
_MOST_TARGETS = 2**20  # in one tree, which bounds its memory, unless the sources are more
_DISTANT = 4.0  # widths of the sources, from their centre: one grid of charges then serves
_N_CHECKS = 128  # targets summed directly, at a fraction of the cost of the fast sum
_MARGIN = 4.0  # for the errors that the sample does not see
_PROBE_DIGITS = 5.0  # cheap, yet where the error already falls tenfold a digit
_AFAR_ORDER = 12  # Chebyshev nodes an axis, which at that distance reach rounding
_TERM_ROUNDING = 2e-15  # of one kernel value


def _pays(n_targets: int, n_sources: int, dim: int) -> bool:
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
    step = max(_MOST_TARGETS, len(sources.points))  # each part pays for all sources anew
    parts = [index[part] for index in groups for part in slices(len(index), step)]
    with stage("summing"):
        for index in tracked(parts):
            some, distant = nodes.take(index), distance[index[0]] > _DISTANT
            found = None
            if _pays(some.n_items, len(sources.points), dim):
                checked = _Check(kernel.require_radial(), some, sources, coef, tolerance)
                found = checked.from_afar(cube) if distant else checked.by_multipole()
            if found is None:
                found = kernel.apply(some, sources, coef)
            out[index] = found.reshape(-1, *out.shape[1:])
    return targets.gather(out.reshape(-1, coef.shape[1]))


def digits_for(excess: float) -> float:
    """The further digits, in halves, that bring an error down by this factor."""
    return math.ceil(2 * math.log10(min(max(excess, 1.0), 1e30)) + 0.4) / 2


def check_items(points: Array, count: int) -> Array:
    """A fixed sample of the points that includes the extreme ones."""
    chosen = np.random.default_rng(0).choice(len(points), min(count, len(points)), replace=False)
    diagonals = points @ (2.0 * octants(points.shape[1]) - 1).T
    return np.unique(
        np.r_[chosen, points.argmin(axis=0), points.argmax(axis=0), diagonals.argmax(axis=0)]
    )


class _Check:
    """Fast sums that are compared with direct ones on a sample; None if they fall short."""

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
        rounding = _TERM_ROUNDING * np.abs(few).max() * np.linalg.norm(coef, axis=0)
        self._allowed = np.maximum(tolerance / _MARGIN, rounding) + 1e-300

    def _excess(self, sums: Array) -> float:
        by_item = sums.reshape(self._targets.n_items, -1)[self._items]
        return float(
            (np.abs(by_item.reshape(self._exact.shape) - self._exact) / self._allowed).max()
        )

    def by_multipole(self) -> Array | None:
        """A cheap sum to the sample alone shows how many digits these coefficients need."""
        most, digits = MOST_DIGITS[self._targets.points.shape[1]], _PROBE_DIGITS
        sources, coef = self._sources, self._coef
        if sources.quadrature is None:  # sorted once, for the probe and the sum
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

    def from_afar(self, cube: Cube) -> Array | None:
        """Replace all sources by charges on one Chebyshev grid."""
        kernel, dim, k = self._kernel, len(cube.corner), self._coef.shape[1]
        order, channels = _AFAR_ORDER, list(range(len(kernel.variances)))
        slots, center = kernel.slots(self._sources), cube.corner + cube.width / 2
        points = np.ascontiguousarray(self._sources.points)
        moments = np.zeros((1, len(channels), k, order**dim))
        exchange = Exchanger(slots.operators, channels, dim, order)
        exchange(
            True,
            points,
            slots.strengths(self._coef),
            np.array([[0, len(points)]], np.int64),
            center[None],
            cube.width,
            moments,
        )
        nodes, to_charges = chebyshev_grid(dim, order)
        charges = (moments[0] @ to_charges).transpose(2, 0, 1).reshape(-1, k)
        grid = Rows.values(center + nodes * cube.width / 2, len(channels))
        terms = zip(self._targets.terms, kernel.on_channels(self._targets))
        on_channels = Rows(
            self._targets.points,
            tuple(t._replace(operator=op) for t, op in terms),
            self._targets.n_outputs,
        )
        sums = RadialPairKernel(kernel.profile, kernel.variances).apply(on_channels, grid, charges)
        return sums if self._excess(sums) <= 1 else None
