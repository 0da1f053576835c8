"""What a fit leaves: the spline in internal form, whichever solver made it.

Read as a Gaussian process (Wahba, 1990), the function has the covariance `scale` times the kernel,
and the noise has the variance scale * smoothing / weight. The scale is y'c / dof, unless a known
noise gives it. Error bars are those of the fit without its constraints.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.exceptions import AccuracyWarning
from skspline.families._settings import Settings
from skspline.fitting._origins import Origin, in_given_order, origin_of
from skspline.fitting._quick import FEW_POINTS, QuickSum
from skspline.fitting._variation import Variation
from skspline.likelihoods._links import IDENTITY, Link
from skspline.selection._criteria import Path
from skspline.solvers._by_target import PosteriorByTarget
from skspline.solvers._interface import Posterior
from skspline.solvers._refusals import RESULTS, refuse_combination
from skspline.solvers._registry import method_named
from skspline.solvers._solution import Solution
from skspline.spaces._covariates import Covariate
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._radial import reach
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._reporting import name_rows, warn
from skspline.utils._tolerances import EPS, ROUNDING, SAME, SINGLE, VISIBLE
from skspline.utils._typing import Array, Plain

# Within this many radii of the sites, no kernel's terms cancel noticeably.
_SAFE_RADII = 200.0
# The terms of c'Kc cancel, so their sums are this much more accurate than tol.
_ENERGY_MARGIN = 100
# The root of a number with this logarithm is still well within the range of a float.
_LARGEST_LOG_OF_SQUARE = 1200
DRAWS_UNCONSTRAINED = (
    "Draws scatter about the constrained fit, but do not themselves obey bounds, monotonic_cst or "
    "Between. Reject or clip those that must."
)
_PLAIN_FIELDS = (
    "tol",
    "target_shape",
    "fixed_noise",
    "by_criterion",
    "weight_factors",
    "bounds",
    "responses",
    "attributes",
)


@dataclass(eq=False)
class FittedModel:
    """All that an estimator keeps of a fit. The last axis of its results is that of the targets."""

    settings: Settings
    space: NativeSpace
    data: Observations | None
    """The rows and their likelihood, unless they were never in memory."""
    tol: float
    target_shape: tuple[int, ...]
    """This is () for a single target or a vector field, and else (n_targets,)."""
    solution: Solution
    """The solver's answer to the last weighted least squares problem."""
    fixed_noise: Array | None = None
    """The noise of each target, if it was given or was found before a robust fit."""
    by_criterion: bool = False
    """Whether a criterion chose the smoothing."""
    weight_factors: Array | None = None
    """The working weights over the given ones, by row and target, if the fit was reweighted."""
    bounds: tuple[float, float] | None = None
    """The range to which values are clipped. It is None only if there are no constraints."""
    constrained: Expansion | None = None
    """The fitted function, if constraints moved it from the solution."""
    responses: Array | None = None
    """The working responses, by row and target, if the likelihood has a link."""
    attributes: Plain = field(default_factory=dict)
    """The fitted attributes that the likelihood adds, each with an entry for each target."""
    origins: list[Origin] = field(default_factory=list)
    """Where each group of the user's rows went."""
    variation: Variation = field(default_factory=Variation)
    """How the noise and the errors of the function vary from place to place."""

    def __post_init__(self) -> None:
        self.solver = method_named(self.solution.solver)
        self.expansion = self.constrained or self.solution.expansion(self.space, self.data)
        self.quick_sums: dict[str, QuickSum | None] = {}
        self.terms: Any = None
        """The terms of a sum, once they have been asked for."""

    def record_origins(self, dataset: Dataset) -> None:
        def residuals(rows: Rows, values: Array) -> Array:
            return self.shaped(values - self.link.inverse(self.evaluate(rows)), rows)

        self.origins = [
            origin_of(
                group,
                self.space.inputs,
                self.target_shape,
                residuals,
                self.settings.rotations(dataset, group),
            )
            for group in dataset.groups
        ]

    def to_plain(self) -> Plain:
        return {
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
            "settings": self.settings.to_plain(),
            "covariates": [covariate._asdict() for covariate in self.covariates],
            "data": self.data and self.data.to_plain(),
            "solution": self.solution.to_plain(),
            "constrained": self.constrained and self.constrained.to_plain(),
            "origins": [origin._asdict() for origin in self.origins],
            "variation": self.variation.to_plain(),
        }

    @classmethod
    def from_plain(cls, plain: Plain, settings_type: type[Settings]) -> "FittedModel":
        settings = settings_type.from_plain(plain["settings"])
        covariates = [Covariate(**covariate) for covariate in plain["covariates"]]
        space = settings.space(settings.domain()).with_covariates(covariates)
        solution_type = method_named(plain["solution"]["solver"]).solution
        return cls(
            settings,
            space,
            plain["data"] and Observations.from_plain(plain["data"]),
            solution=solution_type.from_plain(plain["solution"]),
            constrained=plain["constrained"]
            and solution_type.constrained_type.from_plain(space, plain["constrained"]),
            origins=[Origin(**origin) for origin in plain["origins"]],
            variation=Variation.from_plain(plain["variation"]),
            **{name: plain[name] for name in _PLAIN_FIELDS},
        )

    @property
    def covariates(self) -> Sequence[Covariate]:
        return self.space.covariates.covariates if self.space.covariates else ()

    @property
    def link(self) -> Link:
        """The function of the mean that the spline is. All results here are on its scale."""
        return self.data.likelihood.link if self.data else IDENTITY

    @property
    def working_data(self) -> Observations | None:
        """The rows with the values that the solution was fitted to."""
        if self.data is None or self.responses is None:
            return self.data
        return replace(self.data, values=self.responses)

    def shaped(self, values: Array, rows: Rows) -> Array:
        """Reshape from (rows, targets) to the user's (items, [targets], [outputs])."""
        outputs = (rows.n_outputs,) if rows.n_outputs > 1 else ()
        by_item = values.reshape(rows.n_items, rows.n_outputs, -1).transpose(0, 2, 1)
        return by_item.reshape(rows.n_items, *self.target_shape, *outputs)

    # The function.

    @cached_property
    def spread(self) -> Array | float:
        """The size of each target's data, against which errors are measured."""
        if self.responses is not None:  # An error in a logarithm is a relative error of the mean.
            return np.ones(self.responses.shape[1])
        if self.data is None:
            return self.solution.spread
        return self.data.spread(None if self.weight_factors is None else self.robust_factors())

    def evaluate(self, rows: Rows) -> Array:
        """Apply any functionals to the fit, as it is before it is clipped to its bounds."""
        # The sites span a few internal units, so a derivative is smaller by as much.
        size = float(rows.nodes().take(slice(1024)).magnitudes().min()) / 4**rows.order
        values = self.expansion(rows, self.tol * self.spread * size)
        may_cancel = self.expansion.sums_kernels and self.space.kernel.radial is not None
        if may_cancel and reach(rows.points) > _SAFE_RADII**2:
            self._check_cancellation(rows, values, size)
        return values

    def _check_cancellation(self, rows: Rows, values: Array, size: float) -> None:
        """Warn if the points are so far away that a growing kernel's terms dwarf their sum."""
        terms = np.abs(self.space.kernel.matrix(rows, self.expansion.centers[0].take(slice(1))))
        error = EPS * terms.max(axis=1)[:, None] * np.linalg.norm(self.expansion.coef, axis=0)
        lost = (error > VISIBLE * (np.abs(values) + self.spread * size)).any(axis=1)
        if lost.any():
            items = np.unique(np.flatnonzero(lost) // rows.n_outputs)
            warn(
                f"X is so far from the sites in {name_rows(items)} that rounding "
                f"may exceed {VISIBLE:.1%} of the result. Check its units, or lower m or s.",
                AccuracyWarning,
            )

    def predict(self, rows: Rows) -> Array:
        """Return what a user gets of `evaluate`: checked, clipped and shaped."""
        self.space.require_continuous(rows)
        if rows.order >= self.space.smoothness - SAME:
            self._warn_of_kinks(rows)
        values = self.evaluate(rows)
        if self.bounds and self.space.domain.are_values(rows):
            np.clip(values, *self.bounds, out=values)
        return self.shaped(values, rows)

    def _warn_of_kinks(self, rows: Rows) -> None:
        sites = cKDTree(np.vstack([centers.points for centers in self.expansion.centers]))
        hits = np.flatnonzero(
            sites.query(rows.points, distance_upper_bound=5 * ROUNDING)[0] < np.inf
        )
        if len(hits):
            warn(
                f"This spline has a kink at every site, and {name_rows(hits)} of X coincide with "
                "sites; there the derivative is the mean over opposite directions. "
                + self.space.remedy(rows.order),
                AccuracyWarning,
            )

    def quickly(self, X: Array, of: str) -> Array | None:
        """Return the "values" or the "gradient" at a few points, as (points, targets, outputs).

        The result is None for points that need the checks of `predict`.
        """
        inputs = self.space.inputs
        if X.dtype != float or X.shape[1:] != (inputs.n_features,) or not 0 < len(X) <= FEW_POINTS:
            return None
        if not np.isfinite(X).all() or (of == "gradient" and self.space.smoothness <= 1 + SAME):
            return None
        if of not in self.quick_sums:
            self.quick_sums[of] = QuickSum.of(self.expansion, getattr(inputs, of), X[:1])
        quick = self.quick_sums[of]
        values = quick(X) if quick else None
        if values is not None and self.bounds and of == "values":
            values = values.clip(*self.bounds)
        return None if values is None else values.transpose(0, 2, 1)

    def lazily(self, blocks: Sequence[Any], shape: tuple[int, ...], return_std: bool) -> Any:
        """Return predictions for delayed blocks, if the fit lies on a cluster and is not sent."""
        if return_std and self.variation.amplitude:
            return None
        scale = self.error_scale() if return_std else None
        return self.expansion.lazily(blocks, shape, self.tol * self.spread, scale)

    # Its seminorm.

    @cached_property
    def energy(self) -> Array:
        """The squared seminorm c'Kc, in internal units."""
        if self.constrained is None and not np.isnan(self.solution.energy).any():
            return self.solution.energy
        return self.expansion.energy(self.tol * self.spread / _ENERGY_MARGIN)

    def _true_unit(self, sign: int) -> float:
        """Return the root of the Green's function over the internal kernel, or its reciprocal."""
        if abs(self.space.log_green) < _LARGEST_LOG_OF_SQUARE:
            return math.exp(sign * self.space.log_green / 2)
        warn(
            "With so many features the true seminorm is beyond the range of floating point, "
            "so it and the error bounds are NaN. Use return_std.",
            AccuracyWarning,
        )
        return math.nan

    def true_norm(self, internal_squared: Array) -> Array:
        """Return a seminorm in the user's units, from its square in internal ones."""
        return np.sqrt(internal_squared) * self._true_unit(-1)

    def energy_with_variances(self, variances: tuple[float, ...]) -> float:
        """Return c'Kc for a vector kernel whose potentials have other variances."""
        part = self.with_variances(variances, 0 * self.solution.trend_coef)
        return float(part.energy(self.tol * self.spread / _ENERGY_MARGIN).sum())

    def with_variances(self, variances: tuple[float, ...], trend_coef: Array) -> Expansion:
        """Return the part of a vector field that comes from some of its potentials."""
        self.expansion.require_whole("A Helmholtz part")
        space = replace(
            self.space, kernel=self.space.kernel.require_radial().with_variances(variances)
        )
        return replace(self.expansion, space=space, trend_coef=trend_coef)

    # Its errors.

    @cached_property
    def posterior(self) -> Posterior:
        posterior = self.solver.posterior(self.space, self.working_data, self.solution)
        if self.weight_factors is None:
            return posterior
        return PosteriorByTarget(self.space, posterior.data, self.solution, self.weight_factors)

    @property
    def scale(self) -> Array:
        solution = self.solution
        if self.fixed_noise is None:
            return solution.objective / (solution.dof or np.nan)
        scale = self.fixed_noise**2 / (solution.smoothing * (1 - solution.unresolved))
        # Rounding error may have kept the smoothing from falling as far as the noise asks.
        return (
            np.maximum(scale, solution.energy / max(solution.dof, 1))
            if self.by_criterion
            else scale
        )

    @property
    def noise_std(self) -> Array:
        if self.fixed_noise is not None:
            return self.fixed_noise
        return np.sqrt(self.solution.smoothing * (1 - self.solution.unresolved) * self.scale)

    def error_scale(self) -> Array:
        if np.isnan(self.scale).any():
            warn(
                "The trend alone passes through the data, so they say nothing of the errors, "
                "which are NaN. Add rows, or lower m.",
                AccuracyWarning,
            )
        return self.scale

    @stage("error bars")
    def std(self, rows: Rows) -> Array:
        self.space.require_bounded(rows, "have a finite error")
        rows, factors = self.variation.for_errors(rows)
        variance = np.maximum(self.posterior.variance(rows), 0.0) * self.error_scale()
        return self.shaped(factors[:, None] * np.sqrt(variance), rows)

    def noise_at(self, rows: Rows) -> Array:
        """Return the noise at unit weight for the values at some points, shaped as those are."""
        noise = self.noise_std * self.variation.noise_factors(self.space, rows)
        return self.shaped(noise.repeat(rows.n_outputs, axis=0), rows)

    def coefficient_std(self) -> Array:
        """Return the standard error of each of the covariates' coefficients."""
        assert self.space.covariates is not None
        rows = self.space.covariates.picks(self.expansion.centers[0].points[0])
        variance = self.posterior.coefficient_variance(rows) if rows.size else np.zeros((0, 1))
        return np.sqrt(np.maximum(variance, 0.0) * self.error_scale())

    def covariance(self, rows: Rows) -> Array:
        rows, factors = self.variation.for_errors(rows)
        covariance = self.posterior.covariance(rows) * self.error_scale()
        covariance *= factors[:, None, None]
        return np.multiply(covariance, factors[:, None], out=covariance)

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        """Return random departures from the fit, as (rows, count, targets)."""
        if self.bounds:
            warn(DRAWS_UNCONSTRAINED, AccuracyWarning)
        rows, factors = self.variation.for_errors(rows)
        draws = self.posterior.draws(rows, count, rng) * np.sqrt(self.error_scale())
        return factors[:, None, None] * draws

    def power(self, rows: Rows) -> Array:
        """Return the power function, in the units of the true seminorm."""
        self.space.require_bounded(rows, "have a finite error")
        if self.constrained is not None:
            refuse_combination("constrained_error_bound")
        if self.responses is not None:
            refuse_combination("link_error_bound")
        power = np.sqrt(np.maximum(self.posterior.squared_power(rows), 0.0)) * self._true_unit(1)
        power[self._sees_undetermined_trend(rows)] = np.inf
        return self.shaped(power, rows)

    def _sees_undetermined_trend(self, rows: Rows) -> Array:
        trend, data, rank = self.space.trend, self.posterior.data, self.solution.determined.shape[1]
        if rank == trend.dim:
            return np.zeros(rows.size, dtype=bool)
        seen = trend.allowed_part(trend.stacked(data.groups)) / data.magnitudes()[:, None]
        span = np.linalg.svd(seen, full_matrices=False)[2][:rank]
        wanted = trend.allowed_part(trend.basis(rows))
        unseen = np.linalg.norm(wanted - wanted @ span.T @ span, axis=1)
        return unseen > SINGLE * np.linalg.norm(wanted, axis=1)

    @cached_property
    def edf(self) -> Array:
        return self.posterior.edf()

    @property
    def has_left_out(self) -> bool:
        """Whether there are leave-one-out residuals."""
        is_refused = self.solution.solver in RESULTS["loo_residuals"].messages
        return self.data is not None and self.solution.dof > 0 and not is_refused

    @cached_property
    def left_out(self) -> Array:
        """The leave-one-out residuals of the last least squares problem, by row and target."""
        return self.posterior.leave_one_out()

    @property
    def fitted_splines(self) -> Array:
        """The spline of a loss with a link at the fitted rows, before any constraints."""
        assert self.data is not None and self.responses is not None
        if self.solution.knots is not None:
            return self.solution.expansion(self.space, self.data)(self.data.groups[0])
        return self.responses - self.solution.residuals(self.space, self.data) / self.weight_factors

    @property
    def left_out_splines(self) -> Array:
        """The spline at each row without that row, by one Newton step (Rad and Maleki, 2020)."""
        return self.responses - self.left_out

    def loo_residuals(self, link: Link | None = None) -> Array:
        """Return the leave-one-out residual of each row that the user gave, under a given link."""
        residuals = self.left_out
        if self.data is not None and self.responses is not None:
            residuals = self.data.values - (link or self.link).inverse(self.left_out_splines)
        if np.isnan(residuals).any() and not self.solution.dropped:
            warn(
                "Rows without which the trend is undetermined have a residual of NaN.",
                AccuracyWarning,
            )
        parts = in_given_order(
            self.origins,
            self.posterior.data,
            lambda span, rows: self.shaped(residuals[span], rows),
            [origin.ignored for origin in self.origins],
        )
        for part, origin in zip(parts, self.origins):
            if origin.turns is not None:
                part[origin.turned] = np.einsum("iab,ib->ia", origin.turns, part[origin.turned])
        if len({part.shape[1:] for part in parts}) > 1:
            parts = [
                np.moveaxis(p, 1, -1).reshape(-1, *self.target_shape) if p.ndim > 1 else p
                for p in parts
            ]
        return np.concatenate(parts)

    def robust_factors(self) -> Array:
        """Return the part of the `weight_factors` that is not due to a varying noise."""
        assert self.data is not None
        if self.weight_factors is None:
            return np.ones(self.data.values.shape)
        if len(self.variation.noises) < 2 or not self.variation.is_weighted:
            return self.weight_factors
        logs = np.log(self.variation.noise_factors(self.space, self.data.groups[0]))
        return (self.weight_factors * np.exp(2 * (logs - logs.mean(1, keepdims=True)))).clip(0, 1)

    def robust_weights(self) -> Array:
        """Return the factor on the weight of each row that the user gave, or 0 if it had none."""
        factors = self.robust_factors()
        zeros = [np.zeros((len(origin.ignored), factors.shape[1])) for origin in self.origins]
        parts = in_given_order(
            self.origins,
            self.posterior.data,
            lambda span, rows: factors[span][:: rows.n_outputs],
            zeros,
        )
        return np.vstack([factors[:0], *parts]).reshape(-1, *self.target_shape)

    def path(self, criterion: str) -> Path:
        if self.solution.dof <= 0:
            raise ValueError("The trend alone passes through the data, so smoothing has no effect.")
        return self.posterior.path(criterion)
