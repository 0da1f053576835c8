"""The native spaces on manifolds.

For the eigenpairs (lambda, phi) of the Laplacian, K = sum (kappa^2 + lambda)^-t phi phi'. The
trend, if there is one, is the eigenfunctions of eigenvalue zero.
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

_NO_TREND = Trend(lambda rows: np.zeros((rows.size, 0)), [])
_SLIGHT_PENALTY = 1e-9  # on the constants: it changes nothing, but would swamp the kernel


def manifold_space(geometry: Geometry, t: float, kappa: float, free_constant: bool) -> NativeSpace:
    """With `free_constant`, the eigenfunctions of eigenvalue zero go unpenalised."""
    geometry.check_exponent(t)
    free_constant |= kappa**2 <= (kappa**2 + geometry.gap) * _SLIGHT_PENALTY ** (1 / t)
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
    """The polynomials in the axes that do not wrap."""
    is_open = ~cylinder.wraps
    scale = np.full(cylinder.dim, region.radius or 1.0)
    every = Polynomials(region.center, scale, degree, 0.0)
    wanted = [i for i, axes in enumerate(every.monomials) if is_open[list(axes)].all()]
    orders = np.array([len(every.monomials[i]) for i in wanted])
    grades = [Grade(np.flatnonzero(orders == order)) for order in range(degree + 1)]
    return Trend(lambda rows: every.basis(rows)[:, wanted], grades)


def tangent_space(domain: TangentDomain, t: float, rho: float, kappa: float) -> NativeSpace:
    """The potentials have the scalar kernel of exponent t + 1."""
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
