"""The quasi-interpolant: what it reproduces, its order, and what it refuses."""

import pickle

import numpy as np
import pytest
from helpers import assert_close, central_differences, grid

from skspline import VectorSpline
from skspline.exceptions import AccuracyWarning

WAVES = np.array([[4, 1, 2], [2, -5, 1], [1, 2, 3]])


def waves(X):
    return np.sin(X @ WAVES[: X.shape[1], : X.shape[1]] + 0.3)


def square(cells, dim=2):
    return grid(*[np.linspace(0, 1, cells + 1)] * dim)


def error(spline, field, T):
    return np.abs(spline.predict(T) - field(T)).max()


def polynomial(rng, degree):
    directions = rng.standard_normal((2, 2))
    return lambda X: (X @ directions + 0.5) ** degree


@pytest.mark.parametrize("rho", [1, 0.2, 7])
@pytest.mark.parametrize(("m", "k"), [(2, 0), (2, 1), (3, 1), (2, None), (3, None)])
def test_polynomials_are_reproduced_to_their_degree_and_no_further(rng, m, k, rho):
    degree, X = 2 * min(m if k is None else k, m - 1) + 1, grid(*[np.arange(-25.0, 26)] * 2)
    T, spline = rng.uniform(-1, 1, (40, 2)), VectorSpline(m, rho, tol=1e-14)
    # The theory is of an endless grid. Fading the far field hides the edge better than distance.
    fade = np.exp(-((np.linalg.norm(X, axis=1, keepdims=True) / 17.5) ** 16))
    errors = []
    for power in (degree, degree + 1):
        field = polynomial(np.random.default_rng(1), power)
        errors.append(error(spline.quasi_interpolate(X, fade * field(X), k), field, T))
    assert errors[0] < 1e-3 * errors[1]


@pytest.mark.parametrize(("m", "dim"), [(2, 2), (3, 2), (2, 3)])
def test_the_trend_is_reproduced_everywhere(rng, m, dim):
    def field(X):
        return 1e3 + (X[:, ::-1] + X[:, :1]) ** (m - 1)

    spline = VectorSpline(m, 5.0).quasi_interpolate(X := square(4, dim), field(X))
    assert error(spline, field, rng.uniform(-1, 2, (50, dim))) < 1e-9


@pytest.mark.parametrize("rho", [1, 0.1, 10])
@pytest.mark.parametrize(("m", "k", "order"), [(2, 0, 2), (2, 1, 4), (2, None, 4), (3, 2, 6)])
def test_the_order_in_the_middle_and_at_the_edge(rng, m, k, order, rho):
    middle, edge = rng.uniform(0.35, 0.65, (200, 2)), rng.random((200, 2))
    found, sizes = [], (32, 64) if m == 2 else (10, 40)
    for cells in sizes:
        spline = VectorSpline(m, rho, tol=1e-13).quasi_interpolate(X := square(cells), waves(X), k)
        found.append([error(spline, waves, T) for T in (middle, edge * [1, 0.5 / cells])])
    inner, outer = np.log(np.divide(*found)) / np.log(sizes[1] / sizes[0])
    assert abs(inner - order) < 0.5
    assert outer > (1.7 if order > 2 else 0.9)


def test_the_order_in_space(rng):
    T = rng.uniform(0.4, 0.6, (100, 3))
    coarse, fine = (
        error(VectorSpline(rho=4.0).quasi_interpolate(X, waves(X)), waves, T)
        for X in (square(12, 3), square(24, 3))
    )
    assert fine < 1e-4 and coarse / fine > 2**3.5


def test_it_is_a_div_curl_spline_in_any_units_and_order(rng):
    X, T = rng.permutation(grid(np.linspace(0, 1, 41), np.linspace(0, 1, 30))), rng.random((50, 2))
    y, middle = waves(X), 0.3 + 0.4 * T
    spline = VectorSpline(rho=3.0).quasi_interpolate(X, y)
    moved = VectorSpline(rho=3.0).quasi_interpolate((3e4 * X + 5e6).round(3), 1e-5 * y)
    assert_close(moved.predict(3e4 * T + 5e6), 1e-5 * spline.predict(T), 1e-5)
    assert_close(
        spline.predict(middle), VectorSpline(2, 3.0, smoothing=0).fit(X, y).predict(middle), 1e-4
    )
    slopes = central_differences(waves, middle)
    assert_close(spline.divergence(middle), np.einsum("iaa->i", slopes), 1e-3)
    assert_close(spline.curl(middle), slopes[:, 1, 0] - slopes[:, 0, 1], 1e-3)
    assert_close(sum(spline.helmholtz(T)), spline.predict(T), 1e-6)
    assert_close(
        spline.seminorm_**2, 3 * spline.divergence_seminorm_**2 + spline.curl_seminorm_**2, 1e-6
    )
    assert np.array_equal(pickle.loads(pickle.dumps(spline)).predict(T), spline.predict(T))
    assert (spline.solver_, spline.smoothing_) == ("quasi", 0)
    with pytest.raises(ValueError, match="no error bars"):
        spline.predict(T, return_std=True)


def test_a_coarse_grid_is_pointed_out():
    with pytest.warns(AccuracyWarning, match="misses the values"):
        VectorSpline(rho=1e4).quasi_interpolate(X := square(12), waves(X))


def test_what_it_cannot_take_is_named(rng):
    X = square(10)
    for sites in (X[1:], X**2, rng.random((100, 2)), X[:11], np.r_[X[:-1], X[:1]], X[:1]):
        with pytest.raises(ValueError, match="every node of a grid"):
            VectorSpline().quasi_interpolate(sites, waves(sites) + sites)
    for options in ({"rho": np.inf}, {"rho": "auto"}, {"m": 1}, {"shift": 0.1}, {"loss": "huber"}):
        with pytest.raises(ValueError, match="A quasi-interpolant"):
            (spline := VectorSpline(**options)).quasi_interpolate(X, waves(X))
        assert not hasattr(spline, "n_features_in_")
    with pytest.raises(ValueError, match="k must"):
        VectorSpline().quasi_interpolate(X, waves(X), -1)
