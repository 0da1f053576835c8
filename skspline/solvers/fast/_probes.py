"""A stochastic estimate of n - edf, the trace of I - H for the hat matrix H.

For random signs z, the mean of z'(I - H)z is that trace, and (I - H)z = smoothing coef /
weights for the coefficients that fit z. So each probe costs one more column in a solve.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline._typing import Array
from skspline.solvers.fast._iteration import Iteration, State

_SIGNS = 1e5  # in all probes together; the estimate's variance falls with their number
_MOST_PROBES = 16
_FEW_ROWS = 100  # so short a run of signs could lie in the trend, and vanish with it


class StalledError(Exception):
    """An iteration failed to converge even on the most accurate sums."""


class Probed(NamedTuple):
    coef: Array
    kernel_part: Array
    free: float
    """n - edf."""


class Probes:
    def __init__(self, iteration: Iteration, seed: int) -> None:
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

    def solve(self, values: Array, smoothing: float, accuracy: float) -> Probed:
        """Solve for `values` beside the probes. Errors are `accuracy` of one degree of freedom."""
        both, dof = np.hstack([values, self._values]), self._iteration.problem.dof

        def stop(state: State) -> Array:
            energy = np.abs(state.energy)
            return np.sqrt(energy / (accuracy * state.objective / dof + 1e-30 * energy + 1e-300))

        while True:
            coef, kernel_part, converged = self._iteration.descend(both, smoothing, stop)
            if converged or not self._iteration.sharpen():
                break
        if not converged:
            raise StalledError
        k = values.shape[1]
        free = smoothing * float(np.mean(np.sum(self._values * coef[:, k:], axis=0)))
        return Probed(coef[:, :k], kernel_part[:, :k], min(free, dof * (1 - 1e-12)))
