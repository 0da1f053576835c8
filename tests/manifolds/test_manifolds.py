"""Tori, boxes, and manifolds that the user supplies."""

import numpy as np
import pytest
from helpers import assert_close, central_differences, grid, smooth
from scipy.interpolate import CubicSpline

from skspline import ManifoldSpline
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning
from skspline.manifolds import Box, Manifold, Spectral, Torus


def test_circle_equals_periodic_cubic_spline(rng):
    x, y, t = (
        np.linspace(0, 5.5, 12) + rng.uniform(0, 0.3, 12),
        rng.standard_normal(12),
        np.linspace(-9, 9, 70),
    )
    cubic = CubicSpline(np.r_[x, x[0] + 2 * np.pi], np.r_[y, y[0]], bc_type="periodic")
    spline = ManifoldSpline("circle", t=2, kappa=0, smoothing=0).fit(x[:, None], y)
    assert_close(spline.predict(t[:, None]), cubic(t))
    assert_close(spline.gradient(t[:, None])[:, 0], cubic(t, 1))
    assert_close(
        spline.apply(fn.BoxIntegral([[1.0]], [[9.0]], rtol=1e-9)), [cubic.integrate(1, 9)], 1e-8
    )


@pytest.mark.parametrize(
    ("periods", "t", "kappa", "waves"),
    [
        ([24.0], 2.5, 0.1, 3000),
        ([1.0, 3.0], 4, 0, 300),
        ([1.0, 1.0], 9, 0, 40),
        ([5.0], 3, 300, 100000),
        ([1.0, 1.5], 4.5, 9, 200),
        ([1.0, 40.0], 8, 3, 500),
        ([1.0, 2.0, 1.5], 6, 1, 30),
    ],
)
def test_torus_kernel_equals_its_series(periods, t, kappa, waves, rng):
    X = 3 * rng.random((4, len(periods)))
    frequencies = grid(*[np.arange(-waves, waves + 1) * 2 * np.pi / period for period in periods])
    shifted = (frequencies**2).sum(axis=1) + kappa**2
    expected = (
        np.cos((X - X[0]) @ frequencies[shifted > 0].T)
        @ shifted[shifted > 0] ** -t
        / np.prod(periods)
    )
    assert_close(Torus(periods).kernel(X[:1], X, t, kappa)[0], expected, 1e-10)


@pytest.mark.parametrize("kappa", [0, 2])
def test_box_kernel_equals_its_series(kappa, rng):
    sides = np.array([1.0, 2.0])
    X, frequencies = sides * rng.random((5, 2)), grid(*[np.arange(1, 400)] * 2) * np.pi / sides
    modes = np.sin(X[:, None] * frequencies).prod(axis=2) * 2 / np.sqrt(sides.prod())
    expected = modes * ((frequencies**2).sum(axis=1) + kappa**2) ** -3.5 @ modes.T
    assert_close(Box([(3, 4), (3, 5)]).kernel(X + 3, X + 3, 3.5, kappa), expected, 1e-10)


def test_box_vanishes_on_its_boundary(rng):
    X = rng.random((30, 2))
    spline = ManifoldSpline(Box([(0, 1), (0, 1)]), smoothing=0).fit(X, smooth(X) + 5)
    assert np.abs(spline.predict([[0, 0.3], [1, 0.5], [0.2, 1]])).max() < 1e-9
    with pytest.raises(ValueError, match="outside the box in row 1"):
        spline.predict([[0.5, 0.5], [1.5, 0.5]])


@pytest.mark.parametrize("manifold", [Torus([1.0, 2.0]), Box([(0, 1), (0, 1.5)])], ids=repr)
def test_derivatives_and_spectrum(manifold, rng):
    X, T = rng.uniform(0.1, 0.9, (2, 6, 2))
    spline = ManifoldSpline(manifold, t=4.5, smoothing=0).fit(X, smooth(X), gradients=T)
    assert_close(spline.gradient(X), T, 1e-7)
    fine, coarse = (central_differences(spline.predict, T, step) for step in (2e-3, 4e-3))
    assert_close(spline.gradient(T), (4 * fine - coarse) / 3, 1e-5)
    spectrum, modes = spline.spectral_coefficients(6000), spline.eigenfunctions(T, 6000)
    assert_close(modes @ spectrum.coefficients, spline.predict(T), 1e-6)
    assert_close(
        -modes @ (spectrum.eigenvalues * spectrum.coefficients), spline.apply(fn.Laplacian(T)), 1e-4
    )


def circle_modes(X, count=400):
    n = np.arange(1, count + 1)
    return np.hstack([np.full_like(X, np.sqrt(0.5)), np.cos(X * n), np.sin(X * n)]) / np.sqrt(np.pi)


def circle_eigenvalues(count=400):
    return np.r_[0, np.tile(np.arange(1, count + 1) ** 2, 2)]


class Circle(Manifold):
    dim = 1

    def kernel(self, X, Y, t, kappa):
        shifted = circle_eigenvalues() + kappa**2
        return circle_modes(X) * np.where(shifted > 0, shifted, np.inf) ** -t @ circle_modes(Y).T


@pytest.mark.parametrize("parameters", [{}, {"kappa": 0}, {"smoothing": 1e-3}], ids=str)
@pytest.mark.parametrize(
    "manifold",
    [Circle(), Spectral(circle_eigenvalues(), circle_modes)],
    ids=["subclass", "spectral"],
)
def test_own_manifold_equals_the_builtin(manifold, parameters, rng):
    X, T = 6 * rng.random((40, 1)), 6 * rng.random((9, 1))
    y = np.sin(2 * X[:, 0]) + 3 + 0.1 * rng.standard_normal(40)
    found, expected = (ManifoldSpline(m, t=3, **parameters).fit(X, y) for m in (manifold, "circle"))
    assert_close(found.predict(T, return_std=True), expected.predict(T, return_std=True), 1e-7)
    assert ManifoldSpline(manifold).fit(X, y).t_ == 1.5


def test_too_few_modes(rng):
    X, manifold = (
        6 * rng.random((40, 1)),
        Spectral(circle_eigenvalues(3), lambda X: circle_modes(X, 3)),
    )
    with pytest.raises(ValueError, match="too few modes"):
        ManifoldSpline(manifold, smoothing=0).fit(X, X[:, 0])
    with pytest.warns(AccuracyWarning, match="too few"):
        ManifoldSpline(manifold).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("manifold", "message"),
    [
        ("circle", "torus"),
        (Torus([1, 2, 3]), "periods"),
        (Torus(0), "periods"),
        (Box([(0, 1)]), "bounds"),
        (Spectral([0, -1], np.cos), "non-negative"),
        (Spectral([0, 1, 2], np.cos), "shape"),
    ],
)
def test_malformed_manifolds(manifold, message, rng):
    with pytest.raises(ValueError, match=message):
        ManifoldSpline(manifold).fit(rng.random((5, 2)), np.arange(5))
