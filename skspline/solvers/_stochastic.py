"""Chooses the smoothing without a matrix, from loose solves and a stochastic trace."""

import math

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from skspline._reporting import log, warn
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.solvers._factors import Tridiagonal
from skspline.solvers._iteration import Iteration, State
from skspline.solvers._preconditioner import local_variance
from skspline.solvers._solution import Problem

_PILOT_SIZE = 1200
_MOST_TRIALS = 14


class StalledError(Exception):
    """An iteration failed to converge even on the most accurate sums."""


def pilot_choice(
    space: NativeSpace, data: Observations, criterion: str, seed: int
) -> list[tuple[float, float, bool]]:
    """Per target: the exact choice on a subsample, the upper bound, and if that was all."""
    some = data.random_subset(_PILOT_SIZE, seed)
    problem = Problem(space, some)
    if problem.dof == 0:
        return [(1.0, 1e9, False)] * data.values.shape[1]
    path = Tridiagonal(problem)
    high = path.bounds[1] * data.size / some.size
    return [(value, high, some is data) for value in path.choose(criterion)]


class Probes:
    """Random signs z, for which z'(I - H)z estimates n - edf."""

    def __init__(self, iteration: Iteration, seed: int) -> None:
        self._iteration, weights = iteration, iteration.problem.data.weights[:, None]
        count = int(np.clip(1e5 / len(weights), 1, 16))
        rng, shape = np.random.default_rng(seed), (len(weights), count)
        # A short run of signs could lie in the trend, and vanish with it.
        signs = rng.choice([-1.0, 1.0], shape) if len(weights) > 100 else rng.normal(size=shape)
        # The trend's share of the trace is known, so the probes avoid it.
        q = np.linalg.qr(iteration.problem.basis * np.sqrt(weights))[0]
        signs -= q @ (q.T @ signs)
        signs *= math.sqrt(iteration.problem.dof) / np.linalg.norm(signs, axis=0)
        self._values = signs / np.sqrt(weights)

    def solve(self, values: Array, smoothing: float, accuracy: float) -> tuple[Array, Array, float]:
        """c and K c for `values`, and n - edf. Errors are `accuracy` of one degree of freedom."""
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
        return coef[:, :k], kernel_part[:, :k], min(free, dof * (1 - 1e-12))


def _smoothing_for_detail(iteration: Iteration, coef: Array) -> float:
    """The smoothing that would resolve what structure the residuals have; inf if none.

    Sums of weighted white noise over the cells of any tree level have a known variance.
    """
    cube, codes, width = iteration.cube, iteration.codes, iteration.rows.n_outputs
    sums, weights = coef.reshape(-1, width), iteration.problem.data.weights[::width]
    n, noise = len(sums), float(np.mean(sums**2 / weights[:, None]))
    signal = local_variance(
        iteration.kernel, iteration.rows, cube.width / 2.0 ** np.arange(cube.depth)
    )
    most, smoothing = 0.005, math.inf
    for level in range(cube.depth - 1, 1, -1):
        codes = codes >> len(cube.corner)
        starts = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]])
        if len(starts) < len(codes):
            codes = codes[starts]
            sums, weights = np.add.reduceat(sums, starts), np.add.reduceat(weights, starts)
        excess = float(np.mean(sums**2 / weights[:, None])) / noise - 1
        explained = excess * len(codes) / n
        if excess > 6 * math.sqrt(2 / len(codes)) and explained > most:
            most, smoothing = explained, signal[level] * float(weights.mean()) / max(excess, 1.0)
    return smoothing


