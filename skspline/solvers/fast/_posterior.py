"""The posterior of a fast fit, which is exact while affordable and then uses local kriging."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from skspline.selection._leave_one_out import can_leave_out, solve_blocks
from skspline.solvers._interface import Contrast, Response
from skspline.solvers.fast._covariates import CovariateVariance
from skspline.solvers.fast._draws import draw_errors
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._left_out import inverse_blocks
from skspline.solvers.fast._response import FastResponse
from skspline.solvers.fast._surroundings import Surroundings
from skspline.solvers.fast._variance import LocalVariance
from skspline.solvers.krylov._posterior import ProbedPosterior
from skspline.spaces._expansion import Expansion
from skspline.summation._rows import Rows
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The factorisation of this many equations takes about a second.
EXACT_VARIANCE_UP_TO = 6000
# Constraints need the coupling many times over, so their limit is lower.
_DENSE_RESPONSE_UP_TO = 3000
# The factorisation of this many cells is quicker than a solve.
_SMALL_REGION = 1500
# The variance of an integral may have this relative error.
_ACCURACY = 1e-2
# A larger factor on a standard deviation would only magnify the rounding of one near zero.
_MOST_RESCALING = 2.0
# The covariance of this many rows costs less than a solve.
_FEW_DRAWN = 500
# The typical standard deviation of the drawn rows is taken from this many of them.
_TYPICAL_ROWS = 200


class FastPosterior(ProbedPosterior):
    """A posterior that conditions a large fit on the data near the rows that are asked about."""

    @property
    def _is_large(self) -> bool:
        return self.data.size > EXACT_VARIANCE_UP_TO

    @cached_property
    def _iteration(self) -> Iteration:
        return Iteration(self.space, self.data, self.solution.determined)

    @cached_property
    def _local_variance(self) -> LocalVariance:
        return LocalVariance(self._iteration)

    @cached_property
    def _covariate_variances(self) -> dict[float, CovariateVariance]:
        shared = self.space, self.data, self.solution.determined
        return {x: CovariateVariance(*shared, x) for x in np.unique(self.solution.smoothing)}

    @cached_property
    def _surroundings(self) -> Callable[[float], Surroundings]:
        return cache(partial(Surroundings, self._iteration))

    def _response(self, smoothing: float) -> FastResponse:
        through_covariates = None
        if self.space.trend.n_covariates:
            through_covariates = self._covariate_variances[smoothing].covariance
        return FastResponse(
            self._iteration, self._surroundings(smoothing), smoothing, through_covariates
        )

    def _integral_variance(self, rows: Rows, smoothing: float) -> Array:
        """Return the variance of integrals, from the cells that each region covers.

        If those are many, the variance is instead the response of the integral to a unit Lagrange
        multiplier on itself, which costs a solve.
        """
        surroundings, out = self._surroundings(smoothing), np.empty(rows.size)
        for i, output in np.ndindex(rows.n_items, rows.n_outputs):
            row = rows.take(slice(i, i + 1)).output(output)
            if (
                surroundings.whole is not None
                or len(surroundings.cells_near(row.points)) <= _SMALL_REGION
            ):
                out[i * rows.n_outputs + output] = surroundings.around([row]).variance(row).item()
            else:
                typical = np.median(surroundings.variance(row.nodes().take(slice(8))))
                # A mean is known the better the more rows it covers, but no better than from all.
                tolerance = _ACCURACY * typical * row.magnitudes().item() / self.data.size
                coef, trend = self._response(smoothing).change([row], np.ones(1), tolerance)
                change = Expansion(
                    self.space, [*self.data.groups, row], np.vstack([coef, [1]]), trend
                )
                out[i * rows.n_outputs + output] = change.joined()(row, tolerance).item()
        return out

    def variance(self, rows: Rows) -> Array:
        if not self._is_large or rows.caps is not None:
            return super().variance(rows)
        if rows.quadrature is not None:
            return self._by_target(partial(self._integral_variance, rows))
        if self._iteration.is_plain and self.space.domain.are_values(rows):
            variance = self._by_target(partial(self._local_variance, rows))
        else:
            variance = self._by_target(lambda x: self._surroundings(x).variance(rows))
        return (
            variance + self.coefficient_variance(rows)
            if self.space.trend.n_covariates
            else variance
        )

    def contrast_variance(self, contrast: Contrast) -> Array:
        if not self._is_large:
            return super().contrast_variance(contrast)
        # The sum is one over all the data, and so is known far better than the value at a point.
        return self.variance(Rows(contrast.points))

    def coefficient_variance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super().variance(rows)
        return self._by_target(lambda x: self._covariate_variances[x](rows))

    def _covariance_doubles(self, rows: Rows) -> float:
        if not self._is_large:
            return super()._covariance_doubles(rows)
        return rows.size * (
            rows.size * (4.0 + len(self.solution.smoothing)) + 3.0 * EXACT_VARIANCE_UP_TO
        )

    def _covariance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super()._covariance(rows)
        covariance = self._by_target(lambda x: self._surroundings(x).covariance(rows))
        if self.space.trend.n_covariates:
            covariance += self._by_target(lambda x: self._covariate_variances[x].covariance([rows]))
        # The covariance is rescaled so that its diagonal agrees with return_std.
        ratios = np.sqrt(self.variance(rows) / np.maximum(np.einsum("iij->ij", covariance), TINY))
        return (
            covariance
            * np.minimum(ratios, _MOST_RESCALING)[:, None]
            * np.minimum(ratios, _MOST_RESCALING)
        )

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        if (
            rows.size <= (_FEW_DRAWN if self._is_large else EXACT_VARIANCE_UP_TO)
            or self._iteration.has_integrals
        ):
            return super().draws(rows, count, rng)
        some = rows.take(slice(None, None, rows.n_items // _TYPICAL_ROWS + 1))
        sizes = np.sqrt(np.quantile(self.variance(some).clip(0), 0.75, axis=0))
        each = zip(self.solution.smoothing.tolist(), sizes)
        return np.stack(
            [draw_errors(self._iteration, x, rows, count, size, rng) for x, size in each], axis=-1
        )

    def leave_one_out(self) -> Array:
        if not self._is_large or self._iteration.has_integrals:
            return super().leave_one_out()
        blocks, out = self.data.blocks(), np.empty_like(self.solution.coef)
        basis = self.space.trend.scaled_basis(self.data.groups) @ self.solution.determined
        usable = can_leave_out(blocks, np.linalg.qr(basis)[0])
        for x in np.unique(self.solution.smoothing).tolist():
            inverse = inverse_blocks(self._iteration, self._surroundings(x), blocks)
            if self.space.trend.n_covariates:
                absorbed = self._covariate_variances[x].absorbed[blocks]
                inverse -= absorbed @ absorbed.transpose(0, 2, 1)
            for j in np.flatnonzero(self.solution.smoothing == x):
                out[:, j] = solve_blocks(blocks, inverse, self.solution.coef[:, j], usable)
        out[~usable[self.data.samples]] = np.nan
        return out

    def response(self, target: int) -> Response:
        if self.data.size <= _DENSE_RESPONSE_UP_TO:
            return super().response(target)
        return self._response(float(self.solution.smoothing[target]))
