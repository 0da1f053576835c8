"""Applies negative powers of a finite-element Laplacian A by sparse solves.

The whole part of the power is applied by repeated solves, and the fractional part by a rational
approximation in partial fractions:

    (A + kappa^2)^-t = (A + kappa^2)^-whole * sum weight / (A + kappa^2 + shift).

For a whole power this is the approach of Lindgren, Rue and Lindstrom (2011) to Matern fields.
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
from skspline.utils._tolerances import NEGLIGIBLE, ROUNDING, SINGLE
from skspline.utils._typing import Array

# For a shift below this share of the largest eigenvalue, A + shift is numerically singular.
_NEGLIGIBLE_SHIFT = 5 * ROUNDING
# Cauchy's integral errs by 1e-12 with this many nodes on a half circle, if the radius is this share
# of the distance to the nearest other pole.
_CONTOUR_NODES, _CONTOUR_RADIUS = 5, 0.06
# A complex step is the first share of kappa^2. It is accurate only if kappa^2 exceeds the second
# share of the largest eigenvalue.
_COMPLEX_STEP, _CLEAR_SHIFT = 1e-7, 1e-11
# Beyond this power, the posterior variance is too small a share of the prior variance for the
# accuracy of selected inversion.
_HIGHEST_LOCAL_POWER = 3
# One selected inversion costs about as much as this many solves with a single column.
_PASS_COST = 150
# So few steps of inverse iteration find the smallest eigenvalue within the factor of two needed.
_POWER_STEPS = 12


@compiled
def _substitute(starts: Array, rows: Array, lower: Array, pivots: Array, x: Array) -> None:
    """Solve L D L' x = b in place for all columns at once, which SuperLU does far more slowly."""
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
    """The L D L' factorisation of a sparse matrix, from SuperLU without pivoting."""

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
    """The discrete Laplacian A = M^-1/2 S M^-1/2, for the stiffness S and the lumped mass M.

    The orthonormal columns of `zero_modes` span its null space. `pattern` marks the pairs of
    unknowns that share a triangle, even where their entry of A is zero.
    """

    def __init__(self, operator: Any, zero_modes: Any, pattern: Any, positions: Array) -> None:
        self.operator, self.zero_modes = operator, zero_modes
        self._pattern, self._positions = pattern, positions
        self.largest = float(abs(operator).sum(axis=1).max())
        # A becomes invertible if one vertex is fixed in each part without a Dirichlet boundary.
        self._pinned = zero_modes.indices[zero_modes.indptr[:-1]]

    def project(self, x: Array) -> Array:
        """Return x less its components along the zero modes."""
        return x - self.zero_modes @ (self.zero_modes.T @ x) if len(self._pinned) else x

    def inverse(self, shift: float) -> Any:
        """Return a function that solves (A + shift) x = b, both orthogonal to the zero modes."""
        diagonal = np.full(self.operator.shape[0], shift)
        if shift < _NEGLIGIBLE_SHIFT * self.largest:
            diagonal[self._pinned] += self.operator.diagonal()[self._pinned]
        factor = _SparseCholesky(self.operator + sparse.diags(diagonal))
        return lambda rhs: self.project(factor.solve(rhs))

    def local_sum(self, shifts: Array, weights: Array) -> Any:
        """Return the real part of sum weight (A + shift)^-1 between the vertices of triangles.

        The contribution of the zero modes is left out.
        """
        pattern, modes = self._pattern, self.zero_modes.tocsr()
        rows, columns = pattern.nonzero()
        entries = np.ravel(self.operator[rows, columns])
        dissection = Dissection(pattern, self._positions)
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
        """An upper estimate of the smallest positive eigenvalue, by inverse iteration."""
        solve = self.inverse(0.0)
        x = self.project(np.random.default_rng(0).standard_normal((self.operator.shape[0], 1)))
        for _ in range(_POWER_STEPS):
            x = solve(x / np.linalg.norm(x))
        return float(1 / np.linalg.norm(x))


class InversePower:
    """The operator ((A + kappa^2) / reference)^-t, on the complement of the zero modes."""

    def __init__(self, elements: Elements, t: float, kappa: float, reference: float) -> None:
        self._elements, self._reference = elements, reference
        self._whole = math.floor(t + NEGLIGIBLE)
        self._solve = elements.inverse(kappa**2)
        self._poles, self._squared_kappa, self._fractions = [], kappa**2, np.zeros((2, 0))
        if t - self._whole > NEGLIGIBLE:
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
        """The cost of `local_entries` in products with one column, or inf if it is inaccurate."""
        if self._whole + bool(self._poles) > _HIGHEST_LOCAL_POWER:
            return math.inf
        passes = (1 if self._takes_one_node else _CONTOUR_NODES) + len(self._poles)
        return _PASS_COST * passes / (self._whole + len(self._poles))

    @property
    def _takes_one_node(self) -> bool:
        """Whether complex-step differentiation can take the place of Cauchy's integral.

        It gives only a first derivative, and the pole of the zero modes must not be too near.
        """
        return self._whole <= 2 and self._squared_kappa > _CLEAR_SHIFT * self._elements.largest

    def local_entries(self) -> Any:
        """Return the entries of the operator between the vertices of each triangle.

        The power is expanded in partial fractions, and each is found by selected inversion. The
        fractions at the multiple pole are derivatives with respect to the shift, which come from
        Cauchy's integral around that pole.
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
    """Return positive shifts and weights with sum weight / (x + shift) = x^-power on [low, high].

    Gauss-Jacobi quadrature of the Stieltjes integral for x^-power gives many poles. They are
    projected on rational Krylov spaces of growing size, until the relative error is below `SINGLE`,
    which is far below the error of any mesh.
    """
    middle = math.sqrt(low * high)
    count = 40 + int(8 * (high / low) ** 0.25)
    # SciPy divides by zero in a branch whose result it discards.
    with np.errstate(invalid="ignore", divide="ignore"):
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
        if np.abs((weights / (x[:, None] + shifts)).sum(axis=1) * x**power - 1).max() < SINGLE:
            return shifts, weights
    raise ValueError("The mesh is too strongly graded for a fractional t. Use an integer t.")
