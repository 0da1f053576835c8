"""Finds the periods of the cycles in a time series, at any spacing of the rows.

A frequency counts if its power stands out from the median at the neighbouring frequencies. That
median follows any smooth spectrum, so the test holds for correlated noise too (Rohling, 1983). Each
cycle that is found is removed with its harmonics before the next is sought.
"""

import numpy as np
from scipy import fft, optimize

from skspline.geometry._sites import bulk
from skspline.selection._learning import EVIDENCE
from skspline.utils._tolerances import SINGLE, TINY, VISIBLE
from skspline.utils._typing import Array

DAY = 86400.0
CALENDAR = {"year": 365.2425 * DAY, "day": DAY, "week": 7 * DAY}
"""The periods in seconds. The day precedes the week, with whose harmonics it would be removed."""
# Noise passes for a cycle with about this chance.
_SIGNIFICANCE = 1e-3
# The rows must span this many cycles of a period of the calendar, and of any other.
_KNOWN_CYCLES, _FEWEST_CYCLES = 1.5, 4
# A period that is not of the calendar must explain this share of what the trend leaves.
_STRONG = 0.01
# This share of the residuals is clipped at either end, so that a few outliers cannot hide a cycle.
_CLIPPED = 0.02
# The rows are at one phase if the circular variance of their phases is below this.
_ONE_PHASE = 0.05
# So many harmonics of a period are tested, and so many removed.
_TESTED, _REMOVED = 3, 8
# A frequency is compared with at least and at most this many others.
_FEWEST_NEIGHBORS, _MOST_NEIGHBORS = 8, 32
# This many rows show any cycle that matters.
_MOST_ROWS = 20_000
# The periodogram has this many points to the width of a peak, and its times as many to a step.
_OVERSAMPLING = 4
# This many of its peaks are candidates, and the search around each starts from so many points.
_PEAKS, _GRID_POINTS = 3, 7
# Its grid of times has at most this many points for each row.
_POINTS_PER_ROW = 16
# The trend is a cubic, or less if that would leave fewer than this many cycles to each degree.
_DEGREE, _CYCLES_PER_DEGREE = 3, 1.5
# A period is so often a whole number of steps that another must save this deviance.
_WHOLE_DEVIANCE = 4 * EVIDENCE
# The rows are winsorized this many times, since outliers disturb the first fit.
_WINSORIZATIONS = 2
# Times that are this many steps apart have a gap between them.
_GAP = 5
# A further cycle is at least this many widths of a peak from those found.
_SIDE_BANDS = 1.5
# The highest peak may be any harmonic up to this one.
_MOST_ORDER = 8
# Tides have two strong periods beside those of the calendar, and little else has more.
_MOST_UNKNOWN = 2


