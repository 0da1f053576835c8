"""Select the nodes of a grid that get a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skspline.functionals._rings import geometry_of, single_shapes
from skspline.grids._estimator import Columns, in_domain
from skspline.grids._times import as_numbers
from skspline.inputs._geography import TURN
from skspline.spatial._metric import EUCLIDEAN, Metric
from skspline.utils._typing import Array


def read_outline(polygon: Any) -> Any:
    """Return one shapely geometry, made from vertices, a shape, or a collection of either."""
    try:
        import shapely
        from shapely.geometry import shape
    except ImportError as error:
        raise ImportError('polygon needs shapely: install it, or the extra "grid".') from error
    parts = [
        shape(part) if geometry_of(part) else shapely.Polygon(np.array(part, dtype=float))
        for part in single_shapes(polygon)
    ]
    # Each part is repaired by itself, or else overlaps between them would become holes.
    outline = shapely.union_all([*map(shapely.make_valid, parts)])
    if not outline.area > 0:
        raise ValueError("polygon must enclose an area. Give points or lines a buffer first.")
    return outline


def is_known(column: Array) -> Array:
    """Return a mask of the entries that are not NaN, NaT or None."""
    if column.dtype.kind == "O":
        return (column == column) & np.not_equal(column, np.array(None))
    return ~np.isnan(column) if column.dtype.kind in "fmM" else np.ones(column.shape, dtype=bool)


class SelectedNodes(NamedTuple):
    """The nodes of one block of a grid that have passed the masks so far."""

    mask: Array
    """A mask of the selected nodes, in the shape of the block."""
    columns: Columns
    """The features of the selected nodes."""

    def narrowed(self, kept: Array) -> "SelectedNodes":
        """Return the selection reduced to the nodes where `kept` is true."""
        if kept.all():
            return self
        mask = self.mask.copy()
        mask[self.mask] = kept
        return SelectedNodes(mask, [column[kept] for column in self.columns])

    def near_any(self, *masks: Array) -> "SelectedNodes":
        """Return the selection reduced to the nodes that at least one of the masks keeps."""
        return self.narrowed(np.any([np.zeros(len(self.columns[0]), dtype=bool), *masks], axis=0))

    def scattered(self, results: Array) -> Array:
        """Arrange results at the selected nodes in the shape of the block, with NaN elsewhere."""
        shape = (*self.mask.shape, *results.shape[1:])
        if self.mask.all():
            return results.reshape(shape)
        out = np.full(shape, np.nan)
        out[self.mask] = results
        return out


@dataclass(frozen=True, eq=False)
class Masks:
    """The conditions that a node must meet to get a prediction.

    `coordinates` lists the features in which distances are measured, and `plane` the two that are
    east and north for the outline.
    """

    coordinates: Sequence[int] = ()
    metric: Metric = EUCLIDEAN
    max_distance: float | None = None
    outline: Any = None
    plane: tuple[int, int] | None = None
    is_in_degrees: bool = False

    def _in_outline(self, columns: Columns) -> Array:
        import shapely

        assert self.plane is not None
        east, north = (columns[j].astype(float) for j in self.plane)
        # A prepared geometry builds its index as it is used, so threads must not share one.
        outline = shapely.from_wkb(self.outline.wkb)
        shapely.prepare(outline)
        turns = (0, -TURN, TURN) if self.is_in_degrees else (0,)
        return np.any([shapely.intersects_xy(outline, east + t, north) for t in turns], axis=0)

    def choose(self, estimator: Any, *blocks: Array) -> SelectedNodes:
        """Select the nodes that have all their features, and lie in the outline and the domain.

        The distance from the sites is tested separately, by `near`, since they may come in blocks.
        """
        whole = np.broadcast_arrays(*blocks)
        chosen = SelectedNodes(
            np.ones(whole[0].shape, dtype=bool), [block.ravel() for block in whole]
        )
        chosen = chosen.narrowed(np.all([*map(is_known, chosen.columns)], axis=0))
        if self.outline is not None:
            chosen = chosen.narrowed(self._in_outline(chosen.columns))
        return chosen.narrowed(in_domain(estimator, chosen.columns))

    def _points(self, chosen: SelectedNodes) -> Array:
        return np.column_stack([as_numbers(chosen.columns[j]) for j in self.coordinates])

    def near(self, chosen: SelectedNodes, sites: Array) -> Array:
        """Return a mask of the selected nodes that lie within `max_distance` of these sites."""
        assert self.max_distance is not None
        return self.metric.near(self._points(chosen), sites, self.max_distance)
