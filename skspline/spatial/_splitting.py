"""Spatial block cross-validation (Roberts et al., 2017), on a plane or a sphere."""

import heapq
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state, indexable

from skspline.inputs._arrays import check_number
from skspline.manifolds._sphere import SphereGeometry
from skspline.spatial._coordinates import read_coordinates
from skspline.spatial._metric import Metric
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# By default each fold gets this many blocks: enough to even out the folds, yet few and so wide.
_BLOCKS_PER_FOLD = 5
# The default block size is found by shrinking it by this factor, down to this share of the extent.
_SHRINK, _SMALLEST_BLOCK = 0.85, 3e-11
# Edges move by this share of a block, so that rounding does not split a line of gridded sites.
_EDGE_SHIFT = SINGLE / 10


def _labels(cells: Array) -> Array:
    """Number the distinct rows of `cells` from zero, and return the number of each row."""
    order = np.lexsort(cells.T)
    labels = np.empty(len(cells), dtype=np.intp)
    labels[order] = np.r_[0, np.cumsum(np.diff(cells[order], axis=0).any(axis=1))]
    return labels


def _cubes(points: Array, size: float) -> Array:
    """Return the block of each point, among cubes of this size."""
    steps = (points - points.min(axis=0)) / size
    last = np.ceil(steps.max(axis=0) - _EDGE_SHIFT).clip(1) - 1
    return _labels(np.minimum(np.floor(steps + _EDGE_SHIFT), last))


def _patches(points: Array, size: float) -> Array:
    """Return the block of each unit vector, among bands of latitude cut into rough squares."""
    lon, lat = SphereGeometry(2, 1.0).restore(points).T
    n_bands = max(round(180 / size), 1)
    band = np.minimum(np.floor((lat + 90) / 180 * n_bands + _EDGE_SHIFT), n_bands - 1)
    n_parts = np.round(2 * n_bands * special.sindg(180 * (band + 0.5) / n_bands))
    turns = np.where(np.abs(lat) < 90, lon / 360, 0.0)
    return _labels(np.column_stack([band, np.floor(turns * n_parts + _EDGE_SHIFT) % n_parts]))


class SpatialKFold(BaseCrossValidator):
    """K-fold cross-validation that holds out whole blocks of a map.

    Random folds leave a neighbour of almost every test site in the training set, and so measure
    only how well the smallest gaps are filled. Here the map is cut into blocks, which are shared
    out among folds of about equally many rows.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    block_size : float, optional
        The side of a block, in the units of X, or in degrees of arc on a sphere. Make it as wide
        as the gaps that the map must bridge. By default it is the largest that gives five blocks a
        fold, and blocks with more than half a fold's rows are cut further.
    buffer : float, default=0.0
        Rows within this distance of a test row are left out of the training set.
    metric : {"euclidean", "globe", "sphere"}, default="euclidean"
        With "globe" the coordinates are (longitude, latitude), or unit vectors. Blocks then have
        about equal areas, and buffers reach across the poles and the date line. "sphere" is the
        same.
    columns : sequence of int or str, optional
        The columns of X that are coordinates, of which there may be up to three. By default they
        are the two whose names say east and north, or else the two of three that are no time or in
        which scattered stations repeat, or else all. So a station is held out with all its rows.
        Unnamed stations on a lattice look like a solid, and need this parameter.
    random_state : int, RandomState instance or None, default=0
        The seed for the order in which blocks of similar size are assigned to folds.

    See Also
    --------
    sklearn.model_selection.GroupKFold : Folds that hold out groups of one's own.

    References
    ----------
    D. R. Roberts et al., Cross-validation strategies for data with temporal, spatial,
    hierarchical, or phylogenetic structure. *Ecography* 40, 913-929, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import cross_val_score
    >>> from skspline import DuchonSpline, SpatialKFold
    >>> X = np.random.default_rng(0).random((300, 2))
    >>> cv = SpatialKFold(block_size=0.2, buffer=0.05)
    >>> cross_val_score(DuchonSpline(), X, np.sin(3 * X).sum(axis=1), cv=cv).round(1)
    array([1., 1., 1., 1., 1.])
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        block_size: float | None = None,
        buffer: float = 0.0,
        metric: str = "euclidean",
        columns: Any = None,
        random_state: Any = 0,
    ) -> None:
        check_number(n_splits, "n_splits", at_least=2, whole=True)
        check_number(1 if block_size is None else block_size, "block_size", above=0)
        check_number(buffer, "buffer", at_least=0)
        Metric.named(metric)
        self.n_splits = n_splits
        self.block_size = block_size
        self.buffer = buffer
        self.metric = metric
        self.columns = columns
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds; the arguments are ignored."""
        return self.n_splits

    def _blocks(self, metric: Metric, points: Array) -> Array:
        """Return the block of each point, choosing the size of the blocks if none was given."""
        cut = _patches if metric.is_sphere else _cubes
        if self.block_size is not None:
            return cut(points, self.block_size)
        size = float(np.ptp(points, axis=0).max()) * (90 if metric.is_sphere else 1) or 1.0
        sites = _labels(np.round(points / size, 12))
        fewest = min(_BLOCKS_PER_FOLD * self.n_splits, sites.max() + 1)
        for _ in range(math.ceil(math.log(_SMALLEST_BLOCK, _SHRINK))):
            if (blocks := cut(points, size := _SHRINK * size)).max() + 1 >= fewest:
                break
        most = max(len(points) / self.n_splits / 2, np.bincount(sites).max())
        for _ in range(math.ceil(-math.log2(_SMALLEST_BLOCK))):
            if not (is_crowded := np.bincount(blocks)[blocks] > most).any():
                break
            blocks = _labels(np.column_stack([blocks, is_crowded * cut(points, size := size / 2)]))
        return blocks

    def _assign_folds(self, counts: Array) -> Array:
        """Return the fold of each block, given the number of rows in each.

        The blocks are taken roughly from the fullest down, and each joins the emptiest fold.
        """
        rng = check_random_state(self.random_state)
        folds, loads = np.empty(len(counts), np.intp), [(0, i) for i in range(self.n_splits)]
        for block in np.argsort(-counts * rng.uniform(0.5, 1, len(counts))):
            load, folds[block] = loads[0]
            heapq.heapreplace(loads, (load + counts[block], folds[block]))
        return folds

    def split(
        self, X: ArrayLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training and the test rows of each fold.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data, which hold the coordinates.
        y, groups : array-like, optional
            These are ignored, and exist for compatibility with scikit-learn.

        Yields
        ------
        train, test : ndarray of int
            The positions of the training rows and of the test rows.
        """
        metric = Metric.named(self.metric)
        sites = read_coordinates(indexable(X, y, groups)[0], self.columns, metric.is_sphere)
        counts = np.bincount(blocks := self._blocks(metric, metric.embed(sites)))
        if len(counts) < self.n_splits:
            raise ValueError(
                f"The sites lie in {len(counts)} block(s), too few for {self.n_splits} folds. "
                "Lower block_size or n_splits."
            )
        folds = self._assign_folds(counts)[blocks]
        for fold in range(self.n_splits):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            if self.buffer:
                train = train[~metric.near(sites[train], sites[test], self.buffer)]
            if not len(train):
                raise ValueError(
                    f"A buffer of {self.buffer:g} leaves no row to train on. Lower it, or raise "
                    "block_size or n_splits."
                )
            yield train, test
