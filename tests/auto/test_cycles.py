"""The search for periods, on series whose cycles are known, and on those that have none."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from skspline.auto._cycles import CALENDAR, DAY, find_periods


def periods(times, y, is_date=False):
    return find_periods(times, y, np.ones(len(y)), np.zeros((len(y), 0)), is_date, False, 0)


@pytest.mark.parametrize(
    ("shape", "period"),
    [
        (lambda x: (-1) ** x, 2),
        (lambda x: np.sin(np.pi * x / 2), 4),
        (lambda x: 1.0 * (x % 7 > 4), 7),
        (lambda x: 5.0 * (x % 12 == 3), 12),
    ],
)
def test_a_whole_period_is_found_exactly(shape, period, rng):
    x = np.arange(200.0)
    y = x / 40 + shape(x) + rng.normal(0, 0.2, 200)
    assert periods(1e6 + x / 12, 1e-9 * y) == pytest.approx([period / 12], rel=1e-7)


def test_any_period_is_found_at_scattered_times(rng):
    x = 100 * rng.random(300)
    y = np.sin(2 * np.pi * x / 7.3) + (x / 40) ** 2 + rng.normal(0, 0.3, 300)
    assert periods(x, y) == pytest.approx([7.3], rel=3e-3)


@pytest.mark.parametrize("period", [5, 7, 12])
def test_a_pattern_is_found_whichever_harmonic_is_the_strongest(period, rng):
    x = np.arange(20.0 * period)
    for _ in range(4):
        y = np.resize(rng.normal(size=period), len(x)) + rng.normal(0, 0.2, len(x))
        assert periods(x, y)[0] == pytest.approx(period)


def test_hours_have_a_day_beside_their_week(rng):
    x = np.arange(8 * 168.0)
    y = np.sin(2 * np.pi * x / 24) + 0.5 * (x % 168 >= 120) + rng.normal(0, 0.3, len(x))
    assert sorted(periods(x, y)) == pytest.approx([24, 168])


def test_a_long_gap_does_not_shift_the_period_to_a_side_lobe(rng):
    x = np.r_[0.0:150, 730:880]
    y = np.sin(2 * np.pi * x / 29.5) + rng.normal(0, 0.2, 300)
    assert periods(x, y) == pytest.approx([29.5], rel=2e-3)


def test_very_uneven_weights_do_not_hide_a_cycle(rng):
    x = np.arange(120.0)
    for errors in np.exp(rng.normal(-1.5, 1, (5, 120))):
        y = x / 50 + np.sin(np.pi * x / 6) + rng.normal(0, errors)
        found = find_periods(x, y, errors**-2, np.zeros((120, 0)), False, False, 0)
        assert found == pytest.approx([12])


def test_a_growing_cycle_is_one_cycle(rng):
    x = np.arange(120.0)
    assert periods(
        x, (1 + x / 30) * np.sin(np.pi * x / 6) + rng.normal(0, 0.2, 120)
    ) == pytest.approx([12])


@pytest.mark.parametrize(
    ("step", "count", "expected"),
    [("h", 1000, {"day", "week"}), ("D", 1100, {"week", "year"}), ("MS", 48, {"year"})],
)
def test_dates_get_the_cycles_that_their_spacing_and_span_can_show(step, count, expected, rng):
    dates = pd.date_range("2001", periods=count, freq=step)
    seconds = dates.to_numpy("datetime64[s]").astype(float)
    y = sum(np.sin(2 * np.pi * seconds / CALENDAR[name] + 1) for name in expected)
    found = periods(seconds, y + rng.normal(0, 0.3, count), is_date=True)
    assert set(found) == {CALENDAR[name] for name in expected}


NO_CYCLES = {
    "white noise": lambda e: e,
    "autoregression": lambda e: lfilter([1], [1, -0.8], e),
    "random walk": np.cumsum,
    "step": lambda e: (np.arange(len(e)) > 120) + e / 20,
    "curve": lambda e: np.sin(np.linspace(0, 12, len(e))) + e / 20,
    "constant": np.ones_like,
}


@pytest.mark.parametrize("name", NO_CYCLES)
def test_other_series_seldom_pass_for_cycles(name, rng):
    each = [NO_CYCLES[name](rng.normal(size=300)) for _ in range(30)]
    assert sum(bool(periods(DAY * np.arange(300), y, is_date=True)) for y in each) <= 1
