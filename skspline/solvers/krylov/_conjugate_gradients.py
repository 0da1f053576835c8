"""Preconditioned conjugate gradients, for any way of multiplying by the kernel matrix.

The operator is coef -> rest(K coef + noise coef), where `rest` removes the trend; on
coefficients that meet the side conditions it is positive definite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.utils._progress import converge, stage
from skspline.utils._typing import Array

REUSE_WITHIN = 2.5  # a preconditioner serves smoothings within this factor almost as well
ROUND_GAIN = 10.0
UNDERSHOOT = 0.8
_MOST_STEPS = 150  # in one round; a sound preconditioner needs under 50
_PROGRESS, _PATIENCE = 0.7, 25  # an error that falls less in so many steps has stalled

Operator = Callable[[Array], Array]


class Descent(NamedTuple):
    coef: Array
    kernel_part: Array
    converged: bool


class Refined(NamedTuple):
    """The result of iterative refinement, with a column for each system."""

    coef: Array
    kernel_part: Array
    error: Array
    """The amount by which direct sums show each column of `kernel_part` to be wrong."""


@dataclass
class State:
    """One column per system."""

    coef: Array
    kernel_part: Array
    residual: Array
    energy: Array  # r'Mr, about the squared error in the energy norm
    objective: Array  # y'c


Stop = Callable[[State], Array]
"""Each column's error over what is wanted."""


class ConjugateGradients(ABC):
    order: Array | slice = slice(None)
    """The order in which `problem` holds the rows of the data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_iter = problem, 0

    @abstractmethod
    def _preconditioner(self, smoothing: float) -> Operator:
        """A symmetric approximate inverse whose results meet the side conditions."""

    @abstractmethod
    def _multiply(self, coef: Array) -> Array: ...

    @abstractmethod
    def solve(
        self, values: Array, smoothing: float, goal: Array, start: Array | None = None
    ) -> Refined:
        """Bring the residuals below `goal`, or as near to it as they will come."""

    def unsorted(self, values: Array) -> Array:
        """Return rows of `problem` in the order of the data."""
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def sharpen(self) -> bool:
        """Iterate on more accurate sums from now on, if there are any."""
        return False

    @stage("solving")
    def descend(self, values: Array, smoothing: float, stop: Stop) -> Descent:
        """Run one iteration per column."""
        precondition = self._preconditioner(smoothing)
        noise = smoothing / self.problem.data.weights[:, None]
        residual = self.problem.split(values).rest
        coef, kernel_part, direction = (np.zeros_like(values) for _ in range(3))
        previous, objective = np.ones(values.shape[1]), np.zeros(values.shape[1])
        best, best_step, broken = np.inf, 0, np.zeros(values.shape[1], dtype=bool)
        for step in range(_MOST_STEPS + 1):
            search = precondition(residual)
            energy = np.einsum("ij,ij->j", search, residual)
            excess = stop(State(coef, kernel_part, residual, energy, objective))
            converge(f"iteration {self.n_iter}", excess.max())
            active = (excess > 1) & (energy > 0) & ~broken
            if excess.max() < _PROGRESS * best:
                best, best_step = excess.max(), step
            if not active.any() or step == _MOST_STEPS or step > best_step + _PATIENCE:
                break
            direction = search + direction * (active * energy / previous)
            del search
            product = np.zeros_like(direction)
            product[:, active] = self._multiply(direction[:, active])
            image = self.problem.split(product + noise * direction).rest
            curvature = np.einsum("ij,ij->j", direction, image)
            broken |= active & ~(curvature > 0)
            length = np.divide(energy, curvature, out=np.zeros_like(energy), where=active & ~broken)
            coef += length * direction
            kernel_part += length * product
            residual -= length * image
            del product, image  # or the next sum would hold them at its peak
            objective += length * energy
            previous, self.n_iter = np.where(energy > 0, energy, 1.0), self.n_iter + 1
        return Descent(coef, kernel_part, bool((excess <= 1).all()))
