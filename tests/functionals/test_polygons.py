"""Rings that bound no region, and polygons from other libraries."""

import numpy as np
import pytest
import shapely
from helpers import (
    assert_close,
)

from skspline import (
    DuchonSpline,
    ManifoldSpline,
)
from skspline import functionals as fn
from skspline.manifolds import Box

SQUARE = np.array([[0, 0], [2, 0], [2, 2], [0, 2.0]])
SMALL = SQUARE / 4 + 0.5


@pytest.fixture(scope="module")
def moments():
    """Its integrals are a polygon's area and first moments."""
    X = np.random.default_rng(0).random((9, 2))
    return DuchonSpline().fit(X, np.c_[np.ones(9), X]).apply


def exact(shape):
    return shape.area * np.array([1, shape.centroid.x, shape.centroid.y])


@pytest.mark.parametrize(
    ("polygon", "message"),
    [
        ([SQUARE, SMALL + 3], "ring 1 lies outside"),
        ([SQUARE, SMALL + 1.25], "ring 1 lies outside the first or crosses"),
        ([SMALL, SQUARE], "ring 1 lies outside"),
        ([SQUARE, SMALL, SMALL + 0.1], "holes overlap"),
        (SQUARE[[0, 2, 1, 3]], "ring 0 crosses itself"),
        ([[0, 0], [3, 2], [3, 0], [0, 1]], "ring 0 crosses itself"),
        ([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]], "ring 0 crosses itself"),
        (np.r_[SQUARE, SQUARE], "ring 0 crosses itself"),
        ([[0, 0], [1, 1], [2, 2]], "area must be positive"),
        (shapely.MultiPolygon([shapely.Polygon(SQUARE), shapely.Polygon(SMALL)]), "parts overlap"),
        (shapely.LineString(SQUARE), "not LineString"),
        (shapely.Polygon(), "area must be positive"),
    ],
)
def test_faults_are_named(polygon, message):
    with pytest.raises(ValueError, match=f"polygon 1.*{message}"):
        fn.PolygonIntegral([SQUARE, polygon])


def test_validity_agrees_with_shapely(moments, rng):
    valid = 0
    for _ in range(300):
        ring = 5e6 * rng.integers(2) + rng.random((rng.integers(3, 7), 2))
        if shapely.Polygon(ring).is_valid:
            valid += 1
            assert_close(
                moments(fn.PolygonIntegral([ring], order=2))[0, 0], shapely.Polygon(ring).area, 1e-5
            )
        else:
            with pytest.raises(ValueError, match="crosses itself"):
                fn.PolygonIntegral([ring])
    assert 100 < valid < 200


def test_rings_may_touch(moments):
    touching = [SQUARE, [[0, 1], [1, 0.5], [1, 1.5]]]
    keyhole = np.r_[SQUARE, SQUARE[:1], SMALL[[0, 3, 2, 1, 0]]]
    assert_close(moments(fn.PolygonIntegral([touching, keyhole]))[:, 0], [3.5, 3.75])


def test_shapely_and_geojson(moments, rng):
    islands = shapely.union_all(shapely.buffer(shapely.points(9 * rng.random((60, 2))), 0.7))
    assert len(islands.geoms) > 1
    assert any(part.interiors for part in islands.geoms)
    raised = shapely.Polygon(np.c_[SQUARE, np.ones(4)])
    shapes = [islands, raised]
    features = [{"type": "Feature", "geometry": shape.__geo_interface__} for shape in shapes]
    expected = np.array([exact(shape) for shape in shapes])
    for given in (shapes, np.array(shapes), {"type": "FeatureCollection", "features": features}):
        assert_close(moments(fn.PolygonIntegral(given)), expected)
    assert_close(moments(fn.PolygonIntegral(islands, average=True)), expected[:1] / islands.area)


def test_triangle_inside_a_box(rng):
    X = rng.random((30, 2))
    spline = ManifoldSpline(Box([(0, 1), (0, 1)]), t=3).fit(X, np.sin(np.pi * X).prod(axis=1))
    halves = fn.PolygonIntegral(
        [[[0, 0], [1, 0], [0.5, 1]], [[0, 0], [0.5, 1], [0, 1]], [[1, 0], [1, 1], [0.5, 1]]]
    )
    assert_close(
        spline.apply(halves).sum(), spline.apply(fn.BoxIntegral([[0, 0]], [[1, 1]]))[0], 1e-5
    )
    with pytest.raises(ValueError, match=r"polygon 0.*outside the box"):
        spline.apply(fn.PolygonIntegral([SQUARE]))
