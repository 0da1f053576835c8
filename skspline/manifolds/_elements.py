"""Negative powers of a finite-element Laplacian, by sparse solves.

(A + kappa^2)^-t = (A + kappa^2)^-whole * sum weight / (A + kappa^2 + shift), where the sum is a
rational approximation of the fractional part of the power.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from skspline._typing import Array
from skspline.compiler._jit import compiled

_RATIONAL_ERROR = 1e-6  # far below that of any mesh
_NEGLIGIBLE_SHIFT = 1e-14  # of the largest eigenvalue: A + shift is then singular to rounding
_POWER_STEPS = 12  # the smallest eigenvalue is wanted within a factor of two only


@compiled
def _substitute(starts: Array, rows: Array, lower: Array, pivots: Array, x: Array) -> None:
    """Solve L D L' in place for all columns at once, which SuperLU does far slower."""
    n, width = x.shape
    for j in range(n):
        source = x[j]
        for at in range(starts[j], starts[j + 1]):
            target, entry = x[rows[at]], lower[at]
            for k in range(width):
                target[k] -= entry * source[k]
    for j in range(n - 1, -1, -1):
        target = x[j]
        for k in range(width):
            target[k] /= pivots[j]
        for at in range(starts[j], starts[j + 1]):
            source, entry = x[rows[at]], lower[at]
            for k in range(width):
                target[k] -= entry * source[k]


class _SparseCholesky:
    def __init__(self, matrix: Any) -> None:
        factor = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        lower = sparse.tril(factor.L, -1, format="csc")
        self._arrays = (lower.indptr, lower.indices, lower.data, factor.U.diagonal())
        self._forward, self._back = np.argsort(factor.perm_c), factor.perm_c.copy()

    def solve(self, rhs: Array) -> Array:
        x = np.ascontiguousarray(rhs[self._forward])
        _substitute(*self._arrays, x)
        return x[self._back]


class Elements:
    """The symmetric operator A = M^-1/2 S M^-1/2, with orthonormal columns spanning its kernel."""

    def __init__(self, operator: Any, zero_modes: Any) -> None:
        self.operator, self.zero_modes = operator, zero_modes
        self.largest = float(abs(operator).sum(axis=1).max())
        # Pinning a vertex of each floating component makes A regular.
        self._pinned = zero_modes.indices[zero_modes.indptr[:-1]]

    def project(self, x: Array) -> Array:
        """Remove the zero modes."""
        return x - self.zero_modes @ (self.zero_modes.T @ x) if len(self._pinned) else x

    def inverse(self, shift: float) -> Any:
        """A function that solves (A + shift) x = b, both orthogonal to the zero modes."""
        diagonal = np.full(self.operator.shape[0], shift)
        if shift < _NEGLIGIBLE_SHIFT * self.largest:
            diagonal[self._pinned] += self.operator.diagonal()[self._pinned]
        factor = _SparseCholesky(self.operator + sparse.diags(diagonal))
        return lambda rhs: self.project(factor.solve(rhs))

    @cached_property
    def smallest(self) -> float:
        """An estimate from above of the smallest positive eigenvalue."""
        solve = self.inverse(0.0)
        x = self.project(np.random.default_rng(0).standard_normal((self.operator.shape[0], 1)))
        for _ in range(_POWER_STEPS):
            x = solve(x / np.linalg.norm(x))
        return float(1 / np.linalg.norm(x))


class InversePower:
    """Multiplies by `((A + kappa^2) / reference)^-t`, off the zero modes."""

    def __init__(self, elements: Elements, t: float, kappa: float, reference: float) -> None:
        self._elements, self._reference = elements, reference
        self._whole = math.floor(t + 1e-9)
        self._solve = elements.inverse(kappa**2)
        self._poles = []
        if t - self._whole > 1e-9:
            low = (kappa**2 + elements.smallest / 2) / reference
            high = (kappa**2 + elements.largest) / reference
            for shift, weight in zip(*rational_power(t - self._whole, low, high)):
                solve = elements.inverse(kappa**2 + shift * reference)
                self._poles.append((weight * reference, solve))

    def __call__(self, x: Array) -> Array:
        x = self._elements.project(x)
        for _ in range(self._whole):
            x = self._reference * self._solve(x)
        if not self._poles:
            return x
        total = np.zeros_like(x)
        for weight, solve in self._poles:
            total += weight * solve(x)
        return total


def rational_power(power: float, low: float, high: float) -> tuple[Array, Array]:
    """Positive shifts and weights with `sum w / (x + shift) = x^-power` on [low, high].

    Gauss-Jacobi quadrature gives many poles; projecting them on a rational Krylov space
    leaves the fewest that keep the relative error below `_RATIONAL_ERROR`.
    """
    middle = math.sqrt(low * high)
    count = 40 + int(8 * (high / low) ** 0.25)
    with np.errstate(invalid="ignore", divide="ignore"):  # in a branch SciPy discards
        nodes, masses = special.roots_jacobi(count, -power, power - 1)
    poles = middle * (1 - nodes) / (1 + nodes)
    root = np.sqrt(
        2 * math.sin(math.pi * power) / math.pi * middle ** (1 - power) * masses / (1 + nodes)
    )
    x = np.geomspace(low, high, 200)
    for size in range(1, 40):
        basis = np.zeros((count, 0))
        position = (1 + np.sin(np.pi * ((np.arange(size) + 0.5) / size - 0.5))) / 2
        position = (position + 2 * (np.arange(size) + 0.5) / size) / 3
        for node in low * (high / low) ** position:
            new = (basis[:, -1] * (poles + low) if basis.size else root) / (poles + node)
            basis = np.linalg.qr(np.column_stack([basis, new]))[0]
        _, singular, rotation = np.linalg.svd(np.sqrt(poles)[:, None] * basis, full_matrices=False)
        shifts, weights = singular**2, (rotation @ (basis.T @ root)) ** 2
        if (
            np.abs((weights / (x[:, None] + shifts)).sum(axis=1) * x**power - 1).max()
            < _RATIONAL_ERROR
        ):
            return shifts, weights
    raise ValueError("The mesh is too strongly graded for a fractional t. Use an integer t.")
