"""The constrained minimiser for one target, by an exchange of constraints.

It is the free fit plus that fit's `Response` to non-negative multipliers on the constraints that bind.
Each round adds the violations that the sets find, solves for the multipliers on all that are active,
and lets go of those that carry none. Where the coupling is approximate, the rounds correct that
too, as the slacks are always exact.

Functions of the trend that the data leave `free` cost nothing, so the multipliers must balance on them.
An augmented Lagrangian sees to that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from skspline.fitting.constraints._dual import dual_step
from skspline.fitting.constraints._sets import ConstraintSet
from skspline.solvers._interface import Options, Response
from skspline.spaces._expansion import Expansion
from skspline.summation._rows import Rows
from skspline.utils._progress import converge, stage
from skspline.utils._typing import Array

_MOST_ROUNDS = 80
_PATIENCE, _PROGRESS = 12, 0.7  # a violation that falls less in so many rounds has stalled
# Where a fit lies flat on a bound, no finite number of constraints holds it there exactly. Beyond
# so many, or the root of the number of centres, the tolerance grows with their square.
_CHEAP_COUNT, _PER_ROOT = 64, 1.2
_LOOSEST = 1e-2  # of the spread
_ENOUGH = 1.5  # tolerances; without this slack the last rounds would each add a few
_SUM_MARGIN = 10.0  # between the tolerance and the errors of the sums
_FAR_BELOW = 0.02  # of the worst violation: smaller ones will change before they matter
_NEARLY = 3.0  # tolerances, from which on the search is thorough
_ROUNDING = 2e-15  # of a coupling, relative to the kernel
_FREEDOM = 1e3  # the variance of the free trend over the kernel's size; a round gains as much
_DIVERGING = 3.0  # times the first violation: ever larger multipliers then only move it about
_STUCK, _VISIBLE = 0.9, 1e-4  # a violation stays by this share, and is this large in the spread


class ExchangeResult(NamedTuple):
    expansion: Expansion
    active: list[Array]
    """The keys of each constraints."""
    multipliers: list[Array]
    violation: float
    """The most that may be left, relative to the spread."""
    is_infeasible: bool


class ExchangeMethod:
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
        self._size = float(np.abs(fit.space.kernel.matrix(some, some)).max()) or 1.0

    def _groups(self, active: list[Array]) -> list[Rows]:
        return [
            constraints.rows(keys) for constraints, keys in zip(self._sets, active) if len(keys)
        ]

    def _signs(self, active: list[Array]) -> Array:
        return np.repeat([constraints.sign for constraints in self._sets], [*map(len, active)])

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([*map(len, self._active)])[:-1])

    def _with_kernels(self, base: Expansion, multipliers: Array) -> Expansion:
        if not multipliers.any():
            return base
        coef = self._response().kernel_share * (self._signs(self._active) * multipliers)[:, None]
        groups = self._groups(self._active)
        return replace(base, centers=[*base.centers, *groups], coef=np.vstack([base.coef, coef]))

    def _apply(self, function: Expansion, rows: Rows) -> Array:
        return function(rows, self._tolerance / _SUM_MARGIN)[:, 0]

    def _free_part(self, groups: list[Rows]) -> Array:
        root = np.sqrt(_FREEDOM * self._size)
        return root * self._base.space.trend.stacked(groups) @ self._free

    def _drift(self, multipliers: Array) -> Array:
        """The trend's coefficients that these multipliers move."""
        moments = self._free_part(self._groups(self._active)).T @ (
            self._signs(self._active) * multipliers
        )
        return np.sqrt(_FREEDOM * self._size) * self._free @ moments[:, None]

    def _coupling(self, members: Array) -> Array:
        """Per unit of magnitude."""
        chosen = self._split(np.isin(np.arange(sum(map(len, self._active))), members))
        active = [keys[mask] for keys, mask in zip(self._active, chosen)]
        groups = self._groups(active)
        scale = self._signs(active) / np.concatenate([rows.magnitudes() for rows in groups])
        free = self._free_part(groups)
        return (self._response().coupling(groups) + free @ free.T) * np.outer(scale, scale)

    def _step(self, slacks: Array) -> bool:
        """Move the multipliers; False if the fit cannot give way."""
        groups, multipliers = self._groups(self._active), np.concatenate(self._multipliers)
        signs, sizes = self._signs(self._active), np.concatenate([r.magnitudes() for r in groups])
        positions = self._base.space.domain.positions(np.vstack([r.centers() for r in groups]))
        step, unmet = dual_step(
            self._coupling,
            positions,
            slacks,
            multipliers * sizes,
            self._response().patch_size,
            _ROUNDING * self._size,
        )
        step = step / sizes
        coef, trend = self._response().change(groups, signs * step, self._tolerance / _SUM_MARGIN)
        change = replace(self._base, coef=coef, trend_coef=trend + self._drift(step))
        whole = self._with_kernels(change, step).joined()
        moved = signs * np.concatenate([self._apply(whole, rows) for rows in groups])
        slope, bend = -(slacks * sizes) @ step, moved @ step
        length = slope / bend if 0 < slope < 0.9 * bend else 1.0
        self._base = replace(
            self._base,
            coef=self._base.coef + length * change.coef,
            trend_coef=self._base.trend_coef + length * change.trend_coef,
        )
        self._multipliers = self._split(np.maximum(multipliers + length * step, 0.0))
        return not (unmet.max() > max(_STUCK * -slacks.min(), _VISIBLE * self._spread))

    def _survey(self, worst: float) -> tuple[Array, float]:
        """Exchange the constraints. Returns their slacks, and the largest error in units of the
        tolerance: a violation, a force on a constraint that does not bind, or an imbalance."""
        multipliers = np.concatenate(self._multipliers)
        errors, slacks = [0.0], []
        if self._free.size and len(multipliers):
            drift = self._drift(multipliers)
            self._base = replace(self._base, trend_coef=self._base.trend_coef + drift)
            errors.append(float(np.abs(drift).max()) / (self._options.tol * self._spread))
        f = partial(self._apply, self._with_kernels(self._base, multipliers).joined())
        for i, constraints in enumerate(self._sets):
            active, own = self._active[i], self._multipliers[i]
            tolerance = (
                self._options.tol * self._spread if constraints.is_finite else self._tolerance
            )
            old = constraints.slacks(f, active)
            errors.append(np.where(own > 0, np.abs(old), -old).max(initial=0) / tolerance)
            kept = (own > 0) | (old < tolerance)
            keys, new = constraints.violated(
                f, active[kept], max(tolerance, _FAR_BELOW * worst), False
            )
            if -new.min(initial=0) < _NEARLY * tolerance:
                keys, new = constraints.violated(f, active[kept], tolerance, True)
            errors.append(-new.min(initial=0) / tolerance)
            self._active[i] = np.vstack([active[kept], keys])
            self._multipliers[i] = np.r_[own[kept], np.zeros(len(keys))]
            slacks += [old[kept], new]
        return np.concatenate(slacks), max(errors)

    def _loosen(self, count: int) -> None:
        cheap = max(_CHEAP_COUNT, _PER_ROOT * math.sqrt(len(self._base.coef)))
        loose = min(self._options.tol * (count / cheap) ** 2, _LOOSEST)
        self._tolerance = max(self._tolerance, loose * self._spread)

    @stage("constraints")
    def run(self, start: list[Array] | None) -> ExchangeResult:
        """`start` holds the keys that bound a similar fit."""
        if start is not None:
            self._active, self._multipliers = list(start), [np.zeros(len(keys)) for keys in start]
        best, best_round, worst, gives_way = np.inf, 0, 0.0, True
        first = 0.0
        for rounds in range(_MOST_ROUNDS + 1):
            slacks, excess = self._survey(worst)
            worst = -slacks.min(initial=0)
            converge(f"{len(slacks):,} constraints", excess)
            first = first or max(worst, self._spread)
            if worst > _DIVERGING * first:
                gives_way = False
                break
            if excess < _PROGRESS * best:
                best, best_round = excess, rounds
            if excess <= _ENOUGH or rounds == _MOST_ROUNDS or rounds > best_round + _PATIENCE:
                break
            self._loosen(len(slacks) // 2)  # which at least will bind, and saves digits in the step
            if not (gives_way := self._step(slacks)):
                break
            self._loosen(sum(map(np.count_nonzero, self._multipliers)))
        binding = [multipliers > 0 for multipliers in self._multipliers]
        self._active = [keys[mask] for keys, mask in zip(self._active, binding)]
        multipliers = [own[mask] for own, mask in zip(self._multipliers, binding)]
        expansion = self._with_kernels(self._base, np.concatenate(multipliers))
        violation = max(worst, self._tolerance) / self._spread
        return ExchangeResult(expansion, self._active, multipliers, violation, not gives_way)