def _waves(times: Array, frequencies: Array) -> Array:
    phases = 2 * np.pi * np.outer(times, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


class _Series:
    """Times run from 0 to 1, so that a frequency is a number of cycles."""

    def __init__(self, times: Array, y: Array, weights: Array, others: Array, seed: int) -> None:
        distinct = np.unique(times)
        self.span, self._count = float(distinct[-1] - distinct[0]), len(distinct)
        self._step = float(np.median(np.diff(distinct))) / self.span
        steps = (distinct - distinct[0]) / self.span / self._step
        # A peak is this many cycles wide, with the side lobes that long gaps give it.
        self._peak_width = (
            self.span / np.minimum(np.diff(distinct), _GAP * self._step * self.span).sum()
        )
        self._is_regular = bool(np.abs(steps - steps.round()).max() < 10 * VISIBLE)
        order = np.lexsort([y, times])
        some = np.random.default_rng(seed).permutation(order)[:_MOST_ROWS]
        self._times = (times[some] - distinct[0]) / self.span
        # A few very precise rows would decide the whole spectrum, so their weights are capped.
        self._roots = np.sqrt(np.minimum(weights[some] / np.median(weights), 1))
        self._y = self._roots * (y[some] - y.mean()) / np.ptp(y)
        self._others, self.found = others[some], list[float]()

    def _harmonics(self, frequency: float) -> Array:
        """Return the multiples of a frequency that the times can tell apart, and can afford."""
        resolved = (0.5 / self._step + 1) / frequency if self._is_regular else _REMOVED
        return np.arange(1, max(int(min(resolved, self._count / 8, _REMOVED)), 1) + 1)

    def _residuals(self, cycles: float, *frequencies: float) -> tuple[Array, int]:
        """Return the residuals and the rank of a linear model.

        It has a trend that cannot follow so many cycles, the cycles found, and these frequencies.
        """
        degree = int(min(cycles / _CYCLES_PER_DEGREE, _DEGREE))
        trend = np.polynomial.legendre.legvander(2 * self._times - 1, degree)
        every = np.concatenate([frequencies, *(own * self._harmonics(own) for own in self.found)])
        basis = np.hstack([trend, self._others, _waves(self._times, every)]) * self._roots[:, None]
        # The normal equations are quicker, and square only a condition that is cut off anyway.
        coef, _, rank, _ = np.linalg.lstsq(basis.T @ basis, basis.T @ self._y, rcond=SINGLE)
        return self._y - basis @ coef, int(rank)

    def winsorize(self, *frequencies: float) -> None:
        """Clip the rows' residuals from a linear model with these frequencies."""
        for _ in range(_WINSORIZATIONS):
            residuals = self._residuals(_FEWEST_CYCLES + 1, *frequencies)[0]
            reach = bulk(residuals)
            self._y = self._y - residuals + residuals.clip(-reach, reach)

    def _scores(self, cycles: float, *frequencies: float) -> Array:
        """Return the clipped and weighted residuals, or zeros if no plot would show them."""
        residuals = self._residuals(cycles, *frequencies)[0]
        clipped = self._roots * residuals.clip(*np.quantile(residuals, [_CLIPPED, 1 - _CLIPPED]))
        return (clipped - clipped.mean()) * (residuals.std() > VISIBLE * self._y.std())

    def _power(self, values: Array, frequencies: Array) -> Array:
        return ((values @ _waves(self._times, frequencies)) ** 2).reshape(2, -1).sum(axis=0)

    def _p_value(self, scores: Array, frequency: float) -> float:
        """Return the p-value of the power at a frequency, over the median at its neighbours."""
        wave = _waves(self._times, np.array([frequency]))
        # Rows that are always at one phase, as dates are in the day, cannot show this frequency.
        if np.sum(wave.mean(axis=0) ** 2) > 1 - _ONE_PHASE:
            return 1.0
        power, *beside = self._power(scores, frequency + np.array([0, -1, 1]) * self._peak_width)
        if power <= max(beside):  # It lies on a slope, and is no peak.
            return 1.0
        below = int(np.clip(frequency / self._peak_width - 1, 0, _MOST_NEIGHBORS // 2))
        count = max(2 * below, _FEWEST_NEIGHBORS)
        others = frequency + self._peak_width * np.r_[-below:0, 1 : 4 * count]
        # A frequency that has been removed has no power left to compare with.
        others = others[np.argsort(self._is_removed(others, 0.5), kind="stable")[:count]]
        # Uneven times or weights would leak the cycle itself into its neighbours.
        wave *= self._roots[:, None] ** 2
        rest = scores - wave @ np.linalg.lstsq(wave, scores, rcond=VISIBLE)[0]
        ranks = count - np.arange(count // 2)
        ratio = power / (np.sort(self._power(rest, others))[count // 2 - 1] + TINY)
        return float(np.prod(ranks / (ranks + ratio)))

    def _any_is_significant(self, scores: Array, frequencies: Array) -> bool:
        """Test the first few of these frequencies, with Bonferroni's correction."""
        return any(
            _TESTED * self._p_value(scores, own) < _SIGNIFICANCE for own in frequencies[:_TESTED]
        )

    def _is_removed(self, frequencies: Array, reach: float) -> Array:
        """Return which frequencies lie within reach of zero, or of a harmonic of a cycle found."""
        removed = np.concatenate([[0], *(own * self._harmonics(own) for own in self.found)])
        return np.abs(frequencies[:, None] - removed).min(axis=1) <= reach

    def try_known(self, frequency: float) -> bool:
        """Return whether the series has this cycle, and remove it if so."""
        if frequency < _KNOWN_CYCLES:
            return False
        is_found = self._any_is_significant(
            self._scores(frequency), frequency * (1 + np.arange(_TESTED))
        )
        self.found += [frequency] * is_found
        return is_found

    def _peaks(self, scores: Array) -> list[float]:
        """Return the frequencies of the periodogram's highest peaks, from the highest."""
        size = int(min(_OVERSAMPLING / self._step, _POINTS_PER_ROW * len(scores)))
        padded = fft.next_fast_len(_OVERSAMPLING * size, real=True)
        binned = np.bincount((size * self._times).round().astype(int), scores)
        power = np.abs(fft.rfft(binned, padded)) ** 2
        frequencies = np.arange(len(power)) * size / padded
        is_peak = np.r_[False, (power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]), False]
        is_peak &= (frequencies > _FEWEST_CYCLES - 0.5) & (frequencies < 0.5 / self._step + 0.5)
        is_peak &= power > _STRONG * len(scores) * (scores @ scores) / 2
        # A cycle that changes slowly has side bands, which are no cycles of their own.
        is_peak[is_peak] = ~self._is_removed(frequencies[is_peak], _SIDE_BANDS * self._peak_width)
        return frequencies[is_peak][np.argsort(-power[is_peak])[:_PEAKS]].tolist()

    def _aic(self, frequency: float, harmonics: Array) -> float:
        """Return Akaike's criterion for a further cycle."""
        residuals, rank = self._residuals(_FEWEST_CYCLES + 1, *frequency * harmonics)
        return len(residuals) * float(np.log(residuals @ residuals + TINY)) + 2 * rank

    def _likeliest(self, peak: float, harmonics: Array) -> float:
        """Return the frequency near a peak of the periodogram whose harmonics fit best."""
        # The higher harmonics have narrower peaks, among which a search could go astray.
        grid = peak + 1 / _OVERSAMPLING * np.linspace(-1, 1, _GRID_POINTS)
        start, step = min(grid, key=lambda own: self._aic(own, harmonics)), grid[1] - grid[0]
        best = optimize.minimize_scalar(
            lambda shift: self._aic(start + shift, harmonics),
            bounds=(-step, step),
            options={"xatol": SINGLE},
        )
        return float(start + best.x)

    def _fundamental(self, peak: float) -> tuple[float, float]:
        """Return the frequency of which a peak is a harmonic, and its Schwarz criterion.

        The highest peak of a cycle with sharp features need not be its first.
        """
        peak, found = self._likeliest(peak, np.ones(1)), []
        rest = self._scores(_FEWEST_CYCLES + 1, *peak * self._harmonics(peak))
        for order in range(1, int(np.clip(peak / (_FEWEST_CYCLES - 0.5), 1, _MOST_ORDER)) + 1):
            # The harmonics of the peak itself are in every model, so that they decide nothing.
            own, added = order * self._harmonics(peak), self._harmonics(peak / order)
            if order == 1 or self._any_is_significant(
                rest, peak / order * np.setdiff1d(added, own)
            ):
                harmonics = np.union1d(own, added)
                penalty = 2 * len(harmonics) * (np.log(len(self._y)) - 2)
                found.append((peak / order, self._aic(peak / order, harmonics) + penalty))
        return min(found, key=lambda pair: pair[1])

    def _refined(self, peak: float) -> float:
        """Return the likeliest frequency near a peak, or a whole period that is about as likely."""
        harmonics = self._harmonics(peak)
        found = self._likeliest(peak, harmonics)
        self.winsorize(*found * harmonics)
        found = self._likeliest(peak, harmonics)
        # Correlated noise may have far more power near the cycle than the deviance allows for.
        residuals = self._residuals(peak, *found * harmonics)[0]
        near = self._power(residuals, found + np.array([-3, -2, -1, 1, 2, 3])).mean()
        allowed = _WHOLE_DEVIANCE * max(near / (residuals @ residuals + TINY), 1)
        whole = 1 / (self._step * max(round(1 / (self._step * found)), 1))
        loss = self._aic(whole, harmonics) - self._aic(found, harmonics)
        return whole if self._is_regular and loss < allowed else found

    def try_unknown(self) -> bool:
        """Return whether the series has a further strong cycle, and remove it if so."""
        scores = self._scores(_FEWEST_CYCLES + 1)
        # In each octave, about as many frequencies could have had a peak as it has cycles.
        level, peaks = _SIGNIFICANCE / np.log2(self._count), self._peaks(scores)
        if not any(peak * self._p_value(scores, peak) < level for peak in peaks):
            return False
        # The highest may be a side lobe, or a harmonic beyond those that were removed.
        found = min(map(self._fundamental, peaks), key=lambda pair: pair[1])[0]
        if any(abs(found - own * round(found / own)) < 0.5 for own in self.found):
            return False
        self.found.append(found := self._refined(found))
        # A strong high harmonic, as the day is of the week, is smoother as a cycle of its own.
        if (order := round(peaks[0] / found)) > _TESTED and order * found * self._step < 1 / order:
            self.found.append(order * found)
        return True


def find_periods(
    times: Array, y: Array, weights: Array, others: Array, is_date: bool, is_robust: bool, seed: int
) -> list[float]:
    """Return the periods of y's cycles. `others` are standardised columns with linear effects."""
    if len(np.unique(times)) < 2 * _FEWEST_NEIGHBORS or not np.ptp(y):
        return []
    series = _Series(times, y, weights, others, seed)
    if is_robust:
        series.winsorize()
    calendar = [*CALENDAR.values()] * is_date
    # A strong cycle can hide a weak one, so those that failed are tried again once it is removed.
    known = [period for period in calendar if series.try_known(series.span / period)]
    rest = [period for period in calendar if known and period not in known]
    known += [period for period in rest if series.try_known(series.span / period)]
    for _ in range(_MOST_UNKNOWN):
        if not series.try_unknown():
            break
    return known + [series.span / frequency for frequency in series.found[len(known) :]]
