"""Looks for what a sum of terms would suit: cycles, a plane, and stations that repeat in time.

The tests here are cheap, so that other data do not wait for a sum to be fitted.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import stats
from scipy.spatial import cKDTree

from skspline.auto._cycles import CALENDAR, find_periods
from skspline.auto._encoding import MAP_FEATURES, Cycle
from skspline.auto._table_fit import TableInput
from skspline.exceptions import AccuracyWarning
from skspline.geometry._sites import bulk, stray_entries
from skspline.inputs._entries import DATES, NUMBERS, has_daylight_saving
from skspline.inputs._geography import named_plane
from skspline.inputs._levels import read_codes
from skspline.likelihoods._base import Likelihood
from skspline.likelihoods._links import LOG
from skspline.spaces._covariates import coordinate_columns
from skspline.summation._levels import distinct_points
from skspline.utils._reporting import warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import SINGLE, TINY, VISIBLE
from skspline.utils._typing import Array

Pair = tuple[int, int]

# A variance among stations needs this many, and a station needs this many times on average.
_FEWEST_STATIONS, _FEWEST_TIMES = 5, 3
# Scattered stations fill less than this share of the grid of their coordinates.
_SCATTERED = 0.4
# A column is the stations' time if, with the station, it tells this share of the rows apart.
_IDENTIFIED = 0.9
# Other columns are allowed for by a linear model, which has at least this many rows for each.
_ROWS_PER_COLUMN = 8
# A category with more levels would make that model slow.
_MOST_LEVELS = 20
# Neighbours are alike if their correlation is this many standard errors above zero.
_SIGMAS = 3.0
# Without names, two columns are a plane only if their spreads are within this ratio, and if a
# polynomial of this degree leaves this correlation, since any smooth interaction would show some.
_SAME_UNIT, _DEGREE, _ROUGH = 5.0, 5, 0.3
# Beyond this rank correlation, one column is nearly a function of the other, and they are no plane.
_ON_A_CURVE = 0.9


def _union(columns: Sequence[int], other: int | None) -> list[int]:
    return sorted({*columns} if other is None else {*columns, other})


class Structure(NamedTuple):
    cycles: Sequence[Cycle] = ()
    plane: Pair | None = None
    """The two columns that say where a row is."""
    time: int | None = None
    """The column along which the sites of the plane repeat, if they do."""

    @property
    def times(self) -> list[int]:
        return _union([column for column, _ in self.cycles], self.time)

    @property
    def columns(self) -> list[int]:
        return [*(self.plane or ()), *self.times]


def _count(table: Array, *columns: int) -> int:
    """Return the number of distinct rows in some columns."""
    return len(distinct_points(table[:, columns])[0])


def _regression_residuals(design: Array, values: Array) -> Array:
    return values - design @ np.linalg.lstsq(design, values, rcond=SINGLE)[0]


def _relative_to_trend(times: Array, y: Array) -> Array:
    """Return y over its exponential trend, on a logarithmic scale that zeros do not upset."""
    logs, times = np.log(y + y[y > 0].min()), (times - times.min()) / np.ptp(times)
    ratios = y / np.exp(logs - _regression_residuals(np.c_[np.ones(len(y)), times], logs))
    return np.log1p(ratios / ratios.mean())


def _morans_i(sites: Array, residuals: Array) -> float:
    """Return Moran's I between nearest neighbours, or zero if it is not significant."""
    # A site that repeats may be a copy of a row, so only other sites count as neighbours.
    sites, which = np.unique(sites / (np.ptp(sites, axis=0) + TINY), axis=0, return_inverse=True)
    if len(sites) < 2:
        return 0.0
    means = np.bincount(which, residuals) / np.bincount(which)
    products = means * means[cKDTree(sites).query(sites, 2, eps=0.5)[1][:, 1]]
    least = max(_SIGMAS * np.sqrt(2 * products @ products), len(means) * VISIBLE**2)
    return float(products.sum() / (means @ means)) if products.sum() > least else 0.0


