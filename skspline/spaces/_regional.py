"""Build the native spaces for sites that cover only a small part of a sphere or torus.

On a small region, the kernel is a Taylor polynomial in the squared distance plus a singular term,
which carries the detail of a fit. The polynomial terms are far larger, so the detail is lost to
cancellation. The remedy is to subtract those terms up to some degree, and to move the functions
that they span into the trend. This hardly changes the model, because on such a region their penalty
is almost zero anyway. The same limit makes flat radial basis functions tend to polynomials
(Driscoll and Fornberg, 2002).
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
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

# A term that is this many times the singular one costs only digits that can be spared. The second
# limit is for a torus, and is higher because its regional kernel is only an approximation.
_AFFORDABLE, _AFFORDABLE_IF_FLAT = 1e2, 1e5
# A term that is this many times a given smoothing is not shrunk by it, so it may join the trend.
_UNSHRUNK = 1e5
# This degree has 36 harmonics. Splines that would need more fail in the plane as well.
_HIGHEST_DEGREE = 5
# The trend grows only while it has this many rows for each of its functions.
_ROWS_PER_FUNCTION = 2
# The polynomial terms matter only on regions whose radius, in radians, is below this.
_SMALL = 0.8


class Patch(NamedTuple):
    """A small region, and how much of the kernel moves into the trend there."""

    center: Array
    radius: float
    degree: int
    """The highest degree of the terms that move into the trend."""


class Cancellation(NamedTuple):
    """The cancellation that remains with a patch, or with the whole kernel if that is None."""

    patch: Patch | None
    ratio: float
    """The largest term that stays in the kernel, divided by the singular term."""


def cancellation(
    geometry: Geometry,
    region: Region,
    t: float,
    kappa: float,
    order: int,
    n_rows: int,
    noise: float,
) -> list[Cancellation]:
    """Return the cancellation for each degree, from no patch up to the patch that suffices.

    The values are derivatives of order `order` of a potential, and `noise` is a given smoothing at
    a typical weight. For a torus, the sizes of the terms are estimated from the sphere's kernel.
    """
    dim, kappa = geometry.dim, kappa / geometry.default_kappa
    smoothness = 2 * t - dim
    affordable = _AFFORDABLE if isinstance(geometry, SphereGeometry) else _AFFORDABLE_IF_FLAT
    if not 0 < region.radius < _SMALL or smoothness <= 2 * order:
        return [Cancellation(None, 1.0)]
    # A torus takes either the whole trend of the flat limit or none of it.
    flat_trend = math.comb(math.floor(smoothness / 2) + dim, dim)
    if isinstance(geometry, TorusGeometry) and n_rows < _ROWS_PER_FUNCTION * flat_trend:
        return [Cancellation(None, 1.0)]
    count = min(math.ceil(smoothness / 2), _HIGHEST_DEGREE + 1)
    profile = sphere_profile(2, smoothness / 2 + 1, kappa, 0.0)
    *terms, singular = taylor_terms(profile, region, count + 2)[[*range(count), -1]]
    noise *= region.radius ** (2 * order)
    finest = singular * n_rows ** ((2 * order - smoothness) / dim)
    # A term may also stay if it leaves enough digits for the finest detail that the rows can show.
    limit = max(affordable * singular, finest / NEGLIGIBLE, _UNSHRUNK * noise)
    degree = min(
        max((k for k, term in enumerate(terms) if term > limit), default=-1),
        math.isqrt(max(n_rows // _ROWS_PER_FUNCTION, 1)) - 1,
    )
    patches = [None, *(Patch(*region, k) for k in range(order, degree + 1))]
    ratios = [float(term / singular) for term in [*terms[order:], singular]]
    return [*map(Cancellation, patches, ratios)]


def _remainder(space: NativeSpace, patch: Patch, order: int) -> NativeSpace:
    """Subtract the Taylor terms from the kernel, and scale the rest to size one on the patch."""
    kernel, region = space.kernel.require_radial(), Region(patch.center, patch.radius)
    size = taylor_terms(kernel.profile, region, patch.degree + 2)[-1] / patch.radius ** (2 * order)
    profile = Remainder(kernel.profile, patch.degree, patch.radius**2, 1 / size)
    log_green = space.log_green + math.log(size)
    kernel = RadialPairKernel(profile, kernel.variances)
    return replace(space, kernel=kernel, log_green=log_green, log_unit=log_green)


def _graded(orders: Array) -> list[Grade]:
    """Group basis functions into grades by their orders."""
    return [Grade(np.flatnonzero(orders == order)) for order in np.unique(orders)]


def scalar_patch_space(space: NativeSpace, highest_t: float, t: float, patch: Patch) -> NativeSpace:
    """Return the space of scalar functions on a patch. Its trend serves any t up to `highest_t`."""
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
    """Return Duchon's space, which is the limit of a torus's space on small regions.

    A torus needs this approximation because, unlike a sphere's, its kernel has no exact split.
    """
    ones = np.ones(torus.dim)
    frame = Frame(torus.restore(patch.center), ones, patch.radius / torus.transform[0], ones, 0.0)
    flat = duchon_space(frame, m, t - m)
    domain = TorusPatch(torus, frame.domain())
    return replace(flat, domain=domain, log_unit=flat.log_green, remedy=space.remedy)


def tangent_patch_space(space: NativeSpace, patch: Patch) -> NativeSpace:
    """Return the space of tangent fields on a patch.

    The trend consists of the fields of the spherical harmonics, for each potential that is in use.
    """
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
