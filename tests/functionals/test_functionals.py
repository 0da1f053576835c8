"""Derivatives and integrals, as data and as outputs; error bounds."""

import numpy as np
import pytest
from helpers import assert_close, central_differences, grid, rmse, smooth
from scipy import integrate, sparse
from scipy.interpolate import CubicHermiteSpline
from sklearn.base import clone

from skspline import DuchonSpline, KernelSpline, TensionSpline, fill_distance, separation_distance
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning, UndeterminedTrendWarning


def test_hermite_equals_scipy(rng):
    x, (y, slopes) = np.cumsum(rng.uniform(0.3, 1, 10)), rng.standard_normal((2, 10))
    t = np.linspace(x[0], x[-1], 50)
    spline = DuchonSpline(smoothing=0).fit(x[:, None], y, gradients=slopes[:, None])
    assert_close(spline.predict(t[:, None]), CubicHermiteSpline(x, y, slopes)(t))


def test_gradients_with_gaps_equal_functionals(rng):
    X, y, G = rng.random((20, 2)), rng.standard_normal((20, 3)), rng.standard_normal((20, 3, 2))
    G[5:, :, 1] = np.nan
    spline = DuchonSpline(3, smoothing=0.01)
    groups = [
        (fn.Value(X), y),
        (fn.Directional(X, [2, 0]), 2 * G[..., 0], 0.5),
        (fn.Derivative(X[:5], (0, 1)), G[:5, :, 1], np.full(5, 2)),
    ]
    expected = clone(spline).fit_functionals(groups).predict(X + 0.1)
    assert_close(spline.fit(X, y, gradients=G, gradient_weight=2).predict(X + 0.1), expected)


def test_default_hermite_fit_ignores_units(rng):
    X = rng.random((30, 2))
    y, G = (
        smooth(X) + 0.1 * rng.standard_normal(30),
        central_differences(smooth, X) + 0.3 * rng.standard_normal((30, 2)),
    )
    expected = DuchonSpline(s=0.5).fit(X, y, gradients=G).predict(X + 0.1)
    assert_close(
        DuchonSpline(s=0.5).fit(1e5 * X, y, gradients=G / 1e5).predict(1e5 * (X + 0.1)),
        expected,
        1e-7,
    )


def test_higher_derivatives_are_consistent(rng):
    X, T, v = rng.random((30, 3)), rng.random((6, 3)), rng.standard_normal((6, 3))
    spline = DuchonSpline(3, 1.0, length_scale=[1, 2, 3], smoothing=0).fit(X, smooth(X))
    hessian = central_differences(spline.gradient, T)
    assert_close(spline.apply(fn.Derivative(T, (1, 0, 1))), hessian[:, 0, 2], 1e-7)
    assert_close(spline.apply(fn.Laplacian(T)), np.einsum("iaa->i", hessian), 1e-7)
    assert_close(
        spline.apply(fn.Directional(T, v, order=2)), np.einsum("ia,iab,ib->i", v, hessian, v), 1e-7
    )


@pytest.mark.parametrize(
    ("spline", "advice"),
    [(DuchonSpline(), "m=2 with s=0.5, or m=3 with s=0"), (TensionSpline(), "m=2")],
)
def test_rough_space_refuses_slopes(spline, advice, rng):
    X = rng.random((9, 2))
    with pytest.raises(ValueError, match=advice):
        spline.fit(X, smooth(X), gradients=X)
    with pytest.raises(ValueError, match="too rough"):
        spline.fit(X, smooth(X)).apply(fn.Laplacian(X))
    with pytest.raises(ValueError, match="too rough"):
        spline.apply(fn.Gradient(X), return_std=True)


def test_gradient_at_a_kink_warns():
    spline = DuchonSpline(1, smoothing=0).fit([[0], [1], [2]], [0, 1, 4])
    with pytest.warns(AccuracyWarning, match="kink"):
        assert_close(spline.gradient([[1], [1.5]]), [[2.0], [3.0]])


L_SHAPE = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2.0]])
HOLE = np.array([[0.2, 0.2], [0.2, 0.7], [0.7, 0.7], [0.7, 0.2]])


