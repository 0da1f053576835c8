"""The constrained fit of one target, by the exchange method of semi-infinite programming.

The constrained fit is the unconstrained one plus its `Response` to non-negative Lagrange
multipliers on the constraints that bind. A bound must hold at infinitely many points, so the method
works with a finite active set (Hettich and Kortanek, 1993). Each round

1. drops the active constraints that are slack and have a zero multiplier,
2. adds the violations that the constraint sets find, and
3. solves a quadratic program for the multipliers of the active set.

The solver's `coupling` may be approximate. The slacks are always exact, so the rounds correct that
error too, as in iterative refinement.

Functions of the trend that the data leave free cost nothing, so the multipliers must be orthogonal
to them. An augmented Lagrangian imposes that condition (Hestenes, 1969).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from skspline.fitting.constraints._dual import dual_step
from skspline.fitting.constraints._sets import ConstraintSet
from skspline.solvers._interface import Options, Response
from skspline.spaces._expansion import Expansion
from skspline.summation._rows import Rows
from skspline.utils._progress import converge, stage
from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array

# The iteration stops after this many rounds, whatever error is left.
_MOST_ROUNDS = 80
# It has stalled if so many rounds do not reduce the error to this share of its best value.
_PATIENCE, _PROGRESS = 12, 0.7
# Where a fit lies flat on a bound, no finite number of constraints holds it there exactly. The
# tolerance therefore grows with the square of their number, once that exceeds both this count and
# this multiple of the square root of the number of centres.
_CHEAP_COUNT, _PER_ROOT = 64, 1.2
# The tolerance never grows beyond this share of the spread of y.
_LOOSEST = 1e-2
# An error of this many tolerances is accepted, or the last rounds would each add a few constraints.
_ACCEPTED = 1.5
# Kernel sums are this many times more accurate than the tolerance, so that they do not decide it.
_SUM_MARGIN = 10.0
# Violations below this share of the worst one are ignored, as they will change before they matter.
_FAR_BELOW = 0.02
# The slower, thorough search begins when the violations are below this many tolerances.
_THOROUGH_BELOW = 3.0
# This is the prior variance of the free trend, relative to the kernel. It is the penalty parameter
# of the augmented Lagrangian, so each round reduces the imbalance by about this factor.
_TREND_VARIANCE = 1e3
# If a violation grows to this multiple of the first, the multipliers diverge and only move it.
_DIVERGING = 3.0
# The constraints are infeasible if a step leaves this share of the worst violation, and what it
# leaves is more than this share of the spread of y.
_UNMET_SHARE, _UNMET_FLOOR = 0.9, 1e-4
# A violation of this share of the spread of y makes a fit useless.
GROSS = 3e-2


class ConstrainedFit(NamedTuple):
    """The constrained fit, with its active set and their Lagrange multipliers."""

    expansion: Expansion
    active: list[Array]
    """The keys of the constraints that bind, for each constraint set."""
    multipliers: list[Array]
    violation: float
    """A bound on the violation that is left, relative to the spread of y."""
    is_infeasible: bool


class ExchangeMethod:
    """The state of the exchange method: the active set, its multipliers and the current fit.

    `fit` is the unconstrained fit. `response` is called only if a constraint is violated, since it
    may factorise a matrix. The columns of `free` span the trend that the data leave undetermined,
    and `spread` is the size of y, to which the tolerances are relative.
    """

    def __init__(
        self,
        fit: Expansion,
        response: Callable[[], Response],
        sets: Sequence[ConstraintSet],
        free: Array,
        spread: float,
        options: Options,
    ) -> None:
        self._base, self._response, self._sets = fit, cache(response), sets
        self._free, self._spread, self._options = free, spread, options
        self._tolerance = options.tol * spread
        self._active = [np.zeros((0, constraints.width)) for constraints in sets]
        self._multipliers = [np.zeros(0) for _ in sets]
        some = fit.centers[0].take(slice(None, None, fit.centers[0].n_items // 16 + 1))
        self._kernel_size = float(np.abs(fit.space.kernel.matrix(some, some)).max()) or 1.0

    def _groups(self, active: list[Array]) -> list[Rows]:
        """Return the rows of the active constraints, as a group for each set that has any."""
        return [
            constraints.rows(keys) for constraints, keys in zip(self._sets, active) if len(keys)
        ]

    def _signs(self, active: list[Array]) -> Array:
        return np.repeat([constraints.sign for constraints in self._sets], [*map(len, active)])

    def _split(self, values: Array) -> list[Array]:
        """Split an array over all the active constraints into one for each set."""
        return np.split(values, np.cumsum([*map(len, self._active)])[:-1])

    def _with_kernels(self, base: Expansion, multipliers: Array) -> Expansion:
        """Return `base` plus the kernels that the multipliers put on the active constraints."""
        if not multipliers.any():
            return base
        coef = self._response().kernel_share * (self._signs(self._active) * multipliers)[:, None]
        groups = self._groups(self._active)
        return replace(base, centers=[*base.centers, *groups], coef=np.vstack([base.coef, coef]))

    def _apply(self, function: Expansion, rows: Rows) -> Array:
        return function(rows, self._tolerance / _SUM_MARGIN)[:, 0]

    def _free_part(self, groups: list[Rows]) -> Array:
        """Return the free trend at these rows, scaled by its prior standard deviation."""
        root = np.sqrt(_TREND_VARIANCE * self._kernel_size)
        return root * self._base.space.trend.stacked(groups) @ self._free

    def _trend_shift(self, multipliers: Array) -> Array:
        """Return the change that these multipliers make in the free trend's coefficients."""
        moments = self._free_part(self._groups(self._active)).T @ (
            self._signs(self._active) * multipliers
        )
        return np.sqrt(_TREND_VARIANCE * self._kernel_size) * self._free @ moments[:, None]

    def _coupling(self, members: Array) -> Array:
        """Return the coupling among some active constraints, each scaled to unit magnitude."""
        chosen = self._split(np.isin(np.arange(sum(map(len, self._active))), members))
        active = [keys[mask] for keys, mask in zip(self._active, chosen)]
        groups = self._groups(active)
        scale = self._signs(active) / np.concatenate([rows.magnitudes() for rows in groups])
        free = self._free_part(groups)
        return (self._response().coupling(groups) + free @ free.T) * np.outer(scale, scale)

    def _step(self, slacks: Array) -> bool:
        """Update the multipliers and the fit. Return False if the constraints are infeasible."""
        groups, multipliers = self._groups(self._active), np.concatenate(self._multipliers)
        signs, sizes = self._signs(self._active), np.concatenate([r.magnitudes() for r in groups])
        positions = self._base.space.domain.positions(np.vstack([r.centers() for r in groups]))
        step, unmet = dual_step(
            self._coupling,
            positions,
            slacks,
            multipliers * sizes,
            self._response().patch_size,
            ROUNDING * self._kernel_size,
        )
        step = step / sizes
        coef, trend = self._response().change(groups, signs * step, self._tolerance / _SUM_MARGIN)
        change = replace(self._base, coef=coef, trend_coef=trend + self._trend_shift(step))
        whole = self._with_kernels(change, step).joined()
        moved = signs * np.concatenate([self._apply(whole, rows) for rows in groups])
        slope, curvature = -(slacks * sizes) @ step, moved @ step
        # An approximate coupling can overshoot, which an exact line search then corrects.
        length = slope / curvature if 0 < slope < 0.9 * curvature else 1.0
        self._base = replace(
            self._base,
            coef=self._base.coef + length * change.coef,
            trend_coef=self._base.trend_coef + length * change.trend_coef,
        )
        self._multipliers = self._split(np.maximum(multipliers + length * step, 0.0))
        return not (unmet.max() > max(_UNMET_SHARE * -slacks.min(), _UNMET_FLOOR * self._spread))

    def _exchange(self, worst: float) -> tuple[Array, float]:
        """Update the active set, and return its slacks and the largest error in tolerances.

        The errors are those of the Karush-Kuhn-Tucker conditions: a violation, a slack constraint
        with a positive multiplier, or an imbalance on the free trend. `worst` is the largest
        violation of the previous round.
        """
        multipliers = np.concatenate(self._multipliers)
        errors, slacks = [0.0], []
        if self._free.size and len(multipliers):
            shift = self._trend_shift(multipliers)
            self._base = replace(self._base, trend_coef=self._base.trend_coef + shift)
            errors.append(float(np.abs(shift).max()) / (self._options.tol * self._spread))
        whole = self._with_kernels(self._base, multipliers).joined()
        # Both bounds, and both searches of each, ask for the same values.
        f = lru_cache(2)(partial(self._apply, whole))
        for i, constraints in enumerate(self._sets):
            active, own = self._active[i], self._multipliers[i]
            tolerance = (
                self._options.tol * self._spread if constraints.is_listed else self._tolerance
            )
            old = constraints.slacks(f, active)
            errors.append(np.where(own > 0, np.abs(old), -old).max(initial=0) / tolerance)
            kept = (own > 0) | (old < tolerance)
            keys, new = constraints.violated(
                f, active[kept], max(tolerance, _FAR_BELOW * worst), False
            )
            if -new.min(initial=0) < _THOROUGH_BELOW * tolerance:
                keys, new = constraints.violated(f, active[kept], tolerance, True)
            errors.append(-new.min(initial=0) / tolerance)
            self._active[i] = np.vstack([active[kept], keys])
            self._multipliers[i] = np.r_[own[kept], np.zeros(len(keys))]
            slacks += [old[kept], new]
        return np.concatenate(slacks), max(errors)

    def _loosen(self, count: int) -> None:
        """Raise the tolerance to what is affordable when this many constraints bind."""
        cheap = max(_CHEAP_COUNT, _PER_ROOT * math.sqrt(len(self._base.coef)))
        loose = min(self._options.tol * (count / cheap) ** 2, _LOOSEST)
        self._tolerance = max(self._tolerance, loose * self._spread)

    @stage("constraints")
    def run(self, start: list[Array] | None, most: float) -> ConstrainedFit:
        """Iterate to convergence, starting from the active set of a similar fit if given.

        The iteration gives up if over `most` constraints bind, and still leave a gross violation.
        """
        if start is not None and (count := sum(map(len, start))):
            self._active, self._multipliers = list(start), [np.zeros(len(keys)) for keys in start]
            self._loosen(count)
            # The old constraints remove nearly all the violations, so a search would be wasted.
            f = partial(self._apply, self._base.joined())
            self._step(np.concatenate([c.slacks(f, keys) for c, keys in zip(self._sets, start)]))
        best, best_round, worst, is_feasible = np.inf, 0, 0.0, True
        first = 0.0
        for rounds in range(_MOST_ROUNDS + 1):
            slacks, excess = self._exchange(worst)
            worst = -slacks.min(initial=0)
            converge(f"{len(slacks):,} constraints", excess)
            first = first or max(worst, self._spread)
            is_hopeless = sum(map(np.count_nonzero, self._multipliers)) > most
            if worst > _DIVERGING * first or (is_hopeless and worst > GROSS * self._spread):
                is_feasible = False
                break
            if excess < _PROGRESS * best:
                best, best_round = excess, rounds
            if excess <= _ACCEPTED or rounds == _MOST_ROUNDS or rounds > best_round + _PATIENCE:
                break
            # At least half of them will bind, and loosening now makes the step cheaper.
            self._loosen(len(slacks) // 2)
            if not (is_feasible := self._step(slacks)):
                break
            self._loosen(sum(map(np.count_nonzero, self._multipliers)))
        binding = [multipliers > 0 for multipliers in self._multipliers]
        self._active = [keys[mask] for keys, mask in zip(self._active, binding)]
        multipliers = [own[mask] for own, mask in zip(self._multipliers, binding)]
        expansion = self._with_kernels(self._base, np.concatenate(multipliers))
        violation = max(worst, self._tolerance) / self._spread
        return ConstrainedFit(expansion, self._active, multipliers, violation, not is_feasible)
