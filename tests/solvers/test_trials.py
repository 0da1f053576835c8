"""The search for the smoothing by inexact solves, against a known spectrum and the dense solver."""

import logging

import numpy as np
import pytest
from helpers import assert_close, smooth

from skspline import DuchonSpline
from skspline.solvers.krylov._trials import Trial, scoring_ratio

SPECTRUM = 1e4 / np.arange(1.0, 2001) ** 2


def traces(smoothing):
    hat = SPECTRUM / (SPECTRUM + smoothing)
    return hat.sum(), (1 - hat).sum(), hat @ (1 - hat)


@pytest.mark.parametrize("known", [None, 0.3])
@pytest.mark.parametrize("smoothing", [0.2, 1.0, 3.0, 100.0])
def test_one_step_finds_the_smoothing_of_data_with_the_expected_squares(smoothing, known):
    hat, squares = SPECTRUM / (SPECTRUM + smoothing), 0.3 * (1 + SPECTRUM / 3.0)
    forms = (1 - hat) ** 2 @ squares, hat * (1 - hat) @ squares
    found = scoring_ratio(*forms, *traces(smoothing), known)
    assert found == pytest.approx(np.log(3.0 / smoothing), abs=1e-9)


def test_the_ratio_has_the_sign_of_the_slope_of_the_likelihood(rng):
    for smoothing in np.geomspace(1e-5, 1e5, 200):
        hat = SPECTRUM / (SPECTRUM + smoothing)
        squares = SPECTRUM ** rng.uniform(-0.5, 2) + rng.uniform(0, 3)
        residual, penalty = (1 - hat) ** 2 @ squares, hat * (1 - hat) @ squares
        edf, free, slope = traces(smoothing)
        found = scoring_ratio(residual, penalty, edf, free, slope, None)
        assert np.sign(found) == np.sign(residual * edf - penalty * free)


@pytest.mark.parametrize("smoothing", [1e-3, 1.0, 100.0])
@pytest.mark.parametrize("step", [-0.4, 0.4])
def test_the_edf_is_extrapolated_over_the_last_step(smoothing, step):
    free = Trial(0.0, 0.0, *traces(smoothing)[1:]).moved(step, 2000).free
    assert (2000 - free, free) == pytest.approx(traces(smoothing * np.exp(step))[:2], rel=0.01)


@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_few_trials_reach_the_dense_choice(noise, rng, caplog):
    X = rng.random((3000, 2))
    y = rng.normal(smooth(X), noise)
    with caplog.at_level(logging.INFO, "skspline"):
        fast = DuchonSpline(solver="fast").fit(X, y)
    dense = DuchonSpline(solver="dense").fit(X, y)
    assert 1 <= caplog.text.count("smoothing trial") <= 3
    assert_close(fast.smoothing_, dense.smoothing_, 0.1)
    assert_close(fast.edf_, dense.edf_, 0.05)
