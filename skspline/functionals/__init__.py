"""Linear functionals: data for ``fit_functionals`` and outputs for ``apply``."""

from skspline.functionals._base import Functional
from skspline.functionals._between import Between
from skspline.functionals._integrals import Integral
from skspline.functionals._pointwise import (
    Component,
    Curl,
    Derivative,
    Directional,
    Divergence,
    Gradient,
    Laplacian,
    Value,
)
from skspline.functionals._polygons import PolygonIntegral
from skspline.functionals._regions import (
    BallIntegral,
    BoxIntegral,
    SegmentIntegral,
)
from skspline.functionals._surfaces import Cap, FaceIntegral, GreatCircle, Hemisphere, PathIntegral

__all__ = [
    "BallIntegral",
    "Between",
    "BoxIntegral",
    "Cap",
    "Component",
    "Curl",
    "Derivative",
    "Directional",
    "Divergence",
    "FaceIntegral",
    "Functional",
    "Gradient",
    "GreatCircle",
    "Hemisphere",
    "Integral",
    "Laplacian",
    "PathIntegral",
    "PolygonIntegral",
    "SegmentIntegral",
    "Value",
]
