"""The criteria of a spline on a line, each from one or two passes of the Kalman filter."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from skspline.selection._criteria import BEYOND, LEAST_SUPPORT, Path, Statistics
from skspline.solvers.banded._chain import Chain, CovariateRegression
from skspline.utils._threads import run_tasks
from skspline.utils._typing import Array

# This quantile of the gaps between nodes sets the least smoothing that is searched.
_CLOSE = 0.01
# With more nodes than this, the basins of a criterion are sought on a grid a decade apart.
_MANY_NODES = 20_000


class _Residuals(NamedTuple):
    """The sums over the residuals that GCV and leave-one-out need."""

    squares: float
    free: float
    left_out: float
    support: float
    """The number of rows over which GCV in effect averages."""


class ChainPath(Path):
    """The fits of a chain at all smoothings."""

    def __init__(self, chain: Chain) -> None:
        problem, self._chain = chain.problem, chain
        self.dof, (self.n_rows, self.n_targets) = problem.dof, problem.values.shape
        self.noise_std, self._residuals = problem.data.noise_std, cache(self._find_residuals)
        lengths = np.array([np.quantile(np.diff(chain.nodes), _CLOSE), np.ptp(chain.nodes)])
        small, large = chain.markov.steps(lengths)[1][:, -1, -1] * chain.prior.root_intensity**2
        low = small * np.median(chain.weights) / BEYOND
        self.bounds = low, large * chain.weights.sum() * BEYOND

    def _find_residuals(self, smoothing: float, target: int) -> _Residuals:
        chain, weights = self._chain, self._chain.problem.data.weights
        fit = chain.fit(smoothing, [target])
        regression = CovariateRegression(fit.likelihood, chain.n_covariates)
        coef, diagonal = (
            regression.rest(fit.coef)[:, 0] * chain.problem.spread[target],
            regression.diagonal(fit),
        )
        shares, usable = smoothing * diagonal / weights, diagonal > 0
        return _Residuals(
            float(np.sum((smoothing * coef) ** 2 / weights)),
            float(shares.sum()),
            float(weights[usable] @ (coef[usable] / diagonal[usable]) ** 2),
            float(shares.sum() ** 2 / (shares @ shares)),
        )

    def statistics(self, smoothing: float, target: int) -> Statistics:
        return Statistics(math.nan, math.nan, *self._residuals(smoothing, target)[:2])

    def _likelihood(self, smoothing: float, target: int) -> Statistics:
        found = CovariateRegression(
            self._chain.likelihood(smoothing, target), self._chain.n_covariates
        )
        objective = max(found.objective[0], 0.0) * self._chain.problem.spread[target] ** 2
        return Statistics(objective, found.log_determinant, math.nan, math.nan)

    def table(self, criterion: str, smoothings: Array, target: int) -> Array:
        """Return only the statistics that the criterion needs. REML needs no backward filter."""
        find = self._likelihood if criterion == "reml" else self.statistics
        return np.array(run_tasks(lambda x: find(x, target), smoothings))

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        return np.array(run_tasks(lambda x: self._residuals(x, target).left_out, smoothings))

    def grid(self) -> Array:
        return super().grid()[:: 3 if len(self._chain.nodes) > _MANY_NODES else 1]

    def _first_supported(self, smoothings: Array) -> int:
        support = np.array(run_tasks(lambda x: self._residuals(x, 0).support, smoothings))
        return int(np.argmax(support >= LEAST_SUPPORT * self.dof))
