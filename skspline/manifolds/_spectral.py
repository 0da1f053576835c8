"""A manifold that is given by some of its eigenpairs, whose kernel is a truncated Mercer series."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from skspline.inputs._arrays import as_floats, check_number
from skspline.kernels._base import checked_output
from skspline.manifolds._base import BuiltinManifold, Geometry, Modes
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import slices
from skspline.utils._typing import Array


class Spectral(BuiltinManifold):
    """A manifold given by finitely many eigenpairs of its Laplacian.

    The fit lies in their span, so interpolation needs at least as many modes as sites.

    Parameters
    ----------
    eigenvalues : array-like of shape (n_modes,)
        The eigenvalues, which must be non-negative and may be in any order.
    eigenfunctions : callable
        A function that maps X of shape (n, n_features) to the values, of shape (n, n_modes), of
        the orthonormal eigenfunctions. The fitted model can be pickled only if this can.
    dim : int, optional
        The intrinsic dimension, which sets the default and the lower limit of ``t``.
        By default it is estimated from the growth of the eigenvalues (Weyl's law), and
        any ``t > 0`` is accepted.

    See Also
    --------
    Manifold : The base class for a manifold that is given by its kernel.

    References
    ----------
    I. Pesenson, Variational splines on Riemannian manifolds with applications to integral geometry.
    *Advances in Applied Mathematics* 33, 2004.

    Examples
    --------
    The cosines are the eigenfunctions of the interval from 0 to pi with insulated ends.

    >>> import numpy as np
    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Spectral
    >>> n = np.arange(30)
    >>> norms = np.sqrt(np.where(n, 2, 1) / np.pi)
    >>> interval = Spectral(n**2, lambda X: norms * np.cos(n * X), dim=1)
    >>> X = np.linspace(0, np.pi, 9)[:, None]
    >>> spline = ManifoldSpline(interval, smoothing=0).fit(X, np.cos(X[:, 0]))
    >>> spline.predict([[1.0]]).round(2)
    array([0.54])
    """

    def __init__(
        self,
        eigenvalues: ArrayLike,
        eigenfunctions: Callable[[Array], Array],
        dim: int | None = None,
    ) -> None:
        self.eigenvalues = eigenvalues
        self.eigenfunctions = eigenfunctions
        self.dim = dim  # type: ignore[assignment]

    def _geometry(self, n_features: int) -> Geometry:
        return _SpectralGeometry(self, n_features)


class _SpectralGeometry(Geometry):
    """The user's eigenpairs, checked and sorted by eigenvalue."""

    name = "a Spectral manifold"

    def __init__(self, manifold: Spectral, n_features: int) -> None:
        super().__init__(n_features)
        values = as_floats(manifold.eigenvalues, "eigenvalues")
        if values.ndim != 1 or not values.any() or values.min() < -1e-10 * values.max():
            raise ValueError(
                "eigenvalues must be a vector of non-negative numbers, not all zero. If they "
                "are negative, change their sign."
            )
        if not callable(manifold.eigenfunctions):
            raise ValueError("eigenfunctions must be a function of X, not an array.")
        self._function, self._by_size = manifold.eigenfunctions, np.argsort(values, kind="stable")
        self._values = np.where(values > 1e-10 * values.max(), values, 0.0)[self._by_size]
        self.n_modes, self.n_zero_modes = len(values), int(np.sum(self._values == 0))
        self.gap = float(self._values[self.n_zero_modes])
        self._dim_is_known = manifold.dim is not None
        if self._dim_is_known:
            self.dim = int(check_number(manifold.dim, "dim", at_least=1, whole=True))
        else:
            # By Weyl's law, the j-th eigenvalue grows as j^(2 / dim).
            upper = np.arange(max(len(values) // 4, self.n_zero_modes), len(values))
            slope = 2.0
            if len(upper) > 2:
                slope = np.polyfit(np.log(upper + 1), np.log(self._values[upper]), 1)[0]
            self.dim = max(round(2 / max(slope, 0.2)), 1)
        self.default_kappa = (self.gap / self.dim) ** 0.5

    def check_exponent(self, t: float) -> None:
        if self._dim_is_known:
            super().check_exponent(t)

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return X.copy()

    def _apply(self, rows: Rows) -> Array:
        """Apply the rows to all the eigenfunctions."""
        shape = (len(rows.points), len(self._values))
        values = checked_output(self._function(rows.points.copy()), shape, "eigenfunctions")
        return rows.gather(values[:, self._by_size])

    def modes(self, count: int) -> Modes:
        if count > self.n_modes:
            raise ValueError(f"n_modes is {count}, but only {self.n_modes} were given.")
        return self._values[:count], lambda rows: self._apply(rows)[:, :count]

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        shifted, first = kappa**2 + self._values, 0 if with_zero_modes else self.n_zero_modes
        reference = kappa**2 + self.gap
        weights = np.r_[np.zeros(first), (reference / shifted[first:]) ** t]
        return _ModeKernel(self._apply, weights), -t * float(np.log(reference))


class _ModeKernel(PairKernel):
    """The kernel that is a weighted sum of products of finitely many eigenfunctions."""

    def __init__(self, modes: Callable[[Rows], Array], weights: Array) -> None:
        self._modes, self._weights = modes, weights

    def pointwise(self, a: Rows, b: Rows) -> Array:
        return (self._modes(a) * self._weights) @ self._modes(b).T

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        amplitudes = self._weights[:, None] * (self._modes(b).T @ coef)
        parts = slices(a.n_items, 4 * BLOCK / len(amplitudes))
        return np.vstack([self._modes(a.take(part)) @ amplitudes for part in parts])
