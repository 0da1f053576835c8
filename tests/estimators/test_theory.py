"""What the papers claim of Duchon, tension and vector splines."""

import numpy as np
import pytest
from helpers import assert_close, central_differences, flow, follows_noise, grid, rmse, smooth
from scipy import integrate
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.stats import special_ortho_group

from skspline import DuchonSpline, TensionSpline, VectorSpline
from skspline.functionals import Derivative, Gradient


@pytest.mark.parametrize("smoothing", [0, 0.3])
@pytest.mark.parametrize(
    ("kernel", "m", "s", "dim"),
    [
        ("thin_plate_spline", 2, 0, 2),
        ("thin_plate_spline", 2, 1.5, 5),
        ("linear", 2, 0, 3),
        ("linear", 1, 0.5, 2),
        ("cubic", 2, None, 6),
        ("quintic", 3, 0.5, 2),
    ],
)
def test_equals_scipy(kernel, m, s, dim, smoothing, rng):
    X, T = 7 * rng.random((60, dim)), 7 * rng.random((20, dim))
    y = rng.standard_normal((60, 2))
    expected = RBFInterpolator(X, y, kernel=kernel, degree=m - 1, smoothing=smoothing)(T)
    assert_close(DuchonSpline(m, s, smoothing=smoothing).fit(X, y).predict(T), expected, 1e-8)


def test_equals_natural_cubic_spline_and_its_energy(rng):
    x, y, t = np.cumsum(rng.uniform(0.2, 1, 15)), rng.standard_normal(15), np.linspace(1, 6, 40)
    cubic, spline = (
        CubicSpline(x, y, bc_type="natural"),
        DuchonSpline(smoothing=0).fit(x[:, None], y),
    )
    assert_close(spline.predict(t[:, None]), cubic(t))
    assert_close(spline.apply(Derivative(t[:, None], [2])), cubic(t, 2))
    energy = integrate.quad(lambda t: cubic(t, 2) ** 2, x[0], x[-1], points=x, limit=200)[0]
    assert_close(spline.seminorm_**2, energy)


def test_tension_seminorm_is_the_integral(rng):
    x, tau = np.arange(6.0), 1.7
    spline = TensionSpline(tau=tau, smoothing=0).fit(x[:, None], rng.standard_normal(6))
    t = np.linspace(-12, 17, 29001)[:, None]
    density = spline.apply(Derivative(t, [2])) ** 2 + tau**2 * spline.gradient(t)[:, 0] ** 2
    assert_close(spline.seminorm_**2, integrate.simpson(density, x=t[:, 0]), 1e-8)


@pytest.mark.parametrize(
    "spline",
    [DuchonSpline(3), DuchonSpline(3, -0.7, smoothing=5), TensionSpline(3, 2.0, smoothing=0)],
    ids=repr,
)
def test_reproduces_polynomials(spline, rng):
    def quadratic(X):
        return 1 + X[:, 0] * X[:, 1] - 2 * X[:, 1] ** 2

    X, T = rng.random((30, 2)), 5 * rng.standard_normal((10, 2))
    assert_close(spline.fit(X, quadratic(X)).predict(T), quadratic(T))
    assert spline.seminorm_ == 0


@pytest.mark.parametrize(
    "spline",
    [DuchonSpline(), DuchonSpline(3, 0.3), TensionSpline(), VectorSpline(rho=5.0)],
    ids=repr,
)
@follows_noise
def test_invariant_under_similarities(spline, rng):
    X, T, Q = rng.random((60, 3)), rng.random((10, 3)), special_ortho_group.rvs(3, random_state=0)
    y = flow(X) + 0.1 * rng.standard_normal((60, 3))
    turn = Q if isinstance(spline, VectorSpline) else np.eye(3)
    expected = spline.fit(X, y).predict(T) @ turn
    assert_close(spline.fit(40 * X @ Q + 9, y @ turn).predict(40 * T @ Q + 9), expected, 1e-7)


@pytest.mark.parametrize(
    "spline", [DuchonSpline(), TensionSpline(tau=2.0), VectorSpline(rho=0.2)], ids=repr
)
def test_seminorm_is_minimal(spline, rng):
    """Any other interpolant in the space differs from the spline by an orthogonal function."""
    X = rng.random((40, 2))
    y = flow(X) if isinstance(spline, VectorSpline) else smooth(X)
    spline.set_params(smoothing=0)
    fewer = spline.fit(X[:20], y[:20]).predict(X)
    norms = [spline.fit(X, values).seminorm_ for values in (fewer, y, y - fewer)]
    assert_close(norms[0], spline.fit(X[:20], y[:20]).seminorm_)
    assert_close(norms[0] ** 2 + norms[2] ** 2, norms[1] ** 2)


