"""Maximises the likelihood of the innovations by Fisher scoring.

With the derivatives of each site's error and log variance in x, by differences,

    gradient    = sum weights (d log variance (1 - z^2) + 2 z d z)
    information = sum weights (d log variance d log variance' + 2 d z d z')

where z = error / sqrt(scale variance), d z is at a fixed variance, and the mean of d log variance
is left to the scale, unless that is known. Each step minimises that quadratic, with the priors,
inside a box.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from skspline.families._parametric import Family
from skspline.selection._innovations import Conditioner, Innovations
from skspline.utils._progress import converge, stage
from skspline.utils._typing import Array, Smoothing

_NOISE_LIMITS = (math.log(1e-12), math.log(1e4))  # over the kernel's size; rounding lies below
_FIRST_NOISES = np.log([1e-9, 1e-6, 1e-4, 1e-2, 1.0])
_FIRST_SCALES = 4  # tried between the extent of the sites and their spacing
_DIFFERENCE = 5e-3  # moves the optimum by half as much; a smaller one would meet rounding
_LONGEST_STEP, _LONGEST_NOISE_STEP = 1.0, 2.5
_MOST_STEPS, _MOST_RETREATS = 30, 4
_SETTLED = 0.05  # a gain in deviance, per unit of the mean weight of a sampled site
_RIDGE = 1e-6  # holds still the coordinates that nothing depends on


class Scored(NamedTuple):
    x: Array
    """The family's coordinates, and then the log noise of each target if that is learned."""
    value: float
    """The deviance plus the priors."""
    innovations: list[Innovations]


class Scoring:
    def __init__(
        self, family: Family, conditioner: Conditioner, smoothing: Smoothing, n_targets: int
    ) -> None:
        self._family, self._conditioner, self._smoothing = family, conditioner, smoothing
        self._n_targets, self._n_noises = n_targets, n_targets * isinstance(smoothing, str)
        self._bounds = np.r_[family.bounds, np.tile(_NOISE_LIMITS, (self._n_noises, 1))]
        self._longest = np.r_[[_LONGEST_STEP] * family.size, [_LONGEST_NOISE_STEP] * self._n_noises]

    def _innovations(self, x: Array, target: int) -> Innovations:
        family, conditioner = self._family, self._conditioner
        space = family.space(x, family.stretch_window(x, conditioner.window))

        def noise(size: float) -> float:
            if self._n_noises:
                return size * math.exp(x[family.size + target])
            given = float(space.internal_smoothing(self._smoothing)) / conditioner.typical_weight
            return given + size * math.exp(_NOISE_LIMITS[0])

        return conditioner(space, family.factors(x) if family.stretch else None, noise, target)

    def at(self, x: Array) -> Scored:
        each = [self._innovations(x, target) for target in range(self._n_targets)]
        return Scored(
            x, sum(found.deviance for found in each) + self._family.penalty(x).value, each
        )

    def best_start(self, x: Array, log_span: float) -> Scored:
        """Noise and range each have several optima. `log_span` is the extent over the spacing."""
        starts, family = [x], self._family
        steps = np.linspace(0, 1, _FIRST_SCALES)
        if family.stretch and family.stretch.absolute:
            starts = [family.enlarged(x, log_span * step) for step in steps]
        for i, unknown in enumerate(family.unknowns.values()):
            if unknown.logarithmic and len(starts) == 1:
                low, high = family.bounds[i]
                inside = low + (high - low) * (np.arange(_FIRST_SCALES) + 1) / (_FIRST_SCALES + 1)
                starts = [np.r_[x[:i], at, x[i + 1 :]] for at in inside]
        return min((self.best_noise(start) for start in starts), key=lambda found: found.value)

    def best_noise(self, x: Array) -> Scored:
        x = x.clip(*self._family.bounds.T)
        if not self._n_noises:
            return self.at(x)
        trials = [self.at(np.r_[x, [noise] * self._n_noises]) for noise in _FIRST_NOISES]
        best = np.argmin(
            [[each.deviance for each in trial.innovations] for trial in trials], axis=0
        )
        return trials[best[0]] if np.ptp(best) == 0 else self.at(np.r_[x, _FIRST_NOISES[best]])

    def _quadratic(self, here: Scored, noise_only: bool) -> tuple[Array, Array]:
        x, size = here.x, self._family.size
        penalty, gradient = self._family.penalty(x), np.zeros(len(x))
        gradient[:size] = 0.0 if noise_only else penalty.gradient
        information = linalg.block_diag(penalty.hessian, np.zeros((self._n_noises,) * 2))
        steps = np.where(x + _DIFFERENCE > self._bounds[:, 1], -_DIFFERENCE, _DIFFERENCE)
        for target, base in enumerate(here.innovations):
            by_log_variance, by_z = np.zeros((2, len(x), len(base.errors)))
            deviation = np.sqrt(base.scale * base.variances)
            for i in [
                *[size + target] * bool(self._n_noises),
                *reversed(range(0 if noise_only else size)),
            ]:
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
    def maximise(self, here: Scored, noise_only: bool = False) -> Scored:
        weights, reach = here.innovations[0].weights, 1.0
        settled = _SETTLED * (weights @ weights) / weights.sum()
        for _ in range(_MOST_STEPS if len(here.x) else 0):
            gradient, information = self._quadratic(here, noise_only)
            information += np.diag(_RIDGE * (1 + np.diag(information)))
            root = linalg.cholesky(information)
            goal = -linalg.solve_triangular(root, gradient, trans="T")
            for _ in range(_MOST_RETREATS):
                room = (self._bounds - here.x[:, None]).T.clip(
                    -reach * self._longest, reach * self._longest
                )
                step = optimize.lsq_linear(root, goal, room, method="bvls").x
                if -(gradient + information @ step / 2) @ step < settled:
                    return here
                there = self.at((here.x + step).clip(*self._bounds.T))
                if there.value < here.value:
                    break
                reach = np.abs(step / self._longest).max() / 3
            else:
                return here
            gain, here, reach = here.value - there.value, there, min(2 * reach, 1.0)
            converge("learning", gain / settled)
            if gain < settled:
                break
        return here
