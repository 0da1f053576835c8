"""Meshes of polygons, against Shapely's geometry and against mgcv's soap film."""

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import assert_close, rmse, shared_table
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skspline import DuchonSpline, ManifoldSpline, predict_grid
from skspline.manifolds import Mesh
from skspline.plot import SurfaceDisplay

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)


def blob(center, radius, n, waves=5):
    angle = np.linspace(0, 2 * np.pi, n, endpoint=False)
    return center + (radius * (1 + 0.3 * np.sin(waves * angle)) * [np.cos(angle), np.sin(angle)]).T


def least_angles(mesh):
    corners = mesh.vertices[mesh.faces] @ [1, 1j]
    turns = (np.roll(corners, 1, 1) - corners) / (np.roll(corners, -1, 1) - corners)
    return np.degrees(np.abs(np.angle(turns))).min(axis=1)


def covered(mesh):
    return shapely.union_all(shapely.polygons(mesh.vertices[mesh.faces]))


def test_horseshoe_is_as_good_as_the_soap_film():
    table, outline = shared_table("horseshoe.csv"), shared_table("horseshoe_outline.csv")
    train, test = table[table[:, 3] == 0], table[table[:, 3] == 1]
    spline = ManifoldSpline(Mesh.from_polygon(outline)).fit(train[:, :2], train[:, 2])
    assert rmse(spline.predict(test[:, :2]), test[:, 2]) < 1.05 * 0.0710


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (3e3, 6e6)])
def test_follows_the_shore_with_good_graded_triangles(scale, origin):
    outline, islands = blob(0, 1, 150), [blob(0.2, 0.02, 60), blob(-0.2, 0.15, 12)[::-1]]
    lake = shapely.Polygon(origin + scale * outline, [origin + scale * ring for ring in islands])
    mesh = Mesh.from_polygon(lake, spacing=0.1 * scale)
    assert covered(mesh).symmetric_difference(lake).area < 1e-9 * lake.area
    areas = shapely.area(shapely.polygons(mesh.vertices[mesh.faces])) / (0.1 * scale) ** 2
    assert_close(areas.sum() * (0.1 * scale) ** 2, lake.area)
    assert least_angles(mesh).min() > 22 and areas.min() < 0.002 and 0.4 < areas.max() < 0.9


def test_forms_of_input():
    hole = 0.3 + 0.2 * SQUARE
    shape = shapely.Polygon(SQUARE, [hole])
    feature = {"type": "Feature", "geometry": shape.__geo_interface__}
    closed = np.vstack([SQUARE, SQUARE[-1], SQUARE[0] + 1e-16])
    for arguments in [
        (SQUARE, [hole]),
        (closed[::-1].tolist(), hole),
        (shape.exterior, shapely.MultiPolygon([shapely.Polygon(hole)])),
        (shape.exterior, shape.interiors),
        ({"type": "FeatureCollection", "features": [feature]},),
    ]:
        assert (
            covered(Mesh.from_polygon(*arguments, spacing=0.2)).symmetric_difference(shape).area
            < 1e-12
        )


def test_outlines_are_joined_and_holes_may_overlap():
    parts, holes = [SQUARE, SQUARE + 0.5, SQUARE + 3], [0.4 * SQUARE - 0.1, 0.3 * SQUARE + 0.2]
    union, gaps = (shapely.union_all(shapely.polygons(rings)) for rings in (parts, holes))
    mesh = Mesh.from_polygon(parts, holes, spacing=0.15)
    assert covered(mesh).symmetric_difference(union - gaps).area < 1e-9


@pytest.mark.parametrize("start", [-0.5, 0.0])
def test_a_barrier_that_ends_inside(start, rng):
    def height(X):
        return np.arctan2(X[:, 1] - 0.5, X[:, 0] - 0.6) * np.hypot(X[:, 1] - 0.5, X[:, 0] - 0.6)

    X, T = rng.random((400, 2)), rng.random((3000, 2))
    y = height(X) + 0.05 * rng.standard_normal(400)
    mesh = Mesh.from_polygon(SQUARE, barriers=shapely.LineString([(start, 0.5), (0.6, 0.5)]))
    errors = [
        rmse(s.fit(X, y).predict(T), height(T)) for s in (ManifoldSpline(mesh), DuchonSpline())
    ]
    assert errors[0] < 0.3 * errors[1]


def test_crossing_barriers_part_the_region(rng):
    def quarter(X):
        return 1.0 * (X[:, 1] > 0.2 + 0.6 * X[:, 0]) + 2 * (X[:, 0] > 0.37)

    lines = [[(0, 0.2), (1, 0.8)], [(0.37, -1), (0.37, 0.1), (0.37, 2)]]
    X, T = rng.random((60, 2)), rng.random((3000, 2))
    for barriers in (lines, shapely.MultiLineString(lines)):
        spline = ManifoldSpline(Mesh.from_polygon(SQUARE, barriers=barriers, spacing=0.11))
        assert_close(spline.fit(X, quarter(X)).predict(T), quarter(T))


def test_grids_and_displays_leave_the_outside_blank(rng):
    lake = shapely.Polygon(blob(0, 1, 80), [blob(0, 0.3, 30)])
    X = rng.uniform(-1.3, 1.3, (200, 2))
    X = pd.DataFrame(X[shapely.contains_xy(lake, *X.T)], columns=["x", "y"])
    spline = ManifoldSpline(Mesh.from_polygon(lake, spacing=0.15))
    search = GridSearchCV(
        make_pipeline(FunctionTransformer(), spline), {"manifoldspline__t": [2]}, cv=2
    )
    for estimator in (search, spline):
        grid = predict_grid(estimator.fit(X, X["x"]), [(-2, 2), (-9, 2)], 41)
        inside = shapely.contains_xy(lake, *np.meshgrid(grid["x"], grid["y"], indexing="ij"))
        assert np.array_equal(np.isfinite(grid["prediction"]), inside)
    display = SurfaceDisplay.from_estimator(spline, X, resolution=31)
    assert np.isnan(display.mean[15, 15]) and np.array_equal(
        np.isnan(display.mean), np.isnan(display.std)
    )
    with pytest.raises(ValueError, match="far from the mesh"):
        spline.predict(X[:1] * 0)


def test_bad_input_is_named():
    for arguments, message in [
        ((SQUARE[[0, 2, 1, 3]] * [[1], [2], [1], [1]],), "crosses itself"),
        ((SQUARE, [3 * SQUARE - 1]), "cover the whole"),
        ((SQUARE, (), [[(0.5, 0.5), (0.5, 0.5)]]), "two different points"),
        ((SQUARE, (), shapely.Point(0, 0)), "lines, not points"),
        ((SQUARE, (), (), -1), "spacing must"),
    ]:
        with pytest.raises(ValueError, match=message):
            Mesh.from_polygon(*arguments)
    with pytest.raises(MemoryError, match="Raise spacing"):
        Mesh.from_polygon(SQUARE, spacing=1e-7)


def test_parts_may_overlap_or_be_empty_and_the_shore_may_be_zero():
    a, b = shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)
    for outline in (shapely.MultiPolygon([a, b]), [None, a, shapely.Polygon(), b]):
        lake = Mesh.from_polygon(outline, holes=[None], spacing=0.3, boundary="dirichlet")
        assert covered(lake).area == pytest.approx(7)
    spline = ManifoldSpline(lake, smoothing=0).fit([[1.5, 1.5]], [4])
    assert spline.predict([[1.5, 1.5], [0, 1], [3, 2.2]]) == pytest.approx([4, 0, 0], abs=1e-9)
