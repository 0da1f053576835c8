"""Conjugate gradients on fast sums, checked by direct ones.

Rounds of iteration on sums of few digits correct residuals that come from accurate sums, as in
iterative refinement.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline._reporting import log
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._problem import Problem
from skspline.core._space import NativeSpace
from skspline.geometry._tree import Cube
from skspline.solvers._descent import REUSE_WITHIN, ConjugateGradients, State, Stop
from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.solvers.fast._preconditioner import Preconditioner
from skspline.summation._dispatch import check_items, digits_for
from skspline.summation._local import kernel_size
from skspline.summation._multipole import MultipoleSum
from skspline.summation._radial import RadialPairKernel
from skspline.summation._skeleton import MOST_DIGITS

_MOST_ROUNDS = 8
_ROUND_GAIN = 10.0  # a round that gains less needs more accurate sums
_SHARPEN_DIGITS = 2
_DIRECT_UP_TO = 1500  # sites, for which direct sums beat setting up a tree
_N_CHECKS = 200  # rows summed directly, which costs about a tenth of a fast sum
_CHECK_WITHIN = 1e3  # goals: by then the coefficients, and so the sums' error, have settled
_UNDERSHOOT = 0.8  # of the goal, which leaves room for the error of the sums
_SMOOTH_ABOVE = 2.5  # kernels from r^3 on screen less, and need more neighbours
_SUM_ERROR, _LEAST_SUM_ERROR = 10.0, 1e-14  # over the nominal digits, and from rounding alone


class _Tuning(NamedTuple):
    neighbors: tuple[int, int]  # for rough and for smooth kernels
    spare_digits: int  # of the sums, beyond the preconditioner's dynamic range
    fewest_digits: int


# By dimension, the settings that gave the shortest solves on uniform and uneven sites.
_TUNING = {1: _Tuning((12, 12), 9, 12), 2: _Tuning((30, 42), 3, 8), 3: _Tuning((66, 96), 4, 6)}


class Solved(NamedTuple):
    coef: Array
    kernel_part: Array
    error: Array
    """Per column, what direct sums show the kernel part still to miss by."""


class _Verified(NamedTuple):
    digits: float
    kernel_part: Array
    error: Array


class Iteration(ConjugateGradients):
    """Solves one group of value rows. They are put in `order`, nearby sites nearby in memory."""

    def __init__(
        self, space: NativeSpace, data: Observations, determined: Array | None, verbose: int
    ) -> None:
        assert isinstance(space.kernel, RadialPairKernel)
        self.kernel, (rows,) = space.kernel, data.groups
        self.cube = Cube.around(rows.points)
        items, self.codes = self.cube.sort(rows.points)
        self.rows, self.order = rows.take(items), rows.rows_of(items)
        values, weights = data.values[self.order], data.weights[self.order]
        in_order = replace(data, groups=[self.rows], values=values, weights=weights)
        super().__init__(Problem(space, in_order, determined), verbose)
        self.spatial = space.trend.spatial(self.problem.determined)
        self.covariates = self.problem.basis[:, self.spatial.shape[1] :]
        self.is_smooth = bool(space.smoothness - 2 * rows.order > _SMOOTH_ABOVE)
        self._dim = len(self.cube.corner)
        self._sums: dict[float, Callable[[Array], Array]] = {}
        self._built: tuple[float, Preconditioner] | None = None
        self._items = check_items(self.rows.points, _N_CHECKS)
        self._checked = self.rows.rows_of(self._items)
        self.digits = 0.0

    def hierarchy(self, smoothing: float) -> Hierarchy:
        space, noise = self.problem.space, smoothing / self.problem.data.weights
        return Hierarchy(space, self.kernel, self.rows, self.spatial, noise, self.cube, self.codes)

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
            neighbors = tuning.neighbors[self.is_smooth]
            built = Preconditioner(self.hierarchy(smoothing), neighbors, self.covariates)
            # The sums must resolve the variances that the solution depends on.
            needed = math.ceil(math.log10(built.dynamic_range)) + tuning.spare_digits + order
            self.digits = min(
                max(needed, tuning.fewest_digits, self.digits), MOST_DIGITS[self._dim]
            )
            self._built = smoothing, built
        return self._built[1]

    def _multiplier(self, digits: float) -> Callable[[Array], Array]:
        if self.rows.n_items <= _DIRECT_UP_TO:
            return partial(self.kernel.apply, self.rows, self.rows)
        if digits not in self._sums:
            self._sums = {d: s for d, s in self._sums.items() if d == self.digits}
            self._sums[digits] = MultipoleSum(self.kernel, self.rows, self.rows, digits)
        return self._sums[digits]

    def _multiply(self, coef: Array) -> Array:
        return self._multiplier(self.digits)(coef)

    def sharpen(self) -> bool:
        if self.rows.n_items <= _DIRECT_UP_TO or self.digits >= MOST_DIGITS[self._dim]:
            return False
        self.digits = min(self.digits + _SHARPEN_DIGITS, MOST_DIGITS[self._dim])
        return True

    def solve(
        self, values: Array, smoothing: float, goal: Array, start: Array | None = None
    ) -> Solved:
        """Bring the residuals below `goal`, or as near as they will come."""
        noise = smoothing / self.problem.data.weights[:, None]
        self._preconditioner(smoothing)
        coef = np.zeros_like(values) if start is None else start
        kernel_part = coef if start is None else self._multiplier(self.digits)(start)
        residual = self.problem.split(values - kernel_part - noise * coef).rest
        digits, error = self.digits, np.zeros_like(goal)
        # A start has not been checked, so its residual is no record to beat.
        best = float(np.abs(residual / goal).max()) if start is None else np.inf
        for _ in range(_MOST_ROUNDS):
            change, product, converged = self.descend(residual, smoothing, self._until(goal))
            new = coef + change
            digits, new_part, new_error = self._verified(new, kernel_part + product, digits, goal)
            misfit = self.problem.split(values - new_part - noise * new).rest
            excess = float((np.maximum(np.abs(misfit), new_error) / goal).max())
            log(self.verbose, f"checked by direct sums: error {excess:.2g} x goal")
            progress = excess < best / _ROUND_GAIN
            if excess < best:
                best, coef, kernel_part, residual, error = excess, new, new_part, misfit, new_error
            if excess <= 1 or not ((progress and converged) or self.sharpen() or progress):
                break
        return Solved(coef, kernel_part, error)

    def _until(self, goal: Array) -> Stop:
        """Stop at the goal, or sooner at the error of the sums being used."""
        level = None

        def stop(state: State) -> Array:
            nonlocal level
            largest = np.abs(state.residual).max(axis=0)
            if level is None and (largest < _CHECK_WITHIN * goal).all() and state.coef.any():
                error = self._error(state.kernel_part, self._exact(state.coef))
                level = np.maximum(_UNDERSHOOT * goal, error)
            return largest / (_UNDERSHOOT * goal if level is None else level)

        return stop

    def _exact(self, coef: Array) -> Array:
        return self.kernel.apply(self.rows.take(self._items), self.rows, coef)

    def _error(self, kernel_part: Array, exact: Array) -> Array:
        return np.abs(kernel_part[self._checked] - exact).max(axis=0)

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
