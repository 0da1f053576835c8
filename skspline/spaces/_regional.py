"""The native spaces of sites that cover only a small part of a sphere or torus.

There the kernel's polynomial terms dwarf its singular one, and rounding would erase the detail. So
up to some degree they are left unpenalised, which on such a region they all but are.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.manifolds._base import Geometry, Region
from skspline.manifolds._flat import TorusGeometry, TorusPatch
from skspline.manifolds._sphere import SphereGeometry
from skspline.manifolds._sphere_patch import LocalHarmonics, PatchGeometry, Remainder, taylor_terms
from skspline.manifolds._sphere_profile import sphere_profile
from skspline.spaces._euclidean import duchon_space
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Grade, Trend
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

# A term so much larger than the singular one costs digits that can be spared. A torus waits longer,
# since its patch is only an approximation.
_AFFORDABLE, _AFFORDABLE_IF_FLAT = 1e2, 1e5
_RESOLVED = 1e9  # a term within this of the finest detail leaves that detail enough
_UNSHRUNK = 1e5  # a given smoothing so far below a term does not shrink it, so it may be freed
_HIGHEST_DEGREE = 5  # with 36 harmonics; smoother splines fail in the plane as well
_ROWS_PER_FUNCTION = 2
_SMALL = 0.8  # the radius, in radians, below which a region has polynomial terms to speak of


class Patch(NamedTuple):
    center: Array
    radius: float
    degree: int
    """Of the terms that are freed."""


class Cancellation(NamedTuple):
    patch: Patch | None
    ratio: float
    """Of the largest term that is not freed to the singular one."""


def cancellation(
    geometry: Geometry,
    region: Region,
    t: float,
    kappa: float,
    order: int,
    n_rows: int,
    noise: float,
) -> list[Cancellation]:
    """From freeing nothing up to freeing enough. The sphere's kernel stands in for a torus's.

    `order` is that of the derivative that the values are of a potential, and
    `noise` a given smoothing at a typical weight.
    """
    dim, kappa = geometry.dim, kappa / geometry.default_kappa
    smoothness = 2 * t - dim
    affordable = _AFFORDABLE if isinstance(geometry, SphereGeometry) else _AFFORDABLE_IF_FLAT
    if not 0 < region.radius < _SMALL or smoothness <= 2 * order:
        return [Cancellation(None, 1.0)]
    flat_trend = math.comb(math.floor(smoothness / 2) + dim, dim)  # a torus frees all of it or none
    if isinstance(geometry, TorusGeometry) and n_rows < _ROWS_PER_FUNCTION * flat_trend:
        return [Cancellation(None, 1.0)]
    count = min(math.ceil(smoothness / 2), _HIGHEST_DEGREE + 1)
    profile = sphere_profile(2, smoothness / 2 + 1, kappa, 0.0)
    *terms, singular = taylor_terms(profile, region, count + 2)[[*range(count), -1]]
    noise *= region.radius ** (2 * order)
    finest = singular * n_rows ** ((2 * order - smoothness) / dim)
    limit = max(affordable * singular, _RESOLVED * finest, _UNSHRUNK * noise)
    degree = min(
        max((k for k, term in enumerate(terms) if term > limit), default=-1),
        math.isqrt(max(n_rows // _ROWS_PER_FUNCTION, 1)) - 1,
    )
    patches = [None, *(Patch(*region, k) for k in range(order, degree + 1))]
    ratios = [float(term / singular) for term in [*terms[order:], singular]]
    return [*map(Cancellation, patches, ratios)]


def _remainder(space: NativeSpace, patch: Patch, order: int) -> NativeSpace:
    """Scaled so that values are of size one on the patch."""
    kernel, region = space.kernel.require_radial(), Region(patch.center, patch.radius)
    size = taylor_terms(kernel.profile, region, patch.degree + 2)[-1] / patch.radius ** (2 * order)
    profile = Remainder(kernel.profile, patch.degree, patch.radius**2, 1 / size)
    log_green = space.log_green + math.log(size)
    kernel = RadialPairKernel(profile, kernel.variances)
    return replace(space, kernel=kernel, log_green=log_green, log_unit=log_green)


def _graded(orders: Array) -> list[Grade]:
    return [Grade(np.flatnonzero(orders == order)) for order in np.unique(orders)]


def scalar_patch_space(space: NativeSpace, highest_t: float, t: float, patch: Patch) -> NativeSpace:
    """The trend also serves any t up to the highest."""
    domain = space.domain
    if isinstance(domain, TorusGeometry):
        return _flat_space(space, domain, t, math.floor(highest_t - domain.dim / 2) + 1, patch)
    assert isinstance(domain, SphereGeometry)
    region = Region(patch.center, patch.radius)
    harmonics = LocalHarmonics(region, patch.degree)
    trend = Trend(harmonics, _graded(harmonics.orders))
    return replace(_remainder(space, patch, 0), domain=PatchGeometry(domain, region), trend=trend)


def _flat_space(
    space: NativeSpace, torus: TorusGeometry, t: float, m: int, patch: Patch
) -> NativeSpace:
    """A torus has no such exact split, so the kernel is its limit on small regions: Duchon's."""
    ones = np.ones(torus.dim)
    frame = Frame(torus.restore(patch.center), ones, patch.radius / torus.transform[0], ones, 0.0)
    flat = duchon_space(frame, m, t - m)
    domain = TorusPatch(torus, frame.domain())
    return replace(flat, domain=domain, log_unit=flat.log_green, remedy=space.remedy)


def tangent_patch_space(space: NativeSpace, patch: Patch) -> NativeSpace:
    """The trend is the fields of the harmonics, for each potential that is in use."""
    space = _remainder(space, patch, 1)
    variances = space.kernel.require_radial().variances
    harmonics = LocalHarmonics(Region(patch.center, patch.radius), patch.degree)
    potentials = [potential for potential, variance in enumerate(variances) if variance]

    def basis(rows: Rows) -> Array:
        return patch.radius * np.hstack(
            [harmonics(rows, potential)[:, 1:] for potential in potentials]
        )

    # In the plane, the gradient of a harmonic polynomial is the rotated one of its conjugate. Only
    # curvature parts them, at orders that a single grade can tell from rounding.
    trend = Trend(basis, [Grade(np.arange(len(potentials) * (len(harmonics.orders) - 1)))])
    trend.n_spare = 2 * patch.degree * (len(potentials) - 1)
    return replace(space, trend=trend)
