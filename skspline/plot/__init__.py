"""Displays of fitted splines. They need matplotlib, which the extra ``plot`` installs."""

from skspline.plot._coverage import CoverageDisplay
from skspline.plot._criterion import SmoothingCriterionDisplay
from skspline.plot._curve import CurveDisplay
from skspline.plot._fields import SurfaceDisplay, VectorFieldDisplay
from skspline.plot._terms import TermsDisplay
from skspline.plot._variogram import VariogramDisplay

__all__ = [
    "CoverageDisplay",
    "CurveDisplay",
    "SmoothingCriterionDisplay",
    "SurfaceDisplay",
    "TermsDisplay",
    "VariogramDisplay",
    "VectorFieldDisplay",
]
