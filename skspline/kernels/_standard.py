"""The radial kernels that have a closed form, with all their derivatives."""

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

# A learned exponent stays this far from the ends of its range, where the kernel degenerates.
_MARGIN = 0.05
# The learned exponents of Bridging stay this far below 2, where its smoothness or order jumps.
_NEARLY_ANALYTIC = 0.005
# At minus this beta, the variogram of Bridging is all but level beyond its length scale.
_LEVEL = 4.0
# Data cannot tell a kernel with a higher exponent than this from its Gaussian limit.
_LIKE_GAUSSIAN = 8.0


class _StandardKernel(RadialKernel):
    """The base of the built-in kernels, whose parameters may be learned."""

    _scaled_to_data = True

    def _ranges(self, order: int) -> dict[str, Unknown]:
        """Return the start and range of every parameter that can be learned."""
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

    See Also
    --------
    Matern : A kernel of finite smoothness, whose systems are better conditioned.

    References
    ----------
    C. E. Rasmussen and C. K. I. Williams, *Gaussian Processes for Machine Learning*, chapter 4. MIT
    Press, 2006.

    Examples
    --------
    >>> from skspline import KernelSpline
    >>> from skspline.kernels import Gaussian
    >>> Gaussian()([[0]], [[0], [1], [2]]).round(3)
    array([[1.   , 0.368, 0.018]])
    >>> spline = KernelSpline(Gaussian(), length_scale=2.0, smoothing=0)
    >>> spline.fit([[0], [1], [2]], [1, 3, 2]).predict([[1]]).round(2)
    array([3.])
    """

    def profile_derivative(self, r2: Array, n: int) -> Array:
        """Return the n-th derivative of `profile` with respect to `r2`."""
        return (-1.0) ** n * np.exp(-r2)


class Multiquadric(_StandardKernel):
    """The kernel ``+-(1 + r**2)**exponent``, signed to be conditionally positive.

    Parameters
    ----------
    exponent : float or "auto", default=0.5
        The exponent must be positive, and "auto" learns one below 1. A whole number would give
        a polynomial, so it stands for the limiting kernel, which has the further factor
        ``log(1 + r**2) / 2``.

    See Also
    --------
    Bridging : A family that includes this kernel and rougher ones.
    InverseMultiquadric : The same kernel with a negative exponent.

    References
    ----------
    R. L. Hardy, Multiquadric equations of topography and other irregular surfaces. *Journal of
    Geophysical Research* 76, 1971.

    Examples
    --------
    >>> from skspline.kernels import Multiquadric
    >>> Multiquadric()([[0, 0]], [[0, 0], [2, 2]])
    array([[-1., -3.]])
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
        The exponent must be positive, and "auto" learns it.

    See Also
    --------
    Gaussian : The limit of large exponents.
    Multiquadric : The same kernel with a positive power.

    References
    ----------
    C. A. Micchelli, Interpolation of scattered data: distance matrices and conditionally positive
    definite functions. *Constructive Approximation* 2, 1986.

    Examples
    --------
    >>> from skspline.kernels import InverseMultiquadric
    >>> InverseMultiquadric(exponent=1)([[0]], [[0], [1], [2]])
    array([[1. , 0.5, 0.2]])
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

    See Also
    --------
    Gaussian : The limit of large `nu`.
    skspline.DuchonSpline : The spline whose kernel is the limit of long length scales.

    References
    ----------
    M. L. Stein, *Interpolation of Spatial Data: Some Theory for Kriging*. Springer, 1999.

    Examples
    --------
    With ``nu=0.5`` this is the exponential kernel ``exp(-r)``.

    >>> from skspline.kernels import Matern
    >>> Matern(nu=0.5)([[0]], [[0], [1], [2]]).round(3)
    array([[1.   , 0.368, 0.135]])
    """

    def __init__(self, nu: float | str = 2.5) -> None:
        self.nu = nu

    def _ranges(self, order: int) -> dict[str, Unknown]:
        nu = Unknown(order + 1.5, order + 2 * _MARGIN, order + _LIKE_GAUSSIAN, logarithmic=True)
        return {"nu": nu}

    @property
    def smoothness(self) -> Any:  # type: ignore[override]
        """The exponent of the first singular term, which is twice `nu`."""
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
        The exponent nearby, which must be above 0 and at most 2. Derivatives may serve as data
        only if it is 2.
    beta : float or "auto", default=1.0
        The exponent far away, which must be at most 2. At 0 the kernel is its limit,
        ``-log(1 + r**alpha) / alpha``.

    See Also
    --------
    Matern : A bounded kernel that can have any smoothness.
    Multiquadric : The case ``alpha=2``.

    References
    ----------
    M. Schlather and O. Moreva, A parametric model bridging between bounded and unbounded
    variograms. *Stat* 6, 2017.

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
        """The exponent of the first singular term, which is `alpha`, or infinity if that is 2."""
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
            through_share = alpha / 2 * share * (1 - share) * factor.deriv()
            factor = (beta / 2 * share - k) * factor + through_share
        return np.exp(beta * log) * factor(near / (1 + near)) / r2**n
