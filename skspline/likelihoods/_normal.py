"""The normal likelihood, whose loss is the squared error."""

import numpy as np

from skspline.likelihoods._base import Likelihood, Working
from skspline.utils._typing import Array


class Normal(Likelihood):
    loss, is_quadratic = "squared_error", True

    def deviance(self, values: Array, fitted: Array, items: Array) -> float:
        assert self.noise_std is not None
        return float(self.weights @ (values - fitted) ** 2) / self.noise_std**2

    def working(self, values: Array, fitted: Array, items: Array) -> Working:
        return Working(values, np.ones(len(values)))
