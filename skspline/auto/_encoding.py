"""How AutoSpline's input reaches its splines: as the sites of a map, or the rows of a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skspline.auto._gaps import GapVariances
from skspline.auto._globe import Globe
from skspline.auto._linear import LinearEncoder
from skspline.auto._monotone import Lattices
from skspline.auto._quantiles import NumberColumn, QuantileEncoder
from skspline.data._covariates import read_table
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.inputs._arrays import require_finite
from skspline.inputs._columns import Column
from skspline.inputs._entries import Level
from skspline.inputs._levels import MISSING, read_codes
from skspline.likelihoods._transform import LogTransform
from skspline.spaces._covariates import Covariate, coordinate_columns
from skspline.utils._reporting import name_rows, warn
from skspline.utils._typing import Array, Plain

Cycle = tuple[int, float]
"""A column, and a period along it."""
MAP_FEATURES = 3
# A sample of this many rows gives an importance to about a tenth of itself.
_KEPT_ROWS = 256
# A prediction this many extents away from a map's sites means little.
_FAR_EXTENTS = 10.0
# A phase is kept to this many decimals, which is a few milliseconds in a year.
_PHASE_DECIMALS = 9


def _some(table: Array, seed: int) -> Array:
    return table[np.random.default_rng(seed).permutation(len(table))[:_KEPT_ROWS]]


def phase_columns(table: Array, cycles: Sequence[Cycle]) -> Array:
    """Return the cosine and the sine of the phase in each cycle, side by side."""
    times = table[:, [column for column, _ in cycles]]
    turns = np.where(np.isfinite(times), times, np.nan) / [period for _, period in cycles] % 1
    # Rows of one weekday must be tied, or a table would put knots between their rounding errors.
    waves = np.exp(2j * np.pi * turns).round(_PHASE_DECIMALS)
    return np.stack([waves.real, waves.imag], axis=-1).reshape(len(table), 2 * len(cycles))


@dataclass(frozen=True, eq=False)
class Encoding:
    """Its methods take a `table` of floats, in which categories are codes.

    A table has the columns of X, and then the `phase_columns` of any `cycles`.
    """

    levels: list[list[Level] | None]
    """The levels of each column, or None for numbers."""
    quantiles: QuantileEncoder | None
    """The further encoding of a table. A map has none."""
    sample: Array
    """Some of the rows that were fitted."""
    linear: LinearEncoder | None = None
    gaps: GapVariances | None = None
    """Only tables have these two, and not those in formats 1 and 2."""
    covariates: Sequence[int] = ()
    """The columns of a table that reach its splines unchanged, after all the others."""
    lattices: Lattices | None = None
    """What makes a table's predictions monotone, if they must be."""
    globe: Globe | None = None
    """The longitudes and latitudes of a map or a table, if it has any."""
    cycles: Sequence[Cycle] = ()
    """The cycles whose phases the splines of a table take as further columns."""
    unbounded: Sequence[int] = ()
    """A table's columns of time and place, along which a sum extrapolates however far."""
    transform: LogTransform | None = None
    """The scale on which the splines were fitted to y, if it is not that of y itself."""

    @classmethod
    def for_map(cls, levels: list[list[Level] | None], table: Array, seed: int) -> "Encoding":
        ends = table[np.r_[table.argmin(axis=0), table.argmax(axis=0)]]
        return cls(levels, None, np.vstack([_some(table, seed), ends]))

    @classmethod
    def for_table(
        cls,
        levels: list[list[Level] | None],
        table: Array,
        seed: int,
        covariates: Sequence[int] = (),
    ) -> "Encoding":
        # With distinct and sorted rows, nothing depends on their order or their repeats.
        keys = np.where(np.isnan(table), np.inf, np.nan_to_num(table))
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        distinct = table[first]
        is_category = np.array([own is not None for own in levels])
        own = ~np.isin(np.arange(len(levels)), covariates)
        quantiles = QuantileEncoder.of(distinct, counts, is_category, own)
        is_ranked = np.zeros(len(quantiles.axes), dtype=bool)
        linear = LinearEncoder.of(quantiles.numbers(distinct, is_ranked), is_ranked)
        gaps = GapVariances(np.zeros(len(levels)), np.zeros((len(levels), 1)))
        return cls(levels, quantiles, _some(distinct, seed), linear, gaps, [*covariates])

    @classmethod
    def for_dask(cls, model: FittedModel, globe: Globe | None, seed: int) -> "Encoding":
        """Return a map's encoding when its rows were not kept. The knots stand in for them."""
        knots = model.space.domain.restore(model.expansion.centers[0].points)
        sites = np.empty((len(knots), model.space.inputs.n_features))
        sites[:, coordinate_columns(sites.shape[1], model.covariates)] = knots
        for covariate in model.covariates:
            sites[:, covariate.column] = np.linspace(covariate.low, covariate.high, len(knots))
        sites = globe.restore(sites) if globe else sites
        return cls([None] * sites.shape[1], None, _some(sites, seed), globe=globe)

    def read(
        self, columns: Sequence[Column], covariates: Sequence[Covariate], names: Sequence[str]
    ) -> Array:
        """Return the table of a prediction. `covariates` are those of the splines."""
        if covariates and self.quantiles is None:
            table = read_table(columns, covariates, True, names)
        else:
            table = read_codes(columns, self.levels[: self.n_features], names)
        return self.with_phases(self.globe.wrapped(table) if self.globe else table)

    @property
    def n_features(self) -> int:
        return len(self.levels) - 2 * len(self.cycles)

    def with_phases(self, X: Array) -> Array:
        return np.hstack([X, phase_columns(X, self.cycles)]) if self.cycles else X

    def slopes_in_features(self, table: Array, slopes: Array) -> Array:
        """Apply the chain rule to slopes in a table's columns, which lie along a last axis."""
        out = slopes[..., : self.n_features].copy()
        for j, (column, period) in zip(range(self.n_features, len(self.levels), 2), self.cycles):
            cos, sin = np.nan_to_num(table[:, j : j + 2].T[..., None])
            out[..., column] += (
                2 * np.pi / period * (cos * slopes[..., j + 1] - sin * slopes[..., j])
            )
        return out

    def used_columns(self, covariates: Sequence[Covariate]) -> list[int]:
        """Return the columns of X that are neither covariates, nor left out of a table."""
        if self.quantiles is None:
            return coordinate_columns(self.n_features, covariates).tolist()
        columns = [*(axis.column for axis in self.quantiles.axes), *self.quantiles.categories]
        return sorted(j for j in columns if j < self.n_features)

    def rows_for(self, models: Sequence[FittedModel], table: Array) -> list[Array]:
        """Return the X of each model's spline. Those that are no sums share one array."""
        are_sums = [bool(model.space.terms) for model in models]
        of_sum = self.rows_of_sum(table) if any(are_sums) else table
        of_others = table if all(are_sums) else self.rows(table)
        return [of_sum if is_sum else of_others for is_sum in are_sums]

    def rows_of_sum(self, table: Array) -> Array:
        """Return the columns of X, with a table's median in place of a missing or wild number."""
        if self.quantiles is None:
            return self.rows(table)
        require_finite(table[:, [*self.covariates]], "A covariate")
        X = table[:, : self.n_features]
        out = np.where(np.isfinite(X), X, 0.0)
        for axis in (axis for axis in self.quantiles.axes if axis.column < self.n_features):
            own = X[:, axis.column] if axis.column in self.unbounded else axis.tame(X)
            out[:, axis.column] = np.where(np.isfinite(own), own, axis.median)
        return out

    def rows_of(self, covariates: Sequence[Covariate], columns: Sequence[Column]) -> Array:
        return self.rows(self.read(columns, covariates, ()))

    def rows(self, table: Array) -> Array:
        """Return the X of the splines."""
        if self.quantiles is None:
            require_finite(table, "X")
            return self.globe.sites(table) if self.globe else table
        covariates = table[:, [*self.covariates]]
        require_finite(covariates, "A covariate")
        linear = []
        if self.linear:
            linear = [self.linear.columns(self.quantiles.numbers(table, self.linear.is_ranked))]
        return np.hstack([self.quantiles.rows(table), *linear, covariates])

    def ranges(self) -> dict[int, tuple[float, float]]:
        """Return roughly the range of each column of numbers."""
        columns = enumerate(self.sample.T[: self.n_features])
        numbers = {j: x[np.isfinite(x)] for j, x in columns if not self.levels[j]}
        return {j: (x.min(), x.max()) for j, x in numbers.items() if len(x)}

    def find_gaps(self, table: Array) -> Array:
        """Return a mask of the missing and wild entries in the columns that a table's fit uses."""
        assert self.quantiles is not None
        out, categories = np.zeros(table.shape, dtype=bool), self.quantiles.categories
        for axis in self.quantiles.axes:
            out[:, axis.column] = np.isnan(axis.tame(table)) & (len(axis.knots) > 1)
        if self.linear and self.linear.limits is not None:
            numbers = self.linear.tame(self.quantiles.numbers(table, self.linear.is_ranked))
            out[:, [axis.column for axis in self.quantiles.axes]] |= np.isnan(numbers)
        out[:, categories] = table[:, categories] == MISSING
        return out

    def check_reach(self, table: Array) -> None:
        """Warn far outside a map, whose spline goes on growing where a table's sets a limit."""
        if self.quantiles or len(self.sample) < 2 or (self.globe and self.globe.surrounds_axis):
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

    def to_plain(self) -> Plain:
        quantiles = self.quantiles and {
            **self.quantiles._asdict(),
            "axes": [axis._asdict() for axis in self.quantiles.axes],
        }
        parts = {name: getattr(self, name) for name in ("linear", "gaps", "globe", "transform")}
        plain = {name: part and part._asdict() for name, part in parts.items()}
        lattices = self.lattices and self.lattices.to_plain()
        return {**vars(self), **plain, "quantiles": quantiles, "lattices": lattices}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Encoding":
        quantiles = plain["quantiles"]
        if quantiles is not None:
            axes = [NumberColumn(**axis) for axis in quantiles["axes"]]
            quantiles = QuantileEncoder(**{**quantiles, "axes": axes})
        readers: dict[str, Callable[[Any], Any]] = {
            "linear": lambda part: LinearEncoder(**part),
            "gaps": lambda part: GapVariances(**part),
            "lattices": Lattices.from_plain,
            "globe": lambda part: Globe(**part),
            "transform": lambda part: LogTransform(**part),
        }
        parts = {name: read(plain[name]) for name, read in readers.items() if plain.get(name)}
        return cls(**{**plain, **parts, "quantiles": quantiles})
