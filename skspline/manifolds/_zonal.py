"""The sphere's kernel between points, caps and great subspheres.

By the Funk-Hecke theorem, an integral over a cap or a great subsphere multiplies the harmonics of
each degree n by one number. With the Gegenbauer polynomials G_n, and the cosine z of the angle
between the poles,

    K(a, b) = sum_n spectrum[n] multiplier_a[n] multiplier_b[n] G_n(z).
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from skspline.compiler._jit import compiled
from skspline.exceptions import AccuracyWarning
from skspline.manifolds._sphere_profile import sphere_profile
from skspline.summation._kernel import PairKernel
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Axes, Rows
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

# The series is cut at this degree, which resolves caps of a hundredth of a degree of arc.
_DEGREES = 16384
# For more pairs of radii than this, summing the series is cheaper than tabulating it.
_MOST_TABLES = 9
# The last octave of the series may have this share of it, which is the default rtol of integrals.
_WARN_ABOVE = 1e-5


def sphere_area(dim: int) -> float:
    """Return the surface measure of the unit sphere S^dim."""
    return 2 * math.pi ** ((dim + 1) / 2) / math.gamma((dim + 1) / 2)


@compiled
def _fill_gegenbauer(alpha: float, z: Array, out: Array) -> None:
    """Fill each row of `out` with the Gegenbauer polynomial of that degree, scaled to 1 at 1."""
    for j in range(z.shape[0]):
        before, current = 0.0, 1.0
        for n in range(out.shape[0]):
            out[n, j] = current
            after = ((2 * n + 2 * alpha) * z[j] * current - n * before) / (n + 2 * alpha)
            before, current = current, after


@compiled
def _add_series(
    alpha: float, z: Array, coef: Array, weights: Array, work: Array, out: Array
) -> None:
    """Add the sum of coef[n] weights[n, j] G_n(z[j]) to out[j].

    If `weights` has a single column, that column serves every j.
    """
    before, current = work[0], work[1]
    shared = weights.shape[1] == 1
    for j in range(z.shape[0]):
        before[j], current[j] = 0.0, 1.0
    for n in range(coef.shape[0]):
        up, down = (2 * n + 2 * alpha) / (n + 2 * alpha), n / (n + 2 * alpha)
        c, row = coef[n], weights[n]
        first = row[0]
        for j in range(z.shape[0]):
            out[j] += c * (first if shared else row[j]) * current[j]
            before[j] = up * z[j] * current[j] - down * before[j]
        before, current = current, before


def _series(alpha: float, z: Array, coef: Array, weights: Array) -> Array:
    out = np.zeros(len(z))
    _add_series(alpha, np.ascontiguousarray(z), coef, weights, np.empty((2, len(z))), out)
    return out


def multipliers(dim: int, caps: Array | None, count: int) -> Array:
    """Return the Funk-Hecke multipliers, with a row for each degree and a column for each cap."""
    if caps is None:
        return np.ones((count, 1))
    alpha, rim = (dim - 1) / 2, sphere_area(dim - 1)
    out = np.empty((count, len(caps)))
    _fill_gegenbauer(alpha + 1, np.cos(caps), out[1:])
    out[1:] *= rim * np.sin(caps) ** dim / dim
    out[0] = sphere_area(dim) * special.betainc(dim / 2, dim / 2, np.sin(caps / 2) ** 2)
    if not caps.all():
        equator = np.empty((count, 1))
        _fill_gegenbauer(alpha, np.zeros(1), equator)
        out[:, caps == 0] = rim * equator
    return out


class SphereKernel(RadialPairKernel):
    """The kernel of S^dim, scaled so that the harmonics of degree 1 have weight one."""

    def __init__(self, dim: int, t: float, kappa: float, with_constant: bool) -> None:
        constant = ((kappa**2 + dim) / kappa**2) ** t if with_constant else 0.0
        super().__init__(sphere_profile(dim, t, kappa, constant))
        self._dim, self._t, self._kappa, self._constant = dim, t, kappa, constant
        self._tables: dict[tuple[float | None, float, int], Callable[[Array], Array]] = {}

    @cached_property
    def _spectrum(self) -> Array:
        """The weight of each degree, times the number of harmonics of that degree."""
        n, dim, shift = np.arange(1, _DEGREES), self._dim, self._kappa**2
        log_count = special.gammaln(n + dim - 1) - special.gammaln(n + 1) - math.lgamma(dim)
        log_decay = self._t * np.log((shift + dim) / (shift + n * (n + dim - 1.0)))
        return np.r_[self._constant, (2 * n + dim - 1) * np.exp(log_count + log_decay)]

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        if a.caps is None and b.caps is None:
            return super().apply(a, b, coef)
        return PairKernel.apply(self, a, b, coef)

    def pointwise(self, a: Rows, b: Rows) -> Array:
        if b.caps is None:
            return super().pointwise(a, b) if a.caps is None else self.pointwise(b, a).T
        z, caps = np.clip(a.points @ b.points.T, -1, 1), b.caps
        by_order: dict[int, Array] = {}

        def derivative(_: int, axes: Axes) -> Array:
            if len(axes) not in by_order:
                by_order[len(axes)] = self._zonal(z, a.caps, caps, len(axes))
            return by_order[len(axes)] * b.points[:, axes].prod(axis=1)

        return a.evaluate(derivative, b.size) * b.factors()[0]

    def _zonal(self, z: Array, left: Array | None, right: Array, order: int) -> Array:
        """Return a derivative in z of the kernel between caps, or points if None, and caps."""
        out = np.empty_like(z)
        left_radii = [None] if left is None else np.unique(left).tolist()
        right_radii = np.unique(right).tolist()
        if len(left_radii) * len(right_radii) <= _MOST_TABLES and len(self._tables) < 64:
            for one in left_radii:
                rows = np.ones(len(z), dtype=bool) if left is None else left == one
                for other in right_radii:
                    if (one, other, order) not in self._tables:
                        self._tables[one, other, order] = self._tabulate(one, other, order)
                    block = np.ix_(rows, right == other)
                    out[block] = self._tables[one, other, order](z[block])
            return out
        weights = multipliers(self._dim, left, _DEGREES)[order:]
        envelope = np.abs(weights).max(axis=1)
        for j in range(len(right)):
            coef = self._coefficients(right[j], envelope, order)
            out[:, j] = _series((self._dim - 1) / 2 + order, z[:, j], coef, weights)
        return out

    def _coefficients(self, radius: float, envelope: Array, order: int) -> Array:
        """Return the coefficients of a derivative's series for one cap, as far as they matter."""
        coef = self._spectrum * multipliers(self._dim, np.array([radius]), _DEGREES)[:, 0]
        for i in range(order):
            n, twice_alpha = np.arange(1, len(coef)), self._dim - 1 + 2 * i
            coef = coef[1:] * n * (n + twice_alpha) / (twice_alpha + 1)
        tails = np.cumsum(np.abs(coef * envelope)[::-1])[::-1]
        if tails[len(tails) // 2] > _WARN_ABOVE * tails[0]:
            warn(
                f"The series for these spherical integrals, cut at degree {_DEGREES}, may "
                f"be off by more than {_WARN_ABOVE:g}. Raise t, lower kappa, or use larger caps.",
                AccuracyWarning,
            )
        return coef[: max(np.count_nonzero(tails > 1e-14 * tails[1]), 2)]

    def _tabulate(self, left: float | None, right: float, order: int) -> Callable[[Array], Array]:
        """Return a function of z that interpolates the series for one pair of radii.

        The series is a cosine polynomial in the angle. So it is sampled, resampled finely by the
        discrete cosine transform, and interpolated by a cubic spline.
        """
        caps = None if left is None else np.array([left])
        weights = multipliers(self._dim, caps, _DEGREES)[order:]
        coef = self._coefficients(right, weights[:, 0], order)
        count, fine = 1 << len(coef).bit_length(), 2**18
        z = np.cos(np.pi * np.arange(count + 1) / count)
        alpha = (self._dim - 1) / 2 + order
        parts = np.array_split(z, count // 512 + 1)
        samples = np.concatenate([_series(alpha, part, coef, weights) for part in parts])
        values = fft.dct(fft.idct(samples, 1), 1, n=fine + 1)
        spline = ndimage.spline_filter1d(values, mode="mirror")
        return lambda z: ndimage.map_coordinates(
            spline, np.arccos(z)[None] * (fine / np.pi), mode="mirror", prefilter=False
        )
