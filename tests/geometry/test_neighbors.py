"""Orderings and earlier neighbours against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from skspline.geometry._neighbors import NeighborSearch
from skspline.geometry._ordering import coarse_to_fine
from skspline.geometry._tree import Cube


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_nearest_earlier_neighbors(dim, rng):
    points = rng.random((700, dim)) ** 3
    cube = Cube.around(points)
    order, codes = cube.sort(points)
    points = points[order]
    ranks = coarse_to_fine(points, codes, cube)
    assert sorted(ranks) == list(range(700))
    distances = np.where(ranks < ranks[:, None], cdist(points, points), np.inf)
    expected = np.where(np.sort(distances)[:, :9] < np.inf, np.argsort(distances)[:, :9], -1)
    assert (NeighborSearch(points, ranks)(points, ranks, (9,))[:, :9] == expected).all()


@pytest.mark.parametrize("layout", ["even", "lines", "clusters"])
def test_many_points_in_several_rings(layout, rng):
    points = rng.random((3000, 2))
    if layout == "lines":
        points[:, 1] = rng.integers(4, size=3000)
    elif layout == "clusters":
        points = points[rng.integers(6, size=3000)] + points**9 * 1e-3 + 1e-6 * points[::-1]
    cube = Cube.around(points)
    order, codes = cube.sort(points)
    ranks = coarse_to_fine(points := points[order], codes, cube)
    distances = np.where(ranks < ranks[:, None], cdist(points, points), np.inf)
    found = NeighborSearch(points, ranks)(points, ranks, (20, 5))[ranks > 200]
    found = np.take_along_axis(distances := distances[ranks > 200], found[:, :-1], axis=1)
    assert np.allclose(found[:, :20], np.sort(distances)[:, :20], rtol=1e-9, atol=0)
    assert (np.diff(found) >= 0).all()


@pytest.mark.parametrize("layout", ["grid", "repeats", "even"])
def test_queries_in_no_order_and_far_away(layout, rng):
    points = np.indices((30, 30)).reshape(2, -1).T / 30.0
    if layout != "grid":
        points = rng.random((900, 2))[rng.integers(40 if layout == "repeats" else 900, size=900)]
    cube = Cube.around(points)
    order, codes = cube.sort(points)
    ranks = coarse_to_fine(points := points[order], codes, cube)
    queries = np.r_[points[::9], rng.normal(size=(101, 2)) * np.geomspace(0.1, 1e4, 101)[:, None]]
    queries = rng.permutation(queries)
    found = NeighborSearch(points, ranks)(queries, np.full(201, 900), (30, 5, 5))[:, :-1]
    assert (np.diff(np.sort(found)) > 0).all()
    distances = cdist(queries, points)
    nearest = np.take_along_axis(distances, found[:, :30], axis=1)
    assert np.allclose(nearest, np.sort(distances)[:, :30], rtol=1e-9, atol=0)


def test_every_prefix_of_the_order_covers_clustered_points(rng):
    points = np.r_[rng.random((300, 2)), 0.3 + 1e-3 * rng.random((3000, 2))]
    cube = Cube.around(points)
    order, codes = cube.sort(points)
    ranks = coarse_to_fine(points := points[order], codes, cube)
    for count in (4, 16, 64):
        assert cdist(points, points[ranks < count]).min(axis=1).max() < (2 / count) ** 0.5


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_morton_codes_interleave_the_bits(dim, rng):
    cube = Cube(np.zeros(dim), 1.0)
    cells = rng.integers(2**cube.depth, size=(50, dim), dtype=np.int64)
    order, codes = cube.sort(cells / 2.0**cube.depth)
    digits = ([f"{x:0{cube.depth}b}" for x in cell] for cell in cells[order].tolist())
    assert codes.tolist() == [int("".join(map("".join, zip(*own))), 2) for own in digits]
