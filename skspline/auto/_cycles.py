"""Finds the periods of the cycles along a time, at any spacing of the rows.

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
"""The periods in seconds, in which dates are held. The day comes first of the week's harmonics."""
# Noise passes for a cycle with about this chance.
_CHANCE = 1e-3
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
# Its grid of times has at most this many points for each row.
_POINTS_PER_ROW = 16
# The trend is a cubic, or less if that would leave fewer than this many cycles to each degree.
_DEGREE, _CYCLES_PER_DEGREE = 3, 1.5
# A period is so often a whole number of steps that another must save this deviance.
_WHOLE_ODDS = 3 * EVIDENCE
# Outliers are drawn in this many times, since they disturb the first fit.
_WINSORIZATIONS = 2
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
        self._is_regular = bool(np.abs(steps - steps.round()).max() < 10 * VISIBLE)
        order = np.lexsort([y, times])
        some = np.random.default_rng(seed).permutation(order)[:_MOST_ROWS]
        self._times = (times[some] - distinct[0]) / self.span
        self._roots = np.sqrt(weights[some] / weights.max())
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
        """Draw in the rows that are far from a linear model with these frequencies."""
        for _ in range(_WINSORIZATIONS):
            residuals = self._residuals(_FEWEST_CYCLES + 1, *frequencies)[0]
            reach = bulk(residuals)
            self._y = self._y - residuals + residuals.clip(-reach, reach)

    def _scores(self, cycles: float) -> Array:
        """Return the weighted residuals, or zeros if no plot would show them."""
        residuals = self._residuals(cycles)[0]
        clipped = self._roots * residuals.clip(*np.quantile(residuals, [_CLIPPED, 1 - _CLIPPED]))
        return (clipped - clipped.mean()) * (residuals.std() > VISIBLE * self._y.std())

    def _power(self, values: Array, frequencies: Array) -> Array:
        return ((values @ _waves(self._times, frequencies)) ** 2).reshape(2, -1).sum(axis=0)

    def _chance(self, scores: Array, frequency: float) -> float:
        """Return the chance that noise stands out as far from its neighbours."""
        below = min(int(frequency) - 1, _MOST_NEIGHBORS // 2)
        count = max(2 * below, _FEWEST_NEIGHBORS)
        # A frequency that has been removed has no power left to compare with.
        offsets = np.r_[-below:0, 1 : 4 * count]
        removed = np.concatenate([[0], *(own * self._harmonics(own) for own in self.found)])
        is_left = np.abs(frequency + offsets[:, None] - removed).min(axis=1) > 0.5
        offsets = np.r_[0, offsets[np.argsort(~is_left, kind="stable")[:count]]]
        power = self._power(scores, frequency + offsets)
        # Rows that are always at one phase, as dates are in the day, cannot show this frequency.
        if (
            self._power(np.full(len(scores), 1 / len(scores)), offsets[:1] + frequency)
            > 1 - _ONE_PHASE
        ):
            return 1.0
        if power[0] <= power[np.abs(offsets) == 1].max(initial=0):  # It is a slope, and no peak.
            return 1.0
        ranks = count - np.arange(count // 2)
        ratio = power[0] / (np.sort(power[1:])[count // 2 - 1] + TINY)
        return float(np.prod(ranks / (ranks + ratio)))

    def try_known(self, frequency: float) -> bool:
        """Return whether the series has this cycle, and remove it if so."""
        if frequency < _KNOWN_CYCLES:
            return False
        scores = self._scores(frequency)
        chance = min(self._chance(scores, k * frequency) for k in range(1, _TESTED + 1))
        self.found += [frequency] * (is_found := _TESTED * chance < _CHANCE)
        return is_found

    def _peaks(self, scores: Array) -> list[float]:
        """Return the frequencies of the periodogram's highest peaks, from the lowest."""
        size = int(min(_OVERSAMPLING / self._step, _POINTS_PER_ROW * len(scores)))
        padded = fft.next_fast_len(_OVERSAMPLING * size, real=True)
        power = np.abs(
            fft.rfft(np.bincount((size * self._times).round().astype(int), scores), padded)
        )
        frequencies, power = np.arange(len(power)) * size / padded, power**2
        is_peak = np.r_[False, (power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]), False]
        is_peak &= (frequencies > _FEWEST_CYCLES - 0.5) & (frequencies < 0.5 / self._step + 0.5)
        # A sharp cycle has harmonics that are as high as it is, and the lowest is its own.
        least = max(
            power[is_peak].max(initial=0) / 2, _STRONG * len(scores) * (scores @ scores) / 2
        )
        return frequencies[is_peak & (power > least)][:_TESTED].tolist()

    def _deviance(self, frequency: float, harmonics: Array) -> float:
        """Return Akaike's criterion for a further cycle."""
        residuals, rank = self._residuals(_FEWEST_CYCLES + 1, *frequency * harmonics)
        return len(residuals) * float(np.log(residuals @ residuals + TINY)) + 2 * rank

    def _likeliest(self, peak: float, harmonics: Array) -> float:
        # The higher harmonics have narrower peaks, among which a search could go astray.
        grid = peak + np.linspace(-1, 1, 2 * _TESTED + 1) / _OVERSAMPLING
        start, reach = min(grid, key=lambda own: self._deviance(own, harmonics)), grid[1] - grid[0]
        best = optimize.minimize_scalar(
            lambda shift: self._deviance(start + shift, harmonics),
            bounds=(-reach, reach),
            options={"xatol": SINGLE},
        )
        return float(start + best.x)

    def _refined(self, peak: float) -> float:
        """Return the likeliest frequency near a peak, or a whole period that is about as likely."""
        harmonics = self._harmonics(peak)
        found = self._likeliest(peak, harmonics)
        self.winsorize(*found * harmonics)
        found = self._likeliest(peak, harmonics)
        # Correlated noise may have far more power near the cycle than the deviance allows for.
        residuals = self._residuals(peak, *found * harmonics)[0]
        near = self._power(residuals, found + np.array([-3, -2, -1, 1, 2, 3])).mean()
        allowed = _WHOLE_ODDS * max(near / (residuals @ residuals + TINY), 1)
        whole = 1 / (self._step * max(round(1 / (self._step * found)), 1))
        loss = self._deviance(whole, harmonics) - self._deviance(found, harmonics)
        return whole if self._is_regular and loss < allowed else found

    def try_unknown(self) -> bool:
        """Return whether the series has a further strong cycle, and remove it if so."""
        scores = self._scores(_FEWEST_CYCLES + 1)
        for peak in self._peaks(scores):
            is_harmonic = any(abs(peak - own * round(peak / own)) < 0.5 for own in self.found)
            # The frequencies that could have had the peak are about half as many as the cycles
            # in an octave. The chance is shared evenly among the octaves.
            trials = peak * np.log2(self._count)
            if not is_harmonic and trials * self._chance(scores, peak) < _CHANCE:
                self.found.append(self._refined(peak))
                return True
        return False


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
