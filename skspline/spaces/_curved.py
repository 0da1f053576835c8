"""Build the native spaces on manifolds from the spectrum of the Laplacian.

With (lambda, phi) the eigenpairs of the Laplacian, the kernel is

    K(x, y) = sum (kappa^2 + lambda)^-t phi(x) phi(y).

This is the Whittle-Matern covariance on a manifold (Lindgren, Rue and Lindstrom, 2011). On the
sphere with kappa = 0, it gives the splines of Wahba (1981). The trend, if there is one, consists of
the eigenfunctions of eigenvalue zero.
"""

import math

import numpy as np

from skspline.manifolds._base import Geometry, Region
from skspline.manifolds._flat import TorusGeometry
from skspline.manifolds._sphere import TangentDomain
from skspline.manifolds._sphere_profile import sphere_profile
from skspline.spaces._euclidean import log_variance_scale, potential_variances
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Grade, Polynomials, Trend
from skspline.summation._radial import RadialPairKernel
from skspline.utils._tolerances import NEGLIGIBLE

_NO_TREND = Trend(lambda rows: np.zeros((rows.size, 0)), [])


def manifold_space(geometry: Geometry, t: float, kappa: float, free_constant: bool) -> NativeSpace:
    """Return the space of scalar functions on a manifold.

    With `free_constant`, the eigenfunctions of eigenvalue zero go unpenalised.
    """
    geometry.check_exponent(t)
    # A negligible penalty on the constants changes no fit, but it would add so large a constant to
    # the kernel that rounding would erase the rest.
    free_constant |= kappa**2 <= (kappa**2 + geometry.gap) * NEGLIGIBLE ** (1 / t)
    kernel, log_green = geometry.kernel(t, kappa, not free_constant)
    trend = _NO_TREND
    if free_constant and geometry.n_zero_modes:
        size = math.sqrt(geometry.volume or 1.0)
        grades = [Grade(np.arange(geometry.n_zero_modes))]
        trend = Trend(lambda rows: size * geometry.zero_modes(rows), grades)
    return NativeSpace(
        geometry,
        kernel,
        trend,
        log_green=log_green,
        log_unit=log_green,
        smoothness=max(2 * t - geometry.dim, 1e-3),
        remedy=lambda needed: f"Use t > {(needed + geometry.dim) / 2:g}.",
        n_modes=geometry.n_modes,
    )


def open_trend(cylinder: TorusGeometry, region: Region, degree: int) -> Trend:
    """Return the trend of the polynomials in those axes of a cylinder that do not wrap."""
    is_open = ~cylinder.wraps
    scale = np.full(cylinder.dim, region.radius or 1.0)
    every = Polynomials(region.center, scale, degree, 0.0)
    wanted = [i for i, axes in enumerate(every.monomials) if is_open[list(axes)].all()]
    orders = np.array([len(every.monomials[i]) for i in wanted])
    grades = [Grade(np.flatnonzero(orders == order)) for order in range(degree + 1)]
    return Trend(lambda rows: every.basis(rows)[:, wanted], grades)


def tangent_space(domain: TangentDomain, t: float, rho: float, kappa: float) -> NativeSpace:
    """Return the space of tangent fields on a sphere, by the Helmholtz decomposition.

    A field is the gradient of one potential plus the rotated gradient of another. Both potentials
    have the scalar kernel of exponent t + 1.
    """
    radius = domain.sphere.radius
    profile = sphere_profile(2, t + 1, kappa * radius, 0.0)
    log_green = -(t + 1) * math.log(kappa**2 + 2 / radius**2) - math.log(4 * math.pi * radius**4)
    log_green += log_variance_scale(rho)
    return NativeSpace(
        domain,
        RadialPairKernel(profile, potential_variances(rho)),
        _NO_TREND,
        log_green=log_green,
        log_unit=log_green,
        smoothness=profile.smoothness,
        remedy=lambda needed: f"Use t > {needed / 2:g}; the orders count those of the potentials.",
    )
