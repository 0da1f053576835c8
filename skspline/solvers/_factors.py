"""The dense system with the trend projected out, and its three factorisations."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from skspline._threads import slices
from skspline._typing import Array
from skspline.solvers._criteria import (
    Path,
    can_leave_out,
    not_positive_error,
    search_bounds,
    solve_blocks,
)
from skspline.solvers._solution import Problem

_EPS = np.finfo(float).eps
_WEIGHT_RANGE = 1e7


class Projected:
    """With A = D (K + noise) D and Q spanning D P, holds (I - QQ') A (I - QQ') + shift QQ'.

    That is positive definite and is formed in the memory of A, so a solve needs one
    n x n array. Factorisations take `matrix` over.
    """

    def __init__(self, problem: Problem, scale: Array, noise: Array | float = 0.0) -> None:
        self.scale = scale
        matrix = problem.data.gram(problem.space.kernel, scale)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += noise * scale**2
        size = max(np.abs(diagonal).max(), np.abs(matrix[:, 0]).max(), np.abs(matrix[-1]).max())
        self.rounding = _EPS * math.sqrt(len(scale)) * float(size)
        self.q, self.r = np.linalg.qr(problem.basis * scale[:, None])
        width = self.q.shape[1]
        self.aq = blas.dsymm(1.0, matrix, self.q, lower=1) if width else self.q
        inner = self.q.T @ self.aq
        mean = (diagonal.sum() - np.trace(inner)) / max(problem.dof, 1)
        self.shift = max(float(mean), 1e6 * self.rounding) or 1.0
        self.rounding = max(self.rounding, _EPS * self.shift)
        if width:
            half = self.aq - self.q @ (inner + self.shift * np.eye(width)) / 2
            matrix = blas.dsyr2k(-1.0, self.q, half, 1.0, matrix, lower=1, overwrite_c=1)
        self.matrix = matrix

    def project(self, x: Array) -> Array:
        return x - self.q @ (self.q.T @ x)


class Cholesky:
    """The system at one smoothing. Equations that depend on others are pivoted out."""

    def __init__(self, problem: Problem, smoothing: float) -> None:
        noise = smoothing / problem.data.weights
        # Balancing by the noise keeps widely varying weights from costing digits.
        scale = 1 / np.sqrt(problem.magnitudes**2 + noise)
        self.system = system = Projected(problem, scale, noise)
        self.kept: Array | slice = slice(None)
        self.dropped = 0
        self._lower, failed = lapack.dpotrf(system.matrix, lower=1, overwrite_a=1, clean=0)
        if failed or np.diag(self._lower).min() ** 2 < system.rounding:
            del self._lower, system, self.system
            self.system = Projected(problem, scale, noise)
            self._pivot(self.system)

    def _pivot(self, system: Projected) -> None:
        diagonal = np.diag(system.matrix).copy()
        lower, pivots, rank, _ = lapack.dpstrf(
            system.matrix, system.rounding, lower=1, overwrite_a=1
        )
        left = diagonal[pivots[rank:] - 1] - (lower[rank:, :rank] ** 2).sum(axis=1)
        if left.min(initial=0) < -max(1e-7 * diagonal.max(), 1e5 * system.rounding):
            raise not_positive_error()
        self.kept, self.dropped = pivots[:rank] - 1, len(pivots) - rank
        # Pack the leading block to the front, so that no second matrix is needed.
        memory = lower.reshape(-1, order="F")
        for j in range(rank if self.dropped else 0):
            memory[j * rank : (j + 1) * rank] = lower[:rank, j]
        self._lower = memory[: rank * rank].reshape((rank, rank), order="F")

    def whiten(self, x: Array) -> Array:
        """A square root of the inverse, applied to scaled rows."""
        return blas.dtrsm(1.0, self._lower, self.system.project(x)[self.kept], lower=1)

    def solve(self, values: Array) -> Array:
        scale, out = self.system.scale[:, None], np.zeros_like(values)
        out[self.kept] = blas.dtrsm(
            1.0, self._lower, self.whiten(scale * values), lower=1, trans_a=1
        )
        return scale * self.system.project(out)


class _DensePath(Path):
    """With rows scaled by their weights, the smoothing adds a multiple of the identity."""

    def __init__(self, problem: Problem) -> None:
        # A row of overwhelming weight is fitted exactly anyway, and would swamp the rest.
        weights = problem.data.weights
        influence = weights * problem.magnitudes**2
        capped = weights * np.minimum(_WEIGHT_RANGE * np.median(influence) / influence, 1)
        self.is_exact = bool((capped == weights).all())
        self.system = Projected(problem, np.sqrt(capped))
        self.dof, (self.n_rows, self.n_targets) = problem.dof, problem.values.shape

    def _set_spectrum(self, eigenvalues: Array) -> None:
        """Set aside the eigenvalues that stand for the trend."""
        by_distance = np.argsort(np.abs(eigenvalues - self.system.shift))
        self._spectrum = eigenvalues[by_distance[self.n_rows - self.dof :]]
        self.bounds = search_bounds(self._spectrum, self.system.rounding)

    def _forward(self, values: Array) -> Array:
        return self.system.project(self.system.scale[:, None] * values)

    def _statistics(
        self, rhs: Array, solved: Array, smoothing: float
    ) -> tuple[float, float, float, float]:
        shifted = self._spectrum + smoothing
        squares = float(np.sum((smoothing * solved) ** 2))
        return (
            float(rhs @ solved),
            float(np.log(shifted).sum()),
            squares,
            float((smoothing / shifted).sum()),
        )

    def solve(self, values: Array, smoothing: Array) -> Array:
        raise NotImplementedError


class Tridiagonal(_DensePath):
    """One reduction, in place, after which a trial of the smoothing costs O(n)."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._reflectors, self._diagonal, self._off, self._tau, _ = lapack.dsytrd(
            self.system.matrix, lower=1, lwork=64 * self.n_rows, overwrite_a=1
        )
        self._set_spectrum(
            linalg.eigvalsh_tridiagonal(self._diagonal, self._off, lapack_driver="sterf")
        )
        self._rhs = self._rotate(self._forward(problem.values), "T")

    def _rotate(self, x: Array, transpose: str) -> Array:
        panels = slices(self.n_rows - 1, 64)
        for panel in panels if transpose == "T" else reversed(panels):
            below = slice(panel.start + 1, None)
            x[below] = lapack.dormqr(
                "L",
                transpose,
                self._reflectors[below, panel],
                self._tau[panel],
                x[below],
                64 * (x.shape[1] + 66),
            )[0]
        return x

    def _solve(self, rhs: Array, smoothing: float) -> Array:
        return lapack.dptsv(self._diagonal + smoothing, self._off, rhs)[2]

    def statistics(self, smoothing: float, target: int) -> tuple[float, float, float, float]:
        rhs = self._rhs[:, target]
        return self._statistics(rhs, self._solve(rhs, smoothing), smoothing)

    def solve(self, values: Array, smoothing: Array) -> Array:
        rotated = self._rotate(self._forward(values), "T")
        solved = np.column_stack([self._solve(*pair) for pair in zip(rotated.T, smoothing)])
        return self.system.scale[:, None] * self.system.project(self._rotate(solved, "N"))


