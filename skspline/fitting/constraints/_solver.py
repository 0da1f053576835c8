"""Build the constraint sets of a dataset, and enforce them on a fit by the method that suits it."""

import math

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._dataset import Dataset, ShapeConstraints
from skspline.fitting.constraints._conflicts import REMEDY, SMOOTH_INSTEAD, data_violate_constraints
from skspline.fitting.constraints._exchange import GROSS, ConstrainedFit, ExchangeMethod
from skspline.fitting.constraints._line import LineProgram
from skspline.fitting.constraints._misfit import check_misfit
from skspline.fitting.constraints._sets import ConstraintSet, Monotonicity, RowLimits, ValueBound
from skspline.fitting.constraints._support import support
from skspline.fitting.constraints._violations import BoxSearch
from skspline.functionals import Value
from skspline.geometry._sites import bulk
from skspline.solvers._interface import Options, Posterior
from skspline.solvers._refusals import refuse_combination
from skspline.solvers.banded._piecewise import Piecewise
from skspline.spaces._covariates import coordinate_columns
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.spaces._sum import SumDomain
from skspline.summation._rows import row_ranges
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array

# A smooth fit has no detail between close sites, so the search probes only this many sites for each
# effective degree of freedom, though never fewer than the second number.
_PROBED_PER_EDF, _FEWEST_PROBED = 10, 3000
# A violation above this share of the spread of y gives a warning.
_WARN_ABOVE = 3e-3
# A fit that is smooth enough to obey its shape constraints nearly does so when this many bind, and
# this many more for each effective degree of freedom.
_MOST_BINDING, _MOST_PER_EDF = 200, 2
# An error names the constraints whose multipliers exceed this share of the largest.
_INVOLVED = 0.1
# Under a robust loss, a spread beyond this multiple of the robust range is due to outliers.
_WIDEST_SPREAD = 3.0


class TooRoughError(ValueError):
    """The smoothing is too small for the fit to be brought within its shape constraints."""

    edf = math.nan
    """The effective degrees of freedom of that fit."""


def check_monotonic(space: NativeSpace, dataset: Dataset) -> None:
    """Raise a ValueError if `monotonic_cst` names an axis that has no order, such as an angle."""
    shape, sites = dataset.shape_constraints, dataset.sites
    columns = coordinate_columns(len(shape.signs), dataset.covariates)
    signs = np.array(shape.signs, dtype=int)[columns]
    parts = [(space.domain, np.arange(len(signs)), signs)]
    parts += [
        (t.space.domain, t.features, np.array(s)) for t, s in zip(space.terms, shape.term_signs)
    ]
    for domain, features, signs in (part for part in parts if part[2].any()):
        chart = domain.chart(sites.low[features], sites.high[features])
        if not (
            chart
            and chart.is_ordered[signs[: len(chart.low)] != 0].all()
            and chart.is_ordered.any()
        ):
            refuse_combination("unordered_monotonic", domain.name)


