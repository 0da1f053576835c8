"""Rewrites the sphere's kernel for a small patch, where it would suffer from cancellation.

As a function g of the squared chord u, the kernel is a Taylor polynomial of some degree q plus a
remainder. Since u = 2 - 2 x'y, the polynomial is a covariance of the harmonics up to degree q. On a
small patch it is so much larger than the remainder that those harmonics are all but unpenalised. So
they become the trend, and the remainder becomes the kernel. Its integral form needs no subtraction:

    remainder(u) = int from u0 to u of (u - v)^q g^(q + 1)(v) dv / q!

Near the centre, the harmonics are written as polynomials in two tangent coordinates and the height
over the tangent plane, which keeps their basis well conditioned.
"""

import math

import numpy as np
from scipy import linalg

from skspline.functionals._domain import Chart
from skspline.functionals._integrals import stacked_rule
from skspline.functionals._quadrature import panel_rule
from skspline.manifolds._base import PATCH_REACH, Region
from skspline.manifolds._sphere import SphereGeometry
from skspline.summation._profile import Profile
from skspline.summation._rows import Axes, Rows
from skspline.utils._typing import Array

# The integrand is nearly an exponential in log u, so this Gauss rule in log u is enough.
_PANELS_PER_OCTAVE, _PANEL_ORDER = 2, 8
# At this share of u0, the smooth terms of the remainder have vanished to rounding error.
_NEAR_ZERO = 2.0**-56
# The rule for a cap has this many nodes along a radius, and twice as many around it.
_CAP_NODES = 48


class Remainder(Profile):
    """The profile `base` less its Taylor polynomial at `reference`, times `factor`."""

    costly = True

    def __init__(self, base: Profile, degree: int, reference: float, factor: float) -> None:
        super().__init__()
        self._base, self._degree, self._reference, self._factor = base, degree, reference, factor
        self.smoothness = base.smoothness

    def derivative(self, u: Array, order: int) -> Array:
        power = self._degree - order
        if power < 0:
            return self._factor * self._base.derivative(u, order)
        logs = np.log2(u / self._reference)
        steps = np.arange(min(logs.min(), 0), max(logs.max(), 0), 1 / _PANELS_PER_OCTAVE)
        edges = np.unique(np.r_[logs, steps, 0.0])
        nodes, weights = panel_rule(edges, _PANEL_ORDER)
        v, start = 2.0**nodes, np.searchsorted(edges, 0.0)
        integrand = self._base.sparse_sample(self._reference * v, self._degree + 1)
        integrand *= math.log(2) * weights * v
        total = np.zeros(len(u))
        for j in range(power + 1):
            parts = (integrand * (-v) ** j).reshape(-1, _PANEL_ORDER).sum(axis=1)
            outward = np.r_[-np.cumsum(parts[:start][::-1])[::-1], 0, np.cumsum(parts[start:])]
            moments = outward[np.searchsorted(edges, logs)]
            total += math.comb(power, j) * (u / self._reference) ** (power - j) * moments
        return self._factor * self._reference ** (power + 1) / math.factorial(power) * total

    def at_zero(self, order: int) -> float:
        if order > self._degree:
            return self._factor * self._base.at_zero(order)
        # What is left so near zero is a pure power, which two values extrapolate.
        near, twice = self.derivative(_NEAR_ZERO * self._reference * np.array([1, 2]), order)
        return float(near + (near - twice) / (2 ** (self.smoothness / 2 - order) - 1))


def taylor_terms(profile: Profile, region: Region, count: int) -> Array:
    """Return the sizes of the profile's first Taylor terms, at the scale of the region."""
    u = np.array([region.radius**2])
    sizes = [abs(profile.derivative(u, k)[0]) * u[0] ** k / math.factorial(k) for k in range(count)]
    return np.array(sizes)


def _tangents(center: Array) -> Array:
    """Return an orthonormal basis of the tangent plane at a unit vector, as columns."""
    return linalg.null_space(center[None])


class LocalHarmonics:
    """A basis of the harmonics up to a degree, of size one on the region.

    They are the monomials in the tangent coordinates and the height in which the second has at most
    the first power, since the equation of the sphere gives its square.
    """

    def __init__(self, region: Region, degree: int) -> None:
        self._region = center, radius = region
        self._to_local = np.column_stack([_tangents(center) / radius, center / radius**2])
        powers = [p for p in np.ndindex(degree + 1, 2, degree + 1) if sum(p) <= degree]
        self._powers = np.array(sorted(powers, key=lambda p: sum(p) + p[2]))
        self.orders = self._powers @ [1, 1, 2]
        """The order to which each function vanishes at the centre."""

    def __call__(self, rows: Rows, potential: int = 0) -> Array:
        """Apply the rows to each function of the basis, taken as the given potential."""
        offsets = rows.points - self._region.center
        local = offsets @ self._to_local
        local[:, 2] = -(offsets**2).sum(axis=1) / (2 * self._region.radius**2)

        def derivative(component: int, axes: Axes) -> Array:
            counts = np.bincount(axes, minlength=3) if axes else np.zeros(3, dtype=int)
            out = np.zeros((len(self._powers), len(local)))
            for row, powers in zip(out, self._powers if component == potential else ()):
                if factor := math.prod(map(math.perm, powers, counts)):
                    row[:] = factor * math.prod(x**p for x, p in zip(local.T, powers - counts))
            return out.T

        if rows.is_plain:
            return derivative(0, ())
        return rows.stretched(self._to_local).evaluate(derivative, len(self._powers))


class PatchGeometry(SphereGeometry):
    """A sphere on which the sites fill only a small patch.

    The series for caps would cancel as the kernel does, so caps are integrated by quadrature.
    """

    def __init__(self, sphere: SphereGeometry, region: Region) -> None:
        super().__init__(sphere.n_features, sphere.radius)
        self._region = region

    def caps(self, poles: Array, radii: Array, average: bool) -> Rows:
        rows, turns = [], np.exp(1j * np.pi * np.arange(2 * _CAP_NODES) / _CAP_NODES)
        for pole, radius in zip(self.embed(poles), radii):
            angles, weights = panel_rule(np.array([0, radius]), _CAP_NODES)
            weights, around = self.radius**2 * np.sin(angles) * weights, turns
            if not radius:  # A radius of zero stands for a great circle.
                angles, weights = np.array([np.pi / 2]), np.array([self.radius])
                around = np.exp(2j * np.pi * np.arange(_CAP_NODES**2) / _CAP_NODES**2)
            ring = np.column_stack([around.real, around.imag]) @ _tangents(pole).T
            points = np.cos(angles)[:, None, None] * pole + np.sin(angles)[:, None, None] * ring
            rows.append((points.reshape(-1, 3), weights.repeat(len(ring)) * 2 * np.pi / len(ring)))
        points, weights = zip(*rows)
        return Rows(np.vstack(points), quadrature=stacked_rule(list(weights), average))

    def chart(self, low: Array, high: Array) -> Chart:
        """Return a square of the tangent plane around the sites.

        Farther away the fit is an extrapolation, which no constraint should steer.
        """
        (center, radius), tangents = self._region, _tangents(self._region.center)
        corner = np.full(2, PATCH_REACH * radius)
        return Chart(
            -corner,
            corner,
            np.ones(2),
            lambda offsets: self.values_near(center + offsets @ tangents.T),
            lambda points: (points - center) @ tangents,
            corner < 0,
        )
