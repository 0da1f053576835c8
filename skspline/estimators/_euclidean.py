"""What the estimators on R^d share: their frame, and length scales."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline.estimators._base import BaseSpline
from skspline.families._parametric import Stretch
from skspline.families._settings import Settings
from skspline.fitting._diagnostics import check_feature_ranges
from skspline.functionals._domain import Domain, FlatDomain
from skspline.geometry._sites import Sites
from skspline.inputs._arrays import as_floats
from skspline.spaces._euclidean import resolve_s
from skspline.spaces._frame import Frame
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown

HIGHEST_M = 10
_S_MARGINS = (0.1, 0.02)  # inside the open range of s, at whose ends the kernel degenerates
_S_START = 0.4  # at least this far inside, where the likelihood still has a slope
FIXED_SCALE = [None, "array-like", float, int, np.floating, np.integer]
LENGTH_SCALE = [*FIXED_SCALE, StrOptions({"auto", "full"})]


def check_m(m: int) -> int:
    if m > HIGHEST_M:
        raise ValueError(
            f"m must be between 1 and the limit of {HIGHEST_M}, beyond which double precision "
            f"cannot solve the equations; got m = {m}. For a very smooth fit use KernelSpline "
            "with a Gaussian kernel."
        )
    return int(m)


def s_setting(m: int, s: float | str | None, dim: int, order: int) -> float | Unknown:
    """With "auto", the exponent 2 (m + s) - d may vary between what the data need and 2 m."""
    if not isinstance(s, str):
        return resolve_s(m, s, dim)
    low, high = dim / 2 - m + order + _S_MARGINS[0], dim / 2 - _S_MARGINS[1]
    if low >= high:
        return resolve_s(m, None, dim)
    return Unknown(max(resolve_s(m, None, dim), min(low + _S_START, high)), low, high)


class Scaled(NamedTuple):
    frame: Frame
    length_scale: Array


def scale_sites(sites: Sites, length_scale: Any) -> Scaled:
    """Learning starts from the spread of each feature."""
    if isinstance(length_scale, str):
        spread = sites.spread(np.ones(len(sites.mean)))
        length_scale = np.where(sites.varies, spread, spread.max() or 1.0)
    elif length_scale is None:
        check_feature_ranges(sites, 'Use length_scale="auto", or a StandardScaler.')
    else:
        length_scale = np.array(as_floats(length_scale, "length_scale"))
    frame = Frame.around(sites, length_scale)
    return Scaled(frame, 1 / frame.whitening if frame.whitening.ndim == 1 else length_scale)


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


class ScalarEuclideanSpline(BaseSpline):
    length_scale: Any
    length_scale_: Array

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def _length_scales(self, sites: Sites) -> Array:
        if self.length_scale is None:
            return super()._length_scales(sites)
        scale = scale_sites(sites, self.length_scale).length_scale
        return scale if scale.ndim == 1 else np.linalg.norm(scale, axis=1)

    def _stretch(self, absolute: bool) -> Stretch | None:
        if not isinstance(self.length_scale, str):
            return None
        return Stretch(absolute, rotates=self.length_scale == "full")

    @property
    def anisotropy_(self) -> Bunch:
        """The principal axes of ``length_scale_``, where that is a matrix.

        ``axes`` are unit vectors, one per row, and ``lengths`` the length scales along them,
        longest first. ``ratio`` is the longest over the shortest. With two features, ``angle``
        is that of the longest axis, in degrees from the first feature towards the second.
        """
        check_is_fitted(self)
        if self.length_scale_.ndim == 1:
            raise AttributeError('anisotropy_ needs length_scale="full", or a matrix.')
        left, lengths, _ = np.linalg.svd(self.length_scale_)
        axes = left.T * np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(left))])[:, None]
        found = Bunch(axes=axes, lengths=lengths, ratio=float(lengths[0] / lengths[-1]))
        if len(axes) == 2:
            found.angle = float(np.degrees(np.arctan2(axes[0, 1], axes[0, 0])) % 180)
        return found
