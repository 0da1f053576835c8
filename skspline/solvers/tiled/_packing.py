"""This module packs values at points into one table, which is easy to shuffle, sort and average.

The columns are the point, the covariates, the values and the weight. Tangent vectors are held by
their components in space, since the frames of their sites differ.
"""

from dataclasses import replace

import numpy as np

from skspline.data._merging import merge_rows
from skspline.data._observations import Observations
from skspline.functionals._domain import FlatDomain
from skspline.likelihoods._normal import Normal
from skspline.spaces._covariates import CovariateTrend
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Smoothing


def _frames(rows: Rows) -> Array | None:
    """Return the direction in space of each component at each site, or None if they do not vary."""
    if rows.terms[0].factor is None:
        return None
    return rows.factors().T.reshape(rows.n_items, -1, rows.n_outputs, 3)[:, 0]


class Packing:
    """The conversion between observations and tables, for one space."""

    def __init__(self, space: NativeSpace, dim: int) -> None:
        self.space = self.spatial = space
        if isinstance(space.trend, CovariateTrend):
            self.spatial = replace(space, trend=space.trend.base, covariates=None)
        self.dim, self._first_value = dim, dim + space.trend.n_covariates

    def pack(self, data: Observations) -> Array:
        (rows,) = data.groups
        values = data.values.reshape(rows.n_items, rows.n_outputs, -1)
        if (frames := _frames(rows)) is not None:
            values = frames.transpose(0, 2, 1) @ values
        covariates = [] if rows.covariates is None else [rows.covariates[:, 0]]
        weights = data.weights[:: rows.n_outputs]
        return np.column_stack([rows.points, *covariates, values.reshape(len(values), -1), weights])

    def unpack(self, table: Array) -> Observations:
        rows, values = self.space.domain.values_near(self.points(table)), self.values(table)
        if (frames := _frames(rows)) is not None:
            values = (frames @ values[..., None])[..., 0]
        if self.space.covariates:
            rows = replace(rows, covariates=table[:, None, self.dim : self._first_value])
        samples = np.arange(len(table)).repeat(rows.n_outputs)
        return Observations(
            [rows], values.reshape(rows.size, -1), Normal(table[samples, -1]), samples
        )

    def points(self, table: Array) -> Array:
        return np.ascontiguousarray(table[:, : self.dim])

    def values(self, table: Array) -> Array:
        return table[:, self._first_value : -1]

    def of_targets(self, table: Array, targets: list[int]) -> Array:
        """Return the table with only some of its targets. A vector field is a single target."""
        if self.space.domain.n_components > 1:
            return table
        return table[:, [*range(self._first_value), *(self._first_value + j for j in targets), -1]]

    def merged(self, table: Array, smoothing: Smoothing, duplicates: str) -> Array:
        """Merge the copies in a table, and sort it so that the order of arrival does not matter."""
        table = table[np.lexsort(table.T[::-1])]
        sites, width = table[:, : self._first_value], self._first_value
        plain = FlatDomain(np.zeros(width), np.ones(width))
        merged = merge_rows(plain, sites, self.values(table), table[:, -1], smoothing, duplicates)
        if smoothing == 0 and merged.conflict:
            one, other = (self.values(table)[row].round(12).tolist() for row in merged.conflict)
            raise ValueError(
                "With smoothing=0 the spline must pass through every value, but one site has "
                f"both {one} and {other}. "
                'Use smoothing="reml" or a positive number, or average them.'
            )
        return np.column_stack([table[merged.kept, :-1], merged.weights])
