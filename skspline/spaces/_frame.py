"""Standardise the coordinates of R^d, so that the sites are centred and of unit radius.

The internal coordinates of a point x are

    (x - center) whitening / radius.

Kernels and polynomials are then of size one, whatever the user's units and origin.
"""

from typing import Any, NamedTuple

import numpy as np

from skspline.functionals._domain import FlatDomain
from skspline.geometry._sites import Sites
from skspline.inputs._arrays import as_floats
from skspline.spaces._trend import Polynomials
from skspline.utils._tolerances import EPS, VISIBLE
from skspline.utils._typing import Array

# The cube of this radius is still a finite float.
_LARGEST_RADIUS = 1e100


class Frame(NamedTuple):
    """The affine map from the user's coordinates to the internal ones."""

    center: Array
    whitening: Array
    """The matrix that divides by the length scale. A vector stands for a diagonal matrix."""
    radius: float
    """The root mean square distance of the whitened sites from their centre."""
    boost: Array
    """A factor for each feature, which keeps a very narrow one in the polynomial trend."""
    resolution: float
    """The rounding error of an internal coordinate."""

    @classmethod
    def around(cls, sites: Sites, length_scale: Any) -> "Frame":
        """Return the frame that standardises these sites, after dividing by the length scale."""
        whitening = _whitening(length_scale, len(sites.mean))
        spread = sites.spread(whitening)
        noise = 4 * EPS * np.maximum(-sites.low, sites.high)
        noise = noise * whitening if whitening.ndim == 1 else noise @ np.abs(whitening)
        radius = float(np.linalg.norm(spread)) if sites.varies.any() else 1.0
        if not 1 / _LARGEST_RADIUS < radius < _LARGEST_RADIUS:
            raise ValueError(f"The spread of X is {radius:.1g}. Rescale it to ordinary numbers.")
        # A narrow feature is tiny beside the others, yet stands far above its own rounding error.
        narrow = (spread > noise / VISIBLE) & (spread < VISIBLE * radius)
        boost = np.divide(radius, spread, out=np.ones(len(spread)), where=narrow)
        return cls(sites.mean, whitening, radius, boost, float((noise * boost).max() / radius))

    def domain(self, n_components: int = 1) -> FlatDomain:
        """Return the domain that maps the user's points into this frame."""
        return FlatDomain(self.center, self.whitening / self.radius, n_components)

    def polynomials(
        self, degree: int, n_components: int = 1, vanishing: str | None = None
    ) -> Polynomials:
        """Return the trend of the polynomials up to `degree` in the internal coordinates."""
        return Polynomials(
            np.zeros_like(self.center),
            1 / self.boost,
            degree,
            self.resolution,
            n_components,
            vanishing,
        )


def _whitening(length_scale: Any, dim: int) -> Array:
    """Check a length scale, and return its inverse as a vector or a matrix."""
    if length_scale is None:
        return np.ones(dim)
    scale = as_floats(length_scale, "length_scale")
    if scale.shape in ((), (dim,)) and (scale > 0).all():
        return np.ones(dim) / scale
    if scale.shape == (dim, dim) and scale.any(axis=1).all():
        balanced = scale / np.abs(scale).max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(balanced) == dim:
            return (np.linalg.inv(balanced) / np.abs(scale).max(axis=1)).T
    raise ValueError(
        f'length_scale must be None, "auto", "full", a positive number, {dim} positive numbers or '
        f"an invertible {dim} x {dim} matrix; got {length_scale!r}."
    )
