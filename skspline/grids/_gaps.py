"""Finds the gaps of a raster that are too wide to fill, and the cells that a fit needs."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from skspline.grids._nodes import Grid
from skspline.grids._sites import TrainingSites
from skspline.inputs._geography import EAST, TURN
from skspline.utils._typing import Array

# AutoSpline fits this many cells in about a minute. Larger rasters are thinned away from the gaps.
_ALL_CELLS_UP_TO = 250_000
# Thinning starts this many cells from a gap. A wide gap needs a wider margin to be bridged well.
_NARROW_MARGIN, _WIDE_MARGIN = 5, 18
# A gap is wide if it holds a square with this many cells on a side.
_WIDE_GAP = 5


def axes_that_go_round(grid: Grid) -> list[bool]:
    """Return for each dimension whether it is a longitude whose ends are neighbours."""
    found = set()
    for j, (name, column) in enumerate(zip(grid.names, grid.columns)):
        if grid.directions[j] == EAST and grid.is_in_degrees(j) and name in grid.sizes:
            found |= {name} if np.ptp(column) * (1 + 2 / column.size) > TURN else set()
    return [dim in found for dim in grid.sizes]


def _strides(is_gap: Array, margin: int, go_round: Sequence[bool]) -> Array:
    """Return the stride of thinning at each cell.

    It is one within the margin of a gap, and doubles with each doubling of the distance.
    """
    pads = [n // 2 * (axis in np.flatnonzero(go_round)) for axis, n in enumerate(is_gap.shape)]
    padded = np.pad(~is_gap, [(pad, pad) for pad in pads], "wrap")
    inner = tuple(slice(pad, pad + n) for pad, n in zip(pads, is_gap.shape))
    return 1 << np.frexp(ndimage.distance_transform_cdt(padded, "chessboard")[inner] // margin)[1]


def cells_to_fit(is_gap: Array, is_given: Array, go_round: Sequence[bool] = ()) -> Array:
    """Return a mask of the cells to fit, thinning a large raster away from its gaps."""
    if is_given.sum() <= _ALL_CELLS_UP_TO:
        return is_given
    strides = _strides(is_gap, _NARROW_MARGIN, go_round)
    if (is_wide := ndimage.minimum_filter(is_gap, _WIDE_GAP)).any():
        strides = np.minimum(strides, _strides(is_wide, _WIDE_MARGIN, go_round))
    kept = is_given.copy()
    for index in np.ix_(*map(np.arange, is_gap.shape)):
        kept &= index % strides == 0
    return kept if kept.sum() > _ALL_CELLS_UP_TO / 100 else is_given


def in_long_gaps(is_gap: Array, grid: Grid, sites: TrainingSites, most: float) -> Array:
    """Return which cells of the gaps lie in one that is over `most` across.

    Along a line, a gap reaches from the value before it to the value after it. Otherwise its width
    is that of the largest ball in it.
    """
    whole, metric = np.broadcast_arrays(*grid.columns), sites.metric
    points = np.column_stack([whole[j].ravel() for j in sites.columns or ()]).astype(float)
    labels, count = ndimage.label(is_gap)
    if is_gap.size == max(is_gap.shape):
        runs = [(run.start - 1, run.stop) for (run,) in ndimage.find_objects(labels.ravel())]
        before, after = (metric.embed(points[end]) for end in np.clip(runs, 0, len(points) - 1).T)
        is_long = np.r_[False, np.linalg.norm(after - before, axis=1) > metric.chord(most)]
    else:
        is_known = np.isfinite(points).all(axis=1) & is_gap.ravel()
        is_far = ~metric.near(points[is_known], sites.blocks[0], most / 2)
        is_long = np.bincount(labels.ravel()[is_known], is_far, count + 1) > 0
    for axis in np.flatnonzero(axes_that_go_round(grid)):  # A gap may go on at the other edge.
        ends = np.reshape([labels.take(end, axis) for end in (0, -1)], (2, -1))
        ends = ends[:, ends.all(axis=0)]
        links = sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (count + 1,) * 2)
        joined = connected_components(links, directed=False)[1]
        is_long = (np.bincount(joined, is_long) > 0)[joined]
    return is_long[labels[is_gap]]