class _Screening:
    """The tests of one target, on the rows of positive weight."""

    def __init__(self, given: TableInput, likelihood: Likelihood, seed: int) -> None:
        used, self._given, self._seed = given.weights > 0, given, seed
        self.table = read_codes(given.columns, given.levels)[used]
        self._y, self._weights = given.y.reshape(-1)[used], given.weights[used]
        self._is_robust, self._has_log_link = likelihood.is_robust, likelihood.link is LOG
        if self._is_robust and (reach := bulk(self._y)):
            self._y = self._y.clip(np.median(self._y) - reach, np.median(self._y) + reach)
        self.coordinates = coordinate_columns(len(given.columns), given.covariates).tolist()
        self.numbers = [j for j in self.coordinates if given.levels[j] is None]
        self.dates = [j for j in self.numbers if given.columns[j].kind == DATES]

    def known(self, *columns: int) -> Array:
        """Return the rows that have these entries, or none if a wild one would distort a term."""
        rows = np.flatnonzero(np.isfinite(self.table[:, columns]).all(axis=1))
        is_wild = len(rows) and any(stray_entries(self.table[rows, j]).any() for j in columns)
        return rows[:0] if is_wild else rows

    def _ranks(self, rows: Array, *columns: int) -> Array:
        """Return the ranks of the other columns of numbers between -1 and 1, if there are few."""
        others = [j for j, own in enumerate(self._given.levels) if own is None and j not in columns]
        others *= _ROWS_PER_COLUMN * len(others) <= len(rows)
        ranks = stats.rankdata(self.table[:, others][rows], axis=0, nan_policy="omit")
        return np.nan_to_num(2 * ranks / len(rows) - 1).reshape(len(rows), len(others))

    def _indicators(self, rows: Array) -> Array:
        """Return the indicators of the levels of those categories that have few."""
        each = [
            self.table[rows, j, None] == np.arange(1, len(own))
            for j, own in enumerate(self._given.levels)
            if own and len(own) <= min(len(rows) / _ROWS_PER_COLUMN, _MOST_LEVELS)
        ]
        return np.hstack([np.zeros((len(rows), 0)), *each])

    def cycles(self, column: int) -> list[Cycle]:
        signs, rows = self._given.shape.signs, self.known(column)
        if not len(rows) or (signs and signs[column]):  # What is monotone has no cycle.
            return []
        # Another date may be this one but for a delay, and would then take its trend.
        others = np.c_[self._ranks(rows, column, *self.dates), self._indicators(rows)]
        times, y = self.table[rows, column], self._y[rows]
        y = _relative_to_trend(times, y) if self._has_log_link and y.any() and np.ptp(times) else y
        series = times, y, self._weights[rows], others
        periods = find_periods(*series, column in self.dates, self._is_robust, self._seed)
        if CALENDAR["day"] in periods and has_daylight_saving(self._given.columns[column].zone):
            warn(
                f"Column {column} of X is in a time zone with daylight saving, and its daily cycle "
                "is fitted in UTC. If that cycle follows the local clock, drop the zone, as with "
                'tz_localize(None). If it follows the sun, convert the column to "UTC".',
                AccuracyWarning,
            )
        return [(column, period) for period in periods]

    def repeats(self, plane: Pair, time: int) -> bool:
        """Return whether the sites of a plane are stations, with series in the `time` column."""
        table = self.table[self.known(*plane, time)]
        if len(table) < _FEWEST_STATIONS * _FEWEST_TIMES:
            return False
        stations = _count(table, *plane)
        if not _FEWEST_STATIONS <= stations <= len(table) / _FEWEST_TIMES:
            return False
        visits = _count(table, *plane, time)
        if time in self.dates:
            return visits >= _FEWEST_TIMES * stations
        # Otherwise the three columns may as well be those of a grid, or of a factorial design.
        is_scattered = stations < _SCATTERED * _count(table, plane[0]) * _count(table, plane[1])
        is_alone = len(self.coordinates) == MAP_FEATURES
        is_time = _count(table, time) <= len(table) / _FEWEST_TIMES
        is_time &= visits >= _IDENTIFIED * len(table)
        return is_scattered and visits >= _FEWEST_TIMES * stations and (is_alone or is_time)

    def _residuals(self, rows: Array, *columns: Array) -> Array:
        """Return what a linear model of these columns and the categories leaves of y's ranks."""
        design = np.column_stack([np.ones(len(rows)), self._indicators(rows), *columns])
        return _regression_residuals(design, stats.rankdata(self._y[rows]) / len(rows))

    @cached_property
    def _sample(self) -> Array:
        order = np.lexsort([self._y, *np.nan_to_num(self.table[:, self.numbers[:2]]).T])
        return np.random.default_rng(self._seed).permutation(order)[:SAMPLE_ROWS]

    def _sites(self, plane: Pair) -> tuple[Array, Array]:
        """Return a mask of the sampled rows that have a site, and those sites."""
        is_known = np.isin(self._sample, self.known(*plane))
        return is_known, self.table[:, plane][self._sample[is_known]]

    def is_spatial(self, plane: Pair) -> bool:
        """Return whether neighbours in a plane are alike in what the other columns leave of y."""
        is_known, sites = self._sites(plane)
        rows = self._sample[is_known]
        if len(rows) < _ROWS_PER_COLUMN or not np.ptp(sites, axis=0).all():
            return False
        return _morans_i(sites, self._residuals(rows, self._ranks(rows, *plane))) > 0

    @cached_property
    def _beyond_cubics(self) -> Array:
        ranks = self._ranks(self._sample)
        return self._residuals(self._sample, ranks, ranks**2, ranks**3)

    def is_rough_surface(self, plane: Pair) -> bool:
        """Return whether two columns look like coordinates, though no name says that they are."""
        is_known, sites = self._sites(plane)
        if len(sites) < _ROWS_PER_COLUMN * _DEGREE:
            return False
        spreads, fewest = np.ptp(sites, axis=0), min(_count(sites, 0), _count(sites, 1))
        if fewest <= len(sites) / _ROWS_PER_COLUMN or spreads.max() > _SAME_UNIT * spreads.min():
            return False
        if abs(stats.spearmanr(*sites.T).statistic) > _ON_A_CURVE:
            return False
        east, north = (2 * (sites - sites.min(axis=0)) / spreads - 1).T
        smooth = legendre.legvander2d(east, north, [_DEGREE] * 2)
        residuals = _regression_residuals(smooth, self._beyond_cubics[is_known])
        if (correlation := _morans_i(sites, residuals)) < _ROUGH:
            return False
        # Where rows come in clusters, neighbours in any two columns are neighbours in all.
        others = self._ranks(self._sample[is_known], *plane)
        return not others.size or _morans_i(others, residuals) < correlation / 2


