"""Makes the fit to a table monotone in some columns, whatever the other columns hold.

A table has too many columns for constraints at chosen points to guarantee that. So each row is
predicted by a calibrated lattice (Gupta et al., 2016) of its own. The fit is evaluated on a grid of
the monotone columns, with the row's other entries held fixed. Isotonic regression along each axis
makes that grid monotone, and multilinear interpolation keeps it so. Between two nodes the
interpolation follows the column's mean effect, which is tabulated finely, so that a coarse grid
loses nothing of a sum or a product of effects.

Columns that are too many for one grid are split into groups whose effects add up. A monotone link
then makes that sum agree with the fit along the diagonal, where all the columns rise together.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from skspline.auto._quantiles import NumberColumn
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array, Plain

Predict = Callable[[Array], Array]
"""A function from the rows of a table to their predictions, as (rows, targets)."""

# A grid of one to four columns has this many nodes along each. A node costs a prediction.
_NODES = (17, 11, 7, 5)
# A mean effect is tabulated at this many quantiles, and is averaged over this many rows.
_FINE_NODES, _AVERAGED_ROWS = 129, 16


def isotonic(values: Array) -> Array:
    """Return the least squares fit that rises along the first axis, by the max-min formula."""
    sums = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
    out = np.full_like(values, -np.inf)
    for start in range(len(values)):
        means = ((sums[start + 1 :] - sums[start]).T / np.arange(1, len(values) - start + 1)).T
        out[start:] = np.maximum(out[start:], np.minimum.accumulate(means[::-1], axis=0)[::-1])
    return out


class MonotoneColumn(NamedTuple):
    """One axis of a lattice."""

    column: int
    sign: int
    marks: Array
    """Increasing values of the column. The first and the last are where it becomes wild."""
    effect: Array
    """The mean effect at the marks, times the sign, as (marks, targets). It never falls."""
    nodes: Array
    """The indices of the marks that are nodes of the lattice."""

    @classmethod
    def of(
        cls,
        axis: NumberColumn,
        sign: int,
        n_nodes: int,
        table: Array,
        some: Array,
        predict: Predict,
    ) -> "MonotoneColumn":
        values = axis.tame(table)
        values, levels = values[~np.isnan(values)], np.linspace(0, 1, _FINE_NODES)
        # Quantiles of the distinct values resolve the rest of a column that is mostly one value.
        each = [np.quantile(own, levels, method="nearest") for own in (values, np.unique(values))]
        marks = np.r_[axis.limits[0], np.union1d(*each), axis.limits[1]]
        rows = np.tile(some, (len(marks), 1))
        rows[:, axis.column] = marks.repeat(len(some))
        mean = sign * predict(rows).reshape(len(marks), len(some), -1).mean(axis=1)
        # Where the mean effect is flat, single rows may still rise, and then follow the ranks.
        size = np.ptp(mean[1:-1], axis=0)
        ramp = np.outer(np.linspace(0, 1, len(marks) - 2), np.where(size > 0, SINGLE * size, 1.0))
        inner, (below, above) = isotonic(mean[1:-1]) + ramp, np.diff(mean, axis=0)[[0, -1]].clip(0)
        # Nodes at equal steps of the ranks alone would leave the tails to a single cell each.
        ranks = np.searchsorted(np.sort(values), marks[1:-1], side="right")
        measures = np.array([marks[1:-1], inner[:, 0], ranks, ranks])
        length = np.sum((measures.T - measures[:, 0]) / np.ptp(measures, axis=1), axis=1)
        nodes = 1 + np.unique(np.searchsorted(length, np.linspace(0, length[-1], n_nodes)))
        effect = np.vstack([inner[0] - below, inner, inner[-1] + above])
        return cls(axis.column, sign, marks, effect, nodes)

    def along(self, share: float) -> float:
        """Return the value that lies this share of the way through the nodes, uphill."""
        nodes = self.marks[self.nodes][:: self.sign]
        return float(np.interp(share, np.linspace(0, 1, len(nodes)), nodes))

    def locate(self, values: Array) -> tuple[Array, Array, Array]:
        """Return each value's cell, its fraction of the cell, and its effect beyond the lattice."""
        nodes, values = self.marks[self.nodes], np.where(np.isnan(values), self.marks[1], values)
        cell = np.clip(np.searchsorted(nodes, values, side="right") - 1, 0, len(nodes) - 2)
        effect = np.column_stack([np.interp(values, self.marks, own) for own in self.effect.T])
        low, high = self.effect[self.nodes[cell]], self.effect[self.nodes[cell + 1]]
        inside = effect.clip(low, high)
        return cell, (inside - low) / (high - low), self.sign * (effect - inside)


