"""A family of spaces, and the coordinates in which it is searched.

    x = (the unknowns or their logarithms, the entries of S)

Points are multiplied by exp(S), for a symmetric S that is diagonal unless the axes may rotate.
Normal priors hold the unknowns near their starts, and S near a multiple of the identity.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array
from skspline.utils._unknown import Unknown

_STRETCH_LIMIT = 7.0  # a feature stretched by e^-7 is switched off
_STRETCH_PRIOR = 0.4  # the standard deviation of the log length scales about their mean
_ROTATED_PRIOR = 0.7  # the same for a whole matrix: maps are more anisotropic than tables
_PRIORS_PER_RANGE = 3  # an unknown's range is this many standard deviations of its prior
_WINDOW_OCTAVES = 4  # tables are widened in such steps, so that nearby stretches share one
_LEANING_ANGLES, _LEANING_RATIO = np.radians([30, 45, 60, 120, 135, 150]), 5.0
_KEPT_SPACES = 3


class Stretch(NamedTuple):
    """How the length scales are learned."""

    absolute: bool = False
    """If not, their geometric mean stays, as the kernel has no scale or one of its own."""
    rotates: bool = False
    isotropic: bool = False
    """Whether they all change alike."""
    if_needed: bool = False
    """Whether they are defaults, which only shrink, and only if the data cannot be fitted so."""


class Penalty(NamedTuple):
    """-2 log prior, to within a constant."""

    value: float
    gradient: Array
    hessian: Array


class Family:
    def __init__(
        self,
        make_space: Callable[[Mapping[str, float]], NativeSpace],
        unknowns: Mapping[str, Unknown],
        stretch: Stretch | None,
        dim: int,
    ) -> None:
        self._make_space, self.unknowns, self.stretch = make_space, unknowns, stretch
        self._spaces: dict[tuple[float, ...], NativeSpace] = {}
        table = np.array([unknown.coordinates() for unknown in unknowns.values()]).reshape(-1, 3)
        self._rotates, self._dim = bool(stretch and stretch.rotates), dim
        self._basis = _stretch_basis(stretch, dim)
        count = len(self._basis)
        self.size = len(table) + count
        self.scalars, self.stretches = slice(len(table)), slice(len(table), self.size)
        self.start = np.r_[table[:, 0], np.zeros(count)]
        self.bounds = np.r_[table[:, 1:], np.tile([-_STRETCH_LIMIT, _STRETCH_LIMIT], (count, 1))]
        flat = self._basis.reshape(count, self._identity.size)
        uneven = flat - np.outer(flat @ self._identity.ravel(), self._identity.ravel()) / dim
        self._precision = linalg.block_diag(
            np.diag((_PRIORS_PER_RANGE / (table[:, 2] - table[:, 1])) ** 2),
            uneven @ uneven.T / (_ROTATED_PRIOR if self._rotates else _STRETCH_PRIOR) ** 2,
        )

    @property
    def _identity(self) -> Array:
        return np.eye(self._dim) if self._rotates else np.ones(self._dim)

    def values(self, x: Array) -> dict[str, float]:
        return {name: u.value(at) for (name, u), at in zip(self.unknowns.items(), x)}

    def space(self, x: Array, window: tuple[float, float] | None = None) -> NativeSpace:
        """`window` bounds the positive squared distances, and so the kernel's tables."""
        octaves: tuple[int, ...] = ()
        if window is not None:
            low, high = np.log2(window) / _WINDOW_OCTAVES
            octaves = (_WINDOW_OCTAVES * math.floor(low), _WINDOW_OCTAVES * math.floor(high + 1))
        key = (*x[self.scalars], *octaves)
        space = self._spaces.pop(key, None)
        if space is None:
            space = self._make_space(self.values(x))
            if octaves:
                space = replace(space, kernel=space.kernel.windowed(*octaves))
        self._spaces = dict([*self._spaces.items(), (key, space)][-_KEPT_SPACES:])
        return space

    def log_stretch(self, x: Array) -> Array:
        return np.tensordot(x[self.stretches], self._basis, 1)

    def factors(self, x: Array) -> Array:
        """exp(S), as a vector if it is diagonal."""
        return linalg.expm(self.log_stretch(x)) if self._rotates else np.exp(self.log_stretch(x))

    def _extremes(self, log_stretch: Array) -> tuple[float, float]:
        logs = np.linalg.eigvalsh(log_stretch) if self._rotates else log_stretch
        return math.exp(logs.min()), math.exp(logs.max())

    def stretch_window(self, x: Array, window: tuple[float, float]) -> tuple[float, float]:
        least, most = self._extremes(self.log_stretch(x))
        return window[0] * least**2, window[1] * most**2

    def distortion(self, x: Array, y: Array) -> float:
        """About the largest ratio by which distances differ between two stretches."""
        least, most = self._extremes(self.log_stretch(y) - self.log_stretch(x))
        return most / least

    def shaped_like(self, other: "Family", at: Array) -> Array:
        """The start, with the anisotropy that the other family has at its coordinates."""
        logs = other.log_stretch(at)
        return self._with(
            self.start, logs - np.vdot(logs, self._identity) / self._dim * self._identity
        )

    def _with(self, x: Array, log_stretch: Array) -> Array:
        flat = self._basis.reshape(len(self._basis), log_stretch.size)
        return np.r_[x[self.scalars], np.linalg.lstsq(flat.T, log_stretch.ravel(), rcond=None)[0]]

    def enlarged(self, x: Array, log_factor: float) -> Array:
        """With all distances multiplied alike."""
        return self._with(x, self.log_stretch(x) + log_factor * self._identity)

    def leanings(self, x: Array) -> list[Array]:
        """Further starts: between survey lines, oblique ridges are an optimum that no slope leads
        to. Each keeps the scale along one feature, which the lines may run along."""
        if not (self.stretch and self.stretch.rotates) or self.stretch.isotropic or self._dim > 3:
            return []
        logs, out = self.log_stretch(x), []
        lengths = np.linalg.norm(linalg.expm(logs), axis=1)
        for (a, b), angle in product(permutations(range(self._dim), 2), _LEANING_ANGLES):
            along = np.zeros(self._dim)
            along[[a, b]] = math.cos(angle), math.sin(angle)
            leaning = -math.log(_LEANING_RATIO) * np.outer(along, along)
            size = lengths[a] / np.linalg.norm(linalg.expm(leaning)[a])
            out.append(self._with(x, leaning + math.log(size) * self._identity))
        return out

    def stretch_gradient(self, x: Array, by_metric: Array) -> Array:
        """From the derivative in M, where stretched differences have the squared length d' M d."""
        if self._rotates:
            inverse = linalg.expm(-self.log_stretch(x))
            by_square = inverse @ by_metric @ inverse
            by_log = 2 * linalg.expm_frechet(2 * self.log_stretch(x), by_square, compute_expm=False)
        else:
            by_log = 2 * np.diag(by_metric)
        return self._basis.reshape(len(self._basis), by_log.size) @ by_log.ravel()

    def penalty(self, x: Array) -> Penalty:
        offset = x[: self.size] - self.start
        pulled = self._precision @ offset
        return Penalty(float(offset @ pulled), 2 * pulled, 2 * self._precision)


def _stretch_basis(stretch: Stretch | None, dim: int) -> Array:
    """What each coordinate adds to S, or to its diagonal."""
    if stretch is None:
        return np.zeros((0, dim))
    if stretch.isotropic or dim == 1:
        diagonals = np.ones((int(stretch.absolute), dim))
    else:
        diagonals = np.eye(dim) - (0 if stretch.absolute else 1 / dim)
    if not stretch.rotates:
        return diagonals
    planes = np.triu_indices(0 if stretch.isotropic else dim, 1)
    shears = np.zeros((len(planes[0]), dim, dim))
    shears[np.arange(len(shears)), planes[0], planes[1]] = math.sqrt(0.5)
    return np.r_[diagonals[:, None] * np.eye(dim), shears + shears.transpose(0, 2, 1)]
