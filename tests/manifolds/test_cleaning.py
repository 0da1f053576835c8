"""Meshes as they come from files, against the clean mesh of the same surface."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_close, grid_mesh, smooth, sphere_mesh, unit_vectors
from sklearn.base import clone

from skspline import ManifoldSpline
from skspline import functionals as fn
from skspline.exceptions import UndeterminedTrendWarning
from skspline.manifolds import Mesh

VERTICES, FACES = grid_mesh(9, 9)
QUADS = np.c_[FACES[:64], FACES[64:, 2]]
X, T = np.random.default_rng(0).random((2, 25, 2))


def fitted(mesh):
    return ManifoldSpline(mesh, smoothing=1e-4).fit(X, smooth(X))


def soup(vertices, faces):
    return vertices[faces].reshape(faces.size, -1), np.arange(faces.size).reshape(faces.shape)


def seamed():
    """The right half has its own copy of every vertex."""
    right = VERTICES[FACES].mean(axis=1)[:, :1] > 0.5
    return np.vstack([VERTICES, VERTICES]), FACES + 81 * right


def messes():
    loose, own = soup(VERTICES, FACES)
    jitter = 1e-8 * np.random.default_rng(1).standard_normal(loose.shape)
    lifted = np.c_[VERTICES, np.full(81, 7.0)]
    flat = np.c_[np.full(64, 4), QUADS].ravel()
    blocks = [("line", [[0, 1]]), ("triangle", FACES[[0, 64]]), ("quad", QUADS[1:])]
    return {
        "soup": (loose, own),
        "rounded": (loose + jitter, own),
        "seam": seamed(),
        "double-sided": (VERTICES, np.vstack([FACES, FACES[:, ::-1]])),
        "no area": (VERTICES, np.vstack([FACES, [[0, 0, 4], [3, 3, 3]]])),
        "quads": (VERTICES, QUADS),
        "double-sided quads": (VERTICES, np.vstack([QUADS, QUADS[:, ::-1]])),
        "mixed": (VERTICES, [*FACES[[0, 64]].tolist(), *QUADS[1:].tolist()]),
        "trimesh": (SimpleNamespace(vertices=lifted, faces=FACES),),
        "polydata": (SimpleNamespace(points=lifted, faces=flat),),
        "grid": (SimpleNamespace(points=lifted, cells=flat, celltypes=np.full(64, 9)),),
        "meshio": (
            SimpleNamespace(
                points=lifted, cells=[SimpleNamespace(type=k, data=d) for k, d in blocks]
            ),
        ),
    }


@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
@pytest.mark.parametrize("name", messes())
def test_equals_the_clean_mesh(name, boundary):
    spline = fitted(clone(Mesh(*messes()[name], boundary=boundary)))
    expected = fitted(Mesh(VERTICES, FACES, boundary)).predict(T, True)
    assert_close(pickle.loads(pickle.dumps(spline)).predict(T, True), expected, 1e-5)


def test_a_scan_in_float32_far_from_the_origin(rng):
    vertices, faces = sphere_mesh(300)
    sites = unit_vectors(rng, 40)
    found, expected = (
        ManifoldSpline(Mesh(*mesh))
        .fit(900 + 50 * sites, smooth(sites))
        .predict(900 + 50 * vertices)
        for mesh in (soup(np.float32(900 + 50 * vertices), faces), (900 + 50 * vertices, faces))
    )
    assert_close(found, expected, 1e-4)


def test_a_cut_can_be_kept():
    spline = ManifoldSpline(Mesh(*seamed(), weld=False)).fit(X, 1.0 * (X[:, 0] > 0.5))
    assert_close(spline.predict([[0.499, 0.3], [0.501, 0.3]]), [0, 1])


def test_a_concave_quadrilateral_is_split_inside():
    dart = np.array([[0, 0], [2, 1], [0, 2], [1.5, 1]])
    for turn in range(4):
        spline = ManifoldSpline(Mesh(dart, [np.roll(np.arange(4), turn)])).fit(dart, np.ones(4))
        assert_close(spline.apply(fn.FaceIntegral([[0]])), [0.5])


def test_functionals_keep_the_given_numbers():
    clean, loose = fitted(Mesh(VERTICES, FACES)), fitted(Mesh(*soup(VERTICES, FACES[::-1])))
    assert_close(loose.apply(fn.FaceIntegral([[127, 120]])), clean.apply(fn.FaceIntegral([[0, 7]])))
    assert_close(
        loose.apply(fn.PathIntegral([[381, 382]])), clean.apply(fn.PathIntegral([FACES[0, :2]]))
    )
    quads = fitted(Mesh(VERTICES, QUADS))
    assert_close(quads.apply(fn.FaceIntegral([[3]])), clean.apply(fn.FaceIntegral([[3, 67]])))


@pytest.mark.parametrize("smoothing", [0.01, "reml"])
def test_a_part_without_data_is_named(smoothing):
    mesh = Mesh(np.vstack([VERTICES, VERTICES + 2]), np.vstack([FACES, FACES + 81]))
    with pytest.warns(
        UndeterminedTrendWarning, match=r"1 of the 2 connected parts .*: faces 128, "
    ):
        ManifoldSpline(mesh, smoothing=smoothing).fit(X, smooth(X))


def test_what_is_no_surface_is_refused():
    for thing in (VERTICES, SimpleNamespace(points=VERTICES, faces=np.array([5, 0, 1, 2, 3, 4]))):
        with pytest.raises(ValueError, match="Mesh needs vertices and faces"):
            Mesh(thing)


def test_faces_of_many_corners_are_split_without_leaving_their_outline():
    outline = np.array([[0, 0], [1, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3.0]])
    points, ring = np.c_[outline, outline @ [0.5, 2]], np.arange(9)
    for order in (ring, ring[::-1]):
        cells = [SimpleNamespace(type="polygon", data=[order])]
        for given in ({"cells": cells}, {"faces": np.r_[9, order]}):
            faces = Mesh(SimpleNamespace(points=points, **given)).faces
            areas = np.abs(np.linalg.det(outline[faces[:, 1:]] - outline[faces[:, :1]])) / 2
            assert areas.sum() == pytest.approx(7) and areas.min() > 0
