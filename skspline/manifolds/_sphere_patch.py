"""The sphere's kernel on a small patch, where its smooth part would swamp its singular part.

In the squared chord u, the kernel is a polynomial of some degree q plus a remainder. Since
u = 2 - 2 x'y, the polynomial is a covariance of the harmonics up to degree q, and on a small patch
so vast a one that they are as good as free. So they become the trend, and the remainder the kernel:

    remainder(u) = int from u0 to u of (u - v)^q g^(q + 1)(v) dv / q!

That takes no difference. Near the centre, harmonics are best written as polynomials in two tangent
coordinates and the height over the tangent plane.
"""

import math

import numpy as np
from scipy import linalg

from skspline.functionals._domain import Chart
from skspline.functionals._integrals import stacked_rule
from skspline.functionals._quadrature import panel_rule
from skspline.manifolds._base import Region
from skspline.manifolds._sphere import SphereGeometry
from skspline.summation._profile import Profile
from skspline.summation._rows import Axes, Rows
from skspline.utils._typing import Array

_PANELS_PER_OCTAVE, _PANEL_ORDER = 2, 8  # in log u, where the integrand is all but an exponential
_NEAR_ZERO = 2.0**-56  # of u0: the smooth terms have vanished to rounding
_CAP_NODES = 48  # along a radius, and twice as many around
_REACH = 3.0  # radii of the sites, over which bounds are held


class Remainder(Profile):
    """`base` less its Taylor polynomial of some degree at `reference`, times a `factor`."""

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
    """The sizes of the first terms of the profile, at the scale of the region."""
    u = np.array([region.radius**2])
    sizes = [abs(profile.derivative(u, k)[0]) * u[0] ** k / math.factorial(k) for k in range(count)]
    return np.array(sizes)


def _tangents(center: Array) -> Array:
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
        """At which each vanishes at the centre."""

    def __call__(self, rows: Rows, channel: int = 0) -> Array:
        offsets = rows.points - self._region.center
        local = offsets @ self._to_local
        local[:, 2] = -(offsets**2).sum(axis=1) / (2 * self._region.radius**2)

        def derivative(component: int, axes: Axes) -> Array:
            counts = np.bincount(axes, minlength=3) if axes else np.zeros(3, dtype=int)
            out = np.zeros((len(self._powers), len(local)))
            for row, powers in zip(out, self._powers if component == channel else ()):
                if factor := math.prod(map(math.perm, powers, counts)):
                    row[:] = factor * math.prod(x**p for x, p in zip(local.T, powers - counts))
            return out.T

        if rows.is_plain:
            return derivative(0, ())
        return rows.stretched(self._to_local).evaluate(derivative, len(self._powers))


class PatchGeometry(SphereGeometry):
    """The series for caps would cancel as the kernel did, so they are integrated by quadrature."""

    def __init__(self, sphere: SphereGeometry, region: Region) -> None:
        super().__init__(sphere.n_features, sphere.radius)
        self._region = region

    def caps(self, poles: Array, radii: Array, average: bool) -> Rows:
        rows, turns = [], np.exp(1j * np.pi * np.arange(2 * _CAP_NODES) / _CAP_NODES)
        for pole, radius in zip(self.embed(poles), radii):
            angles, weights = panel_rule(np.array([0, radius]), _CAP_NODES)
            weights, around = self.radius**2 * np.sin(angles) * weights, turns
            if not radius:  # a great circle
                angles, weights = np.array([np.pi / 2]), np.array([self.radius])
                around = np.exp(2j * np.pi * np.arange(_CAP_NODES**2) / _CAP_NODES**2)
            ring = np.column_stack([around.real, around.imag]) @ _tangents(pole).T
            points = np.cos(angles)[:, None, None] * pole + np.sin(angles)[:, None, None] * ring
            rows.append((points.reshape(-1, 3), weights.repeat(len(ring)) * 2 * np.pi / len(ring)))
        points, weights = zip(*rows)
        return Rows(np.vstack(points), quadrature=stacked_rule(list(weights), average))

    def chart(self, low: Array, high: Array) -> Chart:
        """Far from so small a patch, the fit is an extrapolation that no bound should steer."""
        (center, radius), tangents = self._region, _tangents(self._region.center)
        corner = np.full(2, _REACH * radius)
        return Chart(
            -corner,
            corner,
            np.ones(2),
            lambda offsets: self.values_near(center + offsets @ tangents.T),
            lambda points: (points - center) @ tangents,
            corner < 0,
        )
