"""The settings of the splines on manifolds, and the ranges in which t and kappa are learned."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from skspline.data._dataset import Dataset, Group
from skspline.exceptions import ScaleWarning
from skspline.families._settings import Settings
from skspline.functionals import Value
from skspline.functionals._domain import Domain
from skspline.manifolds import Manifold
from skspline.manifolds._base import Geometry, Region
from skspline.manifolds._flat import TorusGeometry
from skspline.manifolds._sphere import TangentDomain
from skspline.spaces._covariates import coordinate_columns
from skspline.spaces._curved import manifold_space, open_trend, tangent_space
from skspline.spaces._regional import (
    Cancellation,
    Patch,
    cancellation,
    scalar_patch_space,
    tangent_patch_space,
)
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import warn
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array, Plain, Smoothing
from skspline.utils._unknown import Unknown

_Settings = TypeVar("_Settings", bound="CurvedSettings")

# A learned t lies this far above the least. Rougher is nearly noise, and smoother nearly singular.
_T_RANGE = (0.15, 4)
# The search for kappa starts at this over the size, which on the unit sphere is near the default.
_FIRST_KAPPA = 3
# Nothing changes once kappa is below this over the size of the manifold.
_LEAST_KAPPA = 0.3
# Nor does it once kappa is above this over the spacing of the sites.
_MOST_KAPPA = 10
# With kappa=1, a manifold so large whose sites are so far apart is likely in the wrong unit.
_LARGE_SIZE, _UNRELATED = 20, 3
# A region's size is this many radii, with which a whole sphere or torus is no larger than it is.
_SIZE_PER_RADIUS = 5
_REGION_ROWS = 10_000
# With smooth terms this much larger than the singular one, even noisy data need their digits.
_HOPELESS = 1e8
# Up to this many equations, a fit that may fail is worth trying.
_CHEAP_TRIAL = 3000


def t_setting(t: float | str | None, dim: int, order: int) -> float | Unknown:
    """Return t, or for "auto" the range in which derivatives of this order can serve as data."""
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
    """Return kappa or its range. 1 / kappa is a correlation length, so it scales with the size."""
    size = (geometry.volume or 1.0) ** (1 / geometry.dim)
    spread = _SIZE_PER_RADIUS * region.radius / geometry.default_kappa if region else 0.0
    if region and geometry.volume is None:  # A cylinder is as long as its sites are spread.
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
    if kappa == 1 and size > _LARGE_SIZE and spacing > _UNRELATED:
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
    """The part of the manifold on which the kernel's smooth terms join the trend, if they do."""

    _order = 0
    """The order of the derivative that takes the kernel's own functions to the values."""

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
        """Return settings whose trend serves every t, so that likelihoods can be compared."""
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


@dataclass(frozen=True, eq=False, kw_only=True)
class ManifoldSettings(CurvedSettings):
    manifold: Manifold
    n_features: int
    fit_intercept: bool
    highest_t: float = 0.0
    """The top of the range of t, for as long as t is being learned."""

    def domain(self) -> Domain:
        return self.manifold._geometry(self.n_features)

    def space(self, domain: Domain) -> NativeSpace:
        assert isinstance(domain, Geometry)
        space = manifold_space(domain, self.t, self.kappa, self.fit_intercept)
        if self.patch:
            return scalar_patch_space(space, max(self.t, self.highest_t), self.t, self.patch)
        if (
            isinstance(domain, TorusGeometry)
            and self.region
            and not self.kappa
            and not domain.wraps.all()
        ):
            degree = math.floor(max(self.t, self.highest_t) - np.sum(~domain.wraps) / 2)
            return replace(space, trend=open_trend(domain, self.region, degree))
        return space

    def variants(self, dataset: Dataset, smoothing: Smoothing) -> list["ManifoldSettings"]:
        return CurvedSettings.variants(replace(self, highest_t=0.0), dataset, smoothing)


@dataclass(frozen=True, eq=False, kw_only=True)
class TangentSettings(CurvedSettings):
    n_features: int
    radius: float
    rho: float

    _order = 1

    def _manifold(self, dataset: Dataset) -> Geometry:
        assert isinstance(dataset.domain, TangentDomain)
        return dataset.domain.sphere

    def domain(self) -> Domain:
        return TangentDomain(self.n_features, self.radius)

    def space(self, domain: Domain) -> NativeSpace:
        assert isinstance(domain, TangentDomain)
        space = tangent_space(domain, self.t, self.rho, self.kappa)
        return tangent_patch_space(space, self.patch) if self.patch else space

    def rotations(self, dataset: Dataset, group: Group) -> tuple[Array, Array] | None:
        """Return the rows at a pole, where the components of a vector depend on the longitude."""
        domain = dataset.domain
        assert isinstance(domain, TangentDomain)
        if not isinstance(group.functional, Value):
            return None
        X, position = group.functional.X, group.position
        X = X[:, coordinate_columns(X.shape[1], dataset.covariates)]
        polar = np.flatnonzero((np.abs(X[:, 1]) > 90 - NEGLIGIBLE) & (position >= 0))
        own, kept = (domain.sphere.frame(X[i]) for i in (polar, group.kept[position[polar]]))
        return polar, own @ kept.transpose(0, 2, 1)
