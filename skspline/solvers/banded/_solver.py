"""The banded solver: what it takes, and its solution."""

import numpy as np

from skspline.solvers._interface import NEEDS_MEMORY, Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.banded._chain import Chain, Regression
from skspline.solvers.banded._path import ChainPath
from skspline.solvers.banded._posterior import BandedPosterior

_LARGEST_STATE = 6  # the covariance of a step is as ill-conditioned as Hilbert's matrix of its size
_SECONDS_PER_ROW, _SWEEPS_PER_CRITERION = 1e-6, 8  # measured on two cores
_HANDICAP = 0.004  # seconds a sweep: a small fit should not wait for its loops to be compiled
_DOUBLES_PER_ENTRY = 12  # for each row, and each entry of the square of a state


class BandedSolver(Solver):
    name, posterior = "banded", BandedPosterior

    def obstacle(self, task: Task) -> str | None:
        space, data = task.space, task.stream.kept
        if data is None:
            return NEEDS_MEMORY
        if space.kernel.markov is None or space.kernel.markov.size > _LARGEST_STATE:
            return "it needs one feature, and a TensionSpline or s=0, with m up to 5"
        if len(data.groups) > 1 or not space.domain.are_values(data.groups[0]):
            return "it takes one set of point values, not other functionals"
        if task.options.needs_response or (task.smoothing == 0 and space.covariates):
            return "it takes no constraints, and covariates only with smoothing"
        points = data.groups[0].points
        enough = len(np.unique(points[:: len(points) // 1000 + 1])) > space.trend.dim
        if not (enough or len(np.unique(points)) > space.trend.dim):
            return "it needs more sites than the trend has functions"
        return None

    def cost(self, task: Task) -> Cost:
        assert task.space.kernel.markov is not None
        (size, count), seconds = task.stream.data.values.shape, _HANDICAP
        seconds += _SECONDS_PER_ROW * size
        if isinstance(task.smoothing, str):
            seconds *= _SWEEPS_PER_CRITERION * count
        state = task.space.kernel.markov.size
        return Cost(seconds, _DOUBLES_PER_ENTRY * size * state * (state + count / 2))

    def solve(self, task: Task) -> Solution:
        chain, smoothing = Chain(task.space, task.stream.data), task.smoothing
        targets = list(range(chain.problem.values.shape[1]))
        if not isinstance(smoothing, str):
            return self._solve(chain, smoothing, targets)
        chosen = ChainPath(chain).choose(smoothing)
        return Solution.stacked([self._solve(chain, chosen[j], [j]) for j in targets])

    def _solve(self, chain: Chain, smoothing: float, targets: list[int]) -> Solution:
        problem, fit = chain.problem, chain.fit(smoothing, targets)
        regression, spread = Regression(fit.likelihood, chain.n_covariates), problem.spread[targets]
        coef, noise = spread * regression.rest(fit.coef), smoothing / problem.data.weights
        trend = problem.offset[:, targets]
        trend[chain.n_spatial :] += spread * regression.slopes
        objective, ones = spread**2 * regression.objective.clip(0), np.ones(len(targets))
        return Solution(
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
            unresolved=0 * ones,
            pieces=spread * regression.rest(fit.pieces),
        )