@pytest.mark.parametrize(("m", "dim"), [(1, 1), (2, 1), (2, 2), (2, 3)])
def test_high_tension_is_the_lower_duchon_spline(m, dim, rng):
    X, T = rng.random((12, dim)), rng.random((20, dim))
    expected = DuchonSpline(m, 0, smoothing=0).fit(X, smooth(X)).predict(T)
    assert_close(TensionSpline(m, 1e9, smoothing=0).fit(X, smooth(X)).predict(T), expected, 1e-6)


@pytest.mark.parametrize(("m", "dim"), [(1, 1), (2, 1), (1, 3)])
def test_low_tension_is_the_higher_duchon_spline(m, dim, rng):
    """In one dimension the trend gains a degree; in three the kernel simply becomes r."""
    X, T = rng.random((12, dim)), rng.random((20, dim))
    limit = DuchonSpline(m + 1, 0, smoothing=0) if dim == 1 else DuchonSpline(1, 1.0, smoothing=0)
    found = TensionSpline(m, 1e-5, smoothing=0).fit(X, smooth(X)).predict(T)
    assert_close(found, limit.fit(X, smooth(X)).predict(T), 1e-5)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_rho_one_is_componentwise(dim, rng):
    X, T = rng.random((30, dim)), rng.random((10, dim))
    vector, scalar = (cls(smoothing=0).fit(X, flow(X)) for cls in (VectorSpline, DuchonSpline))
    assert_close(vector.predict(T), scalar.predict(T))
    assert_close(vector.seminorm_, np.linalg.norm(scalar.seminorm_))


@pytest.mark.parametrize(("rho", "expected"), [(1e-8, 0.0286), (1, 0.0535), (1e8, 0.224)])
def test_example_of_dodu_and_rabut(rho, expected):
    def field(X):
        r = np.linalg.norm(X, axis=1, keepdims=True)
        return np.cos(r) * X / r

    X, T = (grid(*[np.linspace(-np.pi, np.pi, n)] * 3) for n in (6, 20))
    error = rmse(VectorSpline(2, rho, smoothing=0).fit(X, field(X)).predict(T), field(T))
    assert float(f"{error:.3g}") == expected


@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        DuchonSpline(s=-0.3),
        DuchonSpline(length_scale=[[2, 1], [0, 3]]),
        TensionSpline(length_scale=[1, 4]),
        VectorSpline(rho=3.0),
        VectorSpline(shift=0.3),
    ],
    ids=repr,
)
def test_gradient_equals_differences(spline, rng):
    X, T = 3 * rng.random((40, 2)), 3 * rng.random((10, 2))
    spline.set_params(smoothing=1e-3).fit(X, flow(X))
    assert_close(spline.gradient(T), central_differences(spline.predict, T), 1e-7)
    assert_close(spline.apply(Gradient(T)).reshape(10, 2, 2), spline.gradient(T))


def test_length_scales_equal_transformed_sites(rng):
    X, T, L = rng.random((50, 2)), rng.random((9, 2)), np.array([[2.0, 1.0], [-0.5, 3.0]])
    for scale, inverse in [
        (2.0, np.eye(2) / 2),
        ([1, 4], np.diag([1, 0.25])),
        (L, np.linalg.inv(L)),
    ]:
        for cls in (DuchonSpline, TensionSpline):
            found = cls(length_scale=scale, smoothing=0.01).fit(X, smooth(X))
            expected = cls(smoothing=0.01).fit(X @ inverse.T, smooth(X))
            assert_close(found.predict(T), expected.predict(T @ inverse.T))
            assert_close(found.seminorm_, expected.seminorm_)


@pytest.mark.parametrize(
    ("spline", "message"),
    [
        (DuchonSpline(2, 1.0), "-1 < s < 1"),
        (DuchonSpline(1, 0), "0 < s < 1"),
        (VectorSpline(s=-1), "-1 < s < 1"),
        (TensionSpline(tau=0), "tau"),
        (VectorSpline(rho=-1), "rho"),
        (DuchonSpline(length_scale=[1, 2, 3]), "2 positive"),
    ],
)
def test_inadmissible_parameters(spline, message, rng):
    with pytest.raises(ValueError, match=message):
        spline.fit(rng.random((9, 2)), rng.random((9, 2)))
