"""The families that have a few kernel parameters and a geometric anisotropy to learn.

    x = (the unknown parameters or their logarithms, the entries of S)

Points are multiplied by exp(S), for a symmetric S that is diagonal unless the axes may rotate.
Normal priors hold the parameters near their starts, and S near a multiple of the identity.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.families._base import Family, Window
from skspline.families._settings import Settings
from skspline.spaces._space import NativeSpace
from skspline.summation._loops import profile_values
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown

# A feature that is stretched by e^-7 is switched off.
_STRETCH_LIMIT = 7.0
# These are the prior standard deviations of the log length scales about their mean, for a diagonal
# and for a whole matrix. The latter is for maps, which are more anisotropic than tables.
_STRETCH_PRIOR, _ROTATED_PRIOR = 0.4, 0.7
# The range of an unknown parameter is this many standard deviations of its prior.
_PRIORS_PER_RANGE = 3
# A kernel's table is widened by this many octaves at a time, so that nearby stretches share one.
_WINDOW_OCTAVES = 4
# Restarts have ridges at these angles, and this ratio of their length to their width.
_OBLIQUE_ANGLES, _OBLIQUE_RATIO = np.radians([30, 45, 60, 120, 135, 150]), 5.0
# A central difference needs the spaces at three points.
_KEPT_SPACES = 3


class Stretch(NamedTuple):
    """How the length scales are learned."""

    absolute: bool = False
    """Whether their geometric mean changes. It does not if the kernel has no scale, or its own."""
    rotates: bool = False
    isotropic: bool = False
    """Whether they all change alike."""
    axial: bool = False
    """Whether only the last may differ from the others, as the Earth's axis does."""
    only_if_needed: bool = False
    """Whether they are defaults, which are only shortened, and only if the data need that."""


def start(value: float | Unknown) -> float:
    """Return a given value, or the one from which the search for it starts."""
    return value.start if isinstance(value, Unknown) else value


