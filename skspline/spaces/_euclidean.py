"""Build the native spaces on R^d, each from a kernel and a trend of polynomials.

Duchon's (1977) kernel r^(2 (m + s) - d) is the Green's function of (-Laplacian)^(m + s). The kernel
of a spline in tension is the Green's function of (-Laplacian)^m (tau^2 - Laplacian), as in Mitasova
and Mitas (1993). A vector field is a derivative of potentials that have Duchon's kernel of order m
+ 1, as in Amodei and Benbourhim (1991). In all three cases the trend consists of the polynomials of
degree below m.

Each kernel is scaled to be of size one in the internal coordinates of a `Frame`. The space's
`log_green` and `log_unit` lead back to the user's units.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skspline.functionals._domain import FlatDomain
from skspline.kernels._base import Kernel, RadialKernel, checked_output
from skspline.kernels._green import PowerProfile, TensionProfile
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Polynomials
from skspline.summation._kernel import FunctionKernel
from skspline.summation._line import LineKernel
from skspline.summation._markov import Markov
from skspline.summation._profile import Profile, Rescaled
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Axes, collect
from skspline.utils._typing import Array

# When tau times the radius of the sites is outside this range, the spline differs from its limit
# only by rounding.
_LEAST_TAU, _MOST_TAU = 1e-9, 1e13


def resolve_s(m: int, s: float | None, dim: int) -> float:
    """Return Duchon's s after checking it, or its default if it is None."""
    if s is None:
        return 0.0 if dim <= 3 and m > dim / 2 else (dim - 1) / 2
    if not dim / 2 - m < s < dim / 2:
        raise ValueError(
            f"s must satisfy d/2 - m < s < d/2, which for m = {m} and d = {dim} features is "
            f"{dim / 2 - m:g} < s < {dim / 2:g}; got s = {s}. s=None is always valid."
        )
    return float(s)


def _duchon_remedy(m: int, dim: int) -> Callable[[float], str]:
    """Return a function that advises which m and s exceed a given smoothness."""

    def remedy(smoothness: float) -> str:
        least = max(m, math.floor(smoothness / 2) + 1)
        low, high = (smoothness + dim) / 2 - least, dim / 2
        example = high - min(0.5, (high - low) / 2)
        plain = max(least, math.floor((smoothness + dim) / 2) + 1)
        return (
            f"That needs m + s > {(smoothness + dim) / 2:g}: for example m={least} with "
            f"s={example:g}, or m={plain} with s=0."
        )

    return remedy


def _on_a_line(
    space: NativeSpace, markov: Markov, profile: Profile, potential: Profile, log_ratio: float
) -> NativeSpace:
    """Add what only a line offers: a state-space form, and exact integrals over intervals.

    `potential` is the profile of one order more, from which the integrals are computed. `log_ratio`
    is the log of the Green's function of that order divided by `potential`.
    """
    domain = copy.copy(space.domain)
    domain.takes_intervals = True
    kernel = LineKernel(profile, potential, math.exp(log_ratio + markov.log_intensity), markov)
    return replace(space, domain=domain, kernel=kernel)


def duchon_space(frame: Frame, m: int, s: float) -> NativeSpace:
    """Return Duchon's space of order m + s, whose trend has degree m - 1."""
    dim = len(frame.center)
    profile = PowerProfile(2 * m + (2 * s - dim), m)
    log_size = profile.smoothness * math.log(frame.radius)
    space = NativeSpace(
        frame.domain(),
        RadialPairKernel(profile),
        frame.polynomials(m - 1),
        log_green=log_size + profile.log_green_ratio(dim),
        log_unit=log_size + profile.log_bare_ratio,
        smoothness=profile.smoothness,
        remedy=_duchon_remedy(m, dim),
    )
    if dim > 1 or s:
        return space
    potential = PowerProfile(2 * m + 1, m + 1)
    markov = Markov(m, 0.0, -profile.log_green_ratio(1))
    return _on_a_line(space, markov, profile, potential, potential.log_green_ratio(1))


