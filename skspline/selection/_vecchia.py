"""The criterion by Vecchia's (1988) approximation, minimised by Fisher scoring (Guinness, 2021).

`_innovations` gives each sampled site's error and variance given a few earlier sites. With their
derivatives in x, by differences,

    gradient    = sum weights (d log variance (1 - z^2) + 2 z d z)
    information = sum weights (d log variance d log variance' + 2 d z d z')

where z = error / sqrt(scale variance), and d z is taken at a fixed variance. The mean of
d log variance is left to the scale, unless that is known. Each step minimises that quadratic, with
the priors, inside a trust region. The criterion is REML, whichever one chooses the final smoothing.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from skspline.data._problem import Problem
from skspline.families._parametric import ParametricFamily
from skspline.selection._evaluation import Evaluation, HeldOut, Iterate
from skspline.selection._innovations import (
    PER_BAND,
    Conditioner,
    Innovations,
    Neighborhoods,
    Samples,
)
from skspline.spaces._space import NativeSpace
from skspline.utils._progress import converge, stage
from skspline.utils._tolerances import SAME, SINGLE
from skspline.utils._typing import Array, Smoothing

# The log of the noise over the kernel's size lies in this range. Below it lies rounding error.
_NOISE_LIMITS = (math.log(SAME), math.log(1e4))
# The noise and the range each have several optima, so the search starts at the best of a grid.
_FIRST_NOISES, _FIRST_RANGES = np.log([1e-9, 1e-6, 1e-4, 1e-2, 1.0]), 4
# A forward difference moves the optimum by half its step. A smaller step would meet rounding error.
_DIFFERENCE = 5e-3
# The trust region starts with these half widths, for the family and for the noise.
_LONGEST_STEP, _LONGEST_NOISE_STEP = 1.0, 2.5
_MOST_STEPS, _MOST_RETREATS, _MOST_ORDERINGS = 30, 4, 4
# The search ends at this gain in deviance, per unit of the mean weight of a sampled site.
_SETTLED = 0.05
# Coordinates are rounded to this step before they order the sites, so that rounding error in them
# changes no neighbour.
_COARSE = 1 / 32
# Once distances have changed by this ratio, the nearest neighbours are other sites.
_STALE = 1.5


@dataclass(frozen=True, eq=False)
class VecchiaIterate(Iterate):
    innovations: list[Innovations]
    """The innovations of each target."""


class VecchiaEvaluation(Evaluation):
    """The neighbours suit the family's start, or are those of the evaluation that it is `like`."""

    family: ParametricFamily

    def __init__(
        self,
        family: ParametricFamily,
        problem: Problem,
        smoothing: Smoothing,
        seed: int,
        like: "VecchiaEvaluation | None" = None,
    ) -> None:
        if problem.data.likelihood.has_link:  # Its neighbours predict a site's working response.
            problem = Problem(problem.space, problem.data.linearised(), problem.determined)
        self.family, self._problem, self._smoothing, self._seed = family, problem, smoothing, seed
        self._n_targets = problem.values.shape[1]
        self._n_noises = self._n_targets * isinstance(smoothing, str)
        self._bounds = np.r_[family.bounds, np.tile(_NOISE_LIMITS, (self._n_noises, 1))]
        self._longest = np.r_[[_LONGEST_STEP] * family.size, [_LONGEST_NOISE_STEP] * self._n_noises]
        samples = Samples.of(problem)
        # Unless they are sorted, the order of the rows would break the ties of a grid.
        self._order: Array = like._order if like else np.lexsort(samples.rows.points.T)
        self._samples, self._orderings = samples.take(self._order), 0
        self._amplitudes: Array | None = None
        self._condition(family.start, like.neighborhoods if like else None)

    def points(self, x: Array) -> Array:
        """Return the sorted sites in the metric of the family's member at x."""
        rows = self._samples.rows
        return (rows.stretched(self.family.factors(x)) if self.family.stretch else rows).points

    def _neighborhoods(self, x: Array, per_band: int = PER_BAND) -> Neighborhoods:
        points = self.points(np.round(x / _COARSE) * _COARSE)
        return Neighborhoods.of(points, self._samples.rows.n_outputs, self._seed, per_band)

    def _condition(self, x: Array, neighborhoods: Neighborhoods | None = None) -> None:
        neighborhoods = neighborhoods or self._neighborhoods(x)
        self.neighborhoods: Neighborhoods = neighborhoods
        self._conditioner = Conditioner(self._problem, self._samples, neighborhoods)
        self._ordered_at, self._orderings = x, self._orderings + 1

    def refined(self, here: Iterate) -> "VecchiaEvaluation | None":
        is_stale = self.family.distortion(self._ordered_at, here.x) >= _STALE
        if not is_stale or self._orderings == _MOST_ORDERINGS:
            return None
        other = copy.copy(self)
        other._condition(here.x)
        return other

    def resampled(self, here: Iterate, per_band: int) -> "VecchiaEvaluation":
        """Return the evaluation that predicts this many sites from each band of the order."""
        other = copy.copy(self)
        other._condition(here.x, self._neighborhoods(here.x, per_band))
        return other

    def locally_scaled(self, amplitudes: Array, weight_factors: Array) -> "VecchiaEvaluation":
        """Return the evaluation with these factors on each site's errors, and on its weight."""
        other, weights = copy.copy(self), self._samples.weights * weight_factors[self._order, None]
        other._samples, other._amplitudes = (
            self._samples._replace(weights=weights),
            amplitudes[self._order],
        )
        other._condition(self._ordered_at, self.neighborhoods)
        return other

    def _innovations(self, x: Array, target: int) -> Innovations:
        family, conditioner = self.family, self._conditioner
        space = family.space(x, conditioner.window)

        def noise(size: float) -> float:
            if self._n_noises:
                return size * math.exp(x[family.size + target])
            given = float(space.internal_smoothing(self._smoothing)) / conditioner.typical_weight
            return given + size * math.exp(_NOISE_LIMITS[0])

        return self._given(x, space, noise, target)

    def _given(
        self, x: Array, space: NativeSpace, noise: Callable[[float], float], target: int
    ) -> Innovations:
        factors = self.family.factors(x) if self.family.stretch else None
        found = self._conditioner(space, factors, noise, target)
        if self._amplitudes is None:
            return found
        own = self._amplitudes[self.neighborhoods.members[:, -1]]
        return found._replace(variances=found.variances * own**2)

    def at(self, x: Array) -> VecchiaIterate:
        each = [self._innovations(x, target) for target in range(self._n_targets)]
        return VecchiaIterate(
            x, sum(one.deviance for one in each) + self.family.penalty(x)[0], each
        )

    def _known(self, here: Iterate) -> VecchiaIterate:
        return here if isinstance(here, VecchiaIterate) else self.at(here.x)

    def _with_noise_of_grid(self, x: Array) -> VecchiaIterate:
        x = x.clip(*self.family.bounds.T)
        if not self._n_noises:
            return self.at(x)
        trials = [self.at(np.r_[x, [noise] * self._n_noises]) for noise in _FIRST_NOISES]
        best = np.argmin([[one.deviance for one in trial.innovations] for trial in trials], axis=0)
        return trials[best[0]] if np.ptp(best) == 0 else self.at(np.r_[x, _FIRST_NOISES[best]])

    def start(self, x: Array) -> VecchiaIterate:
        n, dim = self._samples.rows.points.shape
        trials = map(
            self._with_noise_of_grid, self.family.ranges(x, math.log(n) / dim, _FIRST_RANGES)
        )
        return min(trials, key=lambda trial: trial.value)

    def with_best_noise(self, x: Array) -> VecchiaIterate:
        return self._scoring(self._with_noise_of_grid(x), noise_only=True)

    def descend(self, here: Iterate) -> VecchiaIterate:
        return self._scoring(self._known(here), noise_only=False)

    def _quadratic(self, here: VecchiaIterate, noise_only: bool) -> tuple[Array, Array]:
        """Return the gradient of the criterion, and its expected Hessian."""
        x, size, gradient = here.x, self.family.size, np.zeros(len(here.x))
        gradient[:size] = 0.0 if noise_only else self.family.penalty(x)[1]
        information = linalg.block_diag(2 * self.family.precision, np.zeros((self._n_noises,) * 2))
        steps = np.where(x + _DIFFERENCE > self._bounds[:, 1], -_DIFFERENCE, _DIFFERENCE)
        # The parameters of the kernel come last, so that the others reuse its tables.
        of_family = [] if noise_only else [*reversed(range(size))]
        for target, base in enumerate(here.innovations):
            by_log_variance, by_z = np.zeros((2, len(x), len(base.errors)))
            deviation = np.sqrt(base.scale * base.variances)
            for i in [size + target] * bool(self._n_noises) + of_family:
                moved = self._innovations(x + steps[i] * np.eye(len(x))[i], target)
                growth = (moved.known_scale or 1.0) / (base.known_scale or 1.0)
                by_log_variance[i] = np.log(growth * moved.variances / base.variances) / steps[i]
                by_z[i] = (moved.errors - base.errors) / deviation / steps[i]
            weights, z = base.weights, base.errors / deviation
            if base.known_scale is None:
                by_log_variance -= (by_log_variance @ weights / weights.sum())[:, None]
            gradient += by_log_variance @ (weights * (1 - z**2)) + 2 * by_z @ (weights * z)
            information += (by_log_variance * weights) @ by_log_variance.T
            information += 2 * (by_z * weights) @ by_z.T
        return gradient, information

    @stage("learning")
    def _scoring(self, here: VecchiaIterate, noise_only: bool) -> VecchiaIterate:
        weights, radius = here.innovations[0].weights, 1.0
        settled = _SETTLED * (weights @ weights) / weights.sum()
        for _ in range(_MOST_STEPS if len(here.x) else 0):
            gradient, information = self._quadratic(here, noise_only)
            # A slight ridge holds still the coordinates that nothing depends on.
            information += np.diag(SINGLE * (1 + np.diag(information)))
            root = linalg.cholesky(information)
            goal = -linalg.solve_triangular(root, gradient, trans="T")
            for _ in range(_MOST_RETREATS):
                region = radius * self._longest
                room = (self._bounds - here.x[:, None]).T.clip(-region, region)
                step = optimize.lsq_linear(root, goal, room, method="bvls").x
                if -(gradient + information @ step / 2) @ step < settled:
                    return here
                there = self.at((here.x + step).clip(*self._bounds.T))
                if there.value < here.value:
                    break
                radius = np.abs(step / self._longest).max() / 3
            else:
                return here
            gain, here, radius = here.value - there.value, there, min(2 * radius, 1.0)
            converge("learning", gain / settled)
            if gain < settled:
                break
        return here

    @property
    def predicted(self) -> Array:
        """A mask of the innovations that predict something, and that `held_out` returns."""
        return self._conditioner.weights > 0

    @property
    def predicted_sites(self) -> Array:
        """The points of those innovations in the problem's coordinates, if each has one value."""
        return self._samples.rows.points[self.neighborhoods.members[self.predicted, -1]]

    def at_other_noises(self, here: Iterate, factors: Array) -> HeldOut:
        """Return the first target's errors with each multiple of its noise variance in turn."""
        own, space = (
            self.at(here.x).innovations[0],
            self.family.space(here.x, self._conditioner.window),
        )

        def with_noise(noise: float) -> Innovations:
            return self._given(here.x, space, lambda _: noise, 0)

        each = map(with_noise, factors * own.noise)
        both = np.array([(one.errors, own.scale * one.variances) for one in each])
        return HeldOut(*both.swapaxes(0, 1)[..., self.predicted])

    def noise_std(self, here: Iterate) -> Array:
        """Return each target's noise at unit weight."""
        each = [one.scale * one.noise for one in self._known(here).innovations]
        return np.sqrt(self._conditioner.typical_weight * np.array(each))

    def held_out(self, here: Iterate) -> HeldOut:
        """Return the error of each sampled site as its earlier neighbours predict it."""
        each = [(one.errors, one.scale * one.variances) for one in self._known(here).innovations]
        return HeldOut(*np.swapaxes(each, 0, 1)[..., self.predicted])

    def relative_noises(self, here: Iterate) -> list[float]:
        """Return each target's internal smoothing at a typical weight."""
        return [one.noise for one in self._known(here).innovations]

    def smoothing(self, here: Iterate) -> list[float]:
        space, weight = self.family.space(here.x), self._conditioner.typical_weight
        return [space.user_smoothing(weight * noise) for noise in self.relative_noises(here)]
