"""Families of linear constraints, sign * rows(f) >= level, which find their own violations.

A *key* is a row of numbers that names one member of a family.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from skspline.fitting.constraints._cover import BoxCover, Cover
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

_SLOPE_STEP = 0.25  # of a place's radius: the half-length of a difference that stands for a slope
_LENGTHS = 7  # tried for each fall, from that step up to the whole box
_LONGEST_FALL = 0.25  # of the box: no gentle slope is looked for that needs longer to matter

Function = Callable[[Rows], Array]


class Family(ABC):
    sign: float
    width: int
    """Of a key."""
    is_finite = False

    @abstractmethod
    def rows(self, keys: Array) -> Rows: ...

    @abstractmethod
    def levels(self, keys: Array) -> Array: ...

    @abstractmethod
    def violated(
        self, f: Function, held: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        """Keys that are worth adding to those held, and their slacks."""

    @abstractmethod
    def describe(self, keys: Array) -> str: ...

    def slacks(self, f: Function, keys: Array) -> Array:
        """Per unit of magnitude, as are all tolerances."""
        if not len(keys):
            return np.zeros(0)
        rows = self.rows(keys)
        return (self.sign * f(rows) - self.levels(keys)) / rows.magnitudes()


class Listed(Family):
    """One limit on each of some rows. A key is the position of one."""

    width, is_finite = 1, True

    def __init__(self, rows: Rows, sign: float, limits: Array, label: str) -> None:
        self._rows, self.sign, self._limits, self._label = rows, sign, limits, label

    def rows(self, keys: Array) -> Rows:
        return self._rows.take(keys[:, 0].astype(np.intp))

    def levels(self, keys: Array) -> Array:
        return self.sign * self._limits[keys[:, 0].astype(np.intp)]

    def violated(
        self, f: Function, held: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        keys = np.setdiff1d(np.flatnonzero(np.isfinite(self._limits)), held)[:, None]
        slacks = self.slacks(f, keys)
        return keys[slacks < -tolerance], slacks[slacks < -tolerance]

    def describe(self, keys: Array) -> str:
        return self._label.format(rows=name_rows(np.unique(keys).astype(np.intp)))


class Bound(Family):
    """A key is a place, and then the covariates at which the bound is tightest."""

    def __init__(self, space: NativeSpace, cover: Cover, sign: float, limit: float) -> None:
        self._covariates, self._cover, self.sign = space.covariates, cover, sign
        self._level, self.width = sign * limit, cover.width + space.trend.n_covariates

    def rows(self, keys: Array) -> Rows:
        places, design = np.hsplit(keys, [self._cover.width])
        return replace(
            self._cover.rows(places), covariates=design[:, None] if design.size else None
        )

    def levels(self, keys: Array) -> Array:
        return np.full(len(keys), self._level)

    def violated(
        self, f: Function, held: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        cover, design = self._cover, np.zeros(0)
        if self._covariates:
            point = cover.rows(np.zeros((1, cover.width))).points[0]
            design = self._covariates.least(self.sign * f(self._covariates.picks(point)))

        def keys(places: Array) -> Array:
            return np.column_stack([places, np.tile(design, (len(places), 1))])

        held = held[(held[:, cover.width :] == design).all(axis=1)]
        old = held[:, : cover.width]
        places, slacks = cover.lowest(lambda at: self.slacks(f, keys(at)), old, tolerance, thorough)
        places, slacks = places[slacks < -tolerance], slacks[slacks < -tolerance]
        new = cover.distinct(places, slacks, old, self.slacks(f, held))
        return keys(places[new]), slacks[new]

    def describe(self, keys: Array) -> str:
        return "bounds"


class Rising(Family):
    """Differences along an axis. A key is a place, whose radius is half their length.

    Unlike slopes they are bounded in every space, and a chain of them leaves no fall to add up.
    """

    def __init__(self, space: NativeSpace, cover: BoxCover, axis: int, sign: float) -> None:
        self._cover, self._axis, self._has_kinks = cover, axis, space.smoothness < 2
        self.sign, self.width = sign, cover.width

    def rows(self, keys: Array) -> Rows:
        ends = keys[:, :-1].repeat(2, axis=0)
        ends[:, self._axis] += np.outer(keys[:, -1], [-1, 1]).ravel()
        rule = sparse.kron(sparse.identity(len(keys)), [[-0.5, 0.5]], format="csr")
        return replace(self._cover.rows(self._cover.clipped(ends)), quadrature=rule)

    def levels(self, keys: Array) -> Array:
        return np.zeros(len(keys))

    def _fitted(self, places: Array, reaches: Array) -> Array:
        """Keys that reach so far to either side, but stop at the faces of the box."""
        keys, side = places.copy(), self._cover.sides[self._axis]
        start, stop = (np.clip(places[:, self._axis] + x * reaches, 0, side) for x in (-1, 1))
        keys[:, self._axis], keys[:, -1] = (start + stop) / 2, (stop - start) / 2
        return keys

    def _deepest(self, f: Function, places: Array) -> tuple[Array, Array]:
        """Of the differences at each place, the one that falls most, and its slack."""
        side = self._cover.sides[self._axis]
        reaches = np.geomspace(_SLOPE_STEP * places[:, -1], side / 2, _LENGTHS, axis=1).ravel()
        middles = [places.repeat(_LENGTHS, axis=0)]
        for way in (-1, 1) if self._has_kinks else ():  # a fall then starts or ends at a site
            middles.append(self._cover.nearest_sites(places).repeat(_LENGTHS, axis=0))
            middles[-1][:, self._axis] += way * reaches
        trials = np.stack([self._fitted(at, reaches) for at in middles], axis=1)
        trials = trials.reshape(len(places), -1, self.width)
        slacks = self.slacks(f, trials.reshape(-1, self.width)).reshape(len(places), -1)
        return trials[np.arange(len(places)), slacks.argmin(axis=1)], slacks.min(axis=1)

    def violated(
        self, f: Function, held: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        side = self._cover.sides[self._axis]
        if self._has_kinks and self.width == 2:  # on a line, its extremes are mostly at the sites
            ends = np.unique(self._cover.sites)
            keys = np.column_stack([ends[1:] + ends[:-1], np.diff(ends)]) / 2
            slacks = self.slacks(f, keys)
            if (new := (slacks < -tolerance) & ~np.isin(keys[:, 0], held[:, 0])).any():
                return keys[new], slacks[new]

        def slope(places: Array) -> Array:
            """Over a length at which any slope that matters shows."""
            keys = self._fitted(places, _SLOPE_STEP * places[:, -1])
            return self.slacks(f, keys) / keys[:, -1] * side * _LONGEST_FALL

        places, slopes = self._cover.lowest(slope, held, tolerance, thorough)
        places, slopes = places[slopes < -tolerance], slopes[slopes < -tolerance]
        places = places[self._cover.distinct(places, slopes, held[:0], slopes[:0])]
        if not len(places):
            return places, np.zeros(0)
        keys, slacks = self._deepest(f, places)
        keys, slacks = keys[slacks < -tolerance], slacks[slacks < -tolerance]
        new = self._cover.distinct(keys, slacks, held, self.slacks(f, held))
        return keys[new], slacks[new]

    def describe(self, keys: Array) -> str:
        return "monotonic_cst"