def tension_space(frame: Frame, m: int, tau: float) -> NativeSpace:
    """Return the space of splines in tension.

    Above three dimensions, the kernel has the profile that it has on a line.
    """
    dim = len(frame.center) if len(frame.center) <= 3 else 1
    if not _LEAST_TAU <= tau * frame.radius <= _MOST_TAU:
        raise ValueError(
            f"tau must be between {_LEAST_TAU / frame.radius:.1g} and "
            f"{_MOST_TAU / frame.radius:.1g} for these sites; got {tau}. It is in units of 1 / X; "
            "the limits are Duchon splines."
        )
    profile = TensionProfile(m, tau * frame.radius, dim)
    log_green = profile.log_green_ratio + profile.smoothness * math.log(frame.radius)
    space = NativeSpace(
        frame.domain(),
        RadialPairKernel(profile),
        frame.polynomials(m - 1),
        log_green=log_green,
        log_unit=log_green,
        smoothness=profile.smoothness,
        remedy=lambda needed: f"Use m={math.floor((needed + dim) / 2)} or more.",
    )
    if len(frame.center) > 1:
        return space
    potential = TensionProfile(m + 1, tau * frame.radius, 1)
    markov = Markov(m + 1, tau * frame.radius, -profile.log_green_ratio)
    return _on_a_line(space, markov, profile, potential, potential.log_green_ratio)


def potential_variances(rho: float) -> tuple[float, float]:
    """Return the variances of the curl-free and divergence-free parts, the larger being one."""
    return (1.0, float(rho)) if rho <= 1 else (1 / rho, 1.0)


def log_variance_scale(rho: float) -> float:
    """Return the log of the true variances, (1 / rho, 1), divided by `potential_variances`."""
    return -math.log(rho) if 0 < rho < 1 else 0.0


def vector_space(frame: Frame, m: int, s: float, rho: float, shift: float) -> NativeSpace:
    """Return the space of vector fields, by the Helmholtz decomposition.

    A field is the gradient of one potential, plus a rotated gradient of a further potential for
    each coordinate plane.
    """
    dim = len(frame.center)
    vanishing = {0: "curl", math.inf: "divergence"}.get(rho)
    trend = frame.polynomials(m - 1, dim, vanishing)
    power = PowerProfile(2 * m + 2 + (2 * s - dim), m + 1)
    profile: Profile = Rescaled(power, shift=(shift / frame.radius) ** 2) if shift else power
    parts: list[list[tuple[int, Axes, float]]] = [[(0, (a,), 1.0)] for a in range(dim)]
    planes = list(itertools.combinations(range(dim), 2))
    for potential, (a, b) in enumerate(planes, start=1):
        parts[a].append((potential, (b,), 1.0))
        parts[b].append((potential, (a,), -1.0))
    gradient, rotation = potential_variances(rho)
    variances = (gradient, *[rotation] * len(planes))
    log_green = power.log_green_ratio(dim) + (power.smoothness - 2) * math.log(frame.radius)
    log_green += log_variance_scale(rho)
    return NativeSpace(
        frame.domain(dim),
        RadialPairKernel(profile, variances, tuple(map(collect, parts))),
        trend,
        log_green=log_green,
        log_unit=log_green,
        smoothness=profile.smoothness - 2,
        remedy=_duchon_remedy(m, dim),
    )


def kernel_space(frame: Frame, kernel: Kernel, degree: int) -> NativeSpace:
    """Return the space of a user's kernel, with the polynomials up to `degree` as its trend."""
    dim = len(frame.center)

    def remedy(needed: float) -> str:
        return (
            f"Use a kernel of smoothness above {needed:g}, such as Matern(nu={(needed + 1) / 2:g})."
        )

    if isinstance(kernel, RadialKernel):
        profile = Rescaled(kernel._profile(dim, frame.radius), frame.radius**2)
        radial, trend = RadialPairKernel(profile), frame.polynomials(degree)
        return NativeSpace(frame.domain(), radial, trend, 0.0, 0.0, profile.smoothness, remedy)

    def derivative(X: Array, Y: Array, left: Axes, right: Axes) -> Array:
        indices = [tuple(axes.count(a) for a in range(dim)) for axes in (left, right)]
        matrix = kernel.derivative(X, Y, *indices) if left or right else kernel(X, Y)
        return checked_output(matrix, (len(X), len(Y)), kernel)

    # Such a kernel need not be translation invariant, so it sees the user's origin.
    domain = FlatDomain(np.zeros(dim), frame.whitening)
    center = domain.embed(frame.center[None])[0]
    trend = Polynomials(center, frame.radius / frame.boost, degree, frame.resolution)
    return NativeSpace(
        domain, FunctionKernel(derivative), trend, 0.0, 0.0, float(kernel.smoothness), remedy
    )
