"""Orders points from coarse to fine, for Vecchia's approximation.

The ordering approximates the maximin ordering of Guinness (2018) by means of a 2^d-tree. A point's
level is that of the coarsest cell that it represents, and its rank orders the points by level, at
random within each level. So the first k ranks cover the set at a spacing of about k^(-1/d).
"""

import numpy as np

from skspline.geometry._tree import Cube
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import slices
from skspline.utils._typing import Array


def _representatives(columns: Array, starts: Array, counts: Array, level: int) -> Array:
    """Return a point from each run of the points, which are in units of the cube's width.

    A cell aims as far across itself as it lies across the cube. So the rim is chosen early, and
    later points are interpolated rather than extrapolated.
    """
    offsets, scale = np.cumsum(counts) - counts, 2.0**level
    index = np.arange(counts.sum()) + np.repeat(starts - offsets, counts)
    squared = np.zeros(len(index))
    for column in columns:
        whole = np.floor(column[starts] * scale)
        aims = (whole + (whole + 0.01) / (scale - 0.98)) / scale
        squared += (column.take(index) - np.repeat(aims, counts)) ** 2
    nearest = np.flatnonzero(squared == np.repeat(np.minimum.reduceat(squared, offsets), counts))
    return index[nearest[np.searchsorted(nearest, offsets)]]


def _levels(points: Array, codes: Array, cube: Cube) -> Array:
    """Return the level of each point. At each level, a cell without a chosen point chooses one."""
    columns, dim = ((points - cube.corner) / cube.width).T.copy(), points.shape[1]
    levels = np.full(len(points), cube.depth + 1, dtype=np.int8)
    # A point lies alone in its cell from some level on, and is then of no further concern.
    index = np.arange(len(points))
    for level in range(cube.depth + 1):
        cells = codes.take(index) >> dim * (cube.depth - level)
        firsts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
        counts = np.diff(np.r_[firsts, len(index)])
        is_free = np.minimum.reduceat(levels.take(index), firsts) > level
        starts, sizes = index[firsts[is_free]], counts[is_free]
        for part in slices(len(starts), TASK_ROWS * len(counts) / len(index)):
            levels[_representatives(columns, starts[part], sizes[part], level)] = level
        if not len(index := index[np.repeat(counts > 1, counts)]):
            break
    return levels


def coarse_to_fine(points: Array, codes: Array, cube: Cube) -> Array:
    """Return a rank for each of some points in Morton order, so that every prefix covers them."""
    levels = _levels(points, codes, cube)
    shuffle = np.random.default_rng(0).permutation(len(points))
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[shuffle[np.argsort(levels[shuffle], kind="stable")]] = np.arange(len(points))
    return ranks
