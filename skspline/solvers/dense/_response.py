"""The response of an exact fit to forces.

Kernels on the forced rows break the side conditions. Coefficients `balance` on the data restore
them, and what the two leave in the equations is then fitted like any other values.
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
    def __init__(self, problem: Problem, smoothing: float) -> None:
        self.problem, self.smoothing = problem, smoothing

    @abstractmethod
    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        """The coefficients that fit values without trend, and K times them."""

    def _at_data(self, groups: list[Rows], coef: Array, tolerance: float) -> Array:
        space = self.problem.space
        kernels = Expansion(space, groups, coef, np.zeros((space.trend.width, 1))).joined()
        return np.vstack([kernels(rows, tolerance) for rows in self.problem.data.groups])

    def change(self, groups: list[Rows], forces: Array, tolerance: float) -> tuple[Array, Array]:
        problem, forces = self.problem, forces[:, None]
        noise = self.smoothing / problem.data.weights[:, None]
        moments = (problem.space.trend.stacked(groups) @ problem.determined).T @ forces
        balance = -problem.with_moments(moments)
        both = [*problem.data.groups, *groups], np.vstack([balance, forces])
        offset, values = problem.split(-self._at_data(*both, tolerance) - noise * balance)
        coef, kernel_part = self._solve(values, tolerance)
        trend = offset + problem.split(values - kernel_part - noise * coef).trend
        return balance + coef, problem.determined @ trend


class DenseResponse(ExactResponse):
    def __init__(self, problem: Problem, smoothing: float) -> None:
        super().__init__(problem, smoothing)
        self._kriging = Kriging(problem, np.array([smoothing]))
        self._cholesky = self._kriging.cholesky(smoothing)

    def coupling(self, groups: list[Rows]) -> Array:
        return self._kriging.covariance(groups)[..., 0]

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        coef = self._cholesky.solve(values)
        return coef, self._at_data(self.problem.data.groups, coef, tolerance)
