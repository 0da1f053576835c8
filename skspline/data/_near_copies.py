"""Finds one measurement listed several times, with its coordinates rounded differently.

A criterion would take the agreement of such rows for proof that there is no noise. No fixed
distance marks them, so pairs of close rows are judged by two chances:

    of the site:   the number of sites expected within their distance, at the local density
    of the value:  their difference in y, over the scatter of y about a local quadratic

By accident, about `trials * p` pairs have a chance below p, be y smooth or noisy. Pairs are
copies where they far outnumber that.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from skspline.data._ties import are_ties, is_lattice
from skspline.geometry._sites import bulk, first_connected
from skspline.utils._threads import slices
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array

_NEIGHBORS = 32  # reach past a station's own listings, and determine a quadratic in 3-D
_CLOSE = 1 / _NEIGHBORS  # of their reach: half the spacing of even sites along a line
_FALSE_SHARE = 0.1  # of the pairs taken for copies, at most so many are accidents
_SIGNIFICANCE = 0.01  # how often honest data lose a pair, which then agreed anyway
_FEWEST_PLACES = 30  # with fewer, the scatter is the function's own and says nothing of noise
_SAMPLE = 4096  # rows that are searched first; in a larger table, a few copies do no harm
_ALWAYS_ALL = 4 * _SAMPLE  # rows, for which the dense solver's GCV would feel a single pair
_SEARCH_SLACK = 1.0  # neighbours within twice the true distance will do, and are found quickly
_MOST_AXES = 6  # more are projected onto this many, which keeps close pairs close
_MOST_DECIMALS = 9  # rounding to more is within the tolerance of equal rows
_REWEIGHTINGS, _OUTLYING = 3, 3.5  # Cauchy weights of 95% efficiency, in median residuals
_SAME_SITE = 1e-12  # of the range, as in `rounding_level`
_RIDGE = 1e-10  # lets the quadratic be fitted on a line or sphere


class _Pairs(NamedTuple):
    one: Array
    other: Array
    site_chance: Array
    value_chance: Array


class _Search(NamedTuple):
    """The close pairs that start at `trials` of the rows."""

    pairs: _Pairs
    trials: int
    apart: Array
    tight: Array
    """Apart, but closer than accident explains."""
    places: Array
    """Labels the rows that share a site or are joined by tight pairs."""


def near_copies(points: Array, values: Array) -> Array:
    """For each row, the first that it is a copy of."""
    first, points = np.arange(len(points)), _standardised(points)
    values = values[:, np.ptp(values, axis=0) > rounding_level(values)]
    if len(first) < 3 or not points.size or not values.size:
        return first
    table, rows = _Table(points, values), first.copy()
    # Equal values go first, so that they do not vouch for others or hide the scatter.
    for find in (_Table.equal_pairs, _Table.agreeing_pairs):
        found = table.first_rows(find)
        first[rows] = rows[found]
        kept = rows[found == np.arange(len(rows))]
        if len(kept) < 3:
            break
        if len(kept) < len(rows) and find is _Table.equal_pairs:
            table, rows = _Table(points[kept], values[kept]), kept
    return first[first]


def _standardised(points: Array) -> Array:
    spread = bulk(points)
    spread = np.where(spread > 0, spread, np.ptp(points, axis=0))
    varies = spread > rounding_level(points)
    return (points[:, varies] - points[0, varies]) / spread[varies]


def _beyond_accident(chances: Array, trials: int) -> Array:
    """The most of the smallest chances that accident does not explain."""
    ordered, counts = np.sort(chances), np.arange(1, len(chances) + 1)
    expected = trials * ordered
    passes = expected <= _FALSE_SHARE * counts
    passes &= special.gammainc(counts, expected) <= _SIGNIFICANCE / counts**2
    return chances <= (ordered[passes][-1] if passes.any() else -1.0)


def _is_rounding(fine: Array, coarse: Array) -> Array:
    """Whether `coarse` is `fine` with several digits cut off."""
    found = (fine.astype(np.float32) == coarse) if np.abs(fine).max(initial=0) < 1e38 else False
    for decimals in range(1, _MOST_DECIMALS):
        found |= (fine.round(decimals) == coarse) & (fine.round(decimals + 2) != fine)
    return np.asarray(found)


def _step(column: Array, level: float) -> float:
    """The precision to which a column was recorded; zero if it shows none."""
    gaps = np.diff(np.sort(column))
    gaps = gaps[gaps > level]
    is_coarse = 2 * len(gaps) < len(column) or is_lattice(gaps)
    return float(gaps.min(initial=np.inf)) if is_coarse else 0.0


class _Table:
    def __init__(self, points: Array, values: Array) -> None:
        self._points, self._projected, self._values = points, points, values
        if points.shape[1] > _MOST_AXES:
            directions = np.random.default_rng(0).standard_normal((points.shape[1], _MOST_AXES))
            self._projected = points @ np.linalg.qr(directions)[0]
        self._tree = cKDTree(self._projected, balanced_tree=False, compact_nodes=False)
        self._level = rounding_level(values)
        self._step = np.array([_step(*pair) for pair in zip(values.T, self._level)])

    def first_rows(self, find: Callable[["_Table", _Search], Array]) -> Array:
        n = len(self._points)
        if n > _ALWAYS_ALL and not find(self, self._sample).any():
            return np.arange(n)
        found = find(self, self._all)
        return first_connected(n, self._all.pairs.one[found], self._all.pairs.other[found])

    def equal_pairs(self, search: _Search) -> Array:
        pairs = search.pairs
        equal = (self._difference(pairs.one, pairs.other) <= self._level).all(axis=1)
        found = equal & _beyond_accident(np.where(equal, pairs.value_chance, 1.0), search.trials)
        tight = equal & search.tight
        if (tight & ~found).any() and not are_ties(search.places, self._values, self._level):
            found |= tight
        return found

    def agreeing_pairs(self, search: _Search) -> Array:
        a, b = self._values[search.pairs.one], self._values[search.pairs.other]
        eligible = (_is_rounding(a, b) | _is_rounding(b, a) | (a == b)).all(axis=1)
        if len(np.unique(search.places)) >= _FEWEST_PLACES:
            last_digit = (np.abs(a - b) < 1.5 * self._step).all(axis=1)
            eligible |= search.tight | last_digit & ~search.apart
        chances = np.where(eligible, search.pairs.value_chance, 1.0)
        found, together = _beyond_accident(chances, search.trials), search.tight | ~search.apart
        found[together] |= _beyond_accident(chances[together], int(together.sum()))
        return found

    @cached_property
    def _sample(self) -> _Search:
        rows = np.random.default_rng(0).choice(len(self._points), _SAMPLE, replace=False)
        return self._search(np.sort(rows))

    @cached_property
    def _all(self) -> _Search:
        return self._search(np.arange(len(self._points)))

    def _search(self, rows: Array) -> _Search:
        parts = [self._close_pairs(rows[part]) for part in slices(len(rows), _SAMPLE)]
        pairs = _Pairs(*map(np.concatenate, zip(*parts)))
        gaps = np.abs(self._points[pairs.one] - self._points[pairs.other])
        apart = gaps.max(axis=1) > _SAME_SITE
        tight = apart & _beyond_accident(np.where(apart, pairs.site_chance, 1.0), len(rows))
        joined = tight | ~apart
        places = first_connected(len(self._points), pairs.one[joined], pairs.other[joined])
        return _Search(pairs, len(rows), apart, tight, places)

    def _difference(self, one: Array, other: Array) -> Array:
        return np.abs(self._values[one] - self._values[other])

    def _close_pairs(self, rows: Array) -> _Pairs:
        count, n_axes = min(_NEIGHBORS + 1, len(self._points)), self._projected.shape[1]
        reach, nearby = self._tree.query(self._projected[rows], count, eps=_SEARCH_SLACK)
        close = reach < _CLOSE * reach[:, -1:]
        at, rank = np.nonzero(close & (nearby > rows[:, None]))
        gaps = self._points[rows[at]] - self._points[nearby[at, rank]]
        ratio = np.linalg.norm(gaps, axis=1) * math.sqrt(n_axes / gaps.shape[1]) / reach[at, -1]
        at, rank, ratio = (column[ratio < _CLOSE] for column in (at, rank, ratio))
        one, other = rows[at], nearby[at, rank]
        centers, center = np.unique(at, return_inverse=True)
        scatter = self._scatter(nearby[centers])[center] + self._level
        equal = self._difference(nearby[centers], rows[centers, None]) <= self._level
        recurrence = np.mean(equal, axis=1, where=~close[centers, :, None])[center]
        # The density of the difference of two normal values at zero is 1 / (2 sqrt(pi) scatter).
        chance = (self._difference(one, other) + self._step / 2) / (math.sqrt(math.pi) * scatter)
        # Targets may be correlated, so the chance of them all is taken for that of one.
        value_chance = np.maximum(chance, recurrence).max(axis=1).clip(max=1.0)
        return _Pairs(one, other, count * ratio ** _dimension(reach, n_axes), value_chance)

    def _scatter(self, nearby: Array) -> Array:
        """Per neighbourhood and column, the robust deviation about a local polynomial."""
        offsets = self._projected[nearby] - self._projected[nearby[:, :1]]
        offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
        axes, count = range(offsets.shape[2]), nearby.shape[1]
        terms = [t for k in range(3) for t in itertools.combinations_with_replacement(axes, k)]
        while len(terms) > max(count / 3, 1):
            terms = [term for term in terms if len(term) < len(terms[-1])]
        basis = np.stack([offsets[..., list(term)].prod(axis=2) for term in terms], axis=2)
        values = self._values[nearby]
        values -= np.median(values, axis=1, keepdims=True)
        residuals = values
        for _ in range(_REWEIGHTINGS):
            size = np.abs(residuals) / (
                np.median(np.abs(residuals), 1, keepdims=True) + self._level
            )
            weights = 1 / (1 + (size.max(axis=2, keepdims=True) / _OUTLYING) ** 2)
            weighted = (weights * basis).transpose(0, 2, 1)
            gram = weighted @ basis + _RIDGE * np.eye(len(terms))
            residuals = values - basis @ np.linalg.solve(gram, weighted @ values)
        freedom = 1 - len(terms) / count
        return np.median(np.abs(residuals), axis=1) / (special.ndtri(0.75) * math.sqrt(freedom))


def _dimension(reach: Array, most: int) -> float:
    """How the number of neighbours grows with their distance: 1 along tracks, 2 on a map."""
    inner, outer = reach[:, (reach.shape[1] + 2) // 4], reach[:, -1]
    if not inner.any():
        return 1.0
    growth = float(np.median(np.log(outer[inner > 0] / inner[inner > 0])))
    return float(np.clip(math.log(4) / max(growth, 1e-9), 1, most))
