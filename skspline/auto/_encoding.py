"""How AutoSpline's input reaches its splines: as the sites of a map, or the rows of a table."""

from dataclasses import dataclass

import numpy as np

from skspline.auto._quantiles import NumberColumn, QuantileEncoder
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.geometry._sites import wild_entries
from skspline.inputs._arrays import require_finite
from skspline.inputs._columns import Level
from skspline.spaces._covariates import coordinate_columns
from skspline.summation._rows import Rows
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array, Plain

MAP_FEATURES = 3
# A sample of this many rows gives an importance to about a tenth of itself.
_KEPT_ROWS = 256
# More distinct wild entries than this share of the rows are a distant part of a map.
_FEW_WILD = 0.05
# More rows than this need the speed of a map's solver, wild entries or not.
_MOST_WILD_ROWS = 20_000
# A prediction this many extents away from a map's sites means little.
_FAR_EXTENTS = 10.0


def is_map(table: Array, levels: list[list[Level] | None]) -> bool:
    """Return whether these are a few complete columns of numbers, without stray wild entries."""
    has_categories = any(own is not None for own in levels)
    if table.shape[1] > MAP_FEATURES or has_categories or not np.isfinite(table).all():
        return False
    # The columns may be in any units, so each is judged by itself.
    for column in np.hsplit(table, table.shape[1]) if len(table) <= _MOST_WILD_ROWS else ():
        if 0 < len(np.unique(column[wild_entries(column)])) <= max(_FEW_WILD * len(table), 1):
            return False
    return True


def _some(table: Array, seed: int) -> Array:
    return table[np.random.default_rng(seed).permutation(len(table))[:_KEPT_ROWS]]


@dataclass(frozen=True, eq=False)
class Encoding:
    """Its methods take a `table` of floats, in which categories are codes."""

    levels: list[list[Level] | None]
    """The levels of each column, or None for numbers."""
    quantiles: QuantileEncoder | None
    """The further encoding of a table. A map has none."""
    sample: Array
    """Some of the rows that were fitted."""

    @classmethod
    def for_map(cls, levels: list[list[Level] | None], table: Array, seed: int) -> "Encoding":
        ends = table[np.r_[table.argmin(axis=0), table.argmax(axis=0)]]
        return cls(levels, None, np.vstack([_some(table, seed), ends]))

    @classmethod
    def for_table(cls, levels: list[list[Level] | None], table: Array, seed: int) -> "Encoding":
        # With distinct and sorted rows, nothing depends on their order or their repeats.
        keys = np.where(np.isnan(table), np.inf, np.nan_to_num(table))
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        distinct = table[first]
        is_category = np.array([own is not None for own in levels])
        return cls(levels, QuantileEncoder.of(distinct, counts, is_category), _some(distinct, seed))

    @classmethod
    def for_dask(cls, model: FittedModel, seed: int) -> "Encoding":
        """Return a map's encoding when its rows were not kept. The knots stand in for them."""
        knots = model.space.domain.restore(model.expansion.centers[0].points)
        sites = np.empty((len(knots), model.space.inputs.n_features))
        sites[:, coordinate_columns(sites.shape[1], model.covariates)] = knots
        for covariate in model.covariates:
            sites[:, covariate.column] = np.linspace(covariate.low, covariate.high, len(knots))
        return cls([None] * sites.shape[1], None, _some(sites, seed))

    def rows(self, table: Array) -> Array:
        """Return the X of the splines."""
        if self.quantiles is not None:
            return self.quantiles.rows(table)
        require_finite(table, "X")
        return table

    def check_reach(self, table: Array) -> None:
        """Warn far outside a map, whose spline goes on growing where a table's stays level."""
        if self.quantiles is not None or len(self.sample) < 2:
            return
        extents = np.ptp(self.sample, axis=0)
        reach = _FAR_EXTENTS * np.where(extents > 0, extents, np.inf)
        far = np.flatnonzero(
            (np.abs(table - self.sample.mean(axis=0)) > reach).any(axis=1)
            & np.isfinite(table).all(axis=1)
        )
        if len(far):
            warn(
                f"X is over {_FAR_EXTENTS:g} times as far away as the sites are spread in "
                f"{name_rows(far)}, where the prediction means little. Check it for wild entries.",
                AccuracyWarning,
            )

    def added_variance(self, model: FittedModel, table: Array) -> Array:
        """Return the variance that clipped and newly missing entries add, by row and target.

        It is that of the change in the function when those columns move as far as they may be off.
        """
        assert self.quantiles is not None
        deviations = np.column_stack([axis.uncertainty(table) for axis in self.quantiles.axes])
        centers, width = model.expansion.centers[0].points, 2 * deviations.shape[1]
        spreads = centers[:: len(centers) // SAMPLE_ROWS + 1, :width].std(axis=0)
        steps = np.zeros((len(table) + 1, centers.shape[1]))
        steps[1:, :width] = np.tile(deviations, 2) * spreads
        values = model.space.kernel.block(Rows(steps[:1]), Rows(steps))[0]
        return 2 * np.maximum(values[0] - values[1:], 0.0)[:, None] * model.scale

    def table_gradient(self, model: FittedModel, table: Array) -> Array:
        """Return the gradient of a table's spline in the user's columns, by the chain rule."""
        assert self.quantiles is not None
        rows = model.space.inputs.gradient(self.rows(table))
        slopes = model.evaluate(rows).reshape(len(table), rows.n_outputs, -1)
        out = np.zeros((len(table), slopes.shape[2], table.shape[1]))
        for j, axis in enumerate(self.quantiles.axes):
            out[..., axis.column] = slopes[:, j] * axis.slopes(table)[:, None]
        return out.reshape(len(table), *model.target_shape, -1)

    def to_plain(self) -> Plain:
        quantiles = self.quantiles and {
            **self.quantiles._asdict(),
            "axes": [axis._asdict() for axis in self.quantiles.axes],
        }
        return {"levels": self.levels, "quantiles": quantiles, "sample": self.sample}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Encoding":
        quantiles = plain["quantiles"]
        if quantiles is not None:
            axes = [NumberColumn(**axis) for axis in quantiles["axes"]]
            quantiles = QuantileEncoder(**{**quantiles, "axes": axes})
        return cls(plain["levels"], quantiles, plain["sample"])
