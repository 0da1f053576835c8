"""Learning from all scales of many rows."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    flow,
    matern_field,
    rmse,
    to_lonlat,
    unit_vectors,
)
from scipy import linalg
from sklearn.base import clone

from skspline import (
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline.data._problem import Problem
from skspline.kernels import Bridging, InverseMultiquadric, Matern, Multiquadric
from skspline.manifolds import Sphere
from skspline.selection import _innovations, _learning
from skspline.selection._innovations import Conditioner, Neighborhoods, Samples


@pytest.mark.parametrize("by_one_factor", [True, False])
@pytest.mark.parametrize("kind", ["values", "vector", "slopes"])
def test_with_all_neighbors_it_is_the_restricted_likelihood(kind, by_one_factor, rng, monkeypatch):
    monkeypatch.setattr(_innovations, "_ALL_EARLIER_UP_TO", 500 * by_one_factor)
    X, weights = rng.random((20, 2)), rng.uniform(0.5, 2, 20)
    y = rng.normal(flow(X), 0.1)
    slopes = (
        np.where(X > 0.3, central_differences(flow, X)[:, 0], np.nan) if kind == "slopes" else None
    )
    spline = VectorSpline(rho=4.0) if kind == "vector" else DuchonSpline(s=0.5)
    model = spline.fit(X, y if kind == "vector" else y[:, 0], weights, slopes)._model
    problem = Problem(model.space, model.data)
    samples = Samples.of(problem)
    conditioner = Conditioner(
        problem, samples, Neighborhoods.of(samples.rows.points, samples.rows.n_outputs, 0)
    )
    Z, groups = linalg.null_space(problem.basis.T), model.data.groups
    K = np.block([[model.space.kernel.matrix(a, b) for b in groups] for a in groups])
    found, expected, contrasts = [], [], Z.T @ model.data.values[:, 0]
    for noise in (1e-4, 1e-2, 1.0):
        found.append(conditioner(model.space, None, lambda _, x=noise: x, 0).deviance)
        A = Z.T @ (K + np.diag(noise * conditioner.typical_weight / model.data.weights)) @ Z
        objective = contrasts @ np.linalg.solve(A, contrasts)
        expected.append(problem.dof * np.log(objective) + np.linalg.slogdet(A)[1])
    assert_close(np.diff(found), np.diff(expected), 1e-7)


@pytest.mark.parametrize("smoothing", ["reml", 1e-3])
def test_agrees_with_the_exact_likelihood(smoothing, rng, monkeypatch):
    X = rng.random((600, 2))
    y = rng.normal(matern_field(rng, X, 1.2, np.diag([0.4, 0.15])), 0.03)
    spline = KernelSpline(Matern("auto"), length_scale="auto", smoothing=smoothing)
    exact = clone(spline).fit(X, y)
    monkeypatch.setattr(_learning, "EXACT_ROWS", 100)
    assert spline.fit(X, y).kernel_.nu != exact.kernel_.nu
    assert_close(spline.kernel_.nu, exact.kernel_.nu, 0.05)
    assert_close(spline.length_scale_, exact.length_scale_, 0.1)


def test_fine_structure_is_not_taken_for_noise(rng):
    def two_scales(X):
        return np.sin(3 * X[:, 0]) + 0.3 * np.sin(130 * X).prod(axis=1)

    X, T = rng.random((2, 20000, 2))
    spline = DuchonSpline(s="auto", length_scale="auto").fit(X, rng.normal(two_scales(X), 0.05))
    assert rmse(spline.predict(T), two_scales(T)) < 0.045


@pytest.mark.parametrize("cls", [DuchonSpline, TensionSpline, KernelSpline])
@pytest.mark.parametrize("n", [400, 3000])
def test_rotated_anisotropy(cls, n, rng):
    X, turn = rng.random((n, 2)), np.array([[np.sqrt(3), 1], [-1, np.sqrt(3)]]) / 2
    y = rng.normal(matern_field(rng, X, 1.5, np.diag([0.8, 0.2]) @ turn), 0.02)
    spline = KernelSpline(Matern(1.5)) if cls is KernelSpline else cls()
    spline.set_params(length_scale="full").fit(X, y)
    assert abs(spline.anisotropy_.angle - 30) < 4
    assert_close(spline.anisotropy_.ratio, 4.0, 0.25)
    assert_close(spline.length_scale_, spline.length_scale_.T)
    given = clone(spline).set_params(length_scale=spline.length_scale_)
    if cls is TensionSpline:
        given.set_params(tau=spline.tau_)
    assert_close(given.fit(X, y).predict(X[:50] / 2), spline.predict(X[:50] / 2), 1e-6)


@pytest.mark.slow
def test_dipping_layers_from_boreholes(rng):
    collars, depth = (
        np.repeat(1000 * rng.random((62, 2)), 50, axis=0),
        np.tile(np.arange(50) * 4.0, 62),
    )
    X, dip = np.c_[collars + 5e5, -depth], np.radians(20)
    turn = np.array([[np.cos(dip), 0, -np.sin(dip)], [0, 1, 0], [np.sin(dip), 0, np.cos(dip)]])
    y = rng.normal(matern_field(rng, X, 1.5, np.diag([500, 500, 50]) @ turn), 0.05)
    for model in (DuchonSpline(s="auto", length_scale="full"), AutoSpline()):
        found = model.fit(X, y).anisotropy_
        assert abs(found.axes[2] @ turn[2]) > np.cos(np.radians(2))
        assert 7 < found.ratio < 14


def test_ratio_of_space_to_time(rng):
    X = np.c_[
        np.repeat(1e5 * rng.random((60, 2)), 50, axis=0), np.tile(np.arange(50) * 86400.0, 60)
    ]
    y = rng.normal(matern_field(rng, X, 1.5, np.diag([4e4, 4e4, 5 * 86400])), 0.05)
    lengths = np.linalg.norm(
        KernelSpline(Matern("auto"), length_scale="full").fit(X, y).length_scale_, axis=1
    )
    assert_close(lengths[:2] / lengths[2], np.full(2, 4e4 / 5 / 86400), 0.2)


def test_on_the_sphere(rng):
    X = unit_vectors(rng, 2000)
    f = np.linalg.cholesky(Sphere().kernel(X, X, 2.5, 6.0)) @ rng.standard_normal(2000)
    spline = ManifoldSpline(t="auto", kappa="auto", smoothing=0).fit(X, f)
    assert abs(spline.t_ - 2.5) < 0.15
    assert 4.8 < spline.kappa_ < 7.5


@pytest.mark.slow
def test_vector_fields_and_slopes(rng):
    X = rng.random((1200, 2))
    swirl = rng.normal(np.sin(9 * X[:, ::-1]), 0.02)
    assert VectorSpline(rho="auto", s="auto").fit(X, swirl).rho_ > 100
    points = unit_vectors(rng, 1000)
    lonlat = to_lonlat(points)
    zonal = rng.normal(np.c_[np.sin(np.radians(6 * lonlat[:, 1])), np.zeros(1000)], 0.02)
    assert SphereVectorSpline(rho="auto", t="auto").fit(lonlat, zonal).rho_ > 100
    y, G = np.sin(9 * X[:700, 0]), np.c_[9 * np.cos(9 * X[:700, 0]), np.zeros(700)]
    spline = DuchonSpline(s=0.5, length_scale="full").fit(
        X[:700], rng.normal(y, 0.05), gradients=rng.normal(G, 0.4)
    )
    assert abs(spline.anisotropy_.angle - 90) < 2
    assert spline.anisotropy_.ratio > 10


@pytest.mark.parametrize(
    ("kernel", "name", "slack"),
    [
        (Matern(0.8), "nu", 0.15),
        (Bridging(1.2, 0.5), "alpha", 0.15),
        (InverseMultiquadric(2.0), "exponent", 0.3),
        (Multiquadric(0.3), "exponent", 0.15),
    ],
    ids=repr,
)
def test_recovers_a_kernel_parameter(kernel, name, slack, rng):
    X, Z = rng.lognormal(0, 1.5, (500, 2)), linalg.null_space(np.ones((1, 500)))
    y = (
        Z
        @ np.linalg.cholesky(Z.T @ kernel(X, X) @ Z + 1e-4 * np.eye(499))
        @ rng.standard_normal(499)
    )
    unknown = clone(kernel).set_params(**{name: "auto"})
    spline = KernelSpline(unknown, length_scale=1.0).fit(X, y)
    assert abs(getattr(spline.kernel_, name) - getattr(kernel, name)) < slack
    assert getattr(unknown, name) == "auto"
