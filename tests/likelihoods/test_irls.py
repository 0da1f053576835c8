"""The working problem of each loss without a link. Those with one are in test_links.py."""

import numpy as np
import pytest
from helpers import assert_close

from skspline.likelihoods._registry import LIKELIHOODS


@pytest.mark.parametrize("loss", [name for name, cls in LIKELIHOODS.items() if not cls().has_link])
def test_the_working_problem_has_the_slope_of_the_deviance(loss, rng):
    likelihood, items = LIKELIHOODS[loss](rng.uniform(0.5, 2, 40), 0.7), np.arange(40) // 2
    values, fitted, step = rng.standard_normal((3, 40))
    response, factors = likelihood.working(values, fitted, items)
    after, before = (likelihood.deviance(values, fitted + h * step, items) for h in (1e-6, -1e-6))
    slope = 2 * (likelihood.weights * factors * (fitted - response)) @ step / 0.7**2
    assert_close(slope, (after - before) / 2e-6, 1e-7)
