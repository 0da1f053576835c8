"""Evaluate the criteria of an exact fit at every smoothing, from one matrix decomposition.

When the rows are scaled by the roots of their weights, the smoothing adds a multiple of the
identity to the projected system:

    solved = (matrix + smoothing)^-1 rhs,    coef = scale solved,    residuals = smoothing solved.

After a Householder reduction of `matrix` to tridiagonal form, each trial of the smoothing costs
O(n) (Gu, Bates, Chen and Wahba, 1989). Leave-one-out also needs the diagonal of the inverse, and
hence the eigenvectors.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import blas, lapack

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.selection._criteria import Path, Statistics, minimize_each, search_bounds
from skspline.selection._leave_one_out import can_leave_out, solve_blocks
from skspline.selection._projected import Projected
from skspline.utils._linalg import Reduction
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import slices
from skspline.utils._typing import Array, Smoothing

# Weights are capped at this multiple of the median. A heavier row is fitted exactly anyway, and its
# rounding error would hide the other rows.
_WEIGHT_RANGE = 1e7


class DensePath(Path):
    """The regularisation path of a dense system. `is_exact` is false if a weight was capped."""

    def __init__(self, problem: Problem) -> None:
        weights = problem.data.weights
        influence = weights * problem.magnitudes**2
        capped = weights * np.minimum(_WEIGHT_RANGE * np.median(influence) / influence, 1)
        self.is_exact = bool((capped == weights).all())
        self.system = Projected(problem, np.sqrt(capped))
        self.dof, (self.n_rows, self.n_targets) = problem.dof, problem.values.shape
        self.noise_std = problem.data.noise_std

    def _penalised(self, eigenvalues: Array) -> Array:
        """Return the eigenvalues, except those that stand for the trend."""
        by_distance = np.argsort(np.abs(eigenvalues - self.system.shift))
        return eigenvalues[by_distance[self.n_rows - self.dof :]]

    def _set_spectrum(self, eigenvalues: Array) -> None:
        """Store the spectrum, and the bounds of the search."""
        self._spectrum = self._penalised(eigenvalues)
        self.bounds = search_bounds(self._spectrum, self.system.rounding)

    def _forward(self, values: Array) -> Array:
        """Return the right-hand side of the projected system for these values."""
        return self.system.project(self.system.scale[:, None] * values)

    def _statistics(self, rhs: Array, solved: Array, smoothing: float) -> Statistics:
        shifted = self._spectrum + smoothing
        squares = float(np.sum((smoothing * solved) ** 2))
        return Statistics(
            float(rhs @ solved),
            float(np.log(shifted).sum()),
            squares,
            float((smoothing / shifted).sum()),
        )

    def solve(self, values: Array, smoothing: Array) -> Array:
        """Return the kernel coefficients for each column of values, at its own smoothing."""
        raise NotImplementedError


class Tridiagonal(DensePath):
    """The path from a reduction to tridiagonal form, which serves REML and GCV."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._reduction = Reduction(self.system.matrix)
        self._set_spectrum(self._reduction.eigenvalues())
        self._rhs = self._reduction.rotate(self._forward(problem.values), transposed=True)

    def _solve(self, rhs: Array, smoothing: float) -> Array:
        return lapack.dptsv(self._reduction.diagonal + smoothing, self._reduction.off, rhs)[2]

    def statistics(self, smoothing: float, target: int) -> Statistics:
        rhs = self._rhs[:, target]
        return self._statistics(rhs, self._solve(rhs, smoothing), smoothing)

    def solve(self, values: Array, smoothing: Array) -> Array:
        rotated = self._reduction.rotate(self._forward(values), transposed=True)
        solved = np.column_stack([self._solve(*pair) for pair in zip(rotated.T, smoothing)])
        return self.system.scale[:, None] * self.system.project(self._reduction.rotate(solved))


