"""Sums of kernels, and kernels on some columns."""

import numpy as np
import pytest
from helpers import assert_close, central_differences
from scipy.spatial.distance import cdist

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.functionals._domain import FlatDomain
from skspline.kernels._green import PowerProfile
from skspline.likelihoods._normal import Normal
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import Polynomials
from skspline.summation import _dispatch
from skspline.summation._mixed import LaplacianKernel
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows

CUBIC = RadialPairKernel(PowerProfile(3, 2))
KERNEL = CUBIC.on_columns([0, 2]) + (CUBIC + LaplacianKernel(0.5, [])).on_columns([3])
DOMAIN = FlatDomain(np.zeros(4), np.ones(4))


def by_definition(X, Y):
    def cubic(columns):
        return CUBIC.matrix(Rows(X[:, columns]), Rows(Y[:, columns]))

    return cubic([0, 2]) + cubic([3]) + 0.5 * np.exp(-cdist(X[:, 3:], Y[:, 3:]))


def test_values_and_slopes(rng):
    X, Y, coef = rng.random((9, 4)), rng.random((30, 4)), rng.normal(size=(30, 2))
    assert_close(KERNEL.matrix(Rows(X), Rows(Y)), by_definition(X, Y))
    assert_close(KERNEL.apply(Rows(X), Rows(Y), coef), by_definition(X, Y) @ coef)
    slopes = KERNEL.apply(DOMAIN.gradient(X), Rows(Y), coef).reshape(9, 4, 2).transpose(0, 2, 1)
    assert_close(slopes, central_differences(lambda X: by_definition(X, Y) @ coef, X, 1e-6), 1e-7)
    assert not slopes[..., 1].any()


def test_each_summand_uses_its_own_fast_sums(rng, monkeypatch):
    X, coef, used = rng.random((1500, 4)), rng.normal(size=(1500, 1)), []
    multipole = _dispatch.MultipoleSum

    def recorded(kernel, targets, *others):
        used.append(targets.points.shape[1])
        return multipole(kernel, targets, *others)

    monkeypatch.setattr(_dispatch, "_pays", lambda *sizes: True)
    monkeypatch.setattr(_dispatch, "MultipoleSum", recorded)
    found = _dispatch.kernel_sum(KERNEL, Rows(X), Rows(X), coef, 1e-6)
    assert np.abs(found - by_definition(X, X) @ coef).max() < 1e-6
    assert set(used) == {1, 2}


def test_a_sum_is_fitted_as_any_kernel_is(rng):
    X, y = rng.random((40, 4)), rng.normal(size=(40, 1))
    trend = Polynomials(np.zeros(4), np.ones(4), 1, 0.0)
    space = NativeSpace(DOMAIN, KERNEL, trend, 0.0, 0.0, 1.0, str)
    data = Observations([Rows(X)], y, Normal(np.ones(40)), np.arange(40))
    P = np.c_[np.ones(40), X]
    bordered = np.block([[by_definition(X, X) + 0.1 * np.eye(40), P], [P.T, np.zeros((5, 5))]])
    expected = np.linalg.solve(bordered, np.r_[y, np.zeros((5, 1))])[:40]
    assert_close(solve_dense(Problem(space, data), 0.1).coef, expected)


@pytest.mark.parametrize(("kernel", "is_radial"), [(CUBIC, True), (KERNEL, False)])
def test_a_kernel_states_what_it_can_do(kernel, is_radial):
    assert (kernel.radial is not None) == is_radial
    assert kernel.has_fast_sums(Rows(np.zeros((1, 2)))) == is_radial
    assert kernel.markov is None
