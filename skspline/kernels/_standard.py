"""Kernels with a closed form."""

import math
from typing import Any

import numpy as np
from scipy import special

from skspline._typing import Array
from skspline._validation import check_number
from skspline.kernels._base import RadialKernel
from skspline.kernels._green import PowerProfile, bessel_power


class _StandardKernel(RadialKernel):
    _scaled_to_data = True

    def profile(self, r2: Array) -> Array:
        """Return the kernel at the squared distances `r2`."""
        return self.profile_derivative(np.asarray(r2, dtype=float), 0)


class Gaussian(_StandardKernel):
    """The kernel ``exp(-r**2)``.

    SciPy's ``epsilon`` is ``1 / length_scale``; scikit-learn's ``RBF(l)`` is
    ``length_scale = sqrt(2) * l``.
    """

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        return (-1.0) ** n * np.exp(-r2)


class Multiquadric(_StandardKernel):
    """The kernel ``+-(1 + r**2)**exponent``, signed to be conditionally positive.

    Parameters
    ----------
    exponent : float, default=0.5
        Positive. A whole number would give a polynomial, so it gives the limiting
        kernel, which has the further factor ``log(1 + r**2) / 2``.
    """

    def __init__(self, exponent: float = 0.5) -> None:
        self.exponent = exponent

    @property
    def order(self) -> Any:  # type: ignore[override]
        """The polynomials of degree below this must be in the trend."""
        return math.floor(check_number(self.exponent, "exponent", above=0)) + 1

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        exponent = check_number(self.exponent, "exponent", above=0)
        return PowerProfile(2 * exponent, m=0).derivative(1 + r2, n)


class InverseMultiquadric(_StandardKernel):
    """The kernel ``(1 + r**2)**-exponent``.

    Parameters
    ----------
    exponent : float, default=0.5
        Positive.
    """

    def __init__(self, exponent: float = 0.5) -> None:
        self.exponent = exponent

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        exponent = check_number(self.exponent, "exponent", above=0)
        return (-1.0) ** n * special.poch(exponent, n) * (1 + r2) ** (-exponent - n)


class Matern(_StandardKernel):
    """The Matern kernel, equal to scikit-learn's at the same ``length_scale``.

    Parameters
    ----------
    nu : float, default=2.5
        The smoothness, up to 30; `Gaussian` is the limit. Derivatives of order below
        `nu` may serve as data.
    """

    def __init__(self, nu: float = 2.5) -> None:
        self.nu = nu

    @property
    def smoothness(self) -> Any:  # type: ignore[override]
        """Twice `nu`."""
        return 2 * check_number(self.nu, "nu", above=0, at_most=30)

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        nu = self.smoothness / 2
        scale = (-nu) ** n * 2 ** (1 - nu) / math.gamma(nu)
        return scale * bessel_power(nu - n, np.sqrt(2 * nu * r2))
