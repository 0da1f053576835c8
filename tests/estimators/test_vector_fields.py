"""Divergence, curl and Helmholtz parts, in R^d and on the globe."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    fibonacci_sphere,
    flow,
    grid,
    rmse,
    shared_table,
    to_lonlat,
    unit_vectors,
)
from scipy.spatial import cKDTree
from scipy.stats import special_ortho_group
from sklearn.model_selection import GridSearchCV, KFold

from skspline import ManifoldSpline, SphereVectorSpline, VectorSpline
from skspline import functionals as fn


def test_divergence_and_curl_come_from_the_jacobian(rng):
    X, T = rng.random((30, 3)), rng.random((8, 3))
    spline = VectorSpline(3, 0.3, smoothing=0).fit(X, flow(X))
    J = central_differences(spline.predict, T)
    assert_close(spline.divergence(T), np.einsum("iaa->i", J), 1e-7)
    assert_close(spline.curl(T), (J - J.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]], 1e-7)


@pytest.mark.parametrize("shift", [0, 0.2])
@pytest.mark.parametrize(("m", "dim"), [(2, 2), (3, 3), (2, 4)])
def test_limits_of_rho_are_exact(m, dim, shift, rng):
    X, T = rng.random((30, dim)), rng.random((20, dim))
    for rho in (np.inf, 0):
        spline = VectorSpline(m, rho, shift=shift, smoothing=0).fit(X, flow(X))
        J = spline.gradient(T)
        vanishing = np.einsum("iaa->i", J) if rho else J - J.transpose(0, 2, 1)
        assert np.abs(vanishing).max() < 1e-10 * np.abs(J).max()
        assert (
            np.abs((spline.divergence if rho else spline.curl)(T)).max() < 1e-13 * np.abs(J).max()
        )
        assert_close(spline.predict(X), flow(X), 1e-8)


@pytest.mark.parametrize("m", [2, 3])
def test_helmholtz_parts(m, rng):
    X, T = rng.random((40, 2)), rng.random((8, 2))
    spline = VectorSpline(m, 3.0, smoothing=0).fit(X, flow(X))
    assert_close(sum(spline.helmholtz(T)), spline.predict(T))
    first, second = central_differences(lambda T: np.array(spline.helmholtz(T)), T)
    assert_close(first[:, 0, 1], first[:, 1, 0], 1e-6)
    assert_close(second[:, 0, 0], -second[:, 1, 1], 1e-6)
    assert_close(3 * spline.divergence_seminorm_**2 + spline.curl_seminorm_**2, spline.seminorm_**2)
    # The least energy changes with rho at the rate of the divergence's.
    low, high = (
        VectorSpline(m, rho, smoothing=0).fit(X, flow(X)).seminorm_ ** 2 for rho in (2.999, 3.001)
    )
    assert_close(spline.divergence_seminorm_**2, (high - low) / 0.002, 1e-5)


@pytest.mark.parametrize(("m", "s"), [(2, 0), (1, 0.5)])
def test_uniform_drift_is_divergence_free(m, s, rng):
    X = rng.random((40, 2))
    still, drifting = (
        VectorSpline(m, s=s, smoothing=0).fit(X, flow(X) + u).helmholtz(X)[0] for u in (0, 5)
    )
    assert_close(drifting, still)
    assert np.abs(still.mean(axis=0)).max() < 1e-10


def test_find_rho(rng):
    X, spline = rng.random((30, 2)), VectorSpline(rho=0.04, smoothing=0)
    ratio = spline.fit(X, flow(X)).divergence_seminorm_ / spline.curl_seminorm_
    assert_close(VectorSpline(smoothing=0).find_rho(X, flow(X), ratio), 0.04, 1e-6)
    with pytest.raises(ValueError, match="No rho"):
        spline.find_rho(X, flow(X), 1e30)


def test_line_of_sight_data(rng):
    X, T, angle = rng.random((25, 2)), rng.random((8, 2)), rng.uniform(0, 6, 25)
    beams = [np.column_stack([np.cos(a), np.sin(a)]) for a in (angle, angle + 1)]
    spline = VectorSpline(rho=5.0, smoothing=0)
    expected = spline.fit(X, flow(X)).predict(T)
    spline.fit_functionals([(fn.Component(X, v), (v * flow(X)).sum(axis=1)) for v in beams])
    assert_close(spline.predict(T), expected)


def test_field_from_divergence_and_curl_converges():
    errors, T = [], grid(*[np.linspace(0, 1, 17)] * 2)
    for n in (4, 7, 13):
        X = grid(*[np.linspace(0, 1, n)] * 2)
        J, rim = central_differences(flow, X), X[(X % 1 == 0).any(axis=1)]
        groups = [
            (fn.Divergence(X), J[:, 0, 0] + J[:, 1, 1]),
            (fn.Curl(X), J[:, 1, 0] - J[:, 0, 1]),
            (fn.Value(rim), flow(rim)),
        ]
        errors.append(
            rmse(VectorSpline(3, smoothing=0).fit_functionals(groups).predict(T), flow(T))
        )
    assert errors[0] > 4 * errors[1] > 16 * errors[2]


def east_north(points):
    east = np.cross([0, 0, 1], points)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return np.stack([east, np.cross(points, east)], axis=1)


def in_frame(points, vectors):
    return np.einsum("iak,ik->ia", east_north(points), vectors)


def test_tangent_field_of_known_potentials(rng):
    """chi = x and psi = 2 y, of degree one: the divergence is -2 x and the curl -4 y."""
    points, test = fibonacci_sphere(300), unit_vectors(rng, 20)

    def parts(p):
        return in_frame(p, np.tile([1, 0, 0], (len(p), 1))), in_frame(p, np.cross(p, [0, 2, 0]))

    spline = SphereVectorSpline(3.0, rho=4.0, radius=2.0, smoothing=0).fit(
        to_lonlat(points), sum(parts(points))
    )
    T = to_lonlat(test)
    assert_close(spline.helmholtz(T), parts(test), 1e-4)
    assert_close(spline.divergence(T), -2 * test[:, 0] / 2, 1e-3)
    assert_close(spline.curl(T), -4 * test[:, 1] / 2, 1e-3)
    assert_close(spline.divergence_seminorm_, np.sqrt(4 * 4 * np.pi / 3) / 2, 1e-4)
    assert_close(spline.curl_seminorm_, 2 * spline.divergence_seminorm_, 1e-4)


def test_tangent_spline_has_no_special_place(rng):
    points, test, Q = (
        unit_vectors(rng, 40),
        unit_vectors(rng, 9),
        special_ortho_group.rvs(3, random_state=1),
    )
    test[0] = Q @ [1e-4, 0, 1] / np.hypot(1e-4, 1)
    results = []
    for R in (np.eye(3), Q):
        spline = SphereVectorSpline(rho=3.0, smoothing=1e-3).fit(
            to_lonlat(points @ R), in_frame(points @ R, flow(points) @ R)
        )
        results.append(
            np.einsum("ia,iak->ik", spline.predict(to_lonlat(test @ R)), east_north(test @ R)) @ R.T
        )
    assert_close(*results, 1e-8)


def test_wind_at_a_pole_is_one_vector(rng):
    lon = np.array([0.0, 90, 200])
    X = np.vstack([np.column_stack([lon, np.full(3, 90)]), to_lonlat(unit_vectors(rng, 20))])
    y = np.vstack(
        [np.column_stack([np.cos(np.radians(lon)), -np.sin(np.radians(lon))]), rng.random((20, 2))]
    )
    spline = SphereVectorSpline(smoothing=0).fit(X, y)
    assert_close(spline.predict(X), y)
    expected = y[:3] - SphereVectorSpline(smoothing=0).fit(X[3:], y[3:]).predict(X[:3])
    assert_close(spline.loo_residuals_[:3], expected)


def test_tangent_spline_beats_componentwise_on_real_wind(rng):
    table = shared_table("global_wind.csv")
    lon, lat = np.radians(table[:, :2].T)
    nodes = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    chosen = np.unique(cKDTree(nodes).query(unit_vectors(rng, 500))[1])
    train, test = table[chosen], np.delete(table, chosen, axis=0)[::5]
    search = GridSearchCV(
        SphereVectorSpline(), {"rho": [1, 10, 100]}, cv=KFold(3, shuffle=True, random_state=0)
    )
    errors = [
        rmse(model.fit(train[:, :2], train[:, 2:]).predict(test[:, :2]), test[:, 2:])
        for model in (search, ManifoldSpline())
    ]
    assert errors[0] < errors[1]
