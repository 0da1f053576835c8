"""Spheres of any dimension, and tangent fields on the ordinary sphere.

Internal points are unit vectors, and surface derivatives are written as derivatives in the
surrounding space. A tangent field is represented by its Helmholtz decomposition.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from skspline.functionals._domain import Chart, Domain
from skspline.inputs._arrays import check_number
from skspline.inputs._geography import names_latitude, names_longitude
from skspline.manifolds._base import BuiltinManifold, Geometry, Modes, Region
from skspline.manifolds._harmonics import harmonic_degrees, solid_harmonics
from skspline.manifolds._zonal import SphereKernel, multipliers, sphere_area
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import IDENTITY, Rows, Term
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import NEGLIGIBLE, SAME, VISIBLE
from skspline.utils._typing import Array


class Sphere(BuiltinManifold):
    """The sphere S^d.

    Two features are longitude and latitude in degrees, in that order. Three or more
    are unit vectors, or vectors of length `radius`.

    Parameters
    ----------
    radius : float, default=1.0
        The radius, which sets the unit of length for derivatives, integrals and ``1 / kappa``.

    See Also
    --------
    skspline.SphereVectorSpline : A spline for tangent fields, such as winds.
    skspline.functionals.Cap : Integrals over spherical caps.

    References
    ----------
    G. Wahba, Spline interpolation and smoothing on the sphere. *SIAM Journal on Scientific and
    Statistical Computing* 2, 1981.

    Examples
    --------
    The fit is continuous across the date line.

    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Sphere
    >>> X = [[0, 0], [90, 0], [180, 0], [-90, 0], [0, 90], [0, -90]]
    >>> spline = ManifoldSpline(Sphere(radius=6371), smoothing=0).fit(X, [1, 2, 3, 2, 0, 0])
    >>> spline.predict([[180, 0], [-180, 0]]).round(2)
    array([3., 3.])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = radius

    def _geometry(self, n_features: int) -> Geometry:
        return SphereGeometry(n_features, check_number(self.radius, "radius", above=0))


class SphereGeometry(Geometry):
    """A sphere, whose points are given as longitude and latitude or as vectors."""

    has_regions = is_spherical = True

    def __init__(self, n_features: int, radius: float) -> None:
        if n_features < 2:
            raise ValueError(
                "A sphere needs two features (longitude, latitude) or unit vectors; got "
                'n_features = 1. For angles use manifold="circle".'
            )
        super().__init__(n_features)
        self.dim, self.radius = max(n_features - 1, 2), radius
        self.volume = sphere_area(self.dim) * radius**self.dim
        self.gap, self.default_kappa = self.dim / radius**2, 1 / radius
        self.name = f"the sphere S^{self.dim}"

    def check_names(self, names: Sequence[str]) -> None:
        if len(names) == 2 and (names_latitude(names[0]) or names_longitude(names[1])):
            raise ValueError(
                f"The columns are named {list(names)}, but the order must be (longitude, "
                "latitude). Swap them."
            )

    def embed(self, X: Array) -> Array:
        if self.dim == 2 and X.shape[1] == 2:
            lon, lat = X.T
            beyond = np.flatnonzero(np.abs(lat) > 90 + NEGLIGIBLE)
            if len(beyond):
                raise ValueError(
                    f"The latitude is beyond +-90 degrees in {name_rows(beyond)}. The "
                    "columns must be (longitude, latitude): are they swapped, or is the "
                    "second a colatitude?"
                )
            ring = special.cosdg(np.clip(lat, -90, 90))
            return np.column_stack(
                [ring * special.cosdg(lon), ring * special.sindg(lon), special.sindg(lat)]
            )
        if X.shape[1] != self.dim + 1:
            self.check_width(X)
        length = np.linalg.norm(X, axis=1)
        # Unit vectors are often printed with only three decimals.
        slack = VISIBLE * math.sqrt(X.shape[1])
        off = min((np.abs(length / r - 1) > slack for r in (1.0, self.radius)), key=np.sum)
        if off.any():
            raise ValueError(
                f"Three or more columns must be unit vectors, but are not in "
                f"{name_rows(np.flatnonzero(off))} (length {length[off][0]:.6g}). Divide each "
                "row by its norm; or if the columns are longitude, latitude and something "
                "else, pass only the first two."
            )
        return X / length[:, None]

    def restore(self, points: Array) -> Array:
        return _degrees(points) if self.n_features == 2 else points

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        return self.embed(X), np.full(self.dim + 1, SAME)

    def values_near(self, points: Array) -> Rows:
        return Rows(points / np.linalg.norm(points, axis=1, keepdims=True))

    def chart(self, low: Array, high: Array) -> Chart:
        """Return longitude and latitude, or in higher dimensions the cube around the sphere."""
        if self.dim == 2:
            corner, fixed = np.array([180.0, 90.0]), np.zeros(2, dtype=bool)
            return Chart(-corner, corner, np.radians([1, 1]), self.values, _degrees, fixed)
        corner = np.ones(self.dim + 1)
        return Chart(-corner, corner, corner, self.values_near, np.copy, corner < 0)

    def steps(self, X: Array, Y: Array) -> Array:
        start, end = self.embed(X), self.embed(Y)
        angle = 2 * np.arcsin(np.minimum(np.linalg.norm(end - start, axis=1) / 2, 1))
        along = np.einsum("ijk,ik->ij", self.frame(X), end)
        return self.radius * along / np.sinc(angle / np.pi)[:, None]

    def scale_factors(self, X: Array) -> Array:
        if X.shape[1] != 2:
            return super().scale_factors(X)
        return math.radians(self.radius) * np.c_[special.cosdg(X[:, 1]), np.ones(len(X))]

    def frame(self, X: Array) -> Array:
        """Return the tangent vector along which each output at each point is taken."""
        if X.shape[1] == 2:
            (cos_lon, cos_lat), (sin_lon, sin_lat) = special.cosdg(X.T), special.sindg(X.T)
            east = [-sin_lon, cos_lon, np.zeros(len(X))]
            north = [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat]
            return np.array([east, north]).transpose(2, 0, 1)
        points = self.embed(X)
        return np.eye(self.dim + 1) - points[:, :, None] * points[:, None]

    def gradient(self, X: Array) -> Rows:
        terms = _along(self.frame(X) / self.radius, potential=0)
        return Rows(self.embed(X), terms, X.shape[1])

    def laplacian(self, X: Array) -> Rows:
        points = self.embed(X)
        return Rows(points, _laplace_beltrami(points, 0, self.radius**-2))

    def caps(self, poles: Array, radii: Array, average: bool) -> Rows:
        if average:
            factor = 1 / multipliers(self.dim, radii, 1)[0]
        else:
            factor = self.radius ** (self.dim - (radii == 0).astype(float))
        return Rows(self.embed(poles), (Term(0, IDENTITY, factor),), caps=radii)

    def region(self, groups: list[Rows]) -> Region | None:
        if self.dim != 2 or any(rows.caps is not None for rows in groups):
            return None
        points = np.vstack([rows.points for rows in groups])
        mean = points.mean(axis=0)
        center = mean / np.linalg.norm(mean) if mean.any() else points[0]
        return Region(center, math.sqrt(((points - center) ** 2).sum(axis=1).mean()))

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        first = kappa**2 + self.gap
        log_unit = -t * math.log(first) - math.log(sphere_area(self.dim) * self.radius**self.dim)
        return SphereKernel(self.dim, t, kappa * self.radius, with_zero_modes), log_unit

    def modes(self, count: int) -> Modes:
        degrees = harmonic_degrees(self.dim, count)
        top = int(degrees[-1])

        def apply(rows: Rows) -> Array:
            values = rows.evaluate(
                lambda _, axes: solid_harmonics(rows.points, top, axes)[:, :count], count
            )
            if rows.caps is not None:
                values *= multipliers(self.dim, rows.caps, top + 1)[degrees].T
            return values * self.radius ** (-self.dim / 2)

        return degrees * (degrees + self.dim - 1) / self.radius**2, apply


