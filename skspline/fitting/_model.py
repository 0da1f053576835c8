"""A fitted spline in internal form, whichever solver made it.

Read as a Gaussian process, the function has the covariance `scale` times the kernel, with
scale = y'c / dof, and the noise has the variance scale * smoothing / weight. A known noise
gives the scale instead. Error bars take no account of constraints, which could only narrow them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.exceptions import AccuracyWarning
from skspline.fitting._quick import QuickSum
from skspline.selection._criteria import Path
from skspline.solvers._by_target import PosteriorByTarget
from skspline.solvers._registry import method_named
from skspline.solvers._solution import Solution
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._radial import reach
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._reporting import name_rows, warn
from skspline.utils._typing import Array, Plain

_FAR = 200.0  # radii of the sites, within which no kernel's terms cancel noticeably
_VISIBLE_ERROR = 1e-3
_UNSEEN_TREND = 1e-6  # a smaller share of a functional's trend is rounding
_LARGEST_LOG = 1200  # of a number whose root is still a float
_ENERGY_MARGIN = 100  # on tol, as the terms of c'Kc cancel


class Adjustments(NamedTuple):
    """What sets a fit apart from least squares with an unknown noise."""

    noise_std: Array | None = None
    """Per target, if it is known or was found robustly."""
    least_scale: Array | float = 0.0
    trust: Array | None = None
    """The robust weight of each row and target."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    is_constrained: bool = False
    pushed: Expansion | None = None
    """The fit, if constraints moved it from the solution."""

    def to_plain(self) -> Plain:
        return {**self._asdict(), "pushed": self.pushed and self.pushed.to_plain()}

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: Plain) -> "Adjustments":
        pushed = plain.get("pushed")
        return cls(**{**plain, "pushed": pushed and Expansion.from_plain(space, pushed)})


