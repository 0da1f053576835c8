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

from skspline.compiler._jit import compiled
from skspline.manifolds._dissection import Dissection
from skspline.utils._threads import run_tasks, serial_blas
from skspline.utils._typing import Array

_RATIONAL_ERROR = 1e-6  # far below that of any mesh
_NEGLIGIBLE_SHIFT = 1e-14  # of the largest eigenvalue: A + shift is then singular to rounding
_CONTOUR_NODES, _CONTOUR_RADIUS = 5, 0.06  # on a half circle, over the gap: they err by 1e-12
_COMPLEX_STEP, _CLEAR_SHIFT = 1e-7, 1e-11  # of kappa squared, and of the largest eigenvalue
_HIGHEST_LOCAL_POWER = 3  # beyond this, variances are too small a share of the prior for that
_PASS_COST = 150  # of one nested dissection, in solves for one column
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

    def __init__(self, operator: Any, zero_modes: Any, pattern: Any, positions: Array) -> None:
        """`pattern` marks the unknowns that share a triangle, whatever their entry."""
        self.operator, self.zero_modes = operator, zero_modes
        self._pattern, self._positions = pattern, positions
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

    def local_sum(self, shifts: Array, weights: Array) -> Any:
        """The real part of sum weight (A + shift)^-1, off the zero modes, within each triangle."""
        pattern, modes = self._pattern, self.zero_modes.tocsr()
        rows, columns = pattern.nonzero()
        entries, dissection = (
            np.ravel(self.operator[rows, columns]),
            Dissection(pattern, self._positions),
        )
        on_modes = np.ravel(modes[rows].multiply(modes[columns]).sum(axis=1))

        def term(i: int) -> Array:
            shift = shifts[i] if shifts[i].imag else shifts[i].real
            inverse = dissection.inverse(entries + shift * (rows == columns))
            return (weights[i] * (inverse - on_modes / shift)).real

        with serial_blas:
            total = np.sum(run_tasks(term, range(len(shifts))), axis=0)
        return sparse.csr_matrix((total, pattern.indices, pattern.indptr), pattern.shape)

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
        self._poles, self._squared_kappa, self._fractions = [], kappa**2, np.zeros((2, 0))
        if t - self._whole > 1e-9:
            low = (kappa**2 + elements.smallest / 2) / reference
            high = (kappa**2 + elements.largest) / reference
            self._fractions = np.array(rational_power(t - self._whole, low, high))
            for shift, weight in self._fractions.T:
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

    @property
    def local_cost(self) -> float:
        """That of `local_entries`, in products with one column; inf where it would be inexact."""
        if self._whole + bool(self._poles) > _HIGHEST_LOCAL_POWER:
            return math.inf
        passes = (1 if self._takes_one_node else _CONTOUR_NODES) + len(self._poles)
        return _PASS_COST * passes / (self._whole + len(self._poles))

    @property
    def _takes_one_node(self) -> bool:
        """A first derivative is a complex step, if the zero modes' own pole is not in the way."""
        return self._whole <= 2 and self._squared_kappa > _CLEAR_SHIFT * self._elements.largest

    def local_entries(self) -> Any:
        """The entries within each triangle, from the partial fractions of the power.

        Those at its multiple pole are derivatives in the shift, by Cauchy's integral around it.
        """
        reference, whole, (shifts, weights) = self._reference, self._whole, self._fractions
        nodes = np.array([1j * _COMPLEX_STEP * self._squared_kappa / reference])
        if not self._takes_one_node:
            radius = _CONTOUR_RADIUS * (self._squared_kappa + self._elements.smallest) / reference
            nodes = radius * np.exp(1j * np.pi * (np.arange(_CONTOUR_NODES) + 0.5) / _CONTOUR_NODES)
        orders = np.arange(whole)
        series = 1.0 * (orders == 0)
        if len(shifts):
            series = (weights / shifts) @ (-1 / shifts[:, None]) ** orders
        around = (-1 / nodes[:, None]) ** (whole - 1 - orders) @ series / len(nodes)
        residues = np.r_[around, weights / (-shifts) ** whole]
        poles = self._squared_kappa + reference * np.r_[nodes, shifts]
        return self._elements.local_sum(poles, reference * residues)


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
