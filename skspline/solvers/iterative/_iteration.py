"""Conjugate gradients with iterative refinement, on direct sums of the kernel."""

import math
from functools import cached_property

import numpy as np

from skspline.data._problem import Problem
from skspline.solvers.iterative._approximation import Approximation, KnotsAndBlocks
from skspline.solvers.krylov._conjugate_gradients import (
    REUSE_WITHIN,
    ROUND_GAIN,
    UNDERSHOOT,
    ConjugateGradients,
    Refined,
    State,
)
from skspline.utils._reporting import log
from skspline.utils._typing import Array

# Direct sums are accurate, so a few rounds of refinement reach the level of rounding.
_MOST_ROUNDS = 4


class DirectIteration(ConjugateGradients):
    """The iteration of the iterative solver, which holds one preconditioner at a time."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem)
        self._seed = seed
        self._built: Approximation | None = None

    @cached_property
    def layout(self) -> KnotsAndBlocks:
        return KnotsAndBlocks(self.problem, self._seed)

    def approximation(self, smoothing: float) -> Approximation:
        """Return the preconditioner for exactly this smoothing."""
        if self._built is None or self._built.smoothing != smoothing:
            log(f"preconditioner of rank {self.layout.basis.rank:,}")
            self._built = None
            self._built = Approximation(self.layout, smoothing)
        return self._built

    def preconditioner(self, smoothing: float) -> Approximation:
        if self._built is not None:
            change = 1 + (smoothing - self._built.smoothing) / self._built.small_variance
            if 1 / REUSE_WITHIN < change < REUSE_WITHIN:
                return self._built
        return self.approximation(smoothing)

    def _multiply(self, coef: Array) -> Array:
        return self.problem.data.times(self.problem.space.kernel, coef)

    def solve(
        self, values: Array, smoothing: float, goal: Array, start: Array | None = None
    ) -> Refined:
        problem = self.problem
        noise, goals = smoothing / problem.data.weights[:, None], problem.magnitudes[:, None] * goal

        def stop(state: State) -> Array:
            return np.abs(state.residual / goals).max(axis=0) / UNDERSHOOT

        coef = np.zeros_like(values) if start is None else start
        best, found = math.inf, (coef, coef)
        for rounds in range(_MOST_ROUNDS + 1):
            kernel_part = self._multiply(coef) if coef.any() else coef
            residual = problem.split(values - kernel_part - noise * coef).rest
            excess, before = float(np.abs(residual / goals).max()), best
            if excess < best:
                best, found = excess, (coef, kernel_part)
            if excess <= 1 or not excess < before / ROUND_GAIN or rounds == _MOST_ROUNDS:
                break
            coef = coef + self.descend(residual, smoothing, stop).coef
        return Refined(*found, np.zeros_like(goal))