class Eigen(_DensePath):
    """The full decomposition, for leave-one-out and for the variances of many targets."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._blocks = problem.data.blocks()
        self._values, vectors = linalg.eigh(
            self.system.matrix, overwrite_a=True, check_finite=False, driver="evd"
        )
        if self.dof < self.n_rows:
            q = self.system.q
            vectors = blas.dgemm(-1.0, q, q.T @ vectors, 1.0, vectors, overwrite_c=1)
        self._vectors = vectors
        self._set_spectrum(self._values)
        self._rhs = vectors.T @ self._forward(problem.values)

    def statistics(self, smoothing: float, target: int) -> tuple[float, float, float, float]:
        rhs = self._rhs[:, target]
        return self._statistics(rhs, rhs / (self._values + smoothing), smoothing)

    def solve(self, values: Array, smoothing: Array) -> Array:
        rotated = self._vectors.T @ self._forward(values) / (self._values[:, None] + smoothing)
        return self.system.scale[:, None] * (self._vectors @ rotated)

    def whiten(self, x: Array, smoothing: float) -> Array:
        return self._vectors.T @ x / np.sqrt(self._values + smoothing)[:, None]

    @cached_property
    def _usable(self) -> Array:
        return can_leave_out(self._blocks, self.system.q)

    @cached_property
    def _products(self) -> Array:
        """Per sample, the products of its rows of each eigenvector."""
        rows = self._vectors[self._blocks]
        return rows**2 if rows.shape[1] == 1 else rows[:, :, None] * rows[:, None]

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
