"""Computes a radial kernel from a weight on frequencies, by quadrature of the Hankel transform.

    K(r) = const * int 0F1(dim / 2; -(w r)^2 / 4) w^(dim - 1 - 2 order) / weight(w) dw

The native spaces of such weights are those of Wayne (1996, chapter 4).
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial.distance import cdist

from skspline.exceptions import AccuracyWarning
from skspline.inputs._arrays import check_number
from skspline.kernels._base import RadialKernel
from skspline.summation._profile import SMALLEST_SQUARE, Profile
from skspline.utils._reporting import warn
from skspline.utils._threads import slices
from skspline.utils._tolerances import NEGLIGIBLE, SINGLE
from skspline.utils._typing import Array

# The integral runs over these octaves of frequency, relative to 1 / extent.
_LOWEST, _HIGHEST = -64, 76
# The oscillation of the Bessel factor is followed for this many octaves, and then tapered off.
_WAVE_OCTAVES = 9
# This many terms of the Bessel factor's series reach rounding error at a phase of one.
_TAYLOR_TERMS = 14
# The difference between the Gauss rules of these two sizes estimates the error.
_NODES_PER_OCTAVE = (80, 72)
# A smooth weight gives an error of 1e-12, so an error above this shows a rough one.
_WARN_ABOVE = 1e-8
# A taper with this centre and width, in phase, is within e^-49 of its limits at both ends.
_TAPER_CENTER, _TAPER_WIDTH = 100, 14


class FourierWeight(RadialKernel):
    """The kernel of the seminorm with a given radial weight.

    The seminorm is ``(2 pi)**-d * int weight(|w|) |w|**(2 order) |f^(w)|**2 dw``, so the
    kernel's Fourier transform is ``1 / (weight(|w|) |w|**(2 order))``. It is found by
    quadrature, to about 1e-12 for a smooth weight; a rough weight gives a warning.

    Parameters
    ----------
    weight : callable
        A function that maps an array of frequencies ``|w| > 0`` to positive weights, which may
        overflow to infinity. The fitted model can be pickled only if this can.
    order : int, default=0
        The polynomials of degree below `order` are not penalised.

    See Also
    --------
    RadialKernel : The base class for a kernel that is given as a function of the distance.
    skspline.TensionSpline : A spline whose weight has a kernel in closed form.

    References
    ----------
    H. Wayne, *Towards a Theory of Multivariate Interpolation using Spaces of Distributions*,
    chapter 4. PhD thesis, University of Leicester, 1996.

    Examples
    --------
    The weight ``1 + w**2`` on the line gives the exponential kernel ``exp(-r) / 2``.

    >>> from skspline.kernels import FourierWeight
    >>> FourierWeight(lambda w: 1 + w**2)([[0]], [[0], [1]]).round(4)
    array([[0.5   , 0.1839]])

    This is the kernel of the tension spline with ``m=1`` and ``tau=2``.

    >>> kernel = FourierWeight(lambda w: w**2 + 4.0, order=1)
    """

    def __init__(self, weight: Callable[[Array], Array], order: int = 0) -> None:
        self.weight = weight
        self.order = order

    def profile(self, r2: Array) -> Array:
        """Raise ValueError, as the profile depends on the dimension. Call the kernel instead."""
        raise ValueError("The profile depends on the dimension; use kernel(X, Y).")

    def __call__(self, X: ArrayLike, Y: ArrayLike) -> Array:
        u = cdist(X, Y, "sqeuclidean")
        profile = self._profile(np.shape(X)[1], 1.0)
        values = profile.derivative(np.maximum(u, SMALLEST_SQUARE).ravel(), 0).reshape(u.shape)
        return np.where(u > 0, values, profile.at_zero(0))

    def _profile(self, dim: int, extent: float) -> Profile:
        order = int(check_number(self.order, "order", at_least=0, whole=True))
        profile, check = (
            _HankelProfile(self.weight, order, dim, extent, n_nodes)
            for n_nodes in _NODES_PER_OCTAVE
        )
        u = extent**2 * np.geomspace(1e-3, 16, 24)
        values = profile.derivative(u, 0)
        error = np.abs(values - check.derivative(u, 0)).max() / np.abs(values).max()
        if error > _WARN_ABOVE:
            warn(
                f"The kernel of this weight is accurate to only {error:.1g}. Use a "
                "weight without jumps, kinks or narrow peaks.",
                AccuracyWarning,
            )
        return profile


class _HankelProfile(Profile):
    """The radial Fourier integral, taken octave by octave.

    Below frequency 1/r the Bessel factor is replaced by its Taylor series, whose first
    `order` terms are counted from 1/extent only: that changes K by a harmless
    polynomial and makes the integral converge. Above, a smooth taper sums the
    oscillating tail.
    """

    trusted = False

    def __init__(
        self, weight: Callable[[Array], Array], order: int, dim: int, extent: float, n: int
    ) -> None:
        super().__init__()
        self._order, self._dim, self._extent = order, dim, extent
        nodes, weights = special.roots_legendre(n)
        self._nodes = (nodes + 3) / 2
        frequency = 2.0 ** np.arange(_LOWEST, _HIGHEST)[:, None] * self._nodes / extent
        with np.errstate(all="ignore"):
            values = np.broadcast_to(weight(frequency.ravel()), frequency.size)
            log_weight = np.log(values).reshape(frequency.shape)
            log_mass = (dim - 2 * order) * np.log(frequency) - log_weight
            log_mass -= dim / 2 * math.log(4 * math.pi) + math.lgamma(dim / 2)
            self._mass = np.exp(log_mass) * weights / self._nodes
        if not np.isfinite(self._mass).all() or not self._mass.any():
            raise ValueError(
                "weight must be positive, and 1 / weight must not overflow, at all "
                f"frequencies from {frequency.min():.1g} to {frequency.max():.1g}."
            )
        per_octave = self._mass.sum(axis=1)
        alive = np.flatnonzero(per_octave > 1e-280)[-1]
        # Algebraic decay shows as a constant ratio between octaves.
        before = per_octave[max(alive - 2, 0) : alive + 1]
        rates = np.log2(before[:-1] / before[1:]) if before.all() else np.array([0, np.inf])
        steady = alive == len(per_octave) - 1 or abs(rates[0] - rates[-1]) < SINGLE
        self.smoothness = round(float(rates[-1]), 6) if steady else math.inf
        self._growth = per_octave[1] / per_octave[0] if per_octave[0] else math.inf
        if self.smoothness <= 0:
            raise ValueError(
                "The weight grows too slowly for point values to be bounded: "
                f"weight(w) * w**(2 * order) must grow faster than w**{dim}. Raise order."
            )
        if self._growth * 4.0**order <= 1 + NEGLIGIBLE:
            raise ValueError(
                f"The weight vanishes too fast at 0: 1 / weight must be integrable there "
                f"in {dim} dimensions. Move a power of w from the weight into order."
            )

    def _moments(self, power: int) -> Array:
        """Return the integral of (w / edge)^(2 power) up to the lower edge of each octave."""
        pieces = self._mass @ self._nodes ** (2 * power)
        out = np.zeros(len(pieces) + 1)
        start = -_LOWEST if power < self._order else 0
        if start == 0:
            out[0] = pieces[0] / (self._growth * 4.0**power - 1)
        for i in range(start, len(pieces)):
            out[i + 1] = (out[i] + pieces[i]) / 4.0**power
        for i in range(start - 1, -1, -1):
            out[i] = out[i + 1] * 4.0**power - pieces[i]
        return out

    def _taylor(self, power: int, order: int) -> float:
        """Return a Taylor coefficient of the Bessel factor, differentiated `order` times in u."""
        return (-0.25) ** power / (
            math.factorial(power - order) * special.poch(self._dim / 2, power)
        )

    def derivative(self, u: Array, order: int) -> Array:
        # Write r / extent as x * 2**exponent. A table has few distinct x, which share their waves.
        x, exponent = np.frexp(np.sqrt(u) / self._extent)
        octave = -exponent - _LOWEST
        if octave.min() < 0:
            raise ValueError("X lies too far from the sites for this kernel's quadrature.")
        total = np.zeros_like(u)
        for power in range(order, order + _TAYLOR_TERMS):
            total += self._taylor(power, order) * x ** (2 * power) * self._moments(power)[octave]
        steps = np.arange(_WAVE_OCTAVES)
        frequencies = (2.0 ** steps[:, None] * self._nodes).ravel()
        for part in slices(len(u), 2**14):
            distinct, which = np.unique(x[part], return_inverse=True)
            phase = distinct[:, None] * frequencies
            waves = special.hyp0f1(self._dim / 2 + order, -(phase**2) / 4)
            waves *= self._taylor(order, order) * phase ** (2 * order)
            waves *= special.erfc((phase - _TAPER_CENTER) / _TAPER_WIDTH) / 2
            mass = self._mass[octave[part, None] + steps].reshape(len(which), -1)
            total[part] += np.einsum("ij,ij->i", waves[which], mass)
        return total / u**order

    def at_zero(self, order: int) -> float:
        last = self._mass[-1] @ self._nodes ** (2 * order) / 4.0**order
        ratio = 2.0 ** (2 * order - self.smoothness)
        moment = self._moments(order)[-1] + last * ratio / (1 - ratio)
        edge = 2.0**_HIGHEST / self._extent
        if 2 * order * _HIGHEST < 900:
            return float(self._taylor(order, order) * moment * edge ** (2 * order))
        # The scaled moment would underflow; so smooth a kernel is flat this close to 0.
        return float(self.derivative(np.array([1e-18 * self._extent**2]), order)[0])
