"""Kernels with a closed form."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from skspline.inputs._arrays import check_number
from skspline.kernels._base import RadialKernel
from skspline.kernels._green import PowerProfile, bessel_power
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown, is_auto

_MARGIN = 0.05  # inside the range of an exponent, at whose ends the kernel degenerates
_NEARLY_ANALYTIC = 0.005  # below an exponent of 2, at which Bridging changes its kind
_LEVEL = 4.0  # at minus this beta, the variogram is as good as level beyond its scale
_LIKE_GAUSSIAN = 8.0  # data do not tell a higher exponent from its limit


class _StandardKernel(RadialKernel):
    _scaled_to_data = True

    def _ranges(self, order: int) -> dict[str, Unknown]:
        return {}

    def _unknowns(self, order: int) -> dict[str, Unknown]:
        return {name: u for name, u in self._ranges(order).items() if is_auto(getattr(self, name))}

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
    exponent : float or "auto", default=0.5
        Positive; "auto" learns one below 1. A whole number would give a polynomial, so it
        gives the limiting kernel, which has the further factor ``log(1 + r**2) / 2``.
    """

    def __init__(self, exponent: float | str = 0.5) -> None:
        self.exponent = exponent

    def _ranges(self, order: int) -> dict[str, Unknown]:
        return {"exponent": Unknown(0.5, _MARGIN, 1 - _MARGIN)}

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
    exponent : float or "auto", default=0.5
        Positive.
    """

    def __init__(self, exponent: float | str = 0.5) -> None:
        self.exponent = exponent

    def _ranges(self, order: int) -> dict[str, Unknown]:
        return {"exponent": Unknown(0.5, _MARGIN, _LIKE_GAUSSIAN, logarithmic=True)}

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        exponent = check_number(self.exponent, "exponent", above=0)
        return (-1.0) ** n * special.poch(exponent, n) * (1 + r2) ** (-exponent - n)


class Matern(_StandardKernel):
    """The Matern kernel, equal to scikit-learn's at the same ``length_scale``.

    Parameters
    ----------
    nu : float or "auto", default=2.5
        The smoothness, up to 30; `Gaussian` is the limit. Derivatives of order below
        `nu` may serve as data.
    """

    def __init__(self, nu: float | str = 2.5) -> None:
        self.nu = nu

    def _ranges(self, order: int) -> dict[str, Unknown]:
        nu = Unknown(order + 1.5, order + 2 * _MARGIN, order + _LIKE_GAUSSIAN, logarithmic=True)
        return {"nu": nu}

    @property
    def smoothness(self) -> Any:  # type: ignore[override]
        """Twice `nu`."""
        return 2 * check_number(self.nu, "nu", above=0, at_most=30)

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        nu = self.smoothness / 2
        scale = (-nu) ** n * 2 ** (1 - nu) / math.gamma(nu)
        return scale * bessel_power(nu - n, np.sqrt(2 * nu * r2))


class Bridging(_StandardKernel):
    """Schlather and Moreva's kernel ``-((1 + r**alpha)**(beta / alpha) - 1) / beta``.

    Its variogram grows as ``r**alpha`` nearby and as ``r**beta`` far away, or levels off if
    `beta` is negative. Equal exponents give Duchon's ``m=1``, ``alpha=2`` the multiquadrics, and
    ``beta < 0`` the Cauchy family. It needs a constant in the trend, in any dimension.

    Parameters
    ----------
    alpha : float or "auto", default=1.5
        Above 0 and at most 2. Derivatives may serve as data only if it is 2.
    beta : float or "auto", default=1.0
        At most 2. At 0 the kernel is its limit, ``-log(1 + r**alpha) / alpha``.

    Examples
    --------
    >>> from skspline.kernels import Bridging
    >>> Bridging(alpha=2.0, beta=1.0)([[0, 0]], [[2, 2]])
    array([[-2.]])
    """

    order = 1

    def __init__(self, alpha: float | str = 1.5, beta: float | str = 1.0) -> None:
        self.alpha = alpha
        self.beta = beta

    def _ranges(self, order: int) -> dict[str, Unknown]:
        if order and is_auto(self.alpha):
            raise ValueError('Derivative data need Bridging(alpha=2); it cannot be "auto".')
        top = 2 - _NEARLY_ANALYTIC
        return {"alpha": Unknown(1.5, 4 * _MARGIN, top), "beta": Unknown(0.5, -_LEVEL, top)}

    @property
    def smoothness(self) -> Any:  # type: ignore[override]
        """`alpha`, or infinity if that is 2."""
        alpha = check_number(self.alpha, "alpha", above=0, at_most=2)
        return alpha if alpha < 2 else math.inf

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        alpha, beta = min(self.smoothness, 2.0), check_number(self.beta, "beta", at_most=2)
        near = r2 ** (alpha / 2)
        log = np.log1p(near) / alpha
        if n == 0:
            return -log * special.exprel(beta * log)
        if alpha == 2:
            return -special.poch(beta / 2 - n + 1, n - 1) / 2 * (1 + r2) ** (beta / 2 - n)
        # r2**n times the derivative is exp(beta log) times a polynomial in near / (1 + near).
        share = Polynomial([0.0, 1.0])
        factor = -share / 2
        for k in range(1, n):
            factor = (beta / 2 * share - k) * factor + alpha / 2 * share * (
                1 - share
            ) * factor.deriv()
        return np.exp(beta * log) * factor(near / (1 + near)) / r2**n
