"""One block of rows of an exponential family, and the Laplace approximation to its criterion.

Newton's method finds the mode of the posterior (Rasmussen and Williams, 2006, section 3.4), from
the mode at the last parameters. The restricted deviance is then approximately

    (deviance + penalty) / dispersion + log determinant of the working system.

The working weights move with the mode, which adds a term of rank two to the adjoint (their section
5.5.1).
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.likelihoods._line_search import Point, step_towards
from skspline.selection._dense_block import DenseBlock, Gram, factorise, invert
from skspline.utils._lapack import call
from skspline.utils._linalg import solve_lower, times_symmetric
from skspline.utils._threads import run_tasks
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

# Newton's method ends with a step of this root mean square. Its error is then about the square.
_LAST_STEP = 0.02
_MOST_STEPS = 40


class Linearisation(NamedTuple):
    """The working problem at the mode, with its rows scaled by the roots of their weights."""

    objective: float
    """The deviance at unit dispersion, plus the penalty."""
    log_determinant: float
    fitted: Array
    response: Array
    factors: Array
    """The roots of the working weights over the given ones."""
    coef: Array
    inverse: Array


class LaplaceBlock(DenseBlock):
    """Its `gram` is scaled by the given weights alone, since the working weights keep changing."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        likelihood, self._y = problem.data.likelihood, problem.data.values[:, 0]
        assert isinstance(likelihood, ExponentialFamily)
        self._likelihood = replace(likelihood.first(), noise_std=1.0)
        latent = problem.data.latent
        self._fitted = self._likelihood.start(self._y) if latent is None else latent
        self._work = np.zeros((len(self._y),) * 2, order="F")

    def mode(self, gram: Gram, size: float, noise: float, inverts: bool) -> Linearisation | None:
        """Find the mode for the kernel `gram` / (size * noise), or None if that is indefinite."""
        likelihood, matrix, fitted = self._likelihood, self._work, self._fitted
        deviance = partial(likelihood.deviance, self._y)
        here: Point | None = None
        for _ in range(_MOST_STEPS):
            response, squares = likelihood.working(self._y, fitted)
            factors = np.sqrt(squares)
            q, r = np.linalg.qr(self.q * factors[:, None])
            np.multiply(gram.lower, factors / size, out=matrix)
            matrix *= factors[:, None]
            log_determinant = factorise(matrix, q, times_symmetric(matrix, q), noise)
            if log_determinant is None:
                return None
            values = self.root * factors * response
            values -= q @ (q.T @ values)
            coef = solve_lower(matrix, solve_lower(matrix, values[:, None]), transposed=True)[:, 0]
            change = response - noise * coef / (self.root * factors) - fitted
            penalty = max(noise * float(coef @ (values - noise * coef)), 0.0)
            here = step_towards(deviance, here, fitted + change, penalty)
            expanded_at, fitted = fitted, here.fitted
            if np.average(change**2, weights=self.data.weights * squares) < _LAST_STEP**2:
                break
        assert here is not None
        self._fitted = fitted
        log_determinant += 2 * np.log(np.abs(np.diag(r))).sum() - self.dof * math.log(noise)
        objective = deviance(fitted) + here.penalty
        inverse = invert(matrix, q, noise) if inverts else np.zeros((0, 0))
        if inverts:  # This accounts for the last step, which the weights have not yet followed.
            slopes = likelihood.log_weight_slopes(self._y, expanded_at)
            log_determinant += (1 - noise * np.diag(inverse)) @ (slopes * change)
        return Linearisation(objective, log_determinant, fitted, response, factors, coef, inverse)

    def adjoint(self, mode: Linearisation, noise: float, dispersion: float) -> tuple[Array, float]:
        """Return the derivatives of the criterion in gram / size, and in the noise."""
        inverse, coef, roots = mode.inverse, mode.coef, self.root * mode.factors
        leverages = 1 - noise * np.diag(inverse)
        by_fitted = leverages * self._likelihood.log_weight_slopes(self._y, mode.fitted)
        other = noise * (inverse @ (by_fitted / roots)) - noise / dispersion * coef
        # More noise is the same as a smaller kernel, so its derivative follows from the adjoint.
        along = self.dof - noise * np.trace(inverse) + other @ (roots * mode.fitted)
        inverse *= mode.factors
        inverse *= mode.factors[:, None]
        pair = mode.factors * other, mode.factors * coef
        for left, right in (pair, pair[::-1]):
            call("dger", len(coef), len(coef), 0.5, left, 1, right, 1, inverse)
        return inverse, -float(along) / noise

    def left_out(self, mode: Linearisation) -> Array:
        """Return the spline at each row, as a step of Newton's method finds it without the row."""
        precisions = np.diag(mode.inverse)
        precisions = np.where(precisions > NEGLIGIBLE * np.median(precisions), precisions, np.nan)
        return mode.response - mode.coef / (precisions * self.root * mode.factors)


def find_modes(
    blocks: list[LaplaceBlock], grams: list[Gram], size: float, noise: float, inverts: bool
) -> list[Linearisation]:
    """Return the mode of each block, or none at all if one is indefinite."""
    each = run_tasks(lambda pair: pair[0].mode(pair[1], size, noise, inverts), zip(blocks, grams))
    found = [mode for mode in each if mode is not None]
    return found if len(found) == len(each) else []
