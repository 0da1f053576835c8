import numpy as np
import pytest
from helpers import assert_close, central_differences, grid

from skspline.solvers.tiled._tiling import Tiling


def weights(tiling, points, axes=()):
    out = np.zeros((len(points), len(tiling)))
    for tile, index in tiling.covering(points).items():
        out[index, tile] = tiling.weight(tile, points[index])(axes)
    return out


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_weights_add_up_to_one_and_have_the_stated_derivatives(rng, dim):
    tiling, points = (
        Tiling.of(rng.random((3000, dim)) ** 2, 11),
        rng.uniform(-0.2, 1.2, (4000, dim)),
    )
    assert_close(weights(tiling, points).sum(axis=1), np.ones(4000))
    for axes in [(), (0,)]:
        slopes = central_differences(lambda x, axes=axes: weights(tiling, x, axes), points, 1e-7)
        assert_close(weights(tiling, points, (*axes, dim - 1)), slopes[..., -1], 1e-5)


@pytest.mark.parametrize("layout", ["clusters", "grid"])
def test_tiles_share_the_rows_equally(rng, layout):
    sites = grid(np.arange(120.0), np.arange(90.0))
    if layout == "clusters":
        sites = np.vstack([rng.random((1000, 2)), 0.5 + 1e-3 * rng.standard_normal((9800, 2))])
    tiling = Tiling.of(sites, 13)
    counts = np.bincount(tiling.owners(sites))
    assert len(counts) == 13
    assert np.ptp(counts) < 0.1 * counts.mean()
    assert max(map(len, tiling.covering(sites).values())) < 1.7 * counts.mean()


def test_one_site_is_one_tile():
    assert len(Tiling.of(np.ones((500, 2)), 5)) == 1
