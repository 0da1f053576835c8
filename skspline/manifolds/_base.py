"""The public interface of a manifold, and the internal one behind it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from skspline.functionals._domain import Domain
from skspline.inputs._arrays import as_points, check_number
from skspline.kernels._base import checked_output
from skspline.summation._kernel import FunctionKernel, PairKernel
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

Modes = tuple[Array, Callable[[Rows], Array]]
"""Eigenvalues, and a function that applies rows to the eigenfunctions."""


class Region(NamedTuple):
    """Where the sites lie, in internal coordinates."""

    center: Array
    radius: float
    """Their root mean square distance from it."""


class Geometry(Domain):
    """A manifold made concrete for a number of features."""

    dim: int
    volume: float | None = None
    gap = 0.0
    """A lower estimate of the least positive eigenvalue."""
    default_kappa = 1.0
    """About the reciprocal of its radius."""
    has_regions = False
    n_zero_modes = 1
    n_modes = np.inf

    @abstractmethod
    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        """A multiple of the kernel, and the log of the true kernel over it."""

    def zero_modes(self, rows: Rows) -> Array:
        """Apply rows to the orthonormal eigenfunctions of eigenvalue zero."""
        if not self.n_zero_modes:
            return np.zeros((rows.size, 0))
        return self.modes(self.n_zero_modes)[1](rows)

    def modes(self, count: int) -> Modes:
        """The first eigenpairs, by increasing eigenvalue."""
        self.refuse("An eigenbasis")

    def region(self, groups: list[Rows]) -> "Region | None":
        """Where these rows lie, if the kernel could be made local to that."""
        return None

    def check_exponent(self, t: float) -> None:
        if not t > self.dim / 2:
            raise ValueError(
                f"t must be greater than dim / 2 = {self.dim / 2:g} on {self.name}; got {t}."
            )


class Manifold(BaseEstimator, ABC):
    """Base class for a manifold of one's own, given by its kernel.

    Set `dim` and implement `kernel`; override `check_points` and `null_space` where the
    defaults do not apply. As with an estimator, ``__init__`` only stores its arguments.
    If eigenpairs are what is at hand, use `Spectral` instead.

    Attributes
    ----------
    dim : int
        The intrinsic dimension.
    """

    dim: int

    @abstractmethod
    def kernel(self, X: ArrayLike, Y: ArrayLike, t: float, kappa: float) -> Array:
        """Return the matrix of ``sum (kappa**2 + lambda_j)**-t phi_j(x) phi_j(y)``.

        With ``kappa=0`` the sum leaves out the eigenvalues that are zero.
        """

    def check_points(self, X: Array) -> Array:
        """Raise ValueError for points off the manifold; return them in a unique form."""
        return X

    def null_space(self, X: Array) -> Array:
        """Return a basis of the eigenfunctions of eigenvalue zero, one per column.

        The default, the constant, suits a connected manifold without Dirichlet boundary.
        """
        return np.ones((len(X), 1))

    def _geometry(self, n_features: int) -> Geometry:
        return _UserGeometry(self, n_features)

    def _n_features(self) -> int | None:
        """The number of features, where the manifold alone decides it."""
        return None


class BuiltinManifold(Manifold):
    """Derives the public methods from a `Geometry`."""

    def kernel(self, X: ArrayLike, Y: ArrayLike, t: float, kappa: float) -> Array:
        """Return the matrix of ``sum (kappa**2 + lambda_j)**-t phi_j(x) phi_j(y)``.

        With ``kappa=0`` the sum leaves out the eigenvalues that are zero.
        """
        left, right = as_points(X, "X"), as_points(Y, "Y")
        geometry = self._geometry(left.shape[1])
        geometry.check_exponent(t)
        kernel, log_unit = geometry.kernel(t, check_number(kappa, "kappa", at_least=0), kappa > 0)
        return np.exp(log_unit) * kernel.matrix(geometry.values(left), geometry.values(right))

    def check_points(self, X: Array) -> Array:
        """Raise ValueError for points off the manifold; return the points."""
        points = as_points(X, "X")
        self._geometry(points.shape[1]).embed(points)
        return points

    def null_space(self, X: Array) -> Array:
        """Return the eigenfunctions of eigenvalue zero, one per column."""
        points = as_points(X, "X")
        geometry = self._geometry(points.shape[1])
        return geometry.zero_modes(geometry.values(points))


class _UserGeometry(Geometry):
    def __init__(self, manifold: Manifold, n_features: int) -> None:
        super().__init__(n_features)
        self._manifold, self.name = manifold, type(manifold).__name__
        dim = getattr(manifold, "dim", None)
        self.dim = int(check_number(dim, f"{self.name}.dim", at_least=1, whole=True))

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return as_points(self._manifold.check_points(X.copy()), "The result of check_points")

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        def values(X: Array, Y: Array, *axes: object) -> Array:
            matrix = self._manifold.kernel(X, Y, t, kappa)
            return checked_output(matrix, (len(X), len(Y)), self._manifold)

        return FunctionKernel(values), 0.0

    def zero_modes(self, rows: Rows) -> Array:
        basis = np.asarray(self._manifold.null_space(rows.points), dtype=float)
        return rows.evaluate(lambda *_: basis, basis.shape[1])
