"""The preconditioned method of conjugate gradients (Hestenes and Stiefel, 1952).

The operator is coef -> rest(K coef + noise coef), where `rest` removes the trend. It is positive
definite on coefficients that meet the side conditions. A subclass supplies the product with K.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.utils._progress import converge, stage
from skspline.utils._typing import Array

# A preconditioner serves smoothings within this factor of its own almost as well.
REUSE_WITHIN = 2.5
# A round of iterative refinement that gains less than this factor is limited by its sums.
ROUND_GAIN = 10.0
# A round aims at this share of the goal, to leave room for drift and for the error of the sums.
UNDERSHOOT = 0.8
# A round takes at most this many steps. With a sound preconditioner it needs fewer than 50.
_MOST_STEPS = 150
# The iteration has stalled if its error does not fall by this factor within this many steps.
_PROGRESS, _PATIENCE = 0.7, 25

Operator = Callable[[Array], Array]


class Descent(NamedTuple):
    """The result of one round of iteration: the coefficients c, and the product K c."""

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
    """The state of the iteration that a stopping rule sees, with a column for each system."""

    coef: Array
    kernel_part: Array
    residual: Array
    energy: Array
    """The product r'Mr, which is about the squared error in the energy norm."""
    objective: Array
    """The product y'c."""


Stop = Callable[[State], Array]
"""A stopping rule. It returns each column's error, divided by the error that is allowed."""


class ConjugateGradients(ABC):
    """The iteration for one problem. It counts its steps over all solves."""

    order: Array | slice = slice(None)
    """The order in which `problem` holds the rows of the data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_iter = problem, 0

    @abstractmethod
    def preconditioner(self, smoothing: float) -> Operator:
        """Return a symmetric approximate inverse whose results meet the side conditions."""

    @abstractmethod
    def _multiply(self, coef: Array) -> Array:
        """Multiply coefficients by the kernel matrix."""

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
        """Switch to more accurate sums, and return whether there were any."""
        return False

    def _product(self, coef: Array, active: Array) -> Array:
        """Multiply the active columns by the kernel matrix, and leave zeros for the others."""
        if active.all():
            return self._multiply(coef)
        product = np.zeros_like(coef)
        product[:, active] = self._multiply(coef[:, active])
        return product

    @stage("solving")
    def descend(self, values: Array, smoothing: float, stop: Stop) -> Descent:
        """Iterate from zero on each column, until it converges, stalls or breaks down."""
        precondition = self.preconditioner(smoothing)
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
            product = self._product(direction, active)
            image = self.problem.split(product + noise * direction).rest
            curvature = np.einsum("ij,ij->j", direction, image)
            broken |= active & ~(curvature > 0)
            length = np.divide(energy, curvature, out=np.zeros_like(energy), where=active & ~broken)
            coef += length * direction
            kernel_part += length * product
            residual -= length * image
            del product, image  # Otherwise they would add to the peak memory of the next sum.
            objective += length * energy
            previous, self.n_iter = np.where(energy > 0, energy, 1.0), self.n_iter + 1
        return Descent(coef, kernel_part, bool((excess <= 1).all()))
