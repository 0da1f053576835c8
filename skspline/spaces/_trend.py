"""Define the unpenalised functions of a space, and find the part of them that data determine.

The basis is divided into grades, which for polynomials are the degrees. Block Gram-Schmidt with
reorthogonalisation makes each grade, evaluated at the rows, orthogonal to the lower grades. A
truncated singular value decomposition of what is left then gives the combinations that the rows
determine. Sites on a line or a conic thus get a trend of the lowest possible degree, as in the
least interpolation of de Boor and Ron (1990).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.functionals._domain import multinomial
from skspline.summation._rows import Axes, Rows
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# The QR factorisation of this many polynomials takes seconds.
MOST_POLYNOMIALS = 3000
# The tolerance of the numerical rank stays in this range, so that the rounding of coordinates, even
# in single precision, does not pass for a further dimension.
_TOLERANCE_RANGE = (3e-7, 1e-2)
# A grade whose root mean square is smaller than this is judged as if it were this large.
_SMALLEST_COLUMN = 1e-2


def triangular_factor(*blocks: Array) -> Array:
    """Return R in the QR factorisation of the stacked blocks."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


class Grade(NamedTuple):
    """The basis functions of one degree, and the allowed combinations of them (None for all)."""

    columns: Array
    allowed: Array | None = None


class Trend:
    """A basis of the unpenalised functions, in grades of falling priority.

    `basis` evaluates it at rows, and gives `width` columns. The allowed combinations of those span
    a space of dimension `dim`. `resolution` is the rounding error of a coordinate.
    """

    n_covariates = 0
    """The number of functions, at the end of the basis, that belong to covariates."""
    n_spare = 0
    """The number of functions that are so like the others that data need not determine them."""

    def __init__(
        self, basis: Callable[[Rows], Array], grades: Sequence[Grade], resolution: float = 0.0
    ) -> None:
        self.basis, self.grades = basis, grades
        self.tolerance = float(np.clip(resolution, *_TOLERANCE_RANGE))
        self.width = sum(len(grade.columns) for grade in grades)
        self.dim = sum(len(c) if allowed is None else allowed.shape[1] for c, allowed in grades)

    def stacked(self, groups: Sequence[Rows]) -> Array:
        """Return the basis at several groups of rows, as one matrix."""
        return np.vstack([self.basis(rows) for rows in groups])

    def determined(self, basis: Array, n_rows: int) -> Array:
        """Return orthonormal combinations that the rows determine, preferring low grades.

        `basis` is the basis at rows that are scaled to unit magnitude, or its triangular factor.
        """
        if len(basis) > 2 * self.width > 0:
            basis = triangular_factor(basis)
        span, kept = np.zeros((len(basis), 0)), [np.zeros((self.width, 0))]
        for columns, allowed in self.grades:
            block = basis[:, columns] if allowed is None else basis[:, columns] @ allowed
            size = max(
                np.linalg.norm(block, axis=0).max(initial=0), math.sqrt(n_rows) * _SMALLEST_COLUMN
            )
            for _ in range(2):
                block = block - span @ (span.T @ block)
            left, singular, right = np.linalg.svd(block, full_matrices=False)
            rank = min(int(np.sum(singular > self.tolerance * size)), n_rows - span.shape[1])
            span = np.hstack([span, left[:, :rank]])
            kept.append(np.zeros((self.width, rank)))
            kept[-1][columns] = right[:rank].T if allowed is None else allowed @ right[:rank].T
        return np.hstack(kept)

    def scaled_basis(self, groups: Sequence[Rows]) -> Array:
        """Return the basis at the rows, with each row scaled to unit magnitude."""
        parts = [self.basis(rows) / rows.magnitudes()[:, None] for rows in groups]
        return np.vstack([np.zeros((0, self.width)), *parts])

    def free(self, data: Sequence[Rows], others: Sequence[Rows]) -> Array:
        """Return the combinations that vanish on the data, but that the other rows determine."""
        own, both = self.scaled_basis(data), self.scaled_basis([*data, *others])
        determined = self.determined(both, len(both))
        if not len(own) or not determined.size:
            return determined
        rank = self.determined(own, len(own)).shape[1]
        return determined @ np.linalg.svd(triangular_factor(own @ determined))[2][rank:].T

    def spatial(self, determined: Array) -> Array:
        """Return those of the determined combinations that involve no covariate."""
        return determined[:, ~determined[self.width - self.n_covariates :].any(axis=0)]

    def allowed_part(self, basis: Array) -> Array:
        """Return the allowed combinations of the columns of an evaluated basis."""
        parts = [basis[:, c] if a is None else basis[:, c] @ a for c, a in self.grades]
        return np.hstack(parts)


