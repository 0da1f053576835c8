"""Conjugate gradients on fast multipole sums, with iterative refinement.

Each round iterates on sums of few digits. It corrects a residual that comes from more accurate
sums, and those are checked against direct sums on a sample of the rows.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.solvers.fast._hierarchy import Hierarchy, variance_across
from skspline.solvers.fast._layout import Layout, are_plain, at_centers
from skspline.solvers.fast._preconditioner import Preconditioner
from skspline.solvers.krylov._conjugate_gradients import (
    REUSE_WITHIN,
    ROUND_GAIN,
    UNDERSHOOT,
    ConjugateGradients,
    Operator,
    Refined,
    State,
    Stop,
)
from skspline.spaces._space import NativeSpace
from skspline.summation._dispatch import check_items, digits_for
from skspline.summation._local import kernel_size
from skspline.summation._multipole import MultipoleSum
from skspline.summation._rows import Rows, row_ranges
from skspline.summation._skeleton import MOST_DIGITS
from skspline.utils._reporting import log
from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array

# This many right-hand sides share each value of the kernel. More would spill the cache.
COLUMNS_AT_ONCE = 4
# So many rounds leave room to raise the accuracy of the sums several times.
_MOST_ROUNDS = 8
# The sums gain this many digits when a round has gained too little.
_SHARPEN_DIGITS = 2
# For up to this many sites, direct sums are quicker than setting up a tree.
_DIRECT_UP_TO = 1500
# This many rows are summed directly, which costs about a tenth of a fast sum.
_N_CHECKS = 200
# Within this factor of the goal the coefficients have settled, and so has the error of the sums.
_CHECK_WITHIN = 1e3
# Kernels as smooth as r^3 screen less, and so need more neighbours.
_SMOOTH_ABOVE = 2.5
# The neighbours that an item needs fall with this power of its number of equations.
_RICHER = 0.6
# The mean of a region differs from the value at its centre by roughly this share of the variance
# across it.
_CENTER_ERROR = 0.05
# A multipole sum may err by this factor more than its nominal digits say.
_SUM_ERROR = 10.0
# Rounding alone gives a sum this error, relative to the kernel and to the root of its length.
LEAST_SUM_ERROR = 5 * ROUNDING


class _Tuning(NamedTuple):
    """The settings of the iteration that depend on the dimension."""

    neighbors: tuple[int, int]
    """The size of the conditioning sets, for rough and for smooth kernels."""
    spare_digits: int
    """The digits that the sums need beyond the dynamic range of the preconditioner."""
    fewest_digits: int
    """The digits that the usual tolerance needs. The trials of a smoothing can do with fewer."""


# In each dimension, these settings gave the shortest solves on uniform and on uneven sites.
_TUNING = {1: _Tuning((12, 12), 9, 12), 2: _Tuning((30, 42), 3, 8), 3: _Tuning((66, 96), 4, 6)}


class _Verified(NamedTuple):
    """A product K c, with the digits that it needed and the error that direct sums show in it."""

    digits: float
    kernel_part: Array
    error: Array


def _rows_to_check(groups: list[Rows]) -> tuple[list[Rows], Array]:
    """Return a few rows of each group, and their positions among all rows."""
    checks, positions = [], []
    for rows, span in zip(groups, row_ranges(groups)):
        count = math.ceil(_N_CHECKS * rows.n_items / len(rows.points) / len(groups))
        items = check_items(rows.centers(), count)
        checks.append(rows.take(items))
        positions.append(span.start + rows.rows_of(items))
    return checks, np.concatenate(positions)


class Iteration(ConjugateGradients):
    """The iteration of the fast solver.

    Plain values are sorted into `order`, so that nearby sites are nearby in memory. The
    preconditioner treats an integral as a value at its centre, with added noise for the difference.
    """

    def __init__(self, space: NativeSpace, data: Observations, determined: Array | None) -> None:
        self.kernel = space.kernel.require_radial()
        self.is_plain = are_plain(space, data.groups)
        if self.is_plain:
            self.layout, self.order = Layout.sorted(data.groups[0])
            values, weights = data.values[self.order], data.weights[self.order]
            data = replace(data.with_weights(weights), groups=[self.layout.rows], values=values)
        else:
            self.layout = Layout.of([*map(at_centers, data.groups)])
        self.rows, self.cube, self.codes, _ = self._nodes = self.layout
        self.has_integrals = any(rows.quadrature is not None for rows in data.groups)
        if self.has_integrals:
            self._nodes = Layout.of(data.groups)
        super().__init__(Problem(space, data, determined))
        self.spatial = space.trend.spatial(self.problem.determined)
        self.covariates = self.problem.basis[:, self.spatial.shape[1] :]
        order = min(rows.order for rows in data.groups)
        self.is_smooth = bool(space.smoothness - 2 * order > _SMOOTH_ABOVE)
        self._dim, self._is_small = len(self.cube.corner), self._nodes.rows.n_items <= _DIRECT_UP_TO
        self._sums: dict[float, Operator] = {}
        self._built: tuple[float, Preconditioner] | None = None
        self._checks, self._checked = _rows_to_check(data.groups)
        self._sizes = 1.0 if self.is_plain else self.problem.magnitudes[:, None]
        self.digits = 0.0

    @property
    def n_neighbors(self) -> int:
        """The size of the conditioning sets. Items of many equations tell more, and cost more."""
        count = _TUNING[self._dim].neighbors[self.is_smooth]
        per_item = self.problem.data.size / (
            self.rows.n_items * self.problem.space.domain.n_components
        )
        return count if self.is_plain else math.ceil(count / max(per_item, 1) ** _RICHER)

    @property
    def _basis(self) -> Array:
        """The spatial trend at the rows of the layout, which for plain values needs no copy."""
        if self.is_plain:
            return self.problem.basis[:, : self.spatial.shape[1]]
        return self.problem.space.trend.basis(self.rows) @ self.spatial

    def noise(self, smoothing: float) -> Array:
        """Return the variance of the noise in each row of the layout."""
        data = self.problem.data
        noise = smoothing / data.weights
        for rows, span in zip(data.groups, row_ranges(data.groups)):
            if rows.quadrature is not None:
                noise[span] += (
                    _CENTER_ERROR
                    * variance_across(self.kernel, rows)
                    * self.problem.magnitudes[span] ** 2
                )
        return self.layout.noise(noise)

    def hierarchy(self, noise: Array) -> Hierarchy:
        return Hierarchy(self.problem.space, self.layout, self.spatial, noise)

    @cached_property
    def smallest_smoothing(self) -> float:
        """The smoothing below which the error of the sums outweighs it."""
        error = max(10.0 ** -MOST_DIGITS[self._dim] * _SUM_ERROR, LEAST_SUM_ERROR)
        error *= math.sqrt(self.rows.n_items)
        weight = float(np.median(self.problem.data.weights))
        return error * weight * kernel_size(self.kernel, self.rows)

    def preconditioner(self, smoothing: float) -> Preconditioner:
        low, high = smoothing / REUSE_WITHIN, smoothing * REUSE_WITHIN
        if self._built is None or not low <= self._built[0] <= high:
            self._built = None
            tuning, order = _TUNING[self._dim], self.rows.order
            hierarchy = self.hierarchy(self.noise(smoothing))
            built = Preconditioner(
                hierarchy, self.layout, self.n_neighbors, self._basis, self.covariates
            )
            # The sums must resolve the variances that the solution depends on.
            needed = math.ceil(math.log10(built.dynamic_range)) + tuning.spare_digits + order
            self.digits = min(max(needed, self.digits), MOST_DIGITS[self._dim])
            self._built = smoothing, built
        return self._built[1]

    def _node_sums(self, digits: float) -> Operator:
        """Return the product with the kernel among the nodes. At most two accuracies are kept."""
        nodes = self._nodes.rows
        if self._is_small:
            return partial(self.kernel.apply, nodes, nodes)
        if digits not in self._sums:
            self._sums = {d: s for d, s in self._sums.items() if d == self.digits}
            self._sums[digits] = MultipoleSum(self.kernel, nodes, nodes, digits)
        return self._sums[digits]

    def _multiplier(self, digits: float) -> Operator:
        sums, nodes = self._node_sums(digits), self._nodes
        return lambda coef: nodes.of_rows(sums(nodes.of_batch(coef)))

    def _multiply(self, coef: Array) -> Array:
        return self._multiplier(self.digits)(coef)

    def sharpen(self) -> bool:
        if self._is_small or self.digits >= MOST_DIGITS[self._dim]:
            return False
        self.digits = min(self.digits + _SHARPEN_DIGITS, MOST_DIGITS[self._dim])
        return True

    def solve(
        self, values: Array, smoothing: float, goal: Array, start: Array | None = None
    ) -> Refined:
        self.preconditioner(smoothing)
        self.digits = max(self.digits, _TUNING[self._dim].fewest_digits)
        coef = np.zeros(values.shape) if start is None else start
        kernel_part = coef if start is None else self._multiplier(self.digits)(start)
        residual = self._residual(values, coef, kernel_part, smoothing)
        digits, error = self.digits, np.zeros_like(goal)
        # A start has not been checked, so its residual is no record to beat.
        best = float(np.abs(residual / self._sizes / goal).max()) if start is None else np.inf
        for _ in range(_MOST_ROUNDS):
            change, product, converged = self.descend(residual, smoothing, self._until(goal))
            new = coef + change
            digits, new_part, new_error = self._verified(new, kernel_part + product, digits, goal)
            misfit = self._residual(values, new, new_part, smoothing)
            excess = float((np.maximum(np.abs(misfit / self._sizes), new_error) / goal).max())
            log(f"checked by direct sums: error {excess:.2g} x goal", detail=True)
            progress = excess < best / ROUND_GAIN
            if excess < best:
                best, coef, kernel_part, residual, error = excess, new, new_part, misfit, new_error
            if excess <= 1 or not ((progress and converged) or self.sharpen() or progress):
                break
        return Refined(coef, kernel_part, error)

    def _residual(self, values: Array, coef: Array, kernel_part: Array, smoothing: float) -> Array:
        noise = smoothing / self.problem.data.weights[:, None]
        return self.problem.split(values - kernel_part - noise * coef).rest

    def _until(self, goal: Array) -> Stop:
        """Return a rule that stops at the goal, or sooner at the error of the current sums."""
        level = None

        def stop(state: State) -> Array:
            nonlocal level
            largest = np.abs(state.residual / self._sizes).max(axis=0)
            if level is None and (largest < _CHECK_WITHIN * goal).all() and state.coef.any():
                error = self._error(state.kernel_part, self._exact(state.coef))
                level = np.maximum(UNDERSHOOT * goal, error)
            return largest / (UNDERSHOOT * goal if level is None else level)

        return stop

    def _exact(self, coef: Array) -> Array:
        """Return K c at the checked rows, by direct sums."""
        nodes, strengths = self._nodes.rows, self._nodes.of_batch(coef)
        if self._is_small and nodes.is_plain and self.is_plain:
            # A prediction's order rounds worse, as close sites no longer cancel at once.
            nodes, strengths = (
                nodes.take(self.unsorted(np.arange(nodes.n_items))),
                self.unsorted(coef),
            )
        return np.vstack([self.kernel.apply(rows, nodes, strengths) for rows in self._checks])

    def _error(self, kernel_part: Array, exact: Array) -> Array:
        return np.abs(
            (kernel_part[self._checked] - exact) / self.problem.magnitudes[self._checked, None]
        ).max(axis=0)

    def _verified(self, coef: Array, kernel_part: Array, digits: float, goal: Array) -> _Verified:
        """Recompute K c until it agrees with direct sums, or no more digits can be had."""
        exact, most, recomputed = self._exact(coef), MOST_DIGITS[self._dim], False
        while True:
            error = self._error(kernel_part, exact)
            excess = float((error / goal).max())
            if not excess > 1 or (recomputed and digits == most):
                return _Verified(digits, kernel_part, error)
            if recomputed or digits <= self.digits:
                digits = min(max(digits, self.digits) + digits_for(excess), most)
            recomputed, kernel_part = True, self._multiplier(digits)(coef)
