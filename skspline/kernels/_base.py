"""The base classes for the kernels of `KernelSpline`, and the adapters for a user's code.

A kernel must be conditionally positive definite of some order (Micchelli, 1986).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator

from skspline.summation._profile import Profile
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown


class Kernel(BaseEstimator, ABC):
    """Base class for any symmetric, conditionally positive definite kernel.

    Implement ``__call__``, and `derivative` if derivatives are wanted. As with an
    estimator, ``__init__`` only stores its arguments, which makes them available to
    grid search as ``kernel__name``.

    Attributes
    ----------
    order : int, default=0
        The kernel is positive for coefficients that annihilate the polynomials of
        degree below `order`.
    smoothness : float, default=inf
        The exponent of the first singular term ``r**smoothness`` at ``x = y``.
        Derivatives of order below half of it may serve as data.

    See Also
    --------
    RadialKernel : A faster base class, for a kernel that depends on the distance alone.
    skspline.KernelSpline : The estimator that takes a kernel.

    References
    ----------
    H. Wendland, *Scattered Data Approximation*. Cambridge University Press, 2005.

    Examples
    --------
    The covariance of Brownian motion gives piecewise linear interpolation.

    >>> import numpy as np
    >>> from skspline import KernelSpline
    >>> from skspline.kernels import Kernel
    >>> class Brownian(Kernel):
    ...     def __call__(self, X, Y):
    ...         return np.minimum(X, Y.T)
    >>> spline = KernelSpline(Brownian(), length_scale=1.0, smoothing=0)
    >>> spline.fit([[1], [2], [4]], [1, 3, 2]).predict([[1.5], [3]]).round(2)
    array([2. , 2.5])
    """

    order: int = 0
    smoothness: float = math.inf
    _scaled_to_data = False

    @abstractmethod
    def __call__(self, X: Array, Y: Array) -> Array:
        """Return the matrix of shape (len(X), len(Y))."""

    def _unknowns(self, order: int) -> dict[str, Unknown]:
        """Return the range of each "auto" parameter, for data with derivatives of this order."""
        return {}

    def derivative(
        self, X: Array, Y: Array, x_index: tuple[int, ...], y_index: tuple[int, ...]
    ) -> Array:
        """Return the matrix of partial derivatives, by a multi-index in each argument."""
        raise ValueError(
            f"{type(self).__name__} has no derivatives. Implement its method "
            "`derivative(X, Y, x_index, y_index)`."
        )


class RadialKernel(Kernel):
    """Base class for a kernel that depends on the distance alone.

    Implement `profile`, and `profile_derivative` if derivatives are wanted. The profile
    is tabulated once and then runs in the compiled loops, the fast solver included.
    `order` and `smoothness` are as in `Kernel`.

    See Also
    --------
    FourierWeight : A radial kernel that is given by its Fourier transform.
    Kernel : The base class for any other kernel.

    References
    ----------
    C. A. Micchelli, Interpolation of scattered data: distance matrices and conditionally positive
    definite functions. *Constructive Approximation* 2, 1986.

    Examples
    --------
    >>> from skspline import KernelSpline
    >>> from skspline.kernels import RadialKernel
    >>> class Cauchy(RadialKernel):
    ...     def profile(self, r2):
    ...         return 1 / (1 + r2)
    >>> Cauchy()([[0]], [[0], [1], [2]])
    array([[1. , 0.5, 0.2]])
    >>> spline = KernelSpline(Cauchy(), length_scale=1.0, smoothing=0)
    >>> spline.fit([[0], [1], [2]], [1, 3, 2]).predict([[1]]).round(2)
    array([3.])
    """

    @abstractmethod
    def profile(self, r2: Array) -> Array:
        """Return the kernel at the squared distances `r2`, which may be zero."""

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        raise ValueError(
            f"{type(self).__name__} has no derivatives. Implement its method "
            "`profile_derivative(r2, n)`."
        )

    def __call__(self, X: ArrayLike, Y: ArrayLike) -> Array:
        return self.profile(cdist(X, Y, "sqeuclidean"))

    def _profile(self, dim: int, extent: float) -> Profile:
        """Return the profile in R^dim, for sites that are about `extent` apart."""
        return _MethodProfile(self)


class CallableKernel(Kernel):
    """A kernel that calls a plain function of two sets of points."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = function

    def __call__(self, X: Array, Y: Array) -> Array:
        return self.function(X, Y)


class _MethodProfile(Profile):
    """The profile that calls the public methods of a `RadialKernel`."""

    def __init__(self, kernel: RadialKernel) -> None:
        super().__init__()
        self._kernel, self.smoothness = kernel, float(kernel.smoothness)
        self.trusted = kernel._scaled_to_data

    def derivative(self, u: Array, order: int) -> Array:
        kernel = self._kernel
        values = kernel.profile_derivative(u, order) if order else kernel.profile(u)
        return checked_output(values, u.shape, kernel)

    def at_zero(self, order: int) -> float:
        return float(self.derivative(np.zeros(1), order)[0])


def checked_output(values: ArrayLike, shape: tuple[int, ...], source: Any) -> Array:
    """Return what the user's code computed as an array, if it is finite and has this shape."""
    out = np.array(values, dtype=float)
    if out.shape != shape:
        raise ValueError(f"{source!r} returned shape {out.shape}; expected {shape}.")
    if not np.isfinite(out).all():
        raise ValueError(
            f"{source!r} returned NaN or infinity. It must be finite everywhere, zero "
            "distance included; if a derivative is not, set `smoothness`."
        )
    return out
