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