class SmoothingSearch:
    """Chooses one target's smoothing from a few loose solves, starting at the pilot's."""

    def __init__(self, iteration: Iteration, target: int, seed: int) -> None:
        self._iteration, self._probes = iteration, Probes(iteration, seed)
        self._values = iteration.problem.values[:, [target]]
        self._trials: dict[float, tuple[float, float, float]] = {}
        self._last = np.zeros_like(self._values)
        self._wiggles = 30.0
        # The more data, the less a slightly wrong smoothing matters and the more a solve costs.
        self._accuracy = float(np.clip(1e-8 * len(self._values), 3e-4, 1e-2))

    def _trial(self, x: float, accuracy: float) -> tuple[float, float, float]:
        """At log smoothing x: the log of REML's proposed change, log GCV, and edf."""
        if x not in self._trials:
            problem, smoothing = self._iteration.problem, math.exp(x)
            coef, kernel_part, free = self._probes.solve(
                self._values, smoothing, accuracy * self._wiggles
            )
            noise = float(np.sum(coef[:, 0] ** 2 / problem.data.weights)) * smoothing
            signal = max(float(np.sum(coef * problem.split(kernel_part)[1])), 1e-300)
            self._last, self._wiggles = coef, max(problem.dof - free, 1.0)
            change = math.log(noise / free) - math.log(signal / (problem.dof - free))
            edf = problem.data.size - free
            self._trials[x] = change, math.log(noise * smoothing / free**2), edf
            log(self._iteration.verbose, f"smoothing trial {len(self._trials)}: edf {edf:.1f}")
        return self._trials[x]

    def run(
        self, criterion: str, guess: float, high: float, exact: bool
    ) -> tuple[float, float, Array | None]:
        problem = self._iteration.problem
        if not self._values.any():
            return high, problem.data.size - problem.dof, None
        low = self._iteration.smallest_smoothing()
        x, bounds = math.log(guess if exact else max(guess, low)), (math.log(low), math.log(high))
        try:
            if exact:
                self._trial(x, self._accuracy)
            else:
                search = self._reml if criterion == "reml" else self._gcv
                x = search(x, *bounds)
                # Detail too fine for the pilot to see makes a second optimum.
                finer = math.log(max(_smoothing_for_detail(self._iteration, self._last), low))
                if finer < x - 3:
                    other = search(finer, bounds[0], x)
                    x = min(x, other, key=lambda at: self._trial(at, self._accuracy)[1])
        except StalledError:
            x = list(self._trials)[-1] if self._trials else x
            warn(
                "The iteration stalled while the smoothing was being chosen, so the choice is "
                'rough. Give a number, lower m, or use solver="lowrank".',
                ConvergenceWarning,
            )
        if not self._trials:
            return math.exp(x), math.nan, None
        return math.exp(x), self._trials[x][2], self._last if list(self._trials)[-1] == x else None

    def _reml(self, x: float, low: float, high: float) -> float:
        """REML is stationary where the noise and the signal imply the same scale."""
        dof, before = self._iteration.problem.dof, None
        for _ in range(_MOST_TRIALS):
            change, _, edf = self._trial(x, self._accuracy)
            free = self._iteration.problem.data.size - edf
            slope = -0.7 if before is None else min((change - before[1]) / (x - before[0]), -0.02)
            step = float(np.clip(-change / slope, -6, 6))
            if change > 0:
                low = x
            else:
                high = x
            flat = (change < 0 and free < 1e-3 * dof) or (change > 0 and dof - free < 1e-2)
            if abs(step) < 0.1 or flat or high - low < 0.1:
                break
            before, x = (x, change), min(max(x + step, low), high)
            if x in self._trials:
                x = (low + high) / 2
        self._trial(x, self._accuracy)
        return x

    def _gcv(self, x: float, low: float, high: float) -> float:
        def score(x: float) -> float:
            return self._trial(x, 1e-4)[1]

        size = self._iteration.problem.data.size
        step = 1.5 if score(x + 1.5) < score(x) else -1.5
        while low <= x + step <= high and score(x + step) < score(x) - 1e-3 / size:
            x, step = x + step, 1.3 * step
        bounds = (max(x - abs(step), low), min(x + abs(step), high))
        optimize.minimize_scalar(
            score, bounds=bounds, method="bounded", options={"xatol": 0.2, "maxiter": 6}
        )
        return min(self._trials, key=score)