class Polynomials(Trend):
    """The polynomials up to a degree in `(x - center) / scale`, for each component.

    Monomials are scaled so that rotations act on them by orthogonal matrices (the Bombieri norm),
    which makes the determined part independent of the axes. If `vanishing` is "curl" or
    "divergence", only the fields for which that is zero are allowed.
    """

    def __init__(
        self,
        center: Array,
        scale: Array,
        degree: int,
        resolution: float,
        n_components: int = 1,
        vanishing: str | None = None,
    ) -> None:
        self._center, self._scale, self._n_components = center, scale, n_components
        dim, self.is_balanced = len(center), bool((scale == 1).all() and not center.any())
        count = n_components * math.comb(dim + degree, dim) if degree >= 0 else 0
        if count > MOST_POLYNOMIALS and (degree > 1 or n_components > 1):
            raise ValueError(
                f"The trend of degree {degree} in {dim} features has {count:,} polynomials, "
                f"and the limit is {MOST_POLYNOMIALS:,}. Lower m (or degree), or use fewer "
                "features."
            )
        self.monomials = [
            axes
            for order in range(degree + 1)
            for axes in itertools.combinations_with_replacement(range(dim), order)
        ]
        self._norms = [math.sqrt(multinomial(axes)) for axes in self.monomials]
        degrees = np.tile([len(axes) for axes in self.monomials], n_components)
        grades = [Grade(np.flatnonzero(degrees == order)) for order in range(degree + 1)]
        if vanishing:
            constraint = self.curl() if vanishing == "curl" else self.divergence()
            grades = [Grade(c, _null_space(constraint[:, c])) for c, _ in grades]
        super().__init__(self._evaluate, grades, resolution)

    def _evaluate(self, rows: Rows) -> Array:
        if rows.caps is not None:
            # The rows are means over intervals, for which Gauss-Legendre quadrature is exact.
            nodes, weights = np.polynomial.legendre.leggauss(max(self.width, 1))
            each = [
                self._evaluate(
                    replace(rows, points=rows.points + x * rows.caps[:, None], caps=None)
                )
                for x in nodes
            ]
            return np.tensordot(weights / 2, each, 1)
        coordinates = np.ascontiguousarray(((rows.points - self._center) / self._scale).T)
        count = len(self.monomials)

        def derivative(component: int, axes: Axes) -> Array:
            out = np.zeros((self.width, len(rows.points)))
            chain = self._scale[list(axes)].prod()
            for i, monomial in enumerate(self.monomials):
                factor, rest = _differentiate(monomial, axes)
                if factor:
                    row = out[component * count + i]
                    row[:] = self._norms[i] * factor / chain
                    for axis in rest:
                        row *= coordinates[axis]
            return out.T

        return derivative(0, ()) if rows.is_plain else rows.evaluate(derivative, self.width)

    def _partial(self, component: int, axis: int) -> Array:
        """Return the matrix from a field's coefficients to those of one partial derivative."""
        count, position = len(self.monomials), {m: i for i, m in enumerate(self.monomials)}
        out = np.zeros((count, self._n_components, count))
        for j, monomial in enumerate(self.monomials):
            factor, rest = _differentiate(monomial, (axis,))
            if factor:
                i = position[rest]
                out[i, component, j] = factor * self._norms[j] / self._norms[i] / self._scale[axis]
        below_top = sum(len(m) < len(self.monomials[-1]) for m in self.monomials)
        return out.reshape(count, -1)[:below_top]

    def divergence(self) -> Array:
        """Return the matrix from a field's coefficients to those of its divergence."""
        return np.sum([self._partial(a, a) for a in range(self._n_components)], axis=0)

    def curl(self) -> Array:
        """Return the matrix from a field's coefficients to those of its curl in every plane."""
        planes = itertools.combinations(range(self._n_components), 2)
        return np.vstack([self._partial(b, a) - self._partial(a, b) for a, b in planes])

    def curl_free_part(self, coef: Array, rows: Rows, rest: Array) -> Array:
        """Return the coefficients of a curl-free field that has the same divergence as `coef`.

        That fixes the field up to a harmonic one, which is chosen to minimise the sum of squares of
        the field plus `rest` on `rows`.
        """
        divergence, curl = self.divergence(), self.curl()
        gradients, harmonic = _null_space(curl), _null_space(np.vstack([divergence, curl]))
        part = gradients @ np.linalg.pinv(divergence @ gradients) @ divergence @ coef
        basis = self.basis(rows)
        excess = np.linalg.lstsq(basis @ harmonic, rest + basis @ part, rcond=SINGLE / 10)[0]
        return part - harmonic @ excess


def _null_space(matrix: Array) -> Array:
    return linalg.null_space(matrix) if matrix.any() else np.eye(matrix.shape[1])


def _differentiate(monomial: Axes, axes: Axes) -> tuple[int, Axes]:
    """Differentiate a monomial along `axes`, and return the factor and the remaining monomial."""
    factor, rest = 1, list(monomial)
    for axis in axes:
        factor *= rest.count(axis)
        if not factor:
            break
        rest.remove(axis)
    return factor, tuple(rest)