class TangentDomain(Domain):
    """The domain of the tangent fields `grad chi + n x grad psi` on S^2.

    Its rows act on the two scalar potentials, chi and psi.
    """

    name = "a tangent field on the sphere"
    n_components, is_spherical = 2, True

    def __init__(self, n_features: int, radius: float) -> None:
        if n_features != 2:
            raise ValueError(f"X must be (longitude, latitude); got n_features = {n_features}.")
        super().__init__(n_features)
        self.sphere = SphereGeometry(n_features, radius)

    def check_names(self, names: Sequence[str]) -> None:
        self.sphere.check_names(names)

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return self.sphere.embed(X)

    def restore(self, points: Array) -> Array:
        return self.sphere.restore(points)

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        return self.sphere.site_keys(X)

    def steps(self, X: Array, Y: Array) -> Array:
        return self.sphere.steps(X, Y)

    def value_keys(self, X: Array, values: Array) -> Array:
        return np.einsum("ij,ijk->ik", values, self.sphere.frame(X))

    def values_near(self, points: Array) -> Rows:
        return self.values(_degrees(points))

    def values(self, X: Array) -> Rows:
        points, frame = self.embed(X), self.sphere.frame(X)
        turned = np.cross(frame, points[:, None])
        return Rows(points, _along(frame, 0) + _along(turned, 1), X.shape[1])

    def divergence(self, X: Array) -> Rows:
        points = self.embed(X)
        return Rows(points, _laplace_beltrami(points, 0, 1 / self.sphere.radius))

    def curl(self, X: Array) -> Rows:
        points = self.embed(X)
        return Rows(points, _laplace_beltrami(points, 1, 1 / self.sphere.radius))


def _degrees(points: Array) -> Array:
    """Return the longitude and latitude of vectors, in degrees."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _along(frame: Array, potential: int) -> tuple[Term, ...]:
    """Return the terms that differentiate a potential along each vector of the frame."""
    return tuple(
        Term(output, ((potential, (axis,), 1.0),), np.ascontiguousarray(frame[:, output, axis]))
        for output, axis in np.ndindex(frame.shape[1:])
    )


def _laplace_beltrami(points: Array, potential: int, scale: float) -> tuple[Term, ...]:
    """Return the terms of the Laplace-Beltrami operator on a potential, times `scale`.

    The formula holds for any smooth extension of the function off the unit sphere.
    """
    width = points.shape[1]
    second = [
        Term(
            0, ((potential, (a, b), scale * (1 + (a < b))),), (a == b) - points[:, a] * points[:, b]
        )
        for a, b in itertools.combinations_with_replacement(range(width), 2)
    ]
    first = [Term(0, ((potential, (a,), scale),), (1 - width) * points[:, a]) for a in range(width)]
    return (*second, *first)