class Eigen(DensePath):
    """The path from all eigenpairs, for leave-one-out and for the variances of many targets."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._blocks = problem.data.blocks()
        self._values, vectors = Reduction(self.system.matrix).eigenpairs()
        if self.dof < self.n_rows:
            q = self.system.q
            vectors = blas.dgemm(-1.0, q, q.T @ vectors, 1.0, vectors, overwrite_c=1)
        self._vectors = vectors
        self._set_spectrum(self._values)
        self._rhs = vectors.T @ self._forward(problem.values)

    def statistics(self, smoothing: float, target: int) -> Statistics:
        rhs = self._rhs[:, target]
        return self._statistics(rhs, rhs / (self._values + smoothing), smoothing)

    def solve(self, values: Array, smoothing: Array) -> Array:
        rotated = self._vectors.T @ self._forward(values) / (self._values[:, None] + smoothing)
        return self.system.scale[:, None] * (self._vectors @ rotated)

    def choose(self, criterion: str) -> Array:
        """Return the best smoothing of each target, searching for all of them at once."""
        if criterion == "loo":
            return super().choose(criterion)
        grid, squares = np.log(self.grid()), self._rhs**2

        def scores(smoothings: Array, product: Callable[[Array], Array]) -> Array:
            reciprocal, shifted = (
                1 / (self._values + smoothings[:, None]),
                self._spectrum + smoothings[:, None],
            )
            found = (
                product(reciprocal),
                np.log(shifted).sum(axis=1),
                smoothings**2 * product(reciprocal**2),
                (smoothings[:, None] / shifted).sum(axis=1),
            )
            return self.score(criterion, smoothings, *found)

        on_grid = scores(np.exp(grid), lambda weights: squares.T @ weights.T)
        own = partial(scores, product=lambda weights: np.einsum("ij,ji->i", weights, squares))
        best = minimize_each(lambda x: own(np.exp(x)), grid, on_grid, self.first_trusted(criterion))
        rougher = [self._rougher_minimum(criterion, row, j) for j, row in enumerate(on_grid)]
        return np.exp([x if other is None else other for x, other in zip(best, rougher)])

    def whiten(self, x: Array, smoothing: float) -> Array:
        """Return z such that z'z = x' (matrix + smoothing)^-1 x, with the trend projected out."""
        return self._vectors.T @ x / np.sqrt(self._values + smoothing)[:, None]

    @cached_property
    def _usable(self) -> Array:
        """A mask of the samples that can be left out."""
        return can_leave_out(self._blocks, self.system.q)

    @cached_property
    def _products(self) -> Array:
        """The outer product of each sample's rows of each eigenvector."""
        count, width = self._blocks.shape
        out = np.empty((count, width, width, self.n_rows))
        for part in slices(count, BLOCK / self.n_rows):
            rows = self._vectors[self._blocks[part]]
            np.multiply(rows[:, :, None], rows[:, None], out=out[part])
        return out

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        reciprocal = 1 / (self._values[:, None] + smoothings)
        coef = self._vectors @ (self._rhs[:, target, None] * reciprocal)
        inverse = self._products.reshape(-1, self.n_rows) @ reciprocal
        shape = (*self._blocks.shape, -1)
        residuals = [
            solve_blocks(self._blocks, blocks.reshape(shape), c, self._usable)
            for blocks, c in zip(inverse.T, coef.T)
        ]
        return np.sum(np.square(residuals), axis=1)


def dense_doubles(data: Observations, smoothing: Smoothing) -> float:
    """Return the peak memory in doubles: the matrix, and for "loo" eigenvectors and products."""
    copies = 3.1 + data.size / data.n_samples if smoothing == "loo" else 1.05
    return copies * float(data.size) ** 2


def dense_path(problem: Problem, criterion: str) -> Eigen | Tridiagonal:
    """Return the cheapest path that can evaluate the criterion."""
    return Eigen(problem) if criterion == "loo" else Tridiagonal(problem)
