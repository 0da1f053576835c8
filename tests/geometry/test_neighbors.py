"""Orderings and earlier neighbours against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from skspline.geometry._neighbors import NeighborSearch, coarse_to_fine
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
