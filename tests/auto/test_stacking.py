"""The weights of an average, and the calibration of its error bars."""

import numpy as np
from helpers import assert_close

from skspline.auto._stacking import calibration, stacking_weights


def test_weights_of_independent_errors_are_their_precisions(rng):
    errors = rng.standard_normal((3, 1, 50000)) * np.array([1, 2**0.5, 30])[:, None, None]
    for unit in (1e-30, 1.0, 1e30):
        assert_close(stacking_weights(unit * errors, np.ones_like(errors)), [2 / 3, 1 / 3, 0], 0.02)


def test_a_perfect_candidate_takes_all_the_weight(rng):
    errors = np.array([0, 1])[:, None, None] * rng.standard_normal((2, 1, 500))
    assert_close(stacking_weights(errors, np.ones_like(errors)), [1.0, 0.0])
    assert_close(stacking_weights(0 * errors, np.ones_like(errors)), [0.5, 0.5])


def test_calibration_finds_the_factor(rng):
    errors = 1.7 * rng.standard_normal((1, 1, 50000))
    assert_close(calibration(errors, np.ones_like(errors), np.ones(1)), 1.7, 0.02)
