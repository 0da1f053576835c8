"""Kernels for :class:`skspline.KernelSpline`."""

from skspline.kernels._base import Kernel, RadialKernel
from skspline.kernels._fourier import FourierWeight
from skspline.kernels._standard import Bridging, Gaussian, InverseMultiquadric, Matern, Multiquadric

__all__ = [
    "Bridging",
    "FourierWeight",
    "Gaussian",
    "InverseMultiquadric",
    "Kernel",
    "Matern",
    "Multiquadric",
    "RadialKernel",
]