@pytest.mark.parametrize(
    ("functional", "expected"),
    [
        (fn.SegmentIntegral([[0, 0]], [[3, 4]]), 5 * (3 + 2)),
        (fn.BoxIntegral([[0, 1]], [[3, 2]]), 9 + 4.5),
        (fn.BoxIntegral([[0, 1, 0]], [[3, 2, 7]], average=True), 3 + 1.5),
        (fn.BallIntegral([[0, 1]], 2), 4 * np.pi * (1 + 1)),
        (fn.BallIntegral([[0, 1, 5]], [2], average=True), 4 / 5 + 1),
        (fn.BallIntegral([[0, 1, 5, 0]], 1), np.pi**2 / 2 * (1 / 6 + 1)),
        (fn.PolygonIntegral([L_SHAPE]), 3 + 2.5),
        (fn.PolygonIntegral([[L_SHAPE[::-1], HOLE]]), 5.5 - 0.335 / 6 - 0.1125),
        (fn.PolygonIntegral([[[0, 0], [1, 1], [0, 1], [0, 0]]], average=True), 1 / 6 + 2 / 3),
        (fn.Integral([[1, 2], [3, 4]], [2, 1]), 19),
        (fn.Integral([[[1, 2], [3, 4]]], [[2, 1]], average=True), 19 / 3),
        (fn.Integral([[1, 2], [3, 4]], sparse.csr_matrix([[0, 1]])), 13),
    ],
)
def test_integrals_of_a_polynomial(functional, expected, rng):
    X = rng.random((30, functional._extent().shape[1]))
    spline = DuchonSpline(3).fit(X, X[:, 0] ** 2 + X[:, 1])
    assert_close(spline.apply(functional), [expected])