class ParametricFamily(Family):
    """`first` are the settings at the start. Those of the `parameters` that are unknown vary."""

    def __init__(
        self,
        first: Settings,
        dataset: Dataset,
        parameters: Mapping[str, float | Unknown],
        stretch: Stretch | None = None,
    ) -> None:
        self.first, self._dataset, self.stretch = first, dataset, stretch
        self.unknowns = {name: u for name, u in parameters.items() if isinstance(u, Unknown)}
        self._spaces: dict[tuple[float, ...], NativeSpace] = {}
        self._rotates = bool(stretch and stretch.rotates)
        self._dim = dataset.domain.n_features if stretch else 1
        self._basis = _stretch_basis(stretch, self._dim)
        ranges = np.array([u.coordinates() for u in self.unknowns.values()]).reshape(-1, 3)
        count = len(self._basis)
        self.size = len(ranges) + count
        self._scalars, self._stretches = slice(len(ranges)), slice(len(ranges), self.size)
        self.start = np.r_[ranges[:, 0], np.zeros(count)]
        self.bounds = np.r_[ranges[:, 1:], np.tile([-_STRETCH_LIMIT, _STRETCH_LIMIT], (count, 1))]

    @cached_property
    def precision(self) -> Array:
        """The inverse covariance of the prior."""
        low, high = self.bounds[self._scalars].T
        flat, unit = self._basis.reshape(-1, self._identity.size), self._identity.ravel()
        uneven = flat - np.outer(flat @ unit, unit) / self._dim
        return linalg.block_diag(
            np.diag((_PRIORS_PER_RANGE / (high - low)) ** 2),
            uneven @ uneven.T / (_ROTATED_PRIOR if self._rotates else _STRETCH_PRIOR) ** 2,
        )

    @property
    def _identity(self) -> Array:
        return np.eye(self._dim) if self._rotates else np.ones(self._dim)

    def rescaled(self, factors: Array, isotropic: bool, axial: bool = False) -> "ParametricFamily":
        """Return the family that starts at stretched points, and perhaps keeps their shape."""
        assert self.stretch is not None
        first = self.first.stretched(factors, self._dataset.sites)
        stretch = self.stretch._replace(isotropic=isotropic, axial=axial)
        return ParametricFamily(first, self._dataset, self.unknowns, stretch)

    def starting_at(self, first: Settings) -> "ParametricFamily":
        """Return the family with the same unknowns, about other settings."""
        return ParametricFamily(first, self._dataset, self.unknowns, self.stretch)

    def values(self, x: Array) -> dict[str, float]:
        return {name: u.value(at) for (name, u), at in zip(self.unknowns.items(), x)}

    def settings(self, x: Array) -> Settings:
        settings = self.first.with_values(self.values(x))
        return (
            settings.stretched(self.factors(x), self._dataset.sites) if self.stretch else settings
        )

    def reference(self) -> NativeSpace:
        return self.space(self.start)

    def space(self, x: Array, window: Window | None = None) -> NativeSpace:
        octaves: tuple[int, ...] = ()
        if window is not None:
            stretched = np.multiply(window, np.square(self._extremes(self._log_stretch(x))))
            low, high = np.log2(stretched) / _WINDOW_OCTAVES
            octaves = (_WINDOW_OCTAVES * math.floor(low), _WINDOW_OCTAVES * math.floor(high + 1))
        key = (*x[self._scalars], *octaves)
        space = self._spaces.pop(key, None)
        if space is None:
            space = self.first.with_values(self.values(x)).space_for(self._dataset)
            if octaves:
                space = replace(space, kernel=space.kernel.windowed(*octaves))
        self._spaces = dict([*self._spaces.items(), (key, space)][-_KEPT_SPACES:])
        return space

    def moved(self, x: Array, data: Observations) -> Observations:
        if not self.stretch:
            return data
        return replace(data, groups=[rows.stretched(self.factors(x)) for rows in data.groups])

    def penalty(self, x: Array) -> tuple[float, Array]:
        offset = x[: self.size] - self.start
        weighted = self.precision @ offset
        return float(offset @ weighted), 2 * weighted

    def n_by_differences(self, space: NativeSpace, data: Observations) -> int:
        """Return the count of all but the stretches of a radial kernel's point values."""
        rows, *others = data.groups
        is_analytic = not others and rows.is_plain and space.kernel.radial is not None
        return len(self.unknowns) if is_analytic else self.size

    def gradient(self, x: Array, space: NativeSpace, data: Observations, adjoint: Array) -> Array:
        # Under the metric M, the profile g of the squared distance u changes by g'(u) d' dM d.
        points = self.moved(x, data).groups[0].points
        u = cdist(points, points, "sqeuclidean")
        u[u < NEGLIGIBLE**2] = 0.0
        adjoint *= profile_values(space.kernel.require_radial().profile, u, 1)
        by_metric = 2 * points.T @ (adjoint.sum(axis=1)[:, None] * points - adjoint @ points)
        if self._rotates:
            inverse = linalg.expm(-self._log_stretch(x))
            by_square = inverse @ by_metric @ inverse
            by_log = 2 * linalg.expm_frechet(
                2 * self._log_stretch(x), by_square, compute_expm=False
            )
        else:
            by_log = 2 * np.diag(by_metric)
        return self._basis.reshape(len(self._basis), by_log.size) @ by_log.ravel()

    def _log_stretch(self, x: Array) -> Array:
        return np.tensordot(x[self._stretches], self._basis, 1)

    def factors(self, x: Array) -> Array:
        """Return exp(S), as a vector if it is diagonal."""
        return linalg.expm(self._log_stretch(x)) if self._rotates else np.exp(self._log_stretch(x))

    def _extremes(self, log_stretch: Array) -> tuple[float, float]:
        logs = np.linalg.eigvalsh(log_stretch) if self._rotates else log_stretch
        return math.exp(logs.min()), math.exp(logs.max())

    def distortion(self, x: Array, y: Array) -> float:
        """Return about the largest ratio by which distances differ between two stretches."""
        least, most = self._extremes(self._log_stretch(y) - self._log_stretch(x))
        return most / least

    def _with(self, x: Array, log_stretch: Array) -> Array:
        flat = self._basis.reshape(len(self._basis), log_stretch.size)
        return np.r_[x[self._scalars], np.linalg.lstsq(flat.T, log_stretch.ravel(), rcond=None)[0]]

    def shaped_like(self, other: "ParametricFamily", x: Array) -> Array:
        """Return the start, with the anisotropy that another family has at its coordinates x."""
        logs = other._log_stretch(x)
        mean = np.vdot(logs, self._identity) / self._dim
        return self._with(self.start, logs - mean * self._identity)

    def ranges(self, x: Array, log_span: float, count: int) -> list[Array]:
        """Return variants of x whose correlation lengths run from long to short.

        `log_span` is the logarithm of the extent of the sites over their spacing.
        """
        if self.stretch and self.stretch.absolute:
            logs = log_span * np.linspace(0, 1, count)
            return [self._with(x, self._log_stretch(x) + log * self._identity) for log in logs]
        for i, unknown in enumerate(self.unknowns.values()):
            if unknown.logarithmic:
                low, high = self.bounds[i]
                inside = low + (high - low) * (np.arange(count) + 1) / (count + 1)
                return [np.r_[x[:i], at, x[i + 1 :]] for at in inside]
        return [x]

    def restarts(self, x: Array) -> list[Array]:
        """Return starts with oblique ridges.

        Between survey lines those are an optimum that no slope leads to. Each start keeps the
        length scale along one feature, since the lines may run along it.
        """
        if not self._rotates or len(self._basis) <= self._dim or self._dim > 3:
            return []
        lengths, out = np.linalg.norm(self.factors(x), axis=1), []
        for (a, b), angle in product(permutations(range(self._dim), 2), _OBLIQUE_ANGLES):
            along = np.zeros(self._dim)
            along[[a, b]] = math.cos(angle), math.sin(angle)
            oblique = -math.log(_OBLIQUE_RATIO) * np.outer(along, along)
            size = lengths[a] / np.linalg.norm(linalg.expm(oblique)[a])
            out.append(self._with(x, oblique + math.log(size) * self._identity))
        return out


def _stretch_basis(stretch: Stretch | None, dim: int) -> Array:
    """Return what each coordinate adds to S, or to its diagonal."""
    if stretch is None:
        return np.zeros((0, dim))
    if stretch.isotropic or dim == 1:
        diagonals = np.ones((int(stretch.absolute), dim))
    elif stretch.axial:
        diagonals = np.r_[np.ones((int(stretch.absolute), dim)), np.eye(dim)[-1:] - 1 / dim]
    else:
        diagonals = np.eye(dim) - (0 if stretch.absolute else 1 / dim)
    if not stretch.rotates:
        return diagonals
    planes = np.triu_indices(0 if stretch.isotropic or stretch.axial else dim, 1)
    shears = np.zeros((len(planes[0]), dim, dim))
    shears[np.arange(len(shears)), planes[0], planes[1]] = math.sqrt(0.5)
    return np.r_[diagonals[:, None] * np.eye(dim), shears + shears.transpose(0, 2, 1)]
