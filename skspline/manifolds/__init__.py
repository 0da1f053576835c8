"""Manifolds for :class:`skspline.ManifoldSpline`."""

from skspline.manifolds._base import Manifold
from skspline.manifolds._flat import Box, Torus
from skspline.manifolds._mesh import Mesh
from skspline.manifolds._spectral import Spectral
from skspline.manifolds._sphere import Sphere

__all__ = ["Box", "Manifold", "Mesh", "Spectral", "Sphere", "Torus"]
