"""How AutoSpline's input reaches its splines: as the sites of a map, or the rows of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skspline.auto._maps import MAP_FEATURES
from skspline.auto._quantiles import Axis, Places
from skspline.exceptions import AccuracyWarning
from skspline.inputs._arrays import require_finite
from skspline.inputs._columns import Columns
from skspline.utils._reporting import name_rows, warn
from skspline.utils._typing import Array, Plain

SAMPLE_ROWS = 256  # which give an importance to about a tenth of itself
_WILD = 100  # median deviations
_FEW_WILD = 0.05  # of the rows, in distinct values; more are a distant part of a map
_MOST_WILD_ROWS = 20_000  # more need the speed of a map's solver
_FAR = 10.0  # extents of the sites


def is_map(table: Array, is_category: Array) -> bool:
    if table.shape[1] > MAP_FEATURES or is_category.any() or not np.isfinite(table).all():
        return False
    for column in table.T if len(table) <= _MOST_WILD_ROWS else ():
        offsets = np.abs(column - np.median(column))
        wild = np.unique(column[offsets > _WILD * (np.median(offsets) or np.inf)])
        if 0 < len(wild) <= max(_FEW_WILD * len(table), 1):
            return False
    return True


def distinct_rows(table: Array) -> Array:
    """Sorted, so that nothing depends on the order or the repeats of the rows."""
    keys = np.where(np.isnan(table), np.inf, np.nan_to_num(table))
    return table[np.unique(keys, axis=0, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Encoding:
    columns: Columns
    places: Places | None
    """None for a map."""
    sample: Array
    """Some of the rows, as `columns` read them."""

    def rows(self, table: Array) -> Array:
        if self.places is not None:
            return self.places.rows(table)
        require_finite(table, "X")
        return table

    def check_reach(self, table: Array) -> None:
        """A map's spline goes on growing outside the sites, where a table's stays level."""
        if self.places is not None or len(self.sample) < 2:
            return
        extents = np.ptp(self.sample, axis=0)
        reach = _FAR * np.where(extents > 0, extents, np.inf)
        far = np.flatnonzero(
            (np.abs(table - self.sample.mean(axis=0)) > reach).any(axis=1)
            & np.isfinite(table).all(axis=1)
        )
        if len(far):
            warn(
                f"X is over {_FAR:g} times as far away as the sites are spread in "
                f"{name_rows(far)}, where the prediction means little. Check it for wild entries.",
                AccuracyWarning,
            )

    def doubts(self, members: list[Any], table: Array) -> list[Array]:
        """The variance, by row and target, that clipped and newly missing entries add."""
        assert self.places is not None
        deviations = np.column_stack([axis.doubt(table) for axis in self.places.axes])
        return [member.variance_over(deviations) for member in members]

    def gradient(self, member: Any, table: Array) -> Array:
        if self.places is None:
            return member.gradient(table)
        by_place = member.by_place(self.rows(table))
        out = np.zeros((*by_place.shape[:2], table.shape[1]))
        for j, axis in enumerate(self.places.axes):
            out[..., axis.column] = by_place[..., j] * axis.slopes(table)[:, None]
        return out.reshape(len(table), *np.shape(member.noise_std_), -1)

    def to_plain(self) -> Plain:
        places = self.places and {
            **self.places._asdict(),
            "axes": [axis._asdict() for axis in self.places.axes],
        }
        return {"levels": self.columns.levels, "places": places, "sample": self.sample}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Encoding":
        places = plain["places"]
        if places is not None:
            places = Places(**{**places, "axes": [Axis(**axis) for axis in places["axes"]]})
        return cls(Columns(plain["levels"]), places, plain["sample"])
