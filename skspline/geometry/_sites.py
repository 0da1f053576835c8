"""Summary statistics of the sites: their moments, their bounds and their closest pair."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array

# For more features than this, the full scatter matrix is not worth its memory.
_MOST_CORRELATED_FEATURES = 1000
# Even skewed features seldom reach this many median absolute deviations.
_WILD = 100
# More distinct wild entries than the first share of the rows, or more wild rows than the second,
# are a distant part of a map.
_FEW_VALUES, _FEW_ROWS = 0.05, 0.2


@dataclass(frozen=True)
class Sites:
    """The moments and bounds of a set of points.

    The statistics of parts can be added, by the pairwise update of Chan, Golub and LeVeque (1983).
    """

    count: int
    mean: Array
    scatter: Array
    """The centred sums of products, or for very many features only the sums of squares."""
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

    def take(self, columns: Array) -> "Sites":
        """Return the statistics of some of the features."""
        scatter = self.scatter[np.ix_(*[columns] * self.scatter.ndim)]
        return Sites(self.count, self.mean[columns], scatter, self.low[columns], self.high[columns])

    @property
    def varies(self) -> Array:
        """A mask of the features that vary by more than rounding error."""
        return self.high - self.low > rounding_level(np.array([self.low, self.high]))

    def spread(self, transform: Array) -> Array:
        """Return the standard deviations of `x @ transform`, where a vector is a diagonal."""
        variances = self.scatter if self.scatter.ndim == 1 else np.diag(self.scatter)
        if transform.ndim == 1:
            return np.sqrt(variances / self.count) * transform
        scatter = self.scatter if self.scatter.ndim == 2 else np.diag(variances)
        return np.sqrt(np.abs(np.sum(transform * (scatter @ transform), axis=0)) / self.count)


def _scatter(centered: Array) -> Array:
    if centered.shape[1] > _MOST_CORRELATED_FEATURES:
        return (centered**2).sum(axis=0)
    return centered.T @ centered


def bulk(values: Array) -> Array:
    """Return twice the interquartile range of each column, as a range that ignores outliers."""
    low, high = np.quantile(values[:: len(values) // SAMPLE_ROWS + 1], [0.25, 0.75], axis=0)
    return 2 * (high - low)


def wild_entries(points: Array) -> Array:
    """Return a mask of the entries that lie far from all the others, as codes for errors do.

    That is judged by the median absolute deviation of each column. A column that is mostly one
    value has none, and goes by that of the others, which must then be in the same unit.
    """
    some = slice(None, None, len(points) // SAMPLE_ROWS + 1)
    offsets = np.abs(points - np.median(points[some], axis=0))
    usual = np.median(offsets[some], axis=0)
    usual = np.where(usual > 0, usual, np.median(offsets[some].max(axis=1)) or np.inf)
    return np.asarray(offsets > _WILD * usual)


def stray_entries(column: Array) -> Array:
    """Return a mask of a few wild entries that stand apart, as those of a long tail do not.

    On a logarithmic scale, the gap before them is wider than the whole tail before the gap.
    """
    offsets = np.abs(column - np.median(column))
    distinct = np.unique(offsets[offsets > 0])
    if not len(distinct):
        return offsets > 0
    logs = np.log(distinct) - np.log(np.quantile(offsets[offsets > 0], 0.5, method="lower"))
    gaps = np.flatnonzero((logs[1:] > np.log(_WILD)) & (logs[1:] > 2 * logs[:-1]))
    for first in gaps + 1:
        is_stray, n = offsets >= distinct[first], len(column)
        if len(distinct) - first <= max(_FEW_VALUES * n, 1) and is_stray.mean() <= _FEW_ROWS:
            return is_stray
    return np.zeros(len(column), dtype=bool)


def closest_pair(points: Array) -> tuple[int, int, float]:
    """Return the indices of the two closest points, and their distance."""
    distance, index = cKDTree(points).query(points, k=2)
    one = int(distance[:, 1].argmin())
    other = int(index[one, 1] if index[one, 1] != one else index[one, 0])
    return min(one, other), max(one, other), float(distance[one, 1])
