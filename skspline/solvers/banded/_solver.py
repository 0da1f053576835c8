"""The banded solver, which fits a spline on a line by a Kalman filter and smoother."""

from dataclasses import dataclass

import numpy as np

from skspline.data._observations import Observations
from skspline.solvers._interface import Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.banded._chain import Chain, CovariateRegression
from skspline.solvers.banded._path import ChainPath
from skspline.solvers.banded._piecewise import Piecewise, RefinedPiecewise
from skspline.solvers.banded._posterior import BandedPosterior
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array

# A fit takes this time for each row on two cores, and a criterion costs this many fits.
_SECONDS_PER_ROW, _SWEEPS_PER_CRITERION = 1e-6, 8
# These seconds are added to each fit, so that a small one does not wait for loops to be compiled.
_PENALTY = 0.004
# Each row needs this much memory for each entry of the covariance of its state.
_DOUBLES_PER_ENTRY = 12
# Constraints multiply the memory by this factor.
_CONSTRAINED_MEMORY = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class BandedSolution(Solution):
    """A solution that is evaluated piece by piece, and not as a sum of kernels."""

    pieces: Array
    """The pieces of a `Piecewise` function. `trend_coef` holds only what they leave out."""

    _per_target = (*Solution._per_target, "pieces")
    constrained_type = RefinedPiecewise

    def expansion(self, space: NativeSpace, data: Observations | None) -> Piecewise:
        assert data is not None
        return Piecewise(space, data.groups, self.coef, self.trend_coef, self.pieces)


class BandedSolver(Solver):
    """The exact solver for point values on a line, which takes linear time."""

    name, posterior, solution = "banded", BandedPosterior, BandedSolution

    def obstacle(self, task: Task) -> str | None:
        if reason := super().obstacle(task):
            return reason
        space, points = task.space, task.stream.data.groups[0].points
        # A thin sample nearly always settles the question, without sorting every site.
        enough = len(np.unique(points[:: len(points) // 1000 + 1])) > space.trend.dim
        if not (enough or len(np.unique(points)) > space.trend.dim):
            return "it needs more sites than the trend has functions"
        return None

    def cost(self, task: Task) -> Cost:
        assert task.space.kernel.markov is not None
        (size, count), seconds = task.stream.data.values.shape, _PENALTY
        seconds += _SECONDS_PER_ROW * size
        if isinstance(task.smoothing, str):
            seconds *= _SWEEPS_PER_CRITERION * count
        state = task.space.kernel.markov.size
        doubles = _DOUBLES_PER_ENTRY * size * state * (state + count / 2)
        if not task.options.needs_response:
            return Cost(seconds, doubles)
        # Constraints on a smoothed fit cost any other solver far more than its estimate says.
        return Cost(seconds if task.smoothing == 0 else 0.0, _CONSTRAINED_MEMORY * doubles)

    def solve(self, task: Task) -> Solution:
        chain, smoothing = Chain(task.space, task.stream.data), task.smoothing
        targets = list(range(chain.problem.values.shape[1]))
        if not isinstance(smoothing, str):
            return self._solve(chain, smoothing, targets)
        chosen = ChainPath(chain).choose(smoothing)
        return Solution.stacked([self._solve(chain, chosen[j], [j]) for j in targets])

    def _solve(self, chain: Chain, smoothing: float, targets: list[int]) -> Solution:
        """Return the solution for some targets that share a smoothing."""
        problem, fit = chain.problem, chain.fit(smoothing, targets)
        regression, spread = (
            CovariateRegression(fit.likelihood, chain.n_covariates),
            problem.spread[targets],
        )
        coef, noise = spread * regression.rest(fit.coef), smoothing / problem.data.weights
        trend = problem.offset[:, targets]
        trend[chain.n_spatial :] += spread * regression.slopes
        objective, ones = spread**2 * regression.objective.clip(0), np.ones(len(targets))
        return BandedSolution(
            self.name,
            coef,
            problem.determined @ trend,
            problem.determined,
            smoothing * ones,
            energy=np.maximum(objective - noise @ coef**2, 0.0),
            objective=objective,
            dof=problem.dof,
            floor=0 * ones,
            edf=(problem.data.size - noise @ regression.diagonal(fit)) * ones,
            pieces=spread * regression.rest(fit.pieces),
        )
