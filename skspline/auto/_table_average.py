"""Evaluates the average of a table's splines, in the user's columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skspline.auto._encoding import Encoding
from skspline.auto._gaps import implied_variance
from skspline.auto._quantiles import NumberColumn
from skspline.fitting._model import FittedModel
from skspline.inputs._levels import MISSING
from skspline.summation._rows import Rows
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# A model in format 1 or 2 takes a clipped entry to be off by at most this many standard deviations.
_MOST_DEVIATIONS = 3.0


class TableAverage(NamedTuple):
    """Its methods take a `table` of floats, and return arrays of shape (rows, targets, ...)."""

    encoding: Encoding
    models: Sequence[FittedModel]
    weights: Array

    @property
    def _axes(self) -> list[NumberColumn]:
        assert self.encoding.quantiles is not None
        return self.encoding.quantiles.axes

    def _average(self, values: Any) -> Array:
        return np.tensordot(self.weights, values, 1)

    def unconstrained(self, table: Array) -> Array:
        """Return the mean before it is made monotone and is clipped to its bounds."""
        pairs = zip(self.models, self.encoding.rows_for(self.models, table))
        return self._average([own.evaluate(own.space.inputs.values(rows)) for own, rows in pairs])

    def mean(self, table: Array) -> Array:
        lattices, bounds = self.encoding.lattices, self.models[0].bounds
        mean = lattices(table, self.unconstrained) if lattices else self.unconstrained(table)
        return mean.clip(*bounds) if bounds else mean

    def gradient(self, table: Array) -> Array:
        """Return the slopes of the mean, by the chain rule or, for a lattice, by differences."""
        encoding, each = self.encoding, []
        for model, X in zip(self.models, encoding.rows_for(self.models, table)):
            slopes = model.evaluate(model.space.inputs.gradient(X)).reshape(*X.shape, -1)
            each.append((self._of_sum if model.space.terms else self._of_table)(table, X, slopes))
        out = self._average(each)
        for axis in self._axes if encoding.lattices else ():
            if axis.spread:
                step = SINGLE * axis.spread * (np.arange(table.shape[1]) == axis.column)
                change = self.mean(table + step) - self.mean(table - step)
                out[..., axis.column] = change / (2 * step.max())
        return encoding.slopes_in_features(table, out)

    def _of_sum(self, table: Array, X: Array, slopes: Array) -> Array:
        """Return a sum's slopes in a table's columns. An entry that was replaced has none."""
        out = np.zeros((len(table), slopes.shape[2], table.shape[1]))
        out[..., : X.shape[1]] = (slopes * (table[:, : X.shape[1]] == X)[..., None]).swapaxes(1, 2)
        return out

    def _of_table(self, table: Array, X: Array, slopes: Array) -> Array:
        """Return the slopes in a table's columns, given those in its encoded rows X."""
        encoding, axes, targets = self.encoding, self._axes, slopes.shape[2]
        last = X.shape[1] - len(encoding.covariates)
        out = np.zeros((len(table), targets, table.shape[1]))
        out[..., [*encoding.covariates]] = slopes[:, last:].transpose(0, 2, 1)
        by_coordinate, by_value = slopes[:, : len(axes)], np.zeros_like(slopes[:, : len(axes)])
        if (linear := encoding.linear) and encoding.quantiles:
            numbers = encoding.quantiles.numbers(table, linear.is_ranked)
            by_number = linear.slopes(numbers, slopes[:, last - len(axes) : last])
            by_coordinate = by_coordinate + by_number * linear.is_ranked[:, None]
            by_value = by_number * ~linear.is_ranked[:, None]
        for j, axis in enumerate(axes):
            chained = by_coordinate[:, j] * axis.slopes(table)[:, None]
            out[..., axis.column] = chained + by_value[:, j]
        return out

    def added_variance(self, table: Array) -> Array:
        """Return the variance that missing and wild entries add."""
        encoding, learned = self.encoding, self.encoding.gaps
        if learned is None:
            return self._average([self._added_by_kernel(model, table) for model in self.models])
        gaps, known = encoding.find_gaps(table), ~encoding.find_gaps(encoding.sample)
        # An entry far beyond the range may be real, and is then further off than a missing one.
        squares = gaps.astype(float)
        for axis in self._axes:
            squares[:, axis.column] *= 1 + np.nan_to_num(axis.excess(table)) ** 2
        out = np.zeros((len(table), len(self.models[0].scale)))
        for j in np.flatnonzero(gaps.any(axis=0)).tolist():
            is_category, implied = encoding.levels[j] is not None, learned.variances[j]
            # The kernel itself knows how uncertain a level is that it has never seen.
            if is_category and not learned.counts[j]:
                continue
            if len(sample := encoding.sample[known[:, j]]):
                missing = MISSING if is_category else np.nan
                implied = implied_variance(self.unconstrained, sample, j, missing)
            out += squares[:, [j]] * learned.of_column(j, implied)
        return out

    def _added_by_kernel(self, model: FittedModel, table: Array) -> Array:
        """Return that variance for a model in format 1 or 2, from the variogram of its kernel."""
        deviations = np.column_stack(
            [
                np.nan_to_num(axis.excess(table).clip(0, _MOST_DEVIATIONS), nan=not axis.has_gaps)
                for axis in self._axes
            ]
        )
        centers, width = model.expansion.centers[0].points, 2 * deviations.shape[1]
        spreads = centers[:: len(centers) // SAMPLE_ROWS + 1, :width].std(axis=0)
        steps = np.zeros((len(table) + 1, centers.shape[1]))
        steps[1:, :width] = np.tile(deviations, 2) * spreads
        values = model.space.kernel.block(Rows(steps[:1]), Rows(steps))[0]
        return 2 * np.maximum(values[0] - values[1:], 0.0)[:, None] * model.scale
