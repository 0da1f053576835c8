"""Sets of linear constraints, sign * rows(f) >= level, that find their own violations.

A set may be infinite, like monotonicity over a whole box. Its members are identified by keys,
which are rows of numbers. The slack of a constraint is the amount by which it is met, so a violated
constraint has a negative slack.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from skspline.fitting.constraints._violations import BoxSearch, nearest_others
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

# A slope is estimated by a central difference that reaches this share of a location's radius.
_SLOPE_STEP = 0.25
# Where the slope is wrong, differences of this many lengths are tried, up to the whole box.
_N_LENGTHS = 7
# A wrong slope is ignored if it stays within the tolerance over this share of the box.
_LONGEST_FALL = 0.25
# Slacks that differ by this share of the tolerance are tied.
_TIED = 1e-3
# A bound starts with a constraint for each degree of freedom, or this many if those are not known.
_BATCH = 256

Function = Callable[[Rows], Array]


class ConstraintSet(ABC):
    """The interface through which the exchange method sees one kind of constraint."""

    sign: float
    width: int
    """The number of entries in a key."""
    is_listed = False
    """Whether the user listed the members, so that their tolerance is never loosened."""

    @abstractmethod
    def rows(self, keys: Array) -> Rows:
        """Return the functionals that these constraints limit."""

    @abstractmethod
    def levels(self, keys: Array) -> Array:
        """Return the right-hand sides of these constraints."""

    @abstractmethod
    def violated(
        self, f: Function, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        """Return the keys and slacks of violated constraints that should join the active set."""

    @abstractmethod
    def describe(self, keys: Array) -> str:
        """Return the words by which an error message names these constraints."""

    def slacks(self, f: Function, keys: Array) -> Array:
        """Return the slacks, divided by the magnitudes of the rows to make them comparable."""
        if not len(keys):
            return np.zeros(0)
        rows = self.rows(keys)
        return (self.sign * f(rows) - self.levels(keys)) / rows.magnitudes()


class RowLimits(ConstraintSet):
    """A limit on each of finitely many rows. A key is the index of a row."""

    width, is_listed = 1, True

    def __init__(self, rows: Rows, sign: float, limits: Array, label: str) -> None:
        self._rows, self.sign, self._limits, self._label = rows, sign, limits, label
        self.keys = np.flatnonzero(np.isfinite(limits))[:, None]
        """The keys of all the members."""

    def rows(self, keys: Array) -> Rows:
        return self._rows.take(keys[:, 0].astype(np.intp))

    def levels(self, keys: Array) -> Array:
        return self.sign * self._limits[keys[:, 0].astype(np.intp)]

    def violated(
        self, f: Function, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        keys = np.setdiff1d(self.keys, active)[:, None]
        slacks = self.slacks(f, keys)
        return keys[slacks < -tolerance], slacks[slacks < -tolerance]

    def describe(self, keys: Array) -> str:
        return self._label.format(rows=name_rows(np.unique(keys).astype(np.intp)))


class ValueBound(ConstraintSet):
    """A bound on the values at points that fill a region. A key is the index of a point."""

    width = 1

    def __init__(
        self, space: NativeSpace, values: Rows, sign: float, limit: float, edf: float
    ) -> None:
        self._batch = int(edf) + 1 if np.isfinite(edf) else _BATCH
        self._values, self.sign, self._level = values, sign, sign * limit
        positions = space.domain.positions(values.points)
        self._neighbors = nearest_others(positions, positions, 2 * min(positions.shape[1], 2))[1]

    def rows(self, keys: Array) -> Rows:
        return self._values.take(keys[:, 0].astype(np.intp))

    def levels(self, keys: Array) -> Array:
        return np.full(len(keys), self._level)

    def violated(
        self, f: Function, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        slacks = self.sign * f(self._values) - self._level
        # Ranks break the ties of a level fit, all of whose points would otherwise be minima.
        ranks = np.argsort(np.argsort(np.round(slacks / (_TIED * tolerance)), kind="stable"))
        is_new = (slacks < -tolerance) & (ranks <= ranks[self._neighbors].min(axis=1))
        is_new[active[:, 0].astype(np.intp)] = False
        # Covariates make the slack rough, so it has far more minima than the fit can touch.
        new = np.flatnonzero(is_new)
        new = new[np.argsort(slacks[new])[: self._batch + len(active)]]
        return new[:, None], slacks[new]

    def describe(self, keys: Array) -> str:
        return "bounds"


class Monotonicity(ConstraintSet):
    """Monotonicity along one axis, imposed on central differences.

    A key is a location of the search, whose radius is half the length of the difference.
    Differences serve better than slopes: they are bounded functionals in every native space, and
    small violations between them cannot add up to a large fall.
    """

    def __init__(self, space: NativeSpace, search: BoxSearch, axis: int, sign: float) -> None:
        self._search, self._axis, self._has_kinks = search, axis, space.smoothness < 2
        self.sign, self.width = sign, search.width

    def rows(self, keys: Array) -> Rows:
        ends = keys[:, :-1].repeat(2, axis=0)
        ends[:, self._axis] += np.outer(keys[:, -1], [-1, 1]).ravel()
        rule = sparse.kron(sparse.identity(len(keys)), [[-0.5, 0.5]], format="csr")
        return replace(self._search.rows(self._search.clipped(ends)), quadrature=rule)

    def levels(self, keys: Array) -> Array:
        return np.zeros(len(keys))

    def _differences(self, locations: Array, reaches: Array) -> Array:
        """Return the keys of differences with these half-lengths, cut off at the box."""
        keys, side = locations.copy(), self._search.sides[self._axis]
        start, stop = (np.clip(locations[:, self._axis] + x * reaches, 0, side) for x in (-1, 1))
        keys[:, self._axis], keys[:, -1] = (start + stop) / 2, (stop - start) / 2
        return keys

    def _deepest(self, f: Function, locations: Array) -> tuple[Array, Array]:
        """Return the key and the slack of the most violated difference at each location."""
        side = self._search.sides[self._axis]
        reaches = np.geomspace(_SLOPE_STEP * locations[:, -1], side / 2, _N_LENGTHS, axis=1).ravel()
        middles = [locations.repeat(_N_LENGTHS, axis=0)]
        # If the fit has kinks, a fall starts or ends at a site.
        for way in (-1, 1) if self._has_kinks else ():
            middles.append(self._search.nearest_sites(locations).repeat(_N_LENGTHS, axis=0))
            middles[-1][:, self._axis] += way * reaches
        trials = np.stack([self._differences(at, reaches) for at in middles], axis=1)
        trials = trials.reshape(len(locations), -1, self.width)
        slacks = self.slacks(f, trials.reshape(-1, self.width)).reshape(len(locations), -1)
        return trials[np.arange(len(locations)), slacks.argmin(axis=1)], slacks.min(axis=1)

    def violated(
        self, f: Function, active: Array, tolerance: float, thorough: bool
    ) -> tuple[Array, Array]:
        side = self._search.sides[self._axis]
        # On a line, a fit with kinks has most of its extremes at the sites.
        if self._has_kinks and self.width == 2:
            ends = np.unique(self._search.sites)
            keys = np.column_stack([ends[1:] + ends[:-1], np.diff(ends)]) / 2
            slacks = self.slacks(f, keys)
            if (new := (slacks < -tolerance) & ~np.isin(keys[:, 0], active[:, 0])).any():
                return keys[new], slacks[new]

        def slope(locations: Array) -> Array:
            """Return the change that the local slope would make over the longest fall."""
            keys = self._differences(locations, _SLOPE_STEP * locations[:, -1])
            return self.slacks(f, keys) / keys[:, -1] * side * _LONGEST_FALL

        locations, slopes = self._search.lowest(slope, active, tolerance, thorough)
        locations, slopes = locations[slopes < -tolerance], slopes[slopes < -tolerance]
        locations = locations[self._search.distinct(locations, slopes, active[:0], slopes[:0])]
        if not len(locations):
            return locations, np.zeros(0)
        keys, slacks = self._deepest(f, locations)
        keys, slacks = keys[slacks < -tolerance], slacks[slacks < -tolerance]
        new = self._search.distinct(keys, slacks, active, self.slacks(f, active))
        return keys[new], slacks[new]

    def describe(self, keys: Array) -> str:
        return "monotonic_cst"
