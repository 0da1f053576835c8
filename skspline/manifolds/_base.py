"""The base class of manifolds, and the internal geometry that stands behind each of them.

A spline on a compact manifold minimises the norm of (kappa^2 - Laplacian)^(t / 2) f (Pesenson,
2004). Its kernel is the sum of (kappa^2 + lambda_j)^-t phi_j(x) phi_j(y) over the eigenpairs of the
Laplace-Beltrami operator, which are called modes here. A `Manifold` only holds the user's
parameters, and a `Geometry` does the computing.
"""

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

# On a small patch of a manifold, constraints are imposed out to this many radii of the sites.
PATCH_REACH = 3.0

Modes = tuple[Array, Callable[[Rows], Array]]
"""The eigenvalues, and a function that applies rows to the eigenfunctions."""


class Region(NamedTuple):
    """The part of a manifold where the sites lie, in internal coordinates."""

    center: Array
    radius: float
    """The root mean square distance of the sites from the centre."""


class Geometry(Domain):
    """A manifold with checked parameters and a known number of features."""

    dim: int
    volume: float | None = None
    gap = 0.0
    """A lower estimate of the least positive eigenvalue."""
    default_kappa = 1.0
    """The value of kappa if the user gives none, which is about the reciprocal of the radius."""
    has_regions = False
    """Whether `region` is implemented, so that a fit to a small patch can use a local kernel."""
    n_zero_modes = 1
    n_modes = np.inf

    @abstractmethod
    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        """Return a well-scaled multiple of the kernel, and the log of the true kernel over it."""

    def zero_modes(self, rows: Rows) -> Array:
        """Apply rows to the orthonormal eigenfunctions of eigenvalue zero."""
        if not self.n_zero_modes:
            return np.zeros((rows.size, 0))
        return self.modes(self.n_zero_modes)[1](rows)

    def modes(self, count: int) -> Modes:
        """Return the first `count` eigenpairs, in order of increasing eigenvalue."""
        self.refuse("An eigenbasis")

    def region(self, groups: list[Rows]) -> "Region | None":
        """Return the region where the rows lie, or None if the kernel has no local form."""
        return None

    def check_exponent(self, t: float) -> None:
        """Raise ValueError unless point values are bounded, by Sobolev's embedding theorem."""
        if not t > self.dim / 2:
            raise ValueError(
                f"t must be greater than dim / 2 = {self.dim / 2:g} on {self.name}; got {t}."
            )


class Manifold(BaseEstimator, ABC):
    """Base class for a manifold of one's own, given by its kernel.

    Set `dim` and implement `kernel`; override `check_points` and `null_space` where the
    defaults do not apply. As with an estimator, ``__init__`` only stores its arguments.
    If you know the eigenpairs rather than the kernel, use `Spectral` instead.

    Attributes
    ----------
    dim : int
        The intrinsic dimension.

    See Also
    --------
    Spectral : A manifold that is given by its eigenpairs.
    skspline.ManifoldSpline : The estimator that takes a manifold.

    References
    ----------
    I. Pesenson, Variational splines on Riemannian manifolds with applications to integral geometry.
    *Advances in Applied Mathematics* 33, 2004.

    Examples
    --------
    This is the unit circle, with the series for its kernel cut after 200 terms.

    >>> import numpy as np
    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Manifold
    >>> class Circle(Manifold):
    ...     dim = 1
    ...     def kernel(self, X, Y, t, kappa):
    ...         n = np.arange(1, 201)
    ...         waves = np.cos((X - Y.T)[..., None] * n) @ (kappa**2 + n**2.0) ** -t
    ...         return (waves + (kappa ** (-2 * t) / 2 if kappa else 0)) / np.pi
    >>> X = np.arange(12)[:, None] * np.pi / 6
    >>> spline = ManifoldSpline(Circle(), smoothing=0).fit(X, np.sin(X[:, 0]))
    >>> spline.predict([[1.0]]).round(2)
    array([0.84])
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
        """Check the parameters, and return the geometry for points with this many features."""
        return _UserGeometry(self, n_features)

    def _n_features(self) -> int | None:
        """Return the number of features, or None if the manifold alone does not decide it."""
        return None


class BuiltinManifold(Manifold):
    """A manifold that derives its public methods from its `Geometry`."""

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
    """The geometry that calls the public methods of a user's subclass of `Manifold`."""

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
