"""Build the constraint sets of a dataset, and enforce them on a fit by the exchange method."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._dataset import Dataset
from skspline.fitting.constraints._conflicts import REMEDY, SMOOTH_INSTEAD, data_violate_constraints
from skspline.fitting.constraints._exchange import ExchangeMethod, ExchangeResult
from skspline.fitting.constraints._sets import ConstraintSet, Monotonicity, RowLimits, ValueBound
from skspline.fitting.constraints._violations import BoxSearch, NodeSearch, ViolationSearch
from skspline.geometry._sites import bulk
from skspline.solvers._interface import Options, Posterior
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import coordinate_columns
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array

# A smooth fit has no detail between close sites, so the search probes only this many sites for each
# effective degree of freedom, though never fewer than the second number.
_PROBED_PER_EDF, _FEWEST_PROBED = 10, 2000
# Violations above these shares of the spread of y give a warning and an error.
_WARN_ABOVE, _REFUSE_ABOVE = 3e-3, 3e-2
# An error names the constraints whose multipliers exceed this share of the largest.
_INVOLVED = 0.1
# Under a robust loss, a spread beyond this multiple of the robust range is due to outliers.
_WIDEST_SPREAD = 3.0


def check_monotonic(space: NativeSpace, dataset: Dataset) -> None:
    """Raise a ValueError if `monotonic_cst` names an axis that has no order, such as an angle."""
    signs = np.array(dataset.shape_constraints.signs, dtype=int)
    if not len(signs):
        return
    signs = signs[coordinate_columns(len(signs), dataset.covariates)]
    chart = space.domain.chart(dataset.sites.low, dataset.sites.high) if signs.any() else None
    if signs.any() and (
        chart is None
        or not chart.is_ordered[signs[: len(chart.low)] != 0].all()
        or not chart.is_ordered.any()
    ):
        refuse_combination("unordered_monotonic", space.domain.name)


class ConstraintSolver:
    """A callable that turns an unconstrained fit of one target into the constrained fit.

    It keeps the constraint sets and the last active set, so that each step of iteratively
    reweighted least squares starts from the one before.
    """

    def __init__(self, space: NativeSpace, dataset: Dataset, target: int, options: Options) -> None:
        self._space, self._dataset, self._target, self._options = space, dataset, target, options
        self._sets: list[ConstraintSet] = []
        self._active: list[Array] | None = None
        self._limits = [batch.rows(space.inputs) for batch in dataset.limits]
        for rows in self._limits:
            space.require_bounded(rows, "serve as data")
        sample = dataset.stream(space).sample(SAMPLE_ROWS, options.seed).target(target)
        sizes = [sample.values[:, 0] / sample.magnitudes()]
        for batch, rows in zip(dataset.limits, self._limits):
            sizes.append((self._target_limits(batch.values) / rows.magnitudes()).ravel())
        finite = (every := np.concatenate(sizes))[np.isfinite(every)]
        self._spread = float(np.ptp(finite) or np.abs(finite).max()) or 1.0
        if not dataset.likelihood.is_quadratic:
            self._spread = min(self._spread, _WIDEST_SPREAD * bulk(finite[:, None])[0] or np.inf)

    def _target_limits(self, limits: Array) -> Array:
        """Return the lower and the upper limits of this target, as two rows."""
        return limits[:, self._target :: limits.shape[1] // 2].T

    def _search(self, fit: Expansion, edf: float) -> ViolationSearch:
        """Return the search for violations that suits the domain."""
        domain, rng = self._space.domain, np.random.default_rng(self._options.seed)
        points = np.vstack([rows.points for rows in [*fit.centers, *self._limits]])
        if (nodes := domain.nodes()) is not None:
            return NodeSearch(domain, nodes)
        chart = domain.chart(self._dataset.sites.low, self._dataset.sites.high)
        if chart is None:
            return NodeSearch(domain, Rows(points))
        count = int(min(max(_PROBED_PER_EDF * edf, _FEWEST_PROBED), len(points)))
        return BoxSearch(chart, rng.permutation(points)[:count], self._options.seed)

    def _list_sets(self, fit: Expansion, edf: float) -> list[ConstraintSet]:
        """Return the constraint sets for the inequality data, the bounds and monotonicity."""
        space, (low, high, signs) = self._space, self._dataset.shape_constraints
        sets: list[ConstraintSet] = [
            RowLimits(rows, sign, limits, "the limits in {rows}" + batch.label)
            for batch, rows in zip(self._dataset.limits, self._limits)
            for sign, limits in zip((1, -1), self._target_limits(batch.values))
        ]
        if np.isinf(low) and np.isinf(high) and not signs:
            return sets
        search = self._search(fit, edf)
        sets += [
            ValueBound(space, search, s, x) for s, x in ((1, low), (-1, high)) if np.isfinite(x)
        ]
        columns = coordinate_columns(len(signs), self._dataset.covariates)
        for axis, column in enumerate(columns):
            if signs[column] and isinstance(search, BoxSearch) and search.sides[axis] > 0:
                sets.append(Monotonicity(space, search, axis, signs[column]))
        if space.covariates and signs:
            picks = space.covariates.picks(fit.centers[0].points[0])
            for k, regressor in enumerate(space.covariates.regressors):
                if sign := signs[regressor.column]:
                    sets.append(
                        RowLimits(picks.take(slice(k, k + 1)), sign, np.zeros(1), "monotonic_cst")
                    )
        return sets

    def _free_trend(self, posterior: Posterior) -> Array:
        """Return a basis of the trend that the limits determine and the data do not."""
        count = self._dataset.n_pseudo_observations
        if not count:
            return np.zeros((self._space.trend.width, 0))
        data = posterior.data
        real = data.subset(np.arange(data.n_samples - count))[0] if data.size > count else None
        return self._space.trend.free(real.groups if real else [], self._limits)

    def __call__(self, fit: Expansion, posterior: Posterior, column: int) -> Expansion:
        """Return the constrained fit, which is `fit` itself if no constraint binds.

        `fit` is the unconstrained fit in that `column` of the posterior.
        """
        solution = posterior.solution
        if not self._sets:
            edf = np.inf if solution.edf is None else solution.edf[column]
            self._sets = self._list_sets(fit, edf)
        result = ExchangeMethod(
            fit,
            lambda: posterior.response(column),
            self._sets,
            self._free_trend(posterior),
            self._spread,
            self._options,
        ).run(self._active)
        if result.is_infeasible or result.violation > max(_REFUSE_ABOVE, 2 * self._options.tol):
            raise ValueError(self._conflict_message(result, fit, not solution.smoothing[column]))
        if result.violation > max(_WARN_ABOVE, 2 * self._options.tol):
            warn(
                f"The constraints are met only to {result.violation:.1g} of the spread of y. Use "
                "more smoothing, or a rougher kernel, which can follow them more easily.",
                ConvergenceWarning,
            )
        self._active = result.active
        return result.expansion

    def _conflict_message(self, result: ExchangeResult, fit: Expansion, interpolates: bool) -> str:
        """Return an error message that names the data and constraints with large multipliers."""
        sizes = [
            multipliers * constraints.rows(keys).magnitudes() if len(keys) else multipliers
            for constraints, keys, multipliers in zip(self._sets, result.active, result.multipliers)
        ]
        least, parts = _INVOLVED * np.concatenate(sizes).max(initial=0), []
        if interpolates:
            coef_change = np.abs(result.expansion.coef[: len(fit.coef)] - fit.coef)[:, 0]
            for batch, rows, span in zip(
                self._dataset.batches, fit.centers, row_ranges(fit.centers)
            ):
                strong = (coef_change[span] * rows.magnitudes() > least).reshape(rows.n_items, -1)
                if strong.any():
                    parts.append(
                        f"the data in {name_rows(batch.items[strong.any(axis=1)])}{batch.label}"
                    )
        for constraints, keys, size in zip(self._sets, result.active, sizes):
            if (size > least).any():
                parts.append(constraints.describe(keys[size > least]))
        suggests_smoothing = interpolates or data_violate_constraints(self._dataset, self._target)
        listed = " together with ".join(dict.fromkeys(parts))
        return (
            f"The constraints are infeasible: no function in this space meets {listed}. "
            f"{REMEDY}{SMOOTH_INSTEAD * suggests_smoothing}."
        )
