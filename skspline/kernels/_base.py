"""Base classes for the kernels of `KernelSpline`."""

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
    """

    order: int = 0
    smoothness: float = math.inf
    _scaled_to_data = False

    @abstractmethod
    def __call__(self, X: Array, Y: Array) -> Array:
        """Return the matrix of shape (len(X), len(Y))."""

    def _unknowns(self, order: int) -> dict[str, Unknown]:
        """The parameters set to "auto", in the range that data of this derivative order allow."""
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
        """The profile in R^dim, for sites about `extent` apart."""
        return _MethodProfile(self)


class CallableKernel(Kernel):
    """Adapts a plain function of two point sets."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = function

    def __call__(self, X: Array, Y: Array) -> Array:
        return self.function(X, Y)


class _MethodProfile(Profile):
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
    """Validate what the user's code returned."""
    out = np.array(values, dtype=float)
    if out.shape != shape:
        raise ValueError(f"{source!r} returned shape {out.shape}; expected {shape}.")
    if not np.isfinite(out).all():
        raise ValueError(
            f"{source!r} returned NaN or infinity. It must be finite everywhere, zero "
            "distance included; if a derivative is not, set `smoothness`."
        )
    return out
