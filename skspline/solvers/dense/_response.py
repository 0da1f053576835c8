"""The response of an exact fit to the Lagrange multipliers of constraints.

Kernels on the constrained rows break the side conditions, and the coefficients `balance` on the
data restore them. What the two leave in the equations is then fitted like any other values.
"""

from abc import abstractmethod

import numpy as np

from skspline.data._problem import Problem
from skspline.solvers._interface import Response
from skspline.solvers.dense._kriging import Kriging
from skspline.spaces._expansion import Expansion
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class ExactResponse(Response):
    """The response of an exact fit. A subclass says how the equations are solved."""

    def __init__(self, problem: Problem, smoothing: float) -> None:
        self.problem, self.smoothing = problem, smoothing

    @abstractmethod
    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        """Return the coefficients c that fit values from which the trend was removed, and K c."""

    def _at_data(self, groups: list[Rows], coef: Array, tolerance: float) -> Array:
        """Evaluate a sum of kernels at the rows of the data."""
        space = self.problem.space
        kernels = Expansion(space, groups, coef, np.zeros((space.trend.width, 1))).joined()
        return np.vstack([kernels(rows, tolerance) for rows in self.problem.data.groups])

    def change(
        self, groups: list[Rows], multipliers: Array, tolerance: float
    ) -> tuple[Array, Array]:
        problem, multipliers = self.problem, multipliers[:, None]
        noise = self.smoothing / problem.data.weights[:, None]
        moments = (problem.space.trend.stacked(groups) @ problem.determined).T @ multipliers
        balance = -problem.with_moments(moments)
        both = [*problem.data.groups, *groups], np.vstack([balance, multipliers])
        offset, values = problem.split(-self._at_data(*both, tolerance) - noise * balance)
        coef, kernel_part = self._solve(values, tolerance)
        trend = offset + problem.split(values - kernel_part - noise * coef).trend
        return balance + coef, problem.determined @ trend


class DenseResponse(ExactResponse):
    """The response from a Cholesky factorisation, with the exact coupling."""

    def __init__(self, problem: Problem, smoothing: float) -> None:
        super().__init__(problem, smoothing)
        self._kriging = Kriging(problem, np.array([smoothing]))
        self._cholesky = self._kriging.cholesky(smoothing)

    def coupling(self, groups: list[Rows]) -> Array:
        return self._kriging.covariance(groups)[..., 0]

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        coef = self._cholesky.solve(values)
        return coef, self._at_data(self.problem.data.groups, coef, tolerance)
