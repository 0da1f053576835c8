"""Small parts of spheres and tori, units, and axes that do not wrap."""

import pickle

import dask.array
import mpmath
import numpy as np
import pytest
from helpers import assert_close, central_differences, grid, grid_mesh, rmse, to_lonlat
from scipy import special
from scipy.spatial import Delaunay

import skspline as sk
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning
from skspline.manifolds import Box, Mesh, Sphere, Torus
from skspline.manifolds._sphere_patch import Remainder
from skspline.manifolds._sphere_profile import sphere_profile

U, V = np.random.default_rng(0).random((200, 2)), np.random.default_rng(1).random((500, 2))
NOISE = 0.1 * np.random.default_rng(2).standard_normal((200, 2))


def height(U):
    return 5 * np.sin(5 * U[:, 0]) * np.cos(4 * U[:, 1])


def on_globe(U, span, lon=11.0, lat=48.0):
    """By the equidistant projection about a point, so that the plane is a fair match."""
    east, north = np.radians(span) * (U - 0.5).T
    a, b, angle = np.radians(lon), np.radians(lat), np.hypot(east, north)
    frame = [
        [-np.sin(a), np.cos(a), 0],
        [-np.sin(b) * np.cos(a), -np.sin(b) * np.sin(a), np.cos(b)],
    ]
    along = np.c_[east, north] * np.sinc(angle / np.pi)[:, None] @ frame
    return along + np.cos(angle)[:, None] * np.cross(*frame)


def planar_error(t, y, truth, kind=sk.DuchonSpline):
    m = 4 if t == "auto" else int(np.ceil(t))
    return rmse(kind(m, s=0 if t == "auto" else t - m).fit(U, y).predict(V), truth)


def check(spline, X, y, T, truth, least):
    mean, std = pickle.loads(pickle.dumps(spline.fit(X, y))).predict(T, True)
    assert rmse(mean, truth) < 1.2 * least
    assert np.mean(np.abs(mean - truth) < 1.96 * std) > 0.9 and np.median(std) < 2.5 * least


@pytest.mark.parametrize("span", [0.001, 0.05, 1.5, 10, 90])
@pytest.mark.parametrize("t", [2, 3, 3.5, 4])
def test_a_region_of_the_sphere_is_as_good_as_the_plane(t, span):
    y, (X, T) = height(U) + NOISE[:, 0], (to_lonlat(on_globe(W, span)) for W in (U, V))
    check(sk.ManifoldSpline(t=t), X, y, T, height(V), planar_error(t, y, height(V)))


@pytest.mark.parametrize(
    ("spline", "where"),
    [
        (sk.ManifoldSpline(t="auto"), (10, 11, 48)),
        (sk.ManifoldSpline(t=4, kappa="auto"), (0.01, 180, -20)),
        (sk.ManifoldSpline(Sphere(6371e3), t=4, solver="fast"), (0.01, 0, 90)),
        (sk.ManifoldSpline(t=4, kappa=0, solver="lowrank", n_knots=80), (1, 11, 48)),
    ],
    ids=["t", "kappa", "pole", "lowrank"],
)
def test_other_ways_to_fit_a_region(spline, where):
    y, (X, T) = height(U) + NOISE[:, 0], (on_globe(W, *where) for W in (U, V))
    check(spline, X, y, T, height(V), planar_error(4, y, height(V)))


@pytest.mark.slow
def test_a_large_region_by_the_fast_solver(rng):
    t = 3
    W = rng.random((7000, 2))
    y = height(W) + 0.1 * rng.standard_normal(7000)
    least = rmse(sk.DuchonSpline(t, solver="fast").fit(W, y).predict(V), height(V))
    check(
        sk.ManifoldSpline(t=t, solver="fast"),
        on_globe(W, 0.02),
        y,
        on_globe(V, 0.02),
        height(V),
        least,
    )


@pytest.mark.parametrize("span", [0.001, 0.5, 5])
@pytest.mark.parametrize("t", [2, 4])
def test_a_region_of_a_tangent_field(t, span):
    Y, truth = (np.c_[height(W), height(W[:, ::-1] + 0.3)] for W in (U, V))
    least = planar_error(t, Y + NOISE, truth, sk.VectorSpline)
    check(sk.SphereVectorSpline(t), [11, 0] + span * U, Y + NOISE, [11, 0] + span * V, truth, least)