def test_quadrature_meets_its_tolerance(rng):
    X = rng.random((40, 2))
    spline = DuchonSpline(smoothing=0).fit(X, rng.standard_normal(40))
    axis = np.linspace(0, 1, 801)
    exact = integrate.simpson(
        integrate.simpson(spline.predict(grid(axis, axis)).reshape(801, 801), x=axis), x=axis
    )
    halves = fn.PolygonIntegral([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
    assert abs(spline.apply(fn.BoxIntegral([[0, 0]], [[1, 1]]))[0] - exact) < 1e-5
    assert abs(spline.apply(halves).sum() - exact) < 1e-5
    with pytest.warns(AccuracyWarning, match="quadrature"):
        spline.apply(fn.BoxIntegral([[0, 0]], [[1, 1]], rtol=1e-15))


def test_areal_data_keep_their_mass(rng):
    corners, totals = 1e3 * grid(np.arange(4), np.arange(3)), 1e6 * rng.uniform(1, 2, 12)
    spline = DuchonSpline(smoothing=0).fit_functionals(
        [(fn.BoxIntegral(corners, corners + 1e3), totals), (fn.Value([[500, 500]]), [3.0])]
    )
    assert_close(spline.apply(fn.BoxIntegral(corners, corners + 1e3, order=100)), totals, 2e-5)
    assert_close(spline.predict([[500, 500]]), [3.0])


def test_poisson_collocation_converges():
    def solution(X):
        return np.sin(2 * X[:, 0]) * np.cos(X[:, 1])

    errors, T = [], grid(*[np.linspace(0, 1, 23)] * 2)
    for n in (5, 9, 17):
        X = grid(*[np.linspace(0, 1, n)] * 2)
        rim = X[(X % 1 == 0).any(axis=1)]
        spline = DuchonSpline(3, 0.5, smoothing=0).fit_functionals(
            [(fn.Laplacian(X), -5 * solution(X)), (fn.Value(rim), solution(rim))]
        )
        errors.append(rmse(spline.predict(T), solution(T)))
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[2] < 1e-4


@pytest.mark.parametrize(
    "functional",
    [
        fn.Value([[0.4, 0.6]]),
        fn.Derivative([[0.4, 0.6]], (1, 0)),
        fn.BallIntegral([[0.4, 0.6]], 0.2, order=6),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "spline", [DuchonSpline(s=0.5), TensionSpline(2, 3.0), KernelSpline(length_scale=0.5)], ids=repr
)
def test_error_bound_holds_and_is_attained(spline, functional, rng):
    X, y = rng.random((40, 2)), rng.standard_normal(40)
    spline.set_params(smoothing=0)
    truth = clone(spline).fit(X, y)
    spline.fit(X[:15], y[:15])
    assert abs(truth.apply(functional) - spline.apply(functional)) < spline.error_bound(
        functional, truth.seminorm_
    )
    extremal = clone(spline).fit_functionals(
        [(fn.Value(X[:15]), y[:15]), (functional, spline.apply(functional) + 2)]
    )
    assert_close(spline.error_bound(functional, extremal.seminorm_), [2.0], 1e-6)
    with pytest.raises(ValueError, match="at least"):
        spline.error_bound(functional, spline.seminorm_ / 2)


def test_error_bound_holds_with_smoothing(rng):
    X, T = rng.random((60, 2)), rng.random((200, 2))
    truth = DuchonSpline(smoothing=0).fit(X, smooth(X))
    spline = DuchonSpline(smoothing=0.1).fit(X[:30], smooth(X[:30]))
    assert (
        np.abs(spline.predict(T) - truth.predict(T)) < spline.error_bound(T, truth.seminorm_)
    ).all()


def test_no_bound_off_the_determined_set():
    with pytest.warns(UndeterminedTrendWarning):
        spline = DuchonSpline(smoothing=0).fit([[0, 0], [1, 1], [2, 2], [3, 3]], [0, 1, 0, 2])
    assert np.isinf(spline.power_function([[1.5, 1.5], [1, 2]])).tolist() == [False, True]


def test_spacing():
    X = grid(np.arange(5), np.arange(4))
    assert separation_distance(X) == 0.5
    assert_close(fill_distance(X), np.sqrt(0.5), 0.02)
    assert_close(fill_distance(X, [[7, 7]]), 5.0)
    octahedron = np.vstack([np.eye(3), -np.eye(3)])
    assert_close(separation_distance(octahedron, metric="sphere"), np.pi / 4)
    assert_close(fill_distance(octahedron, metric="sphere"), np.arccos(3**-0.5), 0.01)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([], "list of"),
        ([(fn.Value(np.eye(3)), [1, 2])], "expected"),
        ([(fn.Value(np.eye(3)), [1, 2, 3]), (fn.Value(np.eye(2)), [1, 2])], "features"),
        ([(fn.Hemisphere(np.eye(3)), [1, 2, 3])], "not defined"),
        ([(fn.Divergence(np.eye(3)), [1, 2, 3])], "not defined"),
        ([(fn.FaceIntegral([[0]]), [1])], "not defined"),
    ],
)
def test_malformed_observations(groups, message):
    with pytest.raises(ValueError, match=message):
        DuchonSpline().fit_functionals(groups)


@pytest.mark.parametrize(
    "spline", [DuchonSpline(1), DuchonSpline(2), TensionSpline(tau=2.0)], ids=repr
)
@pytest.mark.parametrize("smoothing", [0, "reml"])
def test_interval_data_are_exact_on_a_line(spline, smoothing, rng):
    edges, X = np.cumsum(rng.uniform(0.5, 2, 13))[:, None], rng.uniform(0, 15, (4, 1))
    totals, T = np.sin(edges[1:, 0] / 2) * np.diff(edges[:, 0]), np.linspace(-1, 18, 30)[:, None]
    found, expected = (
        clone(spline)
        .set_params(smoothing=smoothing)
        .fit_functionals(
            [
                (fn.BoxIntegral(edges[:-1], edges[1:], order=order), totals),
                (fn.Value(X), np.sin(X[:, 0] / 2)),
            ]
        )
        for order in (None, 300)
    )
    assert found._model.data.groups[0].quadrature is None
    assert_close(found.predict(T, True), expected.predict(T, True), 2e-4)
    if not smoothing:
        assert_close(found.apply(fn.BoxIntegral(edges[:-1], edges[1:])), totals, 1e-5)
