"""A fitted spline in internal form, whichever solver made it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skspline._reporting import name_rows, warn
from skspline._typing import Array
from skspline.core._expansion import Expansion
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.exceptions import AccuracyWarning
from skspline.solvers._criteria import Path
from skspline.solvers._dense import DensePosterior, dense_doubles, dense_path
from skspline.solvers._fast import LocalPosterior, is_values
from skspline.solvers._lowrank import rebuild_regression
from skspline.solvers._memory import require_memory
from skspline.solvers._regression import Regression
from skspline.solvers._solution import Problem, Solution
from skspline.summation._radial import RadialPairKernel, reach
from skspline.summation._rows import Rows

EXACT_VARIANCE_UP_TO = 6000
_FAR = 200.0  # radii of the sites


class Model:
    """Factorisations are rebuilt on demand. `data` is None if it was never in memory."""

    def __init__(
        self, space: NativeSpace, data: Observations | None, solution: Solution, tol: float
    ) -> None:
        self.space, self.data, self.solution, self.tol = space, data, solution, tol
        centers = [solution.knots] if solution.knots else self._kept_data().groups
        self.expansion = Expansion(space, centers, solution.coef, solution.trend_coef)

    def _kept_data(self) -> Observations:
        if self.data is None:
            raise ValueError(
                "This needs the training data, which a fit on Dask arrays does not keep."
            )
        return self.data

    def _problem(self, criterion: str = "") -> Problem:
        data = self._kept_data()
        require_memory(
            dense_doubles(data, criterion),
            f"This result comes from the dense matrix of {data.size:,} equations, which",
            'At this size only predict(return_std=True) and edf_ are available; solver="lowrank" '
            "offers the rest.",
        )
        return Problem(self.space, data, self.solution.mix)

    @cached_property
    def _exact(self) -> DensePosterior:
        return DensePosterior(self._problem(), self.solution.smoothing)

    @cached_property
    def _regression(self) -> Regression:
        return rebuild_regression(self.space, self.data, self.solution)

    @cached_property
    def _local(self) -> LocalPosterior:
        return LocalPosterior(self.space, self._kept_data(), self.solution)

    @property
    def _posterior(self) -> DensePosterior | Regression:
        return self._regression if self.solution.solver == "lowrank" else self._exact

    @property
    def _is_large(self) -> bool:
        return self.solution.solver == "fast" and self._kept_data().size > EXACT_VARIANCE_UP_TO

    @cached_property
    def spread(self) -> Array | float:
        return 0.0 if self.data is None else self.data.spread()

    def evaluate(self, rows: Rows) -> Array:
        # The sites span a few internal units, so a derivative is smaller by as much.
        size = float(rows.nodes().take(slice(1024)).magnitudes().min()) / 4**rows.order
        values = self.expansion(rows, self.tol * self.spread * size)
        if isinstance(self.space.kernel, RadialPairKernel) and reach(rows.points) > _FAR**2:
            self._check_cancellation(rows, values, size)
        return values

    def _check_cancellation(self, rows: Rows, values: Array, size: float) -> None:
        """Far away, a growing kernel's terms dwarf their sum."""
        terms = np.abs(self.space.kernel.matrix(rows, self.expansion.centers[0].take(slice(1))))
        error = 2e-16 * terms.max(axis=1)[:, None] * np.linalg.norm(self.solution.coef, axis=0)
        lost = (error > 1e-3 * (np.abs(values) + self.spread * size)).any(axis=1)
        if lost.any():
            items = np.unique(np.flatnonzero(lost) // rows.n_outputs)
            warn(
                f"X is so far from the sites in {name_rows(items)} that rounding "
                "may exceed 0.1% of the result. Check its units, or lower m or s.",
                AccuracyWarning,
            )

    @property
    def scale(self) -> Array:
        """The variance of the process, as a multiple of the kernel."""
        return self.solution.objective / (self.solution.dof or np.nan)

    def _error_scale(self) -> Array:
        if self.solution.dof <= 0:
            warn(
                "The trend alone passes through the data, so they say nothing of the errors, "
                "which are NaN. Add rows, or lower m.",
                AccuracyWarning,
            )
        return self.scale

    def std(self, rows: Rows) -> Array:
        local = self._is_large and is_values(self.space, rows)
        variance = (self._local if local else self._posterior).variance(rows)
        return np.sqrt(np.maximum(variance, 0.0) * self._error_scale())

    def covariance(self, rows: Rows) -> Array:
        width = rows.size * (3.0 + len(self.scale)) + 3.0 * len(self.solution.coef)
        require_memory(
            rows.size * width,
            f"The covariance of {rows.size:,} values",
            "Use return_std, or fewer points.",
        )
        covariance = self._posterior.covariance(rows)
        return (covariance + covariance.transpose(1, 0, 2)) / 2 * self._error_scale()

    def power(self, rows: Rows) -> Array:
        """The power function, in the units of the true seminorm."""
        if self.solution.solver == "lowrank":
            raise ValueError('Error bounds hold for exact fits only. Use solver="dense".')
        power = np.sqrt(np.maximum(self._exact.variance(rows), 0.0)) * self._true_unit(1)
        power[self._sees_undetermined_trend(rows)] = np.inf
        return power

    def _sees_undetermined_trend(self, rows: Rows) -> Array:
        trend, data, rank = self.space.trend, self._kept_data(), self.solution.mix.shape[1]
        if rank == trend.dim:
            return np.zeros(rows.size, dtype=bool)
        seen = trend.allowed_part(trend.stacked(data.groups)) / data.magnitudes()[:, None]
        span = np.linalg.svd(seen, full_matrices=False)[2][:rank]
        wanted = trend.allowed_part(trend.basis(rows))
        unseen = np.linalg.norm(wanted - wanted @ span.T @ span, axis=1)
        return unseen > 1e-6 * np.linalg.norm(wanted, axis=1)

    def _true_unit(self, sign: int) -> float:
        """The root of the Green's function over the internal kernel, or its reciprocal."""
        if abs(self.space.log_green) < 1200:
            return math.exp(sign * self.space.log_green / 2)
        warn(
            "With so many features the true seminorm is beyond the range of floating point, "
            "so it and the error bounds are NaN. Use return_std.",
            AccuracyWarning,
        )
        return math.nan

    def true_norm(self, internal_squared: Array) -> Array:
        return np.sqrt(internal_squared) * self._true_unit(-1)

    def channel_energy(self, variances: tuple[float, ...]) -> float:
        """c'Kc for the kernel with other variances of its channels."""
        part = self.with_variances(variances, 0 * self.solution.trend_coef)
        tolerance = self.tol * self.spread / 100 if self._is_large else 0.0
        at_data = np.vstack([part(rows, tolerance) for rows in part.centers])
        return max(float(np.vdot(part.coef, at_data)), 0.0)

    def with_variances(self, variances: tuple[float, ...], trend_coef: Array) -> Expansion:
        assert isinstance(self.space.kernel, RadialPairKernel)
        space = replace(self.space, kernel=self.space.kernel.with_variances(variances))
        return replace(self.expansion, space=space, trend_coef=trend_coef)

    @cached_property
    def edf(self) -> Array:
        known = self.solution.edf
        if known is not None and (self.solution.solver != "fast" or self._is_large):
            return known
        return (self._local if self._is_large else self._exact).edf()

    @cached_property
    def left_out(self) -> Array:
        if self.solution.solver == "lowrank":
            return self._regression.residuals_left_out(self._kept_data())
        return self._exact.leave_one_out(self.solution.coef)

    def path(self, criterion: str) -> Path:
        if self.solution.dof <= 0:
            raise ValueError("The trend alone passes through the data, so smoothing has no effect.")
        if self.solution.solver == "lowrank":
            return self._regression
        return dense_path(self._problem(criterion), criterion)
