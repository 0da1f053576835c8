"""Hutchinson's (1989) estimator of n - edf, which is the trace of I - H for the hat matrix H.

For a probe z of random signs, the mean of z'(I - H)z is that trace. The coefficients that fit z
give (I - H)z = smoothing coef / weights, so each probe costs one more column in a solve. Girard
(1989) used the same idea for GCV.
"""

import math
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.selection._criteria import log_error
from skspline.solvers._interface import by_smoothing
from skspline.solvers.krylov._conjugate_gradients import ConjugateGradients, State
from skspline.solvers.krylov._trials import Trial, TrialSearch, scoring_ratio
from skspline.utils._reporting import log, warn
from skspline.utils._tolerances import ROUNDING, SAME, TINY
from skspline.utils._typing import Array

# All probes together hold about this many signs. The estimate's variance falls with their number.
_SIGNS = 1e5
# Each probe is a column in every solve, so a small problem gets no more than this many.
_MOST_PROBES = 16
# So short a vector of signs could lie in the trend and vanish with it, so normal probes are used.
_FEW_ROWS = 100
# The solves for `edf_` may err by this many degrees of freedom, as the probes scatter by more.
_EDF_ACCURACY = 0.05
# This cautious guess at the edf sets the accuracy of the first trial.
_FIRST_EDF = 30.0
# The relative error allowed to a trial grows with the rows, within this range. With more data a
# slightly wrong smoothing matters less, and a solve costs more.
_ACCURACY_PER_ROW, _ACCURACY_RANGE = 1e-8, (3e-4, 1e-2)


class StalledError(Exception):
    """An iteration failed to converge even on the most accurate sums."""


class Probed(NamedTuple):
    """The solution for some values, with the estimate from the probes solved beside it."""

    coef: Array
    kernel_part: Array
    free: float
    """The estimate of n - edf."""
    free_slope: float
    """The estimate of its derivative in the log of the smoothing."""


class Probes:
    """The random vectors of Hutchinson's estimator, which stay the same for every smoothing."""

    def __init__(self, iteration: ConjugateGradients, seed: int) -> None:
        self._iteration, weights = iteration, iteration.problem.data.weights[:, None]
        count = int(np.clip(_SIGNS / len(weights), 1, _MOST_PROBES))
        rng, shape = np.random.default_rng(seed), (len(weights), count)
        signs = (
            rng.choice([-1.0, 1.0], shape) if len(weights) > _FEW_ROWS else rng.normal(size=shape)
        )
        # The trend's share of the trace is known, so the probes avoid it.
        q = np.linalg.qr(iteration.problem.basis * np.sqrt(weights))[0]
        signs -= q @ (q.T @ signs)
        signs *= math.sqrt(iteration.problem.dof) / np.linalg.norm(signs, axis=0)
        self._values = signs / np.sqrt(weights)

    def _descend(self, both: Array, smoothing: float, accuracy: float) -> tuple[Array, Array]:
        """Return the coefficients c for some columns, and K c."""
        dof = self._iteration.problem.dof

        def stop(state: State) -> Array:
            energy = np.abs(state.energy)
            return np.sqrt(
                energy / (accuracy * state.objective / dof + ROUNDING**2 * energy + TINY)
            )

        while True:
            coef, kernel_part, converged = self._iteration.descend(both, smoothing, stop)
            if converged or not self._iteration.sharpen():
                break
        if not converged:
            raise StalledError
        return coef, kernel_part

    def _free(self, coef: Array, smoothing: float) -> float:
        """Return the estimate of n - edf, from the coefficients that fit the probes."""
        free = smoothing * float(np.mean(np.sum(self._values * coef, axis=0)))
        return min(free, self._iteration.problem.dof * (1 - SAME))

    def _free_slope(self, coef: Array, kernel_part: Array, smoothing: float) -> float:
        """Return the estimate of tr H (I - H), from the same coefficients and K c."""
        return smoothing * float(np.vdot(coef, kernel_part)) / coef.shape[1]

    def solve(self, values: Array, smoothing: float, accuracy: float) -> Probed:
        """Solve for the values and the probes, to about `accuracy` degrees of freedom."""
        k = values.shape[1]
        coef, kernel_part = self._descend(np.hstack([values, self._values]), smoothing, accuracy)
        slope = self._free_slope(coef[:, k:], kernel_part[:, k:], smoothing)
        return Probed(coef[:, :k], kernel_part[:, :k], self._free(coef[:, k:], smoothing), slope)


class InexactSolves(TrialSearch):
    """Trials of the smoothing for one target, each by an inexact solve beside the probes."""

    def __init__(self, iteration: ConjugateGradients, target: int, probes: Probes) -> None:
        problem = iteration.problem
        accuracy = np.clip(_ACCURACY_PER_ROW * problem.data.size, *_ACCURACY_RANGE)
        super().__init__(problem.data.size, problem.dof, float(accuracy))
        self._iteration, self._probes = iteration, probes
        self._values, self._edf = problem.values[:, [target]], _FIRST_EDF
        self.target, self.last_residuals = target, np.zeros_like(self._values)
        """The last solve's weighted residuals, which are its smoothing times its coefficients."""

    def _solve(self, x: float, accuracy: float) -> Trial:
        problem, smoothing = self._iteration.problem, math.exp(x)
        found = self._probes.solve(self._values, smoothing, accuracy * self._edf)
        self.last_residuals = residuals = smoothing * found.coef
        squares = float(np.sum(residuals[:, 0] ** 2 / problem.data.weights))
        penalty = max(float(np.vdot(residuals, problem.split(found.kernel_part).rest)), TINY)
        free, edf, known = found.free, problem.dof - found.free, problem.data.noise_std
        self._edf = max(edf, 1.0)
        log(f"smoothing trial {len(self.trials) + 1}: edf {problem.data.size - free:.1f}")
        slope = found.free_slope
        log_ratio = scoring_ratio(squares, penalty, edf, free, slope, known and known**2)
        return Trial(log_ratio, log_error(squares, free, problem.data.size, known), free, slope)


def estimate_edf(iteration: ConjugateGradients, smoothing: Array) -> Array:
    """Estimate the edf at each target's smoothing. Warn and return NaN if a solve stalls."""
    probes, size = Probes(iteration, 0), iteration.problem.data.size
    nothing = np.zeros((size, 0))
    try:
        return size - by_smoothing(
            smoothing, lambda x: probes.solve(nothing, x, _EDF_ACCURACY).free
        )
    except StalledError:
        warn("The iteration for edf_ stalled; it is NaN.", ConvergenceWarning)
        return np.full(len(smoothing), np.nan)
