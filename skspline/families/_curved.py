"""What the estimators on manifolds share: t, kappa, and their settings for small regions."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeVar

from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import AUTO
from skspline.exceptions import ScaleWarning
from skspline.families._settings import Settings
from skspline.manifolds._base import Geometry, Region
from skspline.spaces._regional import Cancellation, Patch, cancellation
from skspline.utils._reporting import warn
from skspline.utils._typing import Plain, Smoothing
from skspline.utils._unknown import Unknown

_Settings = TypeVar("_Settings", bound="CurvedSettings")

KAPPA = [Interval(Real, 0, None, closed="left"), AUTO]

_T_RANGE = (0.15, 4)  # above the least t: rougher is all but noise, smoother all but singular
_FIRST_KAPPA = 3  # over the size, which on the unit sphere is close to the default
_LEAST_KAPPA, _MOST_KAPPA = 0.3, 10  # over size and spacing; beyond them nothing changes
_LARGE_SIZE, _UNRELATED = 20, 3  # correlation lengths
_SIZE_PER_RADIUS = 5  # of a region; the whole sphere or torus is then no larger than it was
_REGION_ROWS = 10_000
_HOPELESS = 1e8  # with terms so much above the singular one, even noisy data need their digits
_CHEAP_TRIAL = 3000  # equations, up to which a fit that may fail is worth trying


def t_setting(t: float | str | None, dim: int, order: int) -> float | Unknown:
    """With "auto", t stays above what derivative data of this order need."""
    if isinstance(t, str):
        least = dim / 2 + order
        return Unknown(least + 1, least + _T_RANGE[0], least + _T_RANGE[1])
    return dim / 2 + 1 if t is None else float(t)


def highest(value: float | Unknown) -> float:
    return value.high if isinstance(value, Unknown) else value


def region_of(geometry: Geometry, dataset: Dataset) -> Region | None:
    return geometry.region(dataset.some_rows(_REGION_ROWS)) if geometry.has_regions else None


def kappa_setting(
    kappa: float | str | None, geometry: Geometry, region: Region | None, n_samples: int
) -> float | Unknown:
    """1 / kappa is a correlation length, so it is judged by the size of the manifold."""
    size = (geometry.volume or 1.0) ** (1 / geometry.dim)
    spread = _SIZE_PER_RADIUS * region.radius / geometry.default_kappa if region else 0.0
    if region and geometry.volume is None:  # a cylinder is as long as its sites are spread
        size = max(2 * math.pi / geometry.default_kappa, 2 * spread)
        if kappa is None:
            return 2 * math.pi / size
    if kappa is None:
        return geometry.default_kappa
    if isinstance(kappa, str):
        size = min(size, spread or size)
    spacing = size / n_samples ** (1 / geometry.dim)
    if isinstance(kappa, str):
        return Unknown(_FIRST_KAPPA / size, _LEAST_KAPPA / size, _MOST_KAPPA / spacing, True)
    if kappa == 1 and size > _LARGE_SIZE and spacing > _UNRELATED:  # likely in the wrong unit
        warn(
            "With kappa=1, values are unrelated beyond a distance of about 1, but sites spread "
            f'over {geometry.name} are {spacing:.2g} apart. Use kappa=0 or "auto".',
            ScaleWarning,
        )
    return float(kappa)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvedSettings(Settings):
    t: float
    kappa: float
    region: Region | None = None
    patch: Patch | None = None
    """Given if the kernel's smooth part is split off."""

    _order = 0
    """Of the derivative that the values are of the kernel's own functions."""

    def _manifold(self, dataset: Dataset) -> Geometry:
        assert isinstance(dataset.domain, Geometry)
        return dataset.domain

    def _cancellation(self, t: float, dataset: Dataset, smoothing: Smoothing) -> list[Cancellation]:
        if self.region is None:
            return [Cancellation(None, 1.0)]
        geometry, noise = self._manifold(dataset), 0.0
        if not isinstance(smoothing, str) and smoothing:
            whole = replace(self, patch=None, t=t).space(dataset.domain)
            noise = float(whole.internal_smoothing(smoothing)) / dataset.typical_weight
        exponent, n_rows = t + self._order, dataset.n_samples
        return cancellation(geometry, self.region, exponent, self.kappa, self._order, n_rows, noise)

    def for_learning(
        self: _Settings, t: float | Unknown, dataset: Dataset, smoothing: Smoothing
    ) -> _Settings:
        """One trend must serve every t, or their likelihoods could not be compared."""
        found = self._cancellation(highest(t), dataset, smoothing)
        return replace(self, patch=found[-1].patch) if found[0].ratio > _HOPELESS else self

    def variants(self: _Settings, dataset: Dataset, smoothing: Smoothing) -> list[_Settings]:
        *fewer, enough = self._cancellation(self.t, dataset, smoothing)
        is_cheap = dataset.n_samples * dataset.domain.n_components <= _CHEAP_TRIAL
        trials = [found for found in fewer if is_cheap and found.ratio < _HOPELESS]
        return [replace(self, patch=found.patch) for found in [*trials, enough]]

    def to_plain(self) -> Plain:
        return {k: tuple(v) if isinstance(v, tuple) else v for k, v in vars(self).items()}

    @classmethod
    def from_plain(cls: type[_Settings], plain: Plain) -> _Settings:
        region, patch = plain.get("region"), plain.get("patch")
        return cls(
            **{**plain, "region": region and Region(*region), "patch": patch and Patch(*patch)}
        )
