"""The two terms of a sum that are no splines: linear effects, and random effects."""

import math
from collections.abc import Sequence

import numpy as np

from skspline.functionals._domain import Chart, FlatDomain
from skspline.spaces._covariates import Covariate, design_columns
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Grade, Trend
from skspline.summation._levels import LevelKernel
from skspline.summation._linear import LinearKernel, coordinates_at
from skspline.summation._rows import Axes, Operator
from skspline.utils._typing import Array


class DesignDomain(FlatDomain):
    """A domain whose internal points are the rows of the design matrix of some covariates."""

    def __init__(self, covariates: Sequence[Covariate]) -> None:
        super().__init__(np.zeros(len(covariates)), np.ones(len(covariates)))
        self._is_number = np.array([covariate.keys is None for covariate in covariates])
        self.regressors = design_columns(covariates, has_constant=True)

    def embed(self, X: Array) -> Array:
        out = np.empty((len(X), len(self.regressors)))
        for k, regressor in enumerate(self.regressors):
            out[:, k] = regressor(X)
        return out

    def restore(self, points: Array) -> Array:
        """Return the columns of numbers, and zeros for the categories."""
        out = np.zeros((len(points), self.n_features))
        for regressor, values in zip(self.regressors, points.T):
            if regressor.key is None:
                out[:, regressor.column] = regressor.center + regressor.scale * values
        return out

    def chart(self, low: Array, high: Array) -> Chart:
        high = np.where(self._is_number, high, low)
        metric = 1 / np.where(high > low, high - low, 1.0)
        return Chart(low, high, metric, self.values, self.restore, self._is_number)

    def positions(self, points: Array) -> Array:
        # A linear effect has no range, and so no say in which rows are neighbours.
        return points[:, :0]

    def _derivative(self, component: int, axes: Axes, weight: float = 1.0) -> Operator:
        return tuple(
            (component, (k,), weight / regressor.scale)
            for k, regressor in enumerate(self.regressors)
            if axes == (regressor.column,) and regressor.key is None
        )


class LevelDomain(FlatDomain):
    """A domain in which each distinct row of X is a level. `transform` only serves `positions`."""

    def embed(self, X: Array) -> Array:
        # A file or another dtype may change the last digits of a fraction, but not its level.
        return np.where(X % 1 == 0, X, X.astype(np.float32))

    def positions(self, points: Array) -> Array:
        return self.embed_steps(points - self.center)

    def chart(self, low: Array, high: Array) -> Chart:
        return super().chart(low, high)._replace(is_ordered=np.zeros(len(low), dtype=bool))

    def _derivative(self, component: int, axes: Axes, weight: float = 1.0) -> Operator:
        return ()


def linear_space(domain: DesignDomain) -> NativeSpace:
    """Return the space that is all trend. A column that earlier ones explain is left out."""
    trend = Trend(coordinates_at, [Grade(np.array([k])) for k in range(len(domain.regressors))])
    return NativeSpace(domain, LinearKernel(), trend, 0.0, 0.0, math.inf, lambda _: "")


def level_space(domain: LevelDomain) -> NativeSpace:
    """Return the space whose squared norm is the sum of the squares of the levels' effects."""
    nothing = Trend(lambda rows: np.zeros((rows.size, 0)), [])
    return NativeSpace(domain, LevelKernel(), nothing, 0.0, 0.0, math.inf, lambda _: "")
