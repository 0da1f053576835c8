"""The sphere: its kernel, derivatives, integral transforms and harmonics."""

import mpmath as mp
import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    fibonacci_sphere,
    rmse,
    smooth,
    to_lonlat,
    unit_vectors,
)
from scipy import special

from skspline import ManifoldSpline
from skspline import functionals as fn
from skspline.exceptions import ScaleWarning
from skspline.manifolds import Sphere


@pytest.mark.parametrize(
    ("dim", "t", "kappa"),
    [(2, 3, 1), (2, 3.3, 0), (2, 4, 0.5), (2, 9, 2), (2, 5, 40), (3, 4.5, 1), (6, 6, 0.2)],
)
def test_kernel_equals_its_series(dim, t, kappa, rng):
    X, alpha = unit_vectors(rng, 4, dim + 1), (dim - 1) / 2
    X[1] = (X[0] + X[1] / 50) / np.linalg.norm(X[0] + X[1] / 50)
    n = np.arange(0 if kappa else 1, 3000)[:, None]
    terms = (
        (kappa**2 + n * (n + dim - 1.0)) ** -t
        * (1 + n / alpha)
        * special.eval_gegenbauer(n, alpha, np.r_[1, X[1:] @ X[0]])
    )
    area = 2 * np.pi ** (alpha + 1) / special.gamma(alpha + 1)
    assert_close(Sphere().kernel(X[:1], X, t, kappa)[0], terms.sum(axis=0) / area, 1e-11)


def test_kernel_equals_wahbas_dilogarithm():
    angles = np.array([0, 1e-7, 1e-3, 1.0, np.pi])
    X = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    expected = (special.spence(np.sin(angles / 2) ** 2) + 1 - np.pi**2 / 6) / (4 * np.pi)
    assert_close(Sphere().kernel(X[:1], X, 2, 0)[0], expected, 1e-13)


def test_rough_kernel_at_zero_distance():
    """With kappa = 1/2 the series is a Hurwitz zeta function, and barely converges."""
    found = Sphere().kernel([[0, 0]], [[0, 0]], 1.05, 0.5)[0, 0]
    assert_close(found, float(mp.zeta(1.1, 0.5)) / (2 * np.pi), 1e-11)


def test_gradient_is_tangential(rng):
    X, T = unit_vectors(rng, 60), unit_vectors(rng, 8)
    spline = ManifoldSpline(t=2.5, smoothing=0).fit(X, smooth(X))
    differences = central_differences(
        lambda T: spline.predict(T / np.linalg.norm(T, axis=1, keepdims=True)), T
    )
    assert_close(spline.gradient(T), differences, 1e-7)
    spline.set_params(manifold=Sphere(3.0)).fit(to_lonlat(X), smooth(X))
    T = to_lonlat(T)
    per_degree = 3 * np.radians(np.column_stack([np.cos(np.radians(T[:, 1])), np.ones(8)]))
    assert_close(
        spline.gradient(T), central_differences(spline.predict, T, 1e-3) / per_degree, 1e-7
    )


def test_radius_only_changes_units(rng):
    X, T = unit_vectors(rng, 40), unit_vectors(rng, 8)
    unit = ManifoldSpline(t=3, kappa=2, smoothing=1e-4).fit(X, smooth(X))
    large = ManifoldSpline(Sphere(10.0), t=3, kappa=0.2, smoothing=1.0).fit(10 * X, smooth(X))
    assert_close(large.predict(T), unit.predict(T))
    assert_close(large.seminorm_, unit.seminorm_ / 100)
    for functional, factor in [
        (fn.Hemisphere(T), 100),
        (fn.GreatCircle(T), 10),
        (fn.Laplacian(T), 0.01),
    ]:
        assert_close(large.apply(functional), factor * unit.apply(functional))
    with pytest.warns(ScaleWarning, match="kappa"):
        ManifoldSpline(Sphere(6371.0), kappa=1).fit(X, smooth(X))


