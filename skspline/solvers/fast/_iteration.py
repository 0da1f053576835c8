"""Conjugate gradients on fast sums, checked by direct ones.

Rounds of iteration on sums of few digits correct residuals that come from accurate sums, as in
iterative refinement.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.solvers.fast._hierarchy import Hierarchy, blur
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
from skspline.utils._typing import Array

COLUMNS_AT_ONCE = 4
_MOST_ROUNDS = 8
_SHARPEN_DIGITS = 2
_DIRECT_UP_TO = 1500  # sites, for which direct sums beat setting up a tree
_N_CHECKS = 200  # rows summed directly, which costs about a tenth of a fast sum
_CHECK_WITHIN = 1e3  # goals: by then the coefficients, and so the sums' error, have settled
_SMOOTH_ABOVE = 2.5  # kernels from r^3 on screen less, and need more neighbours
_RICHER = 0.6  # the power of its equations by which an item needs fewer neighbours
_BLUR = 0.05  # of the variance across a region: roughly how far its mean is from its centre's value
_SUM_ERROR, _LEAST_SUM_ERROR = 10.0, 1e-14  # over the nominal digits, and from rounding alone


class _Tuning(NamedTuple):
    neighbors: tuple[int, int]  # for rough and for smooth kernels
    spare_digits: int  # of the sums, beyond the preconditioner's dynamic range
    fewest_digits: int


# By dimension, the settings that gave the shortest solves on uniform and uneven sites.
_TUNING = {1: _Tuning((12, 12), 9, 12), 2: _Tuning((30, 42), 3, 8), 3: _Tuning((66, 96), 4, 6)}


class _Verified(NamedTuple):
    digits: float
    kernel_part: Array
    error: Array


def _rows_to_check(groups: list[Rows]) -> tuple[list[Rows], Array]:
    """Some of each group, and their positions."""
    checks, positions = [], []
    for rows, span in zip(groups, row_ranges(groups)):
        count = math.ceil(_N_CHECKS * rows.n_items / len(rows.points) / len(groups))
        items = check_items(rows.centers(), count)
        checks.append(rows.take(items))
        positions.append(span.start + rows.rows_of(items))
    return checks, np.concatenate(positions)


class Iteration(ConjugateGradients):
    """Plain values are put in `order`, nearby sites nearby in memory.

    The preconditioner takes an integral for a value at its centre, with a noise for the difference.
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
        """An item of more equations tells more, and costs their cube."""
        count = _TUNING[self._dim].neighbors[self.is_smooth]
        per_item = self.problem.data.size / (
            self.rows.n_items * self.problem.space.domain.n_components
        )
        return count if self.is_plain else math.ceil(count / max(per_item, 1) ** _RICHER)

    def noise(self, smoothing: float) -> Array:
        """Of the rows of the layout."""
        data = self.problem.data
        noise = smoothing / data.weights
        for rows, span in zip(data.groups, row_ranges(data.groups)):
            if rows.quadrature is not None:
                noise[span] += _BLUR * blur(self.kernel, rows) * self.problem.magnitudes[span] ** 2
        return self.layout.noise(noise)

    def hierarchy(self, noise: Array) -> Hierarchy:
        return Hierarchy(self.problem.space, self.layout, self.spatial, noise)

    @cached_property
    def smallest_smoothing(self) -> float:
        """Below this, rounding in the sums outweighs the smoothing."""
        error = max(10.0 ** -MOST_DIGITS[self._dim] * _SUM_ERROR, _LEAST_SUM_ERROR)
        error *= math.sqrt(self.rows.n_items)
        weight = float(np.median(self.problem.data.weights))
        return error * weight * kernel_size(self.kernel, self.rows)

    def _preconditioner(self, smoothing: float) -> Preconditioner:
        low, high = smoothing / REUSE_WITHIN, smoothing * REUSE_WITHIN
        if self._built is None or not low <= self._built[0] <= high:
            self._built = None
            tuning, order = _TUNING[self._dim], self.rows.order
            hierarchy = self.hierarchy(self.noise(smoothing))
            built = Preconditioner(hierarchy, self.layout, self.n_neighbors, self.covariates)
            # The sums must resolve the variances that the solution depends on.
            needed = math.ceil(math.log10(built.dynamic_range)) + tuning.spare_digits + order
            self.digits = min(
                max(needed, tuning.fewest_digits, self.digits), MOST_DIGITS[self._dim]
            )
            self._built = smoothing, built
        return self._built[1]

    def _node_sums(self, digits: float) -> Operator:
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
        noise = smoothing / self.problem.data.weights[:, None]
        self._preconditioner(smoothing)
        coef = np.zeros_like(values) if start is None else start
        kernel_part = coef if start is None else self._multiplier(self.digits)(start)
        residual = self.problem.split(values - kernel_part - noise * coef).rest
        digits, error = self.digits, np.zeros_like(goal)
        # A start has not been checked, so its residual is no record to beat.
        best = float(np.abs(residual / self._sizes / goal).max()) if start is None else np.inf
        for _ in range(_MOST_ROUNDS):
            change, product, converged = self.descend(residual, smoothing, self._until(goal))
            new = coef + change
            digits, new_part, new_error = self._verified(new, kernel_part + product, digits, goal)
            misfit = self.problem.split(values - new_part - noise * new).rest
            excess = float((np.maximum(np.abs(misfit / self._sizes), new_error) / goal).max())
            log(f"checked by direct sums: error {excess:.2g} x goal", detail=True)
            progress = excess < best / ROUND_GAIN
            if excess < best:
                best, coef, kernel_part, residual, error = excess, new, new_part, misfit, new_error
            if excess <= 1 or not ((progress and converged) or self.sharpen() or progress):
                break
        return Refined(coef, kernel_part, error)

    def _until(self, goal: Array) -> Stop:
        """Stop at the goal, or sooner at the error of the sums being used."""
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