class Model:
    """`data` is None if it was never in memory."""

    def __init__(
        self,
        space: NativeSpace,
        data: Observations | None,
        solution: Solution,
        tol: float,
        adjustments: Adjustments,
    ) -> None:
        self.space, self.data, self.solution, self.tol = space, data, solution, tol
        self.solver, self.adjustments = method_named(solution.solver), adjustments
        self.posterior = self.solver.posterior(space, data, solution)
        if adjustments.trust is not None:
            self.posterior = PosteriorByTarget(
                space, self.posterior.data, solution, adjustments.trust
            )
        self.quick_sums: dict[str, QuickSum | None] = {}
        self.expansion = adjustments.pushed or solution.expansion(space, data)

    def to_plain(self) -> Plain:
        return {
            "data": self.data and self.data.to_plain(),
            "solution": self.solution.to_plain(),
            "tol": self.tol,
            "adjustments": self.adjustments.to_plain(),
        }

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: Plain) -> "Model":
        data = plain["data"] and Observations.from_plain(plain["data"])
        solution = method_named(plain["solution"]["solver"]).solution.from_plain(plain["solution"])
        adjustments = Adjustments.from_plain(space, plain["adjustments"])
        return cls(space, data, solution, plain["tol"], adjustments)

    @cached_property
    def spread(self) -> Array | float:
        if self.data is None:
            return self.solution.spread
        return self.data.spread(self.adjustments.trust)

    def evaluate(self, rows: Rows) -> Array:
        # The sites span a few internal units, so a derivative is smaller by as much.
        size = float(rows.nodes().take(slice(1024)).magnitudes().min()) / 4**rows.order
        values = self.expansion(rows, self.tol * self.spread * size)
        may_cancel = self.expansion.sums_kernels and self.space.kernel.radial is not None
        if may_cancel and reach(rows.points) > _FAR**2:
            self._check_cancellation(rows, values, size)
        return values

    def _check_cancellation(self, rows: Rows, values: Array, size: float) -> None:
        """Far away, a growing kernel's terms dwarf their sum."""
        terms = np.abs(self.space.kernel.matrix(rows, self.expansion.centers[0].take(slice(1))))
        error = 2e-16 * terms.max(axis=1)[:, None] * np.linalg.norm(self.expansion.coef, axis=0)
        lost = (error > _VISIBLE_ERROR * (np.abs(values) + self.spread * size)).any(axis=1)
        if lost.any():
            items = np.unique(np.flatnonzero(lost) // rows.n_outputs)
            warn(
                f"X is so far from the sites in {name_rows(items)} that rounding "
                f"may exceed {_VISIBLE_ERROR:.1%} of the result. Check its units, or lower m or s.",
                AccuracyWarning,
            )

    @property
    def scale(self) -> Array:
        solution, known = self.solution, self.adjustments.noise_std
        if known is None:
            return solution.objective / (solution.dof or np.nan)
        scale = known**2 / (solution.smoothing * (1 - solution.unresolved))
        return np.maximum(scale, self.adjustments.least_scale)

    @property
    def noise_std(self) -> Array:
        if self.adjustments.noise_std is not None:
            return self.adjustments.noise_std
        return np.sqrt(self.solution.smoothing * (1 - self.solution.unresolved) * self.scale)

    @cached_property
    def energy(self) -> Array:
        if self.adjustments.pushed is None and not np.isnan(self.solution.energy).any():
            return self.solution.energy
        return self.expansion.energy(self.tol * self.spread / _ENERGY_MARGIN)

    def coefficient_std(self) -> Array:
        """Of each regressor of the covariates."""
        assert self.space.covariates is not None
        rows = self.space.covariates.picks(self.expansion.centers[0].points[0])
        variance = self.posterior.coefficient_variance(rows) if rows.size else np.zeros((0, 1))
        return np.sqrt(np.maximum(variance, 0.0) * self._error_scale())

    def _error_scale(self) -> Array:
        if np.isnan(self.scale).any():
            warn(
                "The trend alone passes through the data, so they say nothing of the errors, "
                "which are NaN. Add rows, or lower m.",
                AccuracyWarning,
            )
        return self.scale

    @stage("error bars")
    def std(self, rows: Rows) -> Array:
        return np.sqrt(np.maximum(self.posterior.variance(rows), 0.0) * self._error_scale())

    def lazily(self, blocks: Sequence[Any], shape: tuple[int, ...], return_std: bool) -> Any:
        scale = self._error_scale() if return_std else None
        return self.expansion.lazily(blocks, shape, self.tol * self.spread, scale)

    def covariance(self, rows: Rows) -> Array:
        return self.posterior.covariance(rows) * self._error_scale()

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        if self.adjustments.is_constrained:
            warn(
                "Draws scatter about the constrained fit, but do not themselves obey bounds, "
                "monotonic_cst or Between. Reject or clip those that must.",
                AccuracyWarning,
            )
        return self.posterior.draws(rows, count, rng) * np.sqrt(self._error_scale())

    def power(self, rows: Rows) -> Array:
        """The power function, in the units of the true seminorm."""
        if self.adjustments.pushed is not None:
            raise ValueError(
                "Error bounds hold for fits that are linear in the data, which one that bounds, "
                "monotonic_cst or Between have moved is not. Use return_std."
            )
        power = np.sqrt(np.maximum(self.posterior.squared_power(rows), 0.0)) * self._true_unit(1)
        power[self._sees_undetermined_trend(rows)] = np.inf
        return power

    def _sees_undetermined_trend(self, rows: Rows) -> Array:
        trend, data, rank = self.space.trend, self.posterior.data, self.solution.determined.shape[1]
        if rank == trend.dim:
            return np.zeros(rows.size, dtype=bool)
        seen = trend.allowed_part(trend.stacked(data.groups)) / data.magnitudes()[:, None]
        span = np.linalg.svd(seen, full_matrices=False)[2][:rank]
        wanted = trend.allowed_part(trend.basis(rows))
        unseen = np.linalg.norm(wanted - wanted @ span.T @ span, axis=1)
        return unseen > _UNSEEN_TREND * np.linalg.norm(wanted, axis=1)

    def _true_unit(self, sign: int) -> float:
        """The root of the Green's function over the internal kernel, or its reciprocal."""
        if abs(self.space.log_green) < _LARGEST_LOG:
            return math.exp(sign * self.space.log_green / 2)
        warn(
            "With so many features the true seminorm is beyond the range of floating point, "
            "so it and the error bounds are NaN. Use return_std.",
            AccuracyWarning,
        )
        return math.nan

    def true_norm(self, internal_squared: Array) -> Array:
        return np.sqrt(internal_squared) * self._true_unit(-1)

    def energy_with_variances(self, variances: tuple[float, ...]) -> float:
        """c'Kc for the kernel with other variances of its potentials."""
        part = self.with_variances(variances, 0 * self.solution.trend_coef)
        return float(part.energy(self.tol * self.spread / _ENERGY_MARGIN).sum())

    def with_variances(self, variances: tuple[float, ...], trend_coef: Array) -> Expansion:
        self.expansion.require_whole("A Helmholtz part")
        space = replace(
            self.space, kernel=self.space.kernel.require_radial().with_variances(variances)
        )
        return replace(self.expansion, space=space, trend_coef=trend_coef)

    @cached_property
    def edf(self) -> Array:
        return self.posterior.edf()

    @cached_property
    def left_out(self) -> Array:
        return self.posterior.leave_one_out()

    def path(self, criterion: str) -> Path:
        if self.solution.dof <= 0:
            raise ValueError("The trend alone passes through the data, so smoothing has no effect.")
        return self.posterior.path(criterion)