def _stations(rows: _Screening, named: Pair | None) -> tuple[Pair | None, int | None]:
    plain = [j for j in rows.numbers if j not in rows.dates]
    planes = [named] if named else [*combinations(plain, 2)] * (len(rows.numbers) == MAP_FEATURES)
    for plane in planes:
        for time in rows.dates or [j for j in plain if j not in plane]:
            if rows.repeats(plane, time):
                return plane, time
    return None, None


def find_structure(
    given: TableInput, names: Sequence[str], likelihood: Likelihood, seed: int
) -> Structure:
    """Return what one target shows. `names` are those of the columns, if they have any."""
    rows = _Screening(given, likelihood, seed)
    plain = [j for j in rows.numbers if given.columns[j].kind == NUMBERS]
    named = (given.globe.lon, given.globe.lat) if given.globe else named_plane(names, plain)
    plane, time = _stations(rows, named)
    if not plane and named and len(rows.coordinates) > 2 and rows.is_spatial(named):
        plane = named
    if not (plane or named) and len(rows.coordinates) > MAP_FEATURES:
        # Coordinates stand side by side. Any two columns of a map in three dimensions would pass.
        plane = next(filter(rows.is_rough_surface, pairwise(plain)), None)
    times = rows.numbers if len(rows.numbers) == 1 else _union(rows.dates, time)
    return Structure([c for j in times for c in rows.cycles(j)], plane, time)
