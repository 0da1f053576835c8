"""The loop of reweighted least squares serves any likelihood, around any solver."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import assert_close
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from skspline import DuchonSpline
from skspline.fitting._irls import irls
from skspline.fitting._procedure import _least_squares, task_for
from skspline.fitting._reading import read_arrays
from skspline.likelihoods._base import Likelihood, Working
from skspline.likelihoods._registry import LIKELIHOODS


class Counts(Likelihood):
    """Poisson's likelihood with a log link, whose working response is not y."""

    loss = "counts"

    def deviance(self, values, fitted, items):
        return 2 * self.weights @ special.kl_div(values, np.exp(fitted))

    def working(self, values, fitted, items):
        return Working(fitted + values * np.exp(-fitted) - 1, np.exp(fitted))


@pytest.mark.parametrize("solver", ["dense", "banded", "fast", "iterative", "lowrank"])
def test_a_further_likelihood_needs_only_its_own_class(solver, rng):
    X, weights = np.linspace(0, 1, 30)[:, None], rng.uniform(0.5, 2, 30)
    y, spline = rng.poisson(np.exp(1 + np.sin(6 * X[:, 0]))), DuchonSpline(solver=solver, tol=1e-9)
    dataset = read_arrays(spline, X, y, weights, None, None)
    task = task_for(spline._family(dataset).reference(), dataset, 0.01, spline._options(0))
    task = task.with_data(replace(task.stream.data, likelihood=Counts(weights, 1.0)))
    found = irls(task, np.log(y + 0.5), partial(_least_squares, None), 1e-8, False)[0].fitted

    contrasts = linalg.null_space(np.c_[np.ones(30), X].T)
    penalty = (
        0.01 * contrasts @ np.linalg.solve(contrasts.T @ cdist(X, X) ** 3 @ contrasts, contrasts.T)
    )
    expected = optimize.root(
        lambda f: weights * (np.exp(f) - y) + penalty @ f,
        np.ones(30),
        jac=lambda f: np.diag(weights * np.exp(f)) + penalty,
    ).x
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("loss", LIKELIHOODS)
def test_the_working_problem_has_the_slope_of_the_deviance(loss, rng):
    likelihood, items = LIKELIHOODS[loss](rng.uniform(0.5, 2, 40), 0.7), np.arange(40) // 2
    values, fitted, step = rng.standard_normal((3, 40))
    response, factors = likelihood.working(values, fitted, items)
    after, before = (likelihood.deviance(values, fitted + h * step, items) for h in (1e-6, -1e-6))
    slope = 2 * (likelihood.weights * factors * (fitted - response)) @ step / 0.7**2
    assert_close(slope, (after - before) / 2e-6, 1e-7)