def _set(table: Array, axes: Iterable[MonotoneColumn], values: Iterable[Any]) -> Array:
    """Put values into the monotone columns of some rows. A missing entry stays missing."""
    for axis, value in zip(axes, values):
        table[..., axis.column] = np.where(np.isnan(table[..., axis.column]), np.nan, value)
    return table


def _grid(group: Sequence[MonotoneColumn], anchors: Array, predict: Predict) -> Array:
    """Return the monotone lattice through each of the `anchors`, as (*nodes, rows, targets)."""
    grids = np.meshgrid(*[axis.marks[axis.nodes] for axis in group], indexing="ij")
    rows = np.broadcast_to(anchors, (*grids[0].shape, *anchors.shape)).copy()
    _set(rows, group, [grid[..., None] for grid in grids])
    values = predict(rows.reshape(-1, anchors.shape[1])).reshape(*rows.shape[:-1], -1)
    # Isotonic regression keeps order, so it does not undo what it did along an earlier axis.
    for k, axis in enumerate(group):
        values = axis.sign * np.moveaxis(isotonic(axis.sign * np.moveaxis(values, k, 0)), 0, k)
    return values


def _interpolate(group: Sequence[MonotoneColumn], grid: Array, which: Array, table: Array) -> Array:
    """Interpolate each row of the table in the lattice of the `grid` that `which` names."""
    cells, fractions, beyond = zip(*(axis.locate(table[:, axis.column]) for axis in group))
    out: Array = np.sum(beyond, axis=0)
    for corner in product((0, 1), repeat=len(group)):
        share = np.prod([t if up else 1 - t for t, up in zip(fractions, corner)], axis=0)
        out += share * grid[(*map(np.add, cells, corner), which)]
    return out


def _linked(sums: Array, knots: Array, values: Array) -> Array:
    """Map each sum through its own rising `values` at rising `knots`, with a unit slope beyond."""
    widths = np.diff(knots, axis=0)
    passed = np.clip(sums - knots[:-1], 0, widths) / (widths + TINY)
    inside = values[0] + np.sum(passed * np.diff(values, axis=0), axis=0)
    return inside + sums - sums.clip(knots[0], knots[-1])


class Lattices(NamedTuple):
    """The monotone columns of a table, in groups that each have a lattice."""

    groups: list[list[MonotoneColumn]]

    @classmethod
    def of(
        cls,
        axes: Sequence[NumberColumn],
        signs: Sequence[int],
        table: Array,
        sample: Array,
        predict: Predict,
    ) -> "Lattices":
        """Tabulate the mean effects of those `axes` that have a sign, over a sample of the rows."""
        axes = [axis for axis in axes if signs[axis.column] and axis.limits[0] < axis.limits[1]]
        parts = np.array_split(np.arange(len(axes)), max(math.ceil(len(axes) / len(_NODES)), 1))
        some = sample[:_AVERAGED_ROWS]
        return cls(
            [
                [
                    MonotoneColumn.of(
                        axes[i], signs[axes[i].column], _NODES[len(part) - 1], table, some, predict
                    )
                    for i in part
                ]
                for part in parts
                if len(part)
            ]
        )

    def __call__(self, table: Array, predict: Predict) -> Array:
        """Return the monotone predictions, as (rows, targets)."""
        parts = slices(len(table), CHUNK / _NODES[-1] ** len(_NODES) / table.shape[1])
        return np.vstack([self._of_part(table[part], predict) for part in parts])

    def _of_part(self, table: Array, predict: Predict) -> Array:
        axes = [*chain(*self.groups)]
        anchors = _set(table.copy(), axes, [axis.marks[len(axis.marks) // 2] for axis in axes])
        # Rows that differ only in the monotone columns share their lattices.
        keys = np.where(np.isnan(anchors), np.inf, np.nan_to_num(anchors))
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        anchors, which = anchors[first], which.ravel()
        grids = [_grid(group, anchors, predict) for group in self.groups]

        def added(rows: Array, which: Array) -> Array:
            return np.sum([_interpolate(*own, which, rows) for own in zip(self.groups, grids)], 0)

        if len(grids) == 1:
            return added(table, which)
        diagonal = [
            _set(anchors.copy(), axes, [axis.along(share) for axis in axes])
            for share in np.linspace(0, 1, _NODES[0])
        ]
        knots = np.array([added(rows, np.arange(len(anchors))) for rows in diagonal])
        values = isotonic(predict(np.vstack(diagonal)).reshape(knots.shape))
        return _linked(
            added(table, which), np.maximum.accumulate(knots)[:, which], values[:, which]
        )

    def to_plain(self) -> list[list[Plain]]:
        return [[axis._asdict() for axis in group] for group in self.groups]

    @classmethod
    def from_plain(cls, plain: list[list[Plain]]) -> "Lattices":
        return cls([[MonotoneColumn(**axis) for axis in group] for group in plain])