class ConstraintSolver:
    """A callable that turns an unconstrained fit of one target into the constrained fit.

    It keeps the constraint sets and the last active set, so that each step of iteratively
    reweighted least squares starts from the one before.
    """

    def __init__(self, space: NativeSpace, dataset: Dataset, target: int, options: Options) -> None:
        self._space, self._dataset, self._target, self._options = space, dataset, target, options
        self.has_moved = False
        """Whether the constraints changed the last fit."""
        self._sets: list[ConstraintSet] = []
        self._line: LineProgram | None = None
        self._active: list[Array] | None = None
        self._limits = [batch.rows(space.inputs) for batch in dataset.limits]
        for rows in self._limits:
            space.require_bounded(rows, "serve as data")
        sample = dataset.stream(space).sample(SAMPLE_ROWS, options.seed).target(target)
        sizes = [sample.values[:, 0] / sample.magnitudes()]
        if dataset.likelihood.has_link:  # An error in a logarithm is a relative error of the mean.
            sizes = [np.array([0.0, 1.0])]
        for batch, rows in zip(dataset.limits, self._limits):
            sizes.append((self._target_limits(batch.values) / rows.magnitudes()).ravel())
        finite = (every := np.concatenate(sizes))[np.isfinite(every)]
        self._spread = float(np.ptp(finite) or np.abs(finite).max()) or 1.0
        if dataset.likelihood.is_robust:
            self._spread = min(self._spread, _WIDEST_SPREAD * bulk(finite[:, None])[0] or np.inf)

    def _target_limits(self, limits: Array) -> Array:
        """Return the lower and the upper limits of this target, as two rows."""
        return limits[:, self._target :: limits.shape[1] // 2].T

    def _listed(self, fit: Expansion) -> list[RowLimits]:
        """Return the constraints on the inequality data and on the covariates' coefficients."""
        covariates, signs = self._space.covariates, self._dataset.shape_constraints.signs
        sets = [
            RowLimits(rows, sign, limits, "the limits in {rows}" + batch.label)
            for batch, rows in zip(self._dataset.limits, self._limits)
            for sign, limits in zip((1, -1), self._target_limits(batch.values))
        ]
        if covariates and signs:
            picks = covariates.picks(fit.centers[0].points[0])
            sets += [
                RowLimits(picks.take(slice(k, k + 1)), sign, np.zeros(1), "monotonic_cst")
                for k, regressor in enumerate(covariates.regressors)
                if (sign := signs[regressor.column])
            ]
        return [constraints for constraints in sets if len(constraints.keys)]

    def _shape(self) -> ShapeConstraints:
        """Return the shape constraints, with the signs of the coordinates alone."""
        shape = self._dataset.shape_constraints
        columns = coordinate_columns(len(shape.signs), self._dataset.covariates)
        return shape._replace(signs=tuple(shape.signs[column] for column in columns))

    @property
    def _has_shape(self) -> bool:
        low, high, signs, _ = self._shape()
        return math.isfinite(low) or math.isfinite(high) or any(signs)

    def _shape_sets(self, fit: Expansion, edf: float) -> list[ConstraintSet]:
        """Return the constraint sets for the bounds and for monotonicity along the coordinates."""
        space, (low, high, signs, term_signs) = self._space, self._shape()
        sets: list[ConstraintSet] = []
        bounds = [(sign, x) for sign, x in ((1, low), (-1, high)) if np.isfinite(x)]
        sites, seed = self._dataset.sites, self._options.seed
        chart = space.domain.chart(sites.low, sites.high) if bounds or signs else None
        stream = self._dataset.stream(space)
        count = int(min(max(_PROBED_PER_EDF * edf, _FEWEST_PROBED), stream.size))
        if bounds:
            data = stream.kept if chart is None and stream.kept else stream.sample(count, seed)
            values = support(space, [*data.groups, *self._limits], chart, seed)
            sets += [ValueBound(space, values, *bound, edf) for bound in bounds]
        points = np.vstack([rows.points for rows in [*fit.centers, *self._limits]])
        charts = [(space, chart, signs)] if any(signs) else []
        for k, own in enumerate(term_signs):
            if any(own):
                assert isinstance(space.domain, SumDomain)
                alone = space.domain.term_chart(k, sites.low, sites.high, points[0])
                charts.append((space.terms[k].space, alone, own))
        for part, chart, signs in charts:
            assert chart is not None
            search = BoxSearch(chart, np.random.default_rng(seed).permutation(points)[:count], seed)
            sets += [
                Monotonicity(part, search, axis, sign)
                for axis, sign in enumerate(signs)
                if sign and search.sides[axis] > 0
            ]
        return sets

    def _free_trend(self, posterior: Posterior) -> Array:
        """Return a basis of the trend that the limits determine and the data do not."""
        count = self._dataset.n_pseudo_observations
        if not count:
            return np.zeros((self._space.trend.width, 0))
        data = posterior.data
        real = data.subset(np.arange(data.n_samples - count))[0] if data.size > count else None
        return self._space.trend.free(real.groups if real else [], self._limits)

    def _minimize(self, fit: Expansion, posterior: Posterior, column: int) -> ConstrainedFit:
        """Run an interior point method on a banded fit, and the exchange method on any other."""
        solution, options = posterior.solution, self._options
        edf = np.inf if solution.edf is None else solution.edf[column]
        smoothing = float(solution.smoothing[column])
        if isinstance(fit, Piecewise) and (self._has_shape or self._listed(fit)):
            if self._line is None:
                listed = self._listed(fit)
                self._sets, self._line = [*listed], LineProgram(fit, edf, self._shape(), listed)
            data = posterior.data.target(column)
            return self._line.run(fit, data, smoothing, self._spread, options.tol)
        self._sets = self._sets or [*self._listed(fit), *self._shape_sets(fit, edf)]
        if not self._sets:
            return ConstrainedFit(fit, [], [], 0.0, False)
        most = _MOST_BINDING + _MOST_PER_EDF * min(edf, len(fit.coef))
        if self._limits or not self._dataset.batches:  # More smoothing is then no way out.
            most = np.inf
        response, free = lambda: posterior.response(column), self._free_trend(posterior)
        method = ExchangeMethod(fit, response, self._sets, free, self._spread, options)
        return method.run(self._active, most)

    def __call__(self, fit: Expansion, posterior: Posterior, column: int) -> Expansion:
        """Return the constrained fit, which is `fit` itself if no constraint binds.

        `fit` is the unconstrained fit in that `column` of the posterior.
        """
        result, smoothing = self._minimize(fit, posterior, column), posterior.solution.smoothing
        if result.is_infeasible or result.violation > max(GROSS, 2 * self._options.tol):
            # Without Between, a constant would do. So would an interpolant of values, since
            # `check_conflicts` has found none that contradict the constraints.
            are_values = all(isinstance(b.functional, Value) for b in self._dataset.batches)
            if (smoothing[column] or are_values) and not self._limits:
                error = TooRoughError(
                    "No fit was found that meets bounds and monotonic_cst. Use more smoothing, or "
                    "a rougher kernel with a constant in its trend."
                )
                error.edf = posterior.rough_edf()[column] if smoothing[column] else math.nan
                raise error
            raise ValueError(self._conflict_message(result, fit, not smoothing[column]))
        if result.violation > max(_WARN_ABOVE, 2 * self._options.tol):
            warn(
                f"The constraints are met only to {result.violation:.1g} of the spread of y. Use "
                "more smoothing, or a rougher kernel, which can follow them more easily.",
                ConvergenceWarning,
            )
        self._active, self.has_moved = result.active, result.expansion is not fit
        return result.expansion

    def check(self, free: Expansion, constrained: Expansion, noise: float) -> None:
        """Warn if the constrained fit leaves a sample of the data by far more than the noise."""
        if not self.has_moved or self._dataset.n_pseudo_observations:
            return
        stream, tolerance = self._dataset.stream(self._space), self._options.tol * self._spread
        data = stream.sample(SAMPLE_ROWS, self._options.seed).target(self._target)
        before, after = (
            np.vstack([f(rows, tolerance) for rows in data.groups])[:, 0]
            for f in (free, constrained)
        )
        check_misfit(self._space, data, before, after, noise, self._spread)

    def _conflict_message(self, result: ConstrainedFit, fit: Expansion, interpolates: bool) -> str:
        """Return an error message that names the data and constraints with large multipliers."""
        sizes = [
            multipliers * constraints.rows(keys).magnitudes() if len(keys) else multipliers
            for constraints, keys, multipliers in zip(self._sets, result.active, result.multipliers)
        ]
        least, parts = _INVOLVED * np.concatenate(sizes).max(initial=0), []
        if interpolates and fit.sums_kernels:
            coef_change = np.abs(result.expansion.coef[: len(fit.coef)] - fit.coef)[:, 0]
            for batch, rows, span in zip(
                self._dataset.batches, fit.centers, row_ranges(fit.centers)
            ):
                strong = (coef_change[span] * rows.magnitudes() > least).reshape(rows.n_items, -1)
                if strong.any():
                    parts.append(
                        f"the data in {name_rows(batch.items[strong.any(axis=1)])}{batch.label}"
                    )
        elif interpolates:
            parts.append("the data")
        for constraints, keys, size in zip(self._sets, result.active, sizes):
            if (size > least).any():
                parts.append(constraints.describe(keys[size > least]))
        if self._line and self._has_shape:
            parts.append("bounds or monotonic_cst")
        suggests_smoothing = interpolates or data_violate_constraints(self._dataset, self._target)
        listed = " together with ".join(dict.fromkeys(parts))
        return (
            f"The constraints are infeasible: no function in this space meets {listed}. "
            f"{REMEDY}{SMOOTH_INSTEAD * suggests_smoothing}."
        )
