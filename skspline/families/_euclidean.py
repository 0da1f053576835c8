"""The settings of the splines on R^d, and the ranges in which their parameters are learned."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.exceptions import ScaleWarning
from skspline.families._parametric import Stretch
from skspline.families._settings import Settings
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.inputs._arrays import as_floats
from skspline.kernels._base import CallableKernel, Kernel
from skspline.spaces._euclidean import (
    duchon_space,
    kernel_space,
    resolve_s,
    tension_space,
    vector_space,
)
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import warn
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown

_HIGHEST_M = 10
# A learned s stays this far inside its open range, at whose ends the kernel degenerates.
_S_MARGINS = (0.1, 0.02)
# Its search starts at least this far inside, where the likelihood still has a slope.
_S_START = 0.4
# A tau below this over the radius of the sites gives the Duchon spline of order m + 1.
_SLACKEST = 1e-2
# A tau above this times its default gives the Duchon spline of order m.
_TAUTEST = 30
# At this rho or its reciprocal, the weaker part of a field is a thousandth of the other.
_MOST_RHO = 1e6
# Samples of features whose ranges differ by 1e4 fall a little short of that ratio.
_RANGE_RATIO = 0.8e4


def check_m(m: int) -> int:
    if m > _HIGHEST_M:
        raise ValueError(
            f"m must be between 1 and the limit of {_HIGHEST_M}, beyond which double precision "
            f"cannot solve the equations; got m = {m}. For a very smooth fit use KernelSpline "
            "with a Gaussian kernel."
        )
    return int(m)


def s_setting(m: int, s: float | str | None, dim: int, order: int) -> float | Unknown:
    """Return s, or for "auto" the range in which derivatives of this order can serve as data."""
    if not isinstance(s, str):
        return resolve_s(m, s, dim)
    low, high = dim / 2 - m + order + _S_MARGINS[0], dim / 2 - _S_MARGINS[1]
    if low >= high:
        return resolve_s(m, None, dim)
    return Unknown(max(resolve_s(m, None, dim), min(low + _S_START, high)), low, high)


def tau_setting(tau: float | str | None, frame: Frame, dataset: Dataset) -> float | Unknown:
    """Return tau, or its default from the spacing of the sites, or for "auto" a range about it."""
    if not (tau is None or isinstance(tau, str)):
        return float(tau)
    # The spacing is taken to be that of sites which fill a cube of the same radius.
    dim = max(int(dataset.sites.varies.sum()), 1)
    default = dataset.n_samples ** (1 / dim) / (2 * frame.radius * math.sqrt(12 / dim))
    unknown = Unknown(default, _SLACKEST / frame.radius, _TAUTEST * default, logarithmic=True)
    return unknown if tau else default


def rho_setting(rho: float | str) -> float | Unknown:
    if isinstance(rho, str):
        return Unknown(1.0, 1 / _MOST_RHO, _MOST_RHO, logarithmic=True)
    return float(rho)


def check_feature_ranges(sites: Sites, remedy: str) -> None:
    ranges = np.where(sites.varies, sites.high - sites.low, np.nan)
    if sites.varies.any() and np.nanmax(ranges) > _RANGE_RATIO * np.nanmin(ranges):
        warn(
            f"Feature {np.nanargmax(ranges)} has {np.nanmax(ranges) / np.nanmin(ranges):.1g} "
            f"times the range of feature {np.nanargmin(ranges)}, which distances therefore all "
            f"but ignore. {remedy} Check it for wild entries, too.",
            ScaleWarning,
        )


class Scaled(NamedTuple):
    frame: Frame
    length_scale: Array


def scale_sites(sites: Sites, length_scale: Any) -> Scaled:
    """Return the frame for a length scale. One that is learned starts at each feature's spread."""
    if isinstance(length_scale, str):
        spread = sites.spread(np.ones(len(sites.mean)))
        length_scale = np.where(sites.varies, spread, spread.max() or 1.0)
    elif length_scale is None:
        check_feature_ranges(sites, 'Use length_scale="auto", or a StandardScaler.')
    else:
        length_scale = np.array(as_floats(length_scale, "length_scale"))
    frame = Frame.around(sites, length_scale)
    return Scaled(frame, 1 / frame.whitening if frame.whitening.ndim == 1 else length_scale)


def stretch_of(length_scale: Any, absolute: bool = False) -> Stretch | None:
    """Return how the length scales are learned, or None if they are given."""
    if not isinstance(length_scale, str):
        return None
    return Stretch(absolute, rotates=length_scale == "full")


def as_kernel(kernel: Any) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else CallableKernel(kernel)


@dataclass(frozen=True, eq=False)
class ScaledSettings(Settings):
    frame: Frame
    length_scale: Array

    def domain(self) -> Domain:
        return self.frame.domain()

    def stretched(self, factors: Array, sites: Sites) -> "ScaledSettings":
        if factors.ndim == 1:
            scale = self.length_scale / factors
        else:
            scale = self.length_scale[:, None] * np.linalg.inv(factors)
            # A rotation after it changes no distance, and makes it symmetric.
            left, _, right = np.linalg.svd(scale)
            scale = scale @ (left @ right).T
        return replace(self, **scale_sites(sites, scale)._asdict())


@dataclass(frozen=True, eq=False)
class DuchonSettings(ScaledSettings):
    m: int
    s: float

    def space(self, domain: Domain) -> NativeSpace:
        return duchon_space(self.frame, self.m, self.s)


@dataclass(frozen=True, eq=False)
class TensionSettings(ScaledSettings):
    m: int
    tau: float

    def space(self, domain: Domain) -> NativeSpace:
        return tension_space(self.frame, self.m, self.tau)


@dataclass(frozen=True, eq=False)
class KernelSettings(ScaledSettings):
    kernel: Kernel | Callable[[Array, Array], Array]
    degree: int

    def space(self, domain: Domain) -> NativeSpace:
        return kernel_space(self.frame, as_kernel(self.kernel), self.degree)

    def with_values(self, values: Mapping[str, float]) -> "KernelSettings":
        if not values:
            return self
        return replace(self, kernel=as_kernel(copy.copy(self.kernel)).set_params(**values))


@dataclass(frozen=True, eq=False)
class VectorSettings(Settings):
    frame: Frame
    m: int
    s: float
    rho: float
    shift: float

    def domain(self) -> Domain:
        return self.frame.domain(len(self.frame.center))

    def space(self, domain: Domain) -> NativeSpace:
        return vector_space(self.frame, self.m, self.s, self.rho, self.shift)
