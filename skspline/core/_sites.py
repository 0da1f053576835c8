"""Statistics of the sites, and the detection of sites and rows that repeat."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from skspline._typing import Array
from skspline.functionals._domain import rounding_level

_MOST_CORRELATED_FEATURES = 1000
_NEARLY = 1e-4


@dataclass(frozen=True)
class Sites:
    """Moments and bounds of a set of points; the statistics of parts add up."""

    count: int
    mean: Array
    scatter: Array  # a matrix, or for very many features its diagonal
    low: Array
    high: Array

    @classmethod
    def of(cls, points: Array) -> "Sites":
        low, high = points.min(axis=0), points.max(axis=0)
        mean = low + (points - low).mean(axis=0)
        return cls(len(points), mean, _scatter(points - mean), low, high)

    def __add__(self, other: "Sites") -> "Sites":
        count, gap = self.count + other.count, other.mean - self.mean
        between = self.count * other.count / count * _scatter(gap[None])
        return Sites(
            count,
            self.mean + gap * other.count / count,
            self.scatter + other.scatter + between,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )

    @property
    def varies(self) -> Array:
        """Which features are not constant up to rounding."""
        return self.high - self.low > rounding_level(np.array([self.low, self.high]))

    def spread(self, transform: Array) -> Array:
        """The standard deviations of `x @ transform`, for a matrix or a diagonal."""
        variances = self.scatter if self.scatter.ndim == 1 else np.diag(self.scatter)
        if transform.ndim == 1:
            return np.sqrt(variances / self.count) * transform
        scatter = self.scatter if self.scatter.ndim == 2 else np.diag(variances)
        return np.sqrt(np.abs(np.sum(transform * (scatter @ transform), axis=0)) / self.count)


def _scatter(centered: Array) -> Array:
    if centered.shape[1] > _MOST_CORRELATED_FEATURES:
        return (centered**2).sum(axis=0)
    return centered.T @ centered


def _suspects(keys: Array, tolerance: Array) -> Array:
    """Equal rows are adjacent along any direction, so a few sorts clear nearly all others."""
    rows, run, offsets = np.arange(len(keys)), np.zeros(len(keys), dtype=np.intp), keys - keys[0]
    for direction in np.random.default_rng(0).standard_normal((3, keys.shape[1])):
        height = (offsets @ (direction / np.abs(direction).sum() / tolerance))[rows]
        order = np.lexsort((height, run)) if run.any() else np.argsort(height)
        close = (np.diff(height[order]) <= 1.01) & (np.diff(run[order]) == 0)
        joined = np.r_[close, False] | np.r_[False, close]
        rows, run = rows[order][joined], np.cumsum(np.r_[False, ~close])[joined]
        if not len(rows):
            break
    return np.sort(rows)


def first_equal(keys: Array, tolerance: Array) -> Array:
    """For each row, the index of the first row that equals it within the tolerance."""
    first = np.arange(len(keys))
    tolerance = np.where(tolerance > 0, tolerance, 1.0)
    suspects = _suspects(keys, tolerance)
    if len(suspects):
        scaled = (keys[suspects] - keys[0]) / tolerance
        distinct, which = np.unique(np.round(8 * scaled) / 8, axis=0, return_inverse=True)
        pairs = cKDTree(distinct).query_pairs(1.0, p=np.inf, output_type="ndarray")
        graph = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(distinct),) * 2)
        label = connected_components(graph, directed=False)[1][which.ravel()]
        first[suspects] = suspects[np.unique(label, return_index=True)[1][label]]
    return first


class Merged(NamedTuple):
    """What is left of a table when repeated rows are merged and weightless ones dropped."""

    kept: Array
    weights: Array
    position: Array  # of each original row among the kept ones, or -1
    conflict: tuple[int, int] | None  # two rows with one site and different values


def merge_rows(
    keys: Array, tolerance: Array, values: Array, weights: Array, extra: Array | None, nearly: bool
) -> Merged:
    """Rows merge if site, values and `extra` columns agree to rounding.

    With `nearly`, a minute fraction of the spacing counts as rounding too. Such rows are
    one measurement listed twice: a criterion would take their agreement for proof that
    there is no noise, while a smoothing spline cannot tell them apart.
    """
    active = np.flatnonzero(weights > 0)
    if len(active) < len(keys):
        keys, values = keys[active], values[active]
    slack = nearly * _NEARLY / len(keys) ** max(1 / keys.shape[1], 0.5)
    first = site = first_equal(keys, np.maximum(tolerance, slack * _bulk(keys)))
    conflict = None
    if (site != np.arange(len(site))).any():
        level = rounding_level(values)
        differs = np.flatnonzero((np.abs(values - values[site]) > 1.25 * level).any(axis=1))
        if len(differs):
            conflict = int(active[site[differs[0]]]), int(active[differs[0]])
        if extra is not None:
            values = np.hstack([values, extra[active]])
        level = np.maximum(rounding_level(values), slack * _bulk(values))
        first = first_equal(np.column_stack([site, values]), np.r_[0.5, level])
    is_first = first == np.arange(len(first))
    position = np.full(len(weights), -1)
    position[active] = (np.cumsum(is_first) - 1)[first]
    total = np.bincount(position[active], weights[active])
    return Merged(active[is_first], total, position, conflict)


def _bulk(values: Array) -> Array:
    """The range of each column, unmoved by outliers."""
    low, high = np.quantile(values[:: len(values) // 4096 + 1], [0.25, 0.75], axis=0)
    return 2 * (high - low)


def closest_pair(points: Array) -> tuple[int, int, float]:
    distance, index = cKDTree(points).query(points, k=2)
    one = int(distance[:, 1].argmin())
    other = int(index[one, 1] if index[one, 1] != one else index[one, 0])
    return min(one, other), max(one, other), float(distance[one, 1])