@pytest.mark.parametrize("span", [0.001, 1, 30])
@pytest.mark.parametrize("t", [3, 4, "auto"])
def test_a_region_of_a_torus_across_its_seam(t, span):
    y, (X, T) = height(U) + NOISE[:, 0], (span * (W - 0.4) % 360 for W in (U, V))
    check(sk.ManifoldSpline(Torus(360), t), X, y, T - 360, height(V), planar_error(t, y, height(V)))


def test_the_remainder_is_the_kernel_less_a_polynomial():
    """For t = 2 and kappa = 0 the kernel is a dilogarithm (Wendelberger)."""
    mpmath.mp.dps, reference = 60, mpmath.mpf("1e-10")
    u = np.geomspace(1e-14, 3.9, 12)

    def kernel(x):
        return 4 * mpmath.polylog(2, 1 - x / 4).real

    taylor = mpmath.taylor(kernel, reference, 1)
    expected = [float(kernel(mpmath.mpf(x)) - taylor[0] - taylor[1] * (x - reference)) for x in u]
    found = Remainder(sphere_profile(2, 2.0, 0.0, 0.0), 1, 1e-10, 1.0).derivative(u, 0)
    np.testing.assert_allclose(found, expected, 1e-10)


def test_all_outputs_of_a_regional_fit():
    X, y = [11, 48] + 4 * U, height(U) + NOISE[:, 0]
    spline, T = sk.ManifoldSpline(t=4).fit(X, y), [11, 48] + 4 * V[:5]
    assert spline._fitted.settings.patch.degree > 0
    slopes = np.degrees(central_differences(spline.predict, T, 1e-2))
    assert_close(spline.gradient(T), slopes / np.c_[special.cosdg(T[:, 1]), np.ones(5)], 1e-4)
    disc = grid(*[np.linspace(0, 1, 400)] * 2)
    disc = to_lonlat(on_globe(disc[np.hypot(*(disc - 0.5).T) < 0.5], 2, 13.5, 49))
    mean = spline.apply(fn.Cap([[13.5, 49]], 1.0, average=True))
    assert_close(mean, [spline.predict(disc).mean()], 1e-3)
    whole = 4 * np.pi * spline.apply(fn.Cap([[0, 0]], 180.0, average=True))
    assert_close(
        spline.spectral_coefficients(12).coefficients[:1] * np.sqrt(4 * np.pi), whole, 1e-3
    )
    lazy = sk.ManifoldSpline(t=4, n_knots=200).fit(dask.array.from_array(X, (70, 2)), y)
    assert_close(lazy.predict(T), spline.predict(T), 1e-3)
    with pytest.warns(AccuracyWarning, match="go against the constraints"):
        bounded = sk.ManifoldSpline(t=3, bounds=(-3, None)).fit([11, 48] + 0.01 * U, y)
    among = V[Delaunay(U).find_simplex(V) >= 0]
    assert bounded._model.evaluate(bounded._values_at([11, 48] + 0.01 * among)).min() > -3.001


def test_a_numeric_smoothing_keeps_its_meaning():
    X, y = [11, 48] + 0.05 * U, height(U) + NOISE[:, 0]
    chosen = sk.ManifoldSpline(t=4).fit(X, y)
    assert_close(
        sk.ManifoldSpline(t=4, smoothing=chosen.smoothing_).fit(X, y).predict(X),
        chosen.predict(X),
        1e-6,
    )
    kernel = Sphere().kernel(X, X, 4, 1.0)
    expected = kernel @ np.linalg.solve(kernel + 1e-6 * np.eye(200), y)
    assert_close(sk.ManifoldSpline(t=4, smoothing=1e-6).fit(X, y).predict(X), expected, 1e-6)