@pytest.mark.parametrize("radii", [[40.0] * 12, np.linspace(5, 180, 12)], ids=["equal", "distinct"])
def test_caps_equal_quadrature(radii, rng):
    X, poles = unit_vectors(rng, 30), unit_vectors(rng, 12)
    spline = ManifoldSpline(t=3.5, smoothing=0).fit(X, smooth(X))
    (nodes, weights), angles, expected = (
        special.roots_legendre(100),
        np.arange(200) * np.pi / 100,
        [],
    )
    for pole, radius in zip(poles, np.radians(radii)):
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ np.linalg.svd(pole[None])[2][1:]
        theta = radius * (nodes[:, None, None] + 1) / 2
        values = spline.predict(
            (np.cos(theta) * pole + np.sin(theta) * ring).reshape(-1, 3)
        ).reshape(100, 200)
        expected.append(np.pi * radius * (weights * np.sin(theta).ravel()) @ values.mean(axis=1))
    assert_close(spline.apply(fn.Cap(poles, radii)), expected, 1e-8)
    assert_close(
        spline.apply(fn.GreatCircle(poles[-1:], average=True)), [spline.predict(ring).mean()], 1e-8
    )
    refit = ManifoldSpline(t=3.5, smoothing=0).fit_functionals(
        [(fn.Cap(poles, radii), expected), (fn.Gradient(to_lonlat(X[:5])), X[:5, :2])]
    )
    assert_close(refit.apply(fn.Cap(poles, radii)), expected)
    assert_close(refit.apply(fn.Gradient(to_lonlat(X[:5]))), X[:5, :2])


@pytest.mark.parametrize(
    ("transform", "harmonic", "multiplier"),
    [
        (fn.Hemisphere, lambda X: X.prod(axis=1), -np.pi / 4),
        (fn.GreatCircle, lambda X: X[:, 0] * X[:, 1], -np.pi),
    ],
)
def test_band_limited_recovery_from_symmetric_poles(transform, harmonic, multiplier, rng):
    half, T = fibonacci_sphere(50)[:25], unit_vectors(rng, 100)
    poles = np.vstack([half, -half])
    data = [(transform(poles), multiplier * harmonic(poles))]
    errors = [
        rmse(ManifoldSpline(t=t, smoothing=0).fit_functionals(data).predict(T), harmonic(T))
        for t in (1.5, 3, 5)
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 1e-3
    assert rmse(ManifoldSpline(t=3).fit_functionals(data).predict(T), harmonic(T)) < 2 * errors[1]


def test_contradictory_great_circles_are_refused():
    with pytest.raises(ValueError, match="contradict"):
        ManifoldSpline(smoothing=0).fit_functionals(
            [(fn.GreatCircle([[0, 0, 1], [0, 0, -1], [1, 0, 0]]), [1, 2, 3])]
        )


@pytest.mark.parametrize("width", [3, 4])
@pytest.mark.parametrize("kappa", [0, 1])
def test_coefficients_sum_to_the_fit(width, kappa, rng):
    X, T = unit_vectors(rng, 12, width), unit_vectors(rng, 6, width)
    groups = [
        (fn.Value(X[:6]), X[:6, 0] + 2),
        (fn.Hemisphere(X[6:9]), [1, 2, 3]),
        (fn.Directional(X[9:], X[:3]), [1, 0, 1]),
    ]
    spline = ManifoldSpline(Sphere(1.5), t=7, kappa=kappa, smoothing=0).fit_functionals(groups)
    count = {3: 26**2, 4: 2109}[width]
    spectrum, modes = spline.spectral_coefficients(count), spline.eigenfunctions(T, count)
    assert_close(modes @ spectrum.coefficients, spline.predict(T), 1e-7)
    assert_close(
        -modes @ (spectrum.eigenvalues * spectrum.coefficients), spline.apply(fn.Laplacian(T)), 1e-5
    )
    assert_close(
        np.linalg.norm((kappa**2 + spectrum.eigenvalues) ** 3.5 * spectrum.coefficients),
        spline.seminorm_,
        1e-6,
    )


def test_order_of_spherical_harmonics(rng):
    X = unit_vectors(rng, 9)
    x, y, z = X.T
    expected = np.column_stack(
        [np.ones(9), *np.sqrt(3) * np.array([y, z, x]), np.sqrt(15) * x * y]
    ) / np.sqrt(4 * np.pi)
    assert_close(ManifoldSpline().fit(X, x).eigenfunctions(X, 5), expected)


@pytest.mark.parametrize("kappa", [1e-2, 1e-3, 1e-8])
def test_small_kappa_approaches_zero(kappa, rng):
    X, T = unit_vectors(rng, 40), unit_vectors(rng, 8)
    found, limit = (ManifoldSpline(kappa=k, smoothing=0).fit(X, smooth(X)) for k in (kappa, 0))
    assert_close(found.predict(T), limit.predict(T), kappa**2 + 1e-12)


def test_t_must_exceed_half_the_dimension(rng):
    with pytest.raises(ValueError, match=r"dim / 2 = 1\.5"):
        ManifoldSpline(t=1.5).fit(unit_vectors(rng, 9, 4), np.arange(9))
