"""The Cholesky factorisation of the projected system at one smoothing.

With lower lower' = matrix[kept, kept] and whiten = lower^-1 project, the coefficients are

    coef = scale project(lower'^-1 whiten(scale values)).

Equations that depend on the others, to rounding, are pivoted out and get no coefficient.
"""

import numpy as np

from skspline.data._problem import Problem
from skspline.selection._projected import Projected, require_positive
from skspline.utils._linalg import cholesky, pivoted_cholesky, solve_lower
from skspline.utils._typing import Array


class Cholesky:
    """A factorisation that pivots only if the plain one fails or comes near to rounding."""

    def __init__(self, problem: Problem, smoothing: float) -> None:
        noise = smoothing / problem.data.weights
        # Balancing by the noise keeps widely varying weights from costing digits.
        scale = 1 / np.sqrt(problem.magnitudes**2 + noise)
        self.system = system = Projected(problem, scale, noise)
        self.kept: Array | slice = slice(None)
        self.dropped = 0
        self._lower = system.matrix
        if not cholesky(self._lower) or np.diag(self._lower).min() ** 2 < system.rounding:
            del self._lower, system, self.system
            self.system = Projected(problem, scale, noise)
            self._pivot(self.system)

    def _pivot(self, system: Projected) -> None:
        """Factorise with pivoting, and keep the equations that are independent."""
        diagonal = np.diag(system.matrix).copy()
        lower = system.matrix
        pivots, rank = pivoted_cholesky(lower, system.rounding)
        left = diagonal[pivots[rank:]] - (lower[rank:, :rank] ** 2).sum(axis=1)
        require_positive(left.min(initial=0), diagonal.max(), system.rounding)
        self.kept, self.dropped = pivots[:rank], len(pivots) - rank
        # Pack the leading block to the front, so that no second matrix is needed.
        memory = lower.reshape(-1, order="F")
        for j in range(rank if self.dropped else 0):
            memory[j * rank : (j + 1) * rank] = lower[:rank, j]
        self._lower = memory[: rank * rank].reshape((rank, rank), order="F")

    def whiten(self, x: Array) -> Array:
        """Apply a square root of the inverse system to scaled rows."""
        return solve_lower(self._lower, self.system.project(x)[self.kept])

    def solve(self, values: Array) -> Array:
        """Return the kernel coefficients that fit the values."""
        scale, out = self.system.scale[:, None], np.zeros_like(values)
        out[self.kept] = solve_lower(self._lower, self.whiten(scale * values), transposed=True)
        return scale * self.system.project(out)