@pytest.mark.parametrize(
    "manifold",
    [
        lambda s: Torus([s, 2 * s]),
        lambda s: Torus([s, np.inf]),
        lambda s: Box([(-s, 2 * s)] * 2),
        lambda s: Mesh(s * grid_mesh(12, 12)[0], grid_mesh(12, 12)[1]),
    ],
    ids=["torus", "cylinder", "box", "mesh"],
)
def test_the_default_kappa_follows_the_units(manifold):
    y = np.sin(2 * np.pi * U[:60, 0]) * U[:60, 1] + NOISE[:60, 0]
    small, large = (sk.ManifoldSpline(manifold(s)).fit(s * U[:60], y) for s in (1.0, 360.0))
    assert_close(large.predict(360 * V, True), small.predict(V, True), 1e-6)
    assert_close(360 * large.kappa_, small.kappa_)


def test_the_default_kappa_is_one_in_radians():
    for manifold, kappa in (("sphere", 1), ("torus", 1), (Sphere(6371), 1 / 6371)):
        assert sk.ManifoldSpline(manifold).fit(6 * U[:20], NOISE[:20, 0]).kappa_ == kappa


@pytest.mark.parametrize("periods", [[3, np.inf], [np.inf, 3, 5], [np.inf, 3, np.inf]])
@pytest.mark.parametrize("t", [2, 2.7])
def test_a_cylinder_is_a_very_long_torus(periods, t, rng):
    X, T = rng.uniform(-4, 4, (2, 20, len(periods)))
    long = Torus(np.minimum(periods, 70))
    assert_close(Torus(periods).kernel(X, T, t, 0.8), long.kernel(X, T, t, 0.8), 1e-9)
    found, expected = (
        sk.ManifoldSpline(m, t + 1, kappa=0.8, smoothing=1e-3).fit(X, X[:, 0], gradients=T)
        for m in (Torus(periods), long)
    )
    assert_close(found.gradient(T), expected.gradient(T), 1e-7)


def test_without_kappa_a_cylinder_is_a_cubic_spline_along_its_axis():
    year, y = 1990 + 30 * U[:12, 0], NOISE[:12, 0]
    X, T = grid(np.arange(0, 12, 0.125), year), 1985 + 40 * V[:, :1]
    spline = sk.ManifoldSpline(Torus([12, np.inf]), kappa=0, smoothing=0).fit(X, np.tile(y, 96))
    cubic = sk.DuchonSpline(smoothing=0).fit(year[:, None], y)
    assert_close(spline.predict(np.c_[V[:, 1], T]), cubic.predict(T), 2e-3)


@pytest.mark.parametrize("parameters", [{}, {"kappa": 0, "t": "auto"}])
@pytest.mark.slow
def test_month_and_year(parameters):
    def warmth(X):
        return np.cos(np.pi * X[:, 0] / 6) + 0.1 * (X[:, 1] - 2000)

    X, T = [0, 2000] + U * [12, 20], [0, 2000] + V * [12, 20]
    spline = sk.ManifoldSpline(Torus([12, np.inf]), **parameters).fit(X, warmth(X) + NOISE[:, 0])
    spline = pickle.loads(pickle.dumps(spline))
    assert rmse(spline.predict(T), warmth(T)) < 0.08
    assert_close(spline.predict(T + np.array([24, 0])), spline.predict(T))
    total = spline.apply(fn.BoxIntegral([[0, 2005]], [[12, 2015]], average=True))
    assert abs(total[0] - 1) < 0.05


def test_an_axis_that_does_not_wrap_may_be_monotonic():
    X, y = U[:12], np.cos(2 * np.pi * U[:12, 0]) + np.tanh(9 * U[:12, 1] - 4)
    spline = sk.ManifoldSpline(Torus([1, np.inf]), smoothing=1e-6, tol=1e-3)
    T = grid(V[:20, 0], np.linspace(X[:, 1].min(), X[:, 1].max(), 15))
    for signs, falls in ((None, True), ([0, 1], False)):
        values = spline.set_params(monotonic_cst=signs).fit(X, y).predict(T).reshape(20, 15)
        assert (np.diff(values).min() < -0.015) == falls


def test_a_torus_needs_an_axis_that_wraps():
    with pytest.raises(ValueError, match="must be finite"):
        sk.ManifoldSpline(Torus(np.inf)).fit(U, NOISE[:, 0])
