"""The tree of the multipole sum."""

import numpy as np

from skspline.geometry import _tree


class NarrowNumPy:
    """Defaults to 32-bit integers, as NumPy 1 does on Windows."""

    def __getattr__(self, name):
        return getattr(np, name)

    def array(self, data, dtype=None):
        out = np.array(data, dtype)
        return out.astype(np.int32) if dtype is None and out.dtype == np.int64 else out


def test_counts_of_pairs_do_not_overflow(rng, monkeypatch):
    points = rng.random((2**16, 2))
    cube = _tree.Cube.around(points)
    codes = cube.sort(points)[1]
    expected = [len(level.near) for level in _tree.build_levels(cube, codes, codes, 500)]
    monkeypatch.setattr(_tree, "np", NarrowNumPy())
    assert [len(level.near) for level in _tree.build_levels(cube, codes, codes, 500)] == expected
