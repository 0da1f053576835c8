"""What the estimators on R^d share: their frame, and length scales."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skspline._typing import Array
from skspline._validation import as_floats
from skspline.core._euclidean import resolve_s
from skspline.core._frame import Frame
from skspline.core._sites import Sites
from skspline.estimators._base import AUTO, BaseSpline, is_auto
from skspline.estimators._diagnostics import check_feature_ranges
from skspline.estimators._state import Settings
from skspline.functionals._domain import Domain, FlatDomain
from skspline.solvers._hyperparameters import Unknown

HIGHEST_M = 10
LENGTH_SCALE = [None, AUTO, "array-like", float, int, np.floating, np.integer]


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
    low, high = dim / 2 - m + order + 0.1, dim / 2 - 0.02
    if low >= high:
        return resolve_s(m, None, dim)
    return Unknown(max(resolve_s(m, None, dim), min(low + 0.4, high)), low, high)


def frame_settings(sites: Sites, length_scale: Any) -> Settings:
    """With "auto", learning starts from the spread of each feature."""
    if is_auto(length_scale):
        spread = sites.spread(np.ones(len(sites.mean)))
        length_scale = np.where(sites.varies, spread, spread.max() or 1.0)
    elif length_scale is None:
        check_feature_ranges(sites, 'Use length_scale="auto", or a StandardScaler.')
    else:
        length_scale = np.array(as_floats(length_scale, "length_scale"))
    frame = Frame.around(sites, length_scale)
    reported = 1 / frame.whitening if frame.whitening.ndim == 1 else length_scale
    return {"frame": frame._asdict(), "length_scale": reported}


class ScalarEuclideanSpline(BaseSpline):
    length_scale: Any

    def _domain(self, settings: Settings) -> Domain:
        return FlatDomain(np.zeros(settings["n_features"]), np.ones(settings["n_features"]))

    def _resolve(
        self, domain: Domain, sites: Callable[[], Sites], n_samples: int, order: int
    ) -> Settings:
        return frame_settings(sites(), self.length_scale)

    def _stretch(self) -> str | None:
        return "relative" if is_auto(self.length_scale) else None

    def _stretched(self, settings: Settings, factors: Array | float, sites: Sites) -> Settings:
        return {**settings, **frame_settings(sites, settings["length_scale"] / factors)}
