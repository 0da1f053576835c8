"""The display of calibration."""

import numpy as np
import pytest

from skspline import DuchonSpline
from skspline.plot import CoverageDisplay

pyplot = pytest.importorskip("matplotlib.pyplot")
X = np.random.default_rng(0).random((5000, 1))


def misses(spline, y):
    display = CoverageDisplay.from_estimator(spline.fit(X[:1000], y[:1000]), X[1000:], y[1000:])
    assert [line.get_ydata().tolist() for line in display.lines_] == display.coverage.tolist()
    pyplot.close(display.figure_)
    return np.abs(display.coverage - display.levels).max(axis=1)


def test_an_uneven_noise_shows_in_the_outer_groups_until_it_is_learned():
    y = np.random.default_rng(1).normal(9 * X[:, 0], 0.1 + X[:, 0])
    assert misses(DuchonSpline(), y)[0] > 0.15
    assert misses(DuchonSpline(noise_std="varying"), y).max() < 0.06


def test_small_counts_follow_the_diagonal():
    assert (
        misses(DuchonSpline(loss="poisson"), np.random.default_rng(1).poisson(X[:, 0])).max() < 0.05
    )
