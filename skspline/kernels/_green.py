"""The Green's functions of two seminorms, as profiles of u = r^2.

The polyharmonic kernel of Duchon (1977) is +-u^(beta / 2), times log(u) / 2 where beta is even. The
kernel of the spline under tension (Bouhamidi, 2006) is z^nu K_nu(z) less the first terms of its
series, with z = tau r and nu = 1 - dim / 2.
"""

import math

import numpy as np
from scipy import special

from skspline.summation._profile import LOGARITHM, POWER, ROOT, Profile
from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array

# If beta / 2 is nearer than this to a whole number, the bare power would lose a digit.
_NEAR_EVEN = 0.1


def _falling(exponent: float, order: int, near: float | None = None) -> tuple[float, float]:
    """Return the falling factorial, and its divided difference between `exponent` and `near`.

    Without `near`, the divided difference is the derivative.
    """
    near = exponent if near is None else near
    value, other, slope = 1.0, 1.0, 0.0
    for i in range(order):
        slope = slope * (exponent - i) + other
        value, other = value * (exponent - i), other * (near - i)
    return value, slope


def bessel_power(nu: float, z: Array) -> Array:
    """Return z^nu K_nu(z), whose derivative in z^2 is -1/2 times the same function at nu - 1."""
    z = np.minimum(z, 700.0 + abs(nu))  # Beyond this the result underflows.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if 2 * nu % 2 == 1:
            n = int(abs(nu))
            series = [math.perm(n + i, 2 * i) / math.factorial(i) / 2**i for i in range(n + 1)]
            value = math.sqrt(math.pi / 2) * np.exp(-z) * np.polyval(series, z)
            return value if nu > 0 else value * z ** (2 * nu)
        value = z**nu * special.kv(nu, z)
    if nu > 0:
        return np.where(np.isfinite(value), value, 2 ** (nu - 1) * math.gamma(nu))
    return value


class PowerProfile(Profile):
    """The kernel +-r^beta, or +-r^beta log r for even beta, signed to be conditionally positive.

    Near an even power 2j that the side conditions of order m remove, this is
    `(r^beta - r^2j) / (beta - 2j)`, which does not cancel.
    """

    def __init__(self, beta: float, m: int) -> None:
        super().__init__()
        self._whole = round(beta / 2)
        self._gap = beta / 2 - self._whole if abs(beta / 2 - self._whole) > 2 * ROUNDING else 0.0
        self._half = self._whole + self._gap
        self.smoothness = 2 * self._half
        self._subtracts = not self._gap or (abs(self._gap) < _NEAR_EVEN and self._whole < m)
        self.homogeneous = not self._subtracts
        self._sign = (-1.0) ** (self._whole + 1 if self._subtracts else math.ceil(self._half))

    @property
    def log_bare_ratio(self) -> float:
        """The logarithm of the bare power r^beta over this profile."""
        return math.log(2 * abs(self._gap)) if self._subtracts and self._gap else 0.0

    def log_green_ratio(self, dim: int) -> float:
        """Return the logarithm of the Green's function in R^dim over this profile."""
        if self._subtracts:
            pole = math.log(2 / np.sinc(self._gap)) - math.lgamma(1 + self._half)
        else:
            pole = math.lgamma(-self._half)
        k = self._half + dim / 2
        return pole - k * math.log(4) - dim / 2 * math.log(math.pi) - math.lgamma(k)

    def derivative(self, u: Array, order: int) -> Array:
        value, slope = _falling(self._half, order, self._whole)
        if not self._subtracts:
            return self._sign * value * u ** (self._half - order)
        log = np.log(u)
        ratio = np.expm1(self._gap * log) / self._gap if self._gap else log
        return self._sign / 2 * u ** float(self._whole - order) * (value * ratio + slope)

    def at_zero(self, order: int) -> float:
        if self._subtracts and order == self._whole:
            return -self._sign * math.factorial(order) / (2 * self._gap)
        return 0.0

    def closed_form(self, order: int) -> tuple[int, int, float, float] | None:
        value, slope = _falling(self._half, order)
        if not self._gap:
            sign = self._sign / 2
            return LOGARITHM, self._whole - order, sign * value, sign * slope
        if abs(self._gap) == 0.5:
            return ROOT, math.floor(self._half) - order, self._sign * value, 0.0
        if not self._subtracts:
            return POWER, self._whole - order, self._sign * value, self._gap
        return None


class TensionProfile(Profile):
    """The tension kernel in dimension 1, 2 or 3, less the powers that the side conditions remove.

    With z = tau r, it is the tail of the series of exp(-z), K_0(z) or exp(-z) / z. For small z the
    tail is summed. For large z the first terms are subtracted from the whole function.
    """

    def __init__(self, m: int, tau: float, dim: int) -> None:
        super().__init__()
        self.smoothness = 2 * m + 2 - dim
        self._tau_squared, self._switch = tau * tau, (2.0 + m) ** 2
        self._nu = 1 - dim / 2
        # Terms (e, a, b) stand for v^e (a + b log v), with v = z^2.
        if dim == 2:
            sizes = [1 / (4**i * math.factorial(i) ** 2) for i in range(2 * m + 24)]
            terms = [
                (float(i), size * (special.digamma(i + 1) + math.log(2)), -size / 2)
                for i, size in enumerate(sizes)
            ]
            first, log_green = m, -math.log(2 * math.pi) - 2 * m * math.log(tau)
        else:
            root = math.sqrt(math.pi / 2)
            terms = [
                ((i - dim // 2) / 2, root * (-1) ** i / math.factorial(i), 0.0)
                for i in range(5 * m + 40)
            ]
            # Under high tension in 3-D, removing the last even power would add a large one.
            first = 2 * m - (dim == 3 and tau > 1 and m > 1)
            surface = 2 if dim == 1 else 4 * math.pi
            log_green = (dim - 2 - 2 * m) * math.log(tau) - math.log(surface * root)
        self._head, self._tail = terms[:first], terms[first:]
        self._scale = (-1.0) ** m
        size = float(np.abs(self.derivative(np.array([1.0, 4.0]), 0)).max())
        self._scale /= size
        self.log_green_ratio = log_green + math.log(size)

    def derivative(self, u: Array, order: int) -> Array:
        v = self._tau_squared * u
        small = v < self._switch
        out = np.empty_like(v)
        out[small] = _sum_terms(self._tail, v[small], order)
        large = v[~small]
        whole = (-0.5) ** order * bessel_power(self._nu - order, np.sqrt(large))
        out[~small] = whole - _sum_terms(self._head, large, order)
        return self._scale * self._tau_squared**order * out

    def at_zero(self, order: int) -> float:
        regular = sum(a for e, a, _ in self._tail if e == order)
        return self._scale * self._tau_squared**order * math.factorial(order) * regular


def _sum_terms(terms: list[tuple[float, float, float]], v: Array, order: int) -> Array:
    """Return a derivative of the sum of v^e (a + b log v), for evenly spaced exponents e."""
    step = v ** (terms[1][0] - terms[0][0]) if len(terms) > 1 else v
    plain, logarithmic = np.zeros_like(v), np.zeros_like(v)
    for exponent, a, b in reversed(terms):
        value, slope = _falling(exponent, order)
        plain = plain * step + (a * value + b * slope)
        logarithmic = logarithmic * step + b * value
    return v ** (terms[0][0] - order) * (plain + logarithmic * np.log(v))
