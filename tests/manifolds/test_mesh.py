"""Triangulated surfaces."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    grid_mesh,
    rmse,
    smooth,
    sphere_mesh,
    unit_vectors,
)

from skspline import DuchonSpline, ManifoldSpline
from skspline import functionals as fn
from skspline.manifolds import Box, Mesh, Sphere, _elements


def test_converges_to_the_sphere_at_second_order(rng):
    X, T = unit_vectors(rng, 30), unit_vectors(rng, 500)
    exact = Sphere().kernel(X, T, 2, 1)
    errors = [rmse(Mesh(*sphere_mesh(n)).kernel(X, T, 2, 1), exact) for n in (500, 2000, 8000)]
    assert_close(-np.diff(np.log2(errors)), [2.0, 2.0], 0.02)


@pytest.mark.parametrize("t", [2, 2.5])
def test_within_a_percent_of_the_sphere(t, rng):
    X, T = unit_vectors(rng, 30), unit_vectors(rng, 500)
    fits = [
        ManifoldSpline(m, t, smoothing=0).fit(X, smooth(X))
        for m in (Mesh(*sphere_mesh(8000)), "sphere")
    ]
    assert_close(*(fit.predict(T) for fit in fits), 0.01)


@pytest.mark.parametrize("kappa", [0, 2])
@pytest.mark.parametrize("t", [1.2, 2, 2.9])
def test_kernel_equals_the_discrete_eigensum(t, kappa):
    """On a uniform grid the Dirichlet eigenvectors are sines."""
    vertices, faces = grid_mesh(12, 12)
    n = np.arange(1, 11)
    values = 4 * 11**2 * np.sin(n * np.pi / 22) ** 2
    x, y = (np.sqrt(2) * np.sin(np.pi * column[:, None] * n) for column in vertices.T)
    modes = (x[:, :, None] * y[:, None]).reshape(144, -1)
    expected = modes * ((values[:, None] + values).ravel() + kappa**2) ** -t @ modes.T
    assert_close(
        Mesh(vertices, faces, "dirichlet").kernel(vertices, vertices, t, kappa), expected, 1e-6
    )


def test_dirichlet_square_approaches_the_box(rng):
    X, T = rng.uniform(0.1, 0.9, (15, 2)), rng.random((50, 2))
    mesh, box = (
        ManifoldSpline(m, smoothing=1e-5).fit(X, smooth(X))
        for m in (Mesh(*grid_mesh(80, 80), "dirichlet"), Box([(0, 1)] * 2))
    )
    assert_close(mesh.predict(T, return_std=True), box.predict(T, return_std=True), 0.01)
    assert_close(
        mesh.spectral_coefficients(4).eigenvalues, box.spectral_coefficients(4).eigenvalues, 1e-3
    )


def test_no_leak_across_a_horseshoe(rng):
    def horseshoe(unit):
        along, radius = 7 * unit[:, 0] - 3.5, 0.05 + 0.8 * unit[:, 1]
        angle = np.clip(along, -0.5, 0.5) * np.pi
        return np.column_stack(
            [radius * np.cos(angle) - np.maximum(np.abs(along) - 0.5, 0), radius * np.sin(angle)]
        ), along

    square, faces = grid_mesh(141, 12)
    (X, y), (T, truth) = horseshoe(rng.random((300, 2))), horseshoe(rng.random((1000, 2)))
    y = y + 0.1 * rng.standard_normal(300)
    mesh = ManifoldSpline(Mesh(horseshoe(square)[0], faces)).fit(X, y)
    assert rmse(mesh.predict(T), truth) < rmse(DuchonSpline().fit(X, y).predict(T), truth) / 3


def test_points_are_located_on_the_closest_triangle(rng):
    square, faces = grid_mesh(15, 15)
    vertices = np.column_stack([square**3, np.zeros(225)])
    spline = ManifoldSpline(Mesh(vertices, faces, max_distance=0.5), smoothing=0).fit(
        vertices, vertices[:, :2]
    )
    T = rng.uniform([-0.2, -0.2, -0.2], [1.2, 1.2, 0.2], (400, 3))
    assert_close(spline.predict(T), np.clip(T[:, :2], 0, 1), 1e-6)
    with pytest.raises(ValueError, match="far from the mesh in row 1"):
        spline.predict([[0.5, 0.5, 0], [0.5, 0.5, 0.6]])


def test_integrals_and_gradient(rng):
    vertices, faces = grid_mesh(9, 9)
    mesh, T = Mesh(vertices, faces), rng.random((9, 2))
    linear = ManifoldSpline(mesh, smoothing=0).fit(vertices, vertices @ [1, 2])
    left = vertices[faces].mean(axis=1)[:, 0] < 0.5
    areas, paths = (
        fn.FaceIntegral([left, np.flatnonzero(~left)]),
        fn.PathIntegral([np.arange(9), np.arange(0, 81, 10)], average=True),
    )
    assert_close(linear.apply(areas), [0.625, 0.875])
    assert_close(linear.apply(paths), [1.0, 1.5])
    spline = ManifoldSpline(mesh, smoothing=0).fit_functionals([(areas, [1, 2]), (paths, [5, 6])])
    assert_close(np.r_[spline.apply(areas), spline.apply(paths)], [1, 2, 5, 6])
    assert_close(spline.gradient(T), central_differences(spline.predict, T), 1e-7)
    with pytest.raises(ValueError, match="vertex 0 to 2"):
        spline.apply(fn.PathIntegral([[0, 2]]))


@pytest.mark.parametrize("kappa", [0, 1])
def test_components_and_unused_vertices(kappa, rng):
    vertices, faces = grid_mesh(8, 8)
    both = Mesh(np.vstack([vertices, [[9, 9]], vertices + 2]), np.vstack([faces, faces + 65]))
    X, T, y = rng.random((12, 2)), rng.random((9, 2)), rng.standard_normal((12, 2))
    expected = (
        ManifoldSpline(Mesh(vertices, faces), kappa=kappa, smoothing=1e-4).fit(X, y).predict(T)
    )
    spline = ManifoldSpline(both, kappa=kappa, smoothing=1e-4).fit(
        np.vstack([X, X + 2]), y.T.ravel()
    )
    assert_close(spline.predict(np.vstack([T, T + 2])), expected.T.ravel())


@pytest.mark.parametrize(
    ("extra", "message"),
    [([0, 1, 2], "degenerate.*face 8"), ([0, 0, 4], "degenerate.*face 8"), ([0, 1, 9], "face 8")],
)
def test_bad_faces_are_named(extra, message):
    vertices, faces = grid_mesh(3, 3)
    with pytest.raises(ValueError, match=message):
        ManifoldSpline(Mesh(vertices, np.vstack([faces, extra]), weld=False)).fit(
            vertices, np.arange(9)
        )


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize(
    ("t", "kappa"), [(2, None), (2, 0), (1.5, 3.0), (2.5, 0), (3, None), (4, 2.0)]
)
def test_error_bars_at_all_vertices_equal_those_at_a_few(boundary, t, kappa, rng):
    vertices, faces = grid_mesh(30, 25)
    mesh = Mesh(np.vstack([vertices**1.5, vertices + 2]), np.vstack([faces, faces + 750]), boundary)
    X = np.vstack([rng.random((30, 2)), 2 + rng.random((10, 2))])
    Y = np.sin(3 * X) + [0.01, 0.3] * rng.standard_normal((40, 2))
    spline, T = ManifoldSpline(mesh, t, kappa=kappa).fit(X, Y), np.vstack([mesh.vertices, X])
    assert_close(spline.predict(T, True)[1][::77], spline.predict(T[::77], True)[1], 1e-6)


def test_many_error_bars_take_no_solves_for_each(rng, monkeypatch):
    vertices, faces = grid_mesh(60, 60)
    X = rng.random((20, 2))
    spline, columns = ManifoldSpline(Mesh(vertices, faces)).fit(X, X[:, 0]), []
    solve = _elements._substitute
    monkeypatch.setattr(
        _elements, "_substitute", lambda *a: columns.append(a[-1].shape[1]) or solve(*a)
    )
    spline.predict(vertices, return_std=True)
    assert 0 < sum(columns) < 100
