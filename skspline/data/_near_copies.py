"""Find measurements that are listed several times with differently rounded coordinates.

A criterion would take the agreement of such rows for proof that there is no noise. No fixed
distance identifies them, so the search is a multiple test. Each pair of close rows gets two
p-values:

- The p-value of its sites is the number of sites expected within their distance, at the local
  density.
- The p-value of its values is their difference in y, relative to the scatter of y about a local
  quadratic.

Without copies, about `trials * p` pairs have a p-value below p, whether y is smooth or noisy. Pairs
are taken for copies where they far outnumber that, by the step-up procedure that controls the false
discovery rate (Benjamini and Hochberg, 1995).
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
from skspline.geometry._coincidence import first_connected
from skspline.geometry._sites import bulk
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import slices
from skspline.utils._tolerances import NEGLIGIBLE, SAME, rounding_level
from skspline.utils._typing import Array

# This many neighbours reach past the listings of one station, and determine a quadratic in 3-D.
# A pair is close if its distance is below 1 / _NEIGHBORS of that to the farthest of them, which is
# half the spacing of even sites along a line.
_NEIGHBORS = 32
# At most this share of the pairs that are taken for copies are expected to be accidents.
FALSE_DISCOVERY_RATE = 0.1
# Data without copies lose a pair with this probability, and that pair agreed anyway.
_SIGNIFICANCE = 0.01
# Among fewer stations than this, the scatter is the function's own and says nothing of the noise.
_FEWEST_STATIONS = 30
# Smaller tables are always searched whole, since a single pair could mislead the exact GCV score.
_ALWAYS_ALL = 4 * SAMPLE_ROWS
# Neighbours within twice the true distance are good enough, and are found much faster.
_SEARCH_SLACK = 1.0
# More features than this are projected at random, which keeps close pairs close.
_MOST_AXES = 6
# Rounding to this many decimals or more stays within the tolerance for equal rows.
MOST_DECIMALS = 9
# The local fit is reweighted so many times. Its Cauchy weights have this scale in median absolute
# residuals, which gives 95% efficiency for normal noise.
_REWEIGHTINGS, _CAUCHY_SCALE = 3, 3.5


class _ClosePairs(NamedTuple):
    """Pairs of close rows, with the p-values of their sites and of their values."""

    one: Array
    other: Array
    site_p: Array
    value_p: Array


class _Candidates(NamedTuple):
    """The close pairs that were found by searching around `trials` of the rows."""

    pairs: _ClosePairs
    trials: int
    apart: Array
    """A mask of the pairs whose sites differ by more than rounding."""
    tight: Array
    """A mask of the pairs that are apart, but significantly closer than chance explains."""
    stations: Array
    """A label for each row, shared by rows at one site or joined by tight pairs."""


def near_copies(points: Array, values: Array) -> Array:
    """Return for each row the index of the first row that it copies, or else its own index."""
    first, points = np.arange(len(points)), _standardised(points)
    values = values[:, np.ptp(values, axis=0) > rounding_level(values)]
    if len(first) < 3 or not points.size or not values.size:
        return first
    finder, rows = _CopyFinder(points, values), first.copy()
    # Equal values go first, or they would make other pairs significant and hide the scatter.
    for find in (_CopyFinder.equal_pairs, _CopyFinder.agreeing_pairs):
        found = finder.first_rows(find)
        first[rows] = rows[found]
        kept = rows[found == np.arange(len(rows))]
        if len(kept) < 3:
            break
        if len(kept) < len(rows) and find is _CopyFinder.equal_pairs:
            finder, rows = _CopyFinder(points[kept], values[kept]), kept
    return first[first]


def _standardised(points: Array) -> Array:
    """Return the columns that vary, each divided by its robust range."""
    spread = bulk(points)
    spread = np.where(spread > 0, spread, np.ptp(points, axis=0))
    varies = spread > rounding_level(points)
    return (points[:, varies] - points[0, varies]) / spread[varies]


def _discoveries(p_values: Array, trials: int) -> Array:
    """Return a mask of the p-values that the Benjamini-Hochberg procedure rejects.

    Their count must also be significant under a Poisson law, so that data without copies seldom
    lose a pair.
    """
    ordered, counts = np.sort(p_values), np.arange(1, len(p_values) + 1)
    expected = trials * ordered
    passes = expected <= FALSE_DISCOVERY_RATE * counts
    passes &= special.gammainc(counts, expected) <= _SIGNIFICANCE / counts**2
    return p_values <= (ordered[passes][-1] if passes.any() else -1.0)


def _is_rounding(fine: Array, coarse: Array) -> Array:
    """Return where `coarse` is `fine` rounded to single precision or to far fewer decimals."""
    found = (fine.astype(np.float32) == coarse) if np.abs(fine).max(initial=0) < 1e38 else False
    for decimals in range(1, MOST_DECIMALS):
        found |= (fine.round(decimals) == coarse) & (fine.round(decimals + 2) != fine)
    return np.asarray(found)


def _step(column: Array, level: float) -> float:
    """Return the precision to which a column was recorded, or zero if it shows none."""
    gaps = np.diff(np.sort(column))
    gaps = gaps[gaps > level]
    is_coarse = 2 * len(gaps) < len(column) or is_lattice(gaps)
    return float(gaps.min(initial=np.inf)) if is_coarse else 0.0


class _CopyFinder:
    """The close pairs of a table, and two tests for which of them are copies."""

    def __init__(self, points: Array, values: Array) -> None:
        self._points, self._projected, self._values = points, points, values
        if points.shape[1] > _MOST_AXES:
            directions = np.random.default_rng(0).standard_normal((points.shape[1], _MOST_AXES))
            self._projected = points @ np.linalg.qr(directions)[0]
        self._tree = cKDTree(self._projected, balanced_tree=False, compact_nodes=False)
        self._level = rounding_level(values)
        self._step = np.array([_step(*pair) for pair in zip(values.T, self._level)])

    def first_rows(self, find: Callable[["_CopyFinder", _Candidates], Array]) -> Array:
        """Return for each row the first row that the pairs chosen by `find` connect it to."""
        n = len(self._points)
        if n > _ALWAYS_ALL and not find(self, self._sample).any():
            return np.arange(n)
        found = find(self, self._all)
        return first_connected(n, self._all.pairs.one[found], self._all.pairs.other[found])

    def equal_pairs(self, search: _Candidates) -> Array:
        """Return a mask of the pairs that are copies with equal values."""
        pairs = search.pairs
        equal = (self._difference(pairs.one, pairs.other) <= self._level).all(axis=1)
        found = equal & _discoveries(np.where(equal, pairs.value_p, 1.0), search.trials)
        tight = equal & search.tight
        if (tight & ~found).any() and not are_ties(search.stations, self._values, self._level):
            found |= tight
        return found

    def agreeing_pairs(self, search: _Candidates) -> Array:
        """Return a mask of the pairs that are copies with nearly equal values."""
        a, b = self._values[search.pairs.one], self._values[search.pairs.other]
        eligible = (_is_rounding(a, b) | _is_rounding(b, a) | (a == b)).all(axis=1)
        # This counts the stations far faster than np.unique does.
        if np.count_nonzero(np.bincount(search.stations)) >= _FEWEST_STATIONS:
            last_digit = (np.abs(a - b) < 1.5 * self._step).all(axis=1)
            eligible |= search.tight | last_digit & ~search.apart
        p_values = np.where(eligible, search.pairs.value_p, 1.0)
        found, together = _discoveries(p_values, search.trials), search.tight | ~search.apart
        found[together] |= _discoveries(p_values[together], int(together.sum()))
        return found

    @cached_property
    def _sample(self) -> _Candidates:
        rows = np.random.default_rng(0).choice(len(self._points), SAMPLE_ROWS, replace=False)
        return self._search(np.sort(rows))

    @cached_property
    def _all(self) -> _Candidates:
        return self._search(np.arange(len(self._points)))

    def _search(self, rows: Array) -> _Candidates:
        """Collect the close pairs around these rows, and group the rows into stations."""
        parts = [self._close_pairs(rows[part]) for part in slices(len(rows), SAMPLE_ROWS)]
        pairs = _ClosePairs(*map(np.concatenate, zip(*parts)))
        gaps = np.abs(self._points[pairs.one] - self._points[pairs.other])
        apart = gaps.max(axis=1) > SAME
        tight = apart & _discoveries(np.where(apart, pairs.site_p, 1.0), len(rows))
        joined = tight | ~apart
        stations = first_connected(len(self._points), pairs.one[joined], pairs.other[joined])
        return _Candidates(pairs, len(rows), apart, tight, stations)

    def _difference(self, one: Array, other: Array) -> Array:
        return np.abs(self._values[one] - self._values[other])

    def _close_pairs(self, rows: Array) -> _ClosePairs:
        """Return the close pairs of each of these rows with later rows, and their p-values."""
        count, n_axes = min(_NEIGHBORS + 1, len(self._points)), self._projected.shape[1]
        reach, nearby = self._tree.query(self._projected[rows], count, eps=_SEARCH_SLACK)
        close = reach < reach[:, -1:] / _NEIGHBORS
        at, rank = np.nonzero(close & (nearby > rows[:, None]))
        gaps = self._points[rows[at]] - self._points[nearby[at, rank]]
        ratio = np.linalg.norm(gaps, axis=1) * math.sqrt(n_axes / gaps.shape[1]) / reach[at, -1]
        at, rank, ratio = (column[ratio < 1 / _NEIGHBORS] for column in (at, rank, ratio))
        one, other = rows[at], nearby[at, rank]
        centers, center = np.unique(at, return_inverse=True)
        scatter = self._scatter(nearby[centers])[center] + self._level
        equal = self._difference(nearby[centers], rows[centers, None]) <= self._level
        recurrence = np.mean(equal, axis=1, where=~close[centers, :, None])[center]
        # The density of the difference of two normal values at zero is 1 / (2 sqrt(pi) scatter).
        chance = (self._difference(one, other) + self._step / 2) / (math.sqrt(math.pi) * scatter)
        # Targets may be correlated, so the largest of their p-values stands for them all.
        value_p = np.maximum(chance, recurrence).max(axis=1).clip(max=1.0)
        return _ClosePairs(one, other, count * ratio ** _dimension(reach, n_axes), value_p)

    def _scatter(self, nearby: Array) -> Array:
        """Return the robust standard deviation of each column in each neighbourhood.

        It is the median absolute residual about a local polynomial of degree up to two, which is
        fitted by iteratively reweighted least squares.
        """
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
            weights = 1 / (1 + (size.max(axis=2, keepdims=True) / _CAUCHY_SCALE) ** 2)
            weighted = (weights * basis).transpose(0, 2, 1)
            # The ridge lets the quadratic be fitted to sites on a line or a sphere.
            gram = weighted @ basis + NEGLIGIBLE / 10 * np.eye(len(terms))
            residuals = values - basis @ np.linalg.solve(gram, weighted @ values)
        freedom = 1 - len(terms) / count
        return np.median(np.abs(residuals), axis=1) / (special.ndtri(0.75) * math.sqrt(freedom))


def _dimension(reach: Array, most: int) -> float:
    """Estimate the intrinsic dimension of the sites: 1 along tracks, and 2 on a map.

    It is the power of the distance at which the number of neighbours grows.
    """
    inner, outer = reach[:, (reach.shape[1] + 2) // 4], reach[:, -1]
    if not inner.any():
        return 1.0
    growth = float(np.median(np.log(outer[inner > 0] / inner[inner > 0])))
    return float(np.clip(math.log(4) / max(growth, NEGLIGIBLE), 1, most))
