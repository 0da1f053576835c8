"""Recover the sites of a fit in the user's coordinates, for default bounds and masks."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from skspline.auto._globe import Globe
from skspline.data.dask._scheduling import compute
from skspline.estimators._auto import AutoSpline
from skspline.estimators._base import BaseSpline
from skspline.grids._estimator import first_spline, unwrapped
from skspline.grids._geography import direction, find_plane
from skspline.inputs._arrays import as_points, check_column_order, column_names
from skspline.inputs._checks import column_types
from skspline.inputs._columns import split_columns
from skspline.inputs._dask import by_rows, is_dask
from skspline.inputs._geography import TURN, wrapped
from skspline.inputs._levels import read_codes
from skspline.inputs._types import settled
from skspline.spaces._covariates import coordinate_columns
from skspline.spatial._metric import Metric
from skspline.utils._typing import Array


def _given(columns: list[int], block: Any) -> Array:
    """Return the coordinates in a block of X, or in a block that holds nothing else."""
    if not len(block):
        return np.zeros((0, len(columns)))
    found = split_columns(block)
    found = found if len(found) == len(columns) else [found[j] for j in columns]
    numbers = read_codes([settled(column, False, True) for column in found], [None] * len(found))
    return as_points(numbers, "sites")


def _applied(function: Callable[[Array], Array], block: Any) -> Any:
    if isinstance(block, np.ndarray):
        return function(block)
    import dask

    return dask.delayed(function)(block)


def _extent(longitude: int | None, sites: Array) -> Array:
    """Return the least and greatest value of each column, as a row for each.

    Two last rows give them for any longitudes as taken from -180, and from 0.
    """
    columns = [*sites.T]
    if longitude is not None:
        columns += [wrapped(sites[:, longitude], west) for west in (-180, 0)]
    return np.array([(c.min(initial=np.inf), c.max(initial=-np.inf)) for c in columns])


class TrainingSites:
    """The sites that are `given`, or else those that the estimator has kept from its fit."""

    def __init__(self, estimator: Any, given: Any = None) -> None:
        outer = spline = first_spline(unwrapped(estimator))
        self.types = column_types(spline) or []
        self._globe: Globe | None = None
        self.ranges: dict[int, tuple[float, float]] = {}
        """The range in fit of those features for which it is known, and which may be packed."""
        if isinstance(spline, AutoSpline):
            self.ranges = spline._fitted.ranges()
            spline = spline.estimators_[0] if spline.kind_ == "map" else spline
        self._model = spline._model if isinstance(spline, BaseSpline) else None
        self._given, self.metric = given, Metric()
        self.columns: list[int] | None = None
        """The indices of the features that are coordinates, or None until they are known."""
        self.longitude: int | None = None
        """The position among those of a longitude that the estimator takes in any convention."""
        if self._model:
            domain, covariates = self._model.space.domain, spline._covariates
            self.metric = Metric(domain.is_spherical, domain.turns)
            self.columns = coordinate_columns(outer.n_features_in_, covariates).tolist()
            self.longitude = 0 if domain.is_spherical and len(self.columns) == 2 else None
            self.ranges |= {c.column: (c.low, c.high) for c in covariates if c.keys is None}
            if getattr(outer, "is_geographic_", False):
                self._use_globe(outer._globe.among_coordinates(self.columns), len(self.columns))
        self._names = list(getattr(estimator, "feature_names_in_", []))
        self._width = getattr(estimator, "n_features_in_", None)

    def _use_globe(self, globe: Globe, count: int) -> None:
        self._globe, self.longitude = globe, globe.lon
        periods = TURN * (np.arange(count) == globe.lon) if count > 2 else 0.0
        self.metric = Metric(count == 2, periods, globe.lat < globe.lon)

    @cached_property
    def blocks(self) -> list[Any]:
        """Return the sites as arrays or delayed arrays. The list is empty if they are unknown."""
        return self._read_blocks()

    def _read_blocks(self) -> list[Any]:
        if self._given is None:
            model = self._model
            kept = model.solution.sites(model.space, model.data) if model else []
            if model and model.space.terms:  # The sites of a sum hold its covariates too.
                kept = [block[:, self.columns] for block in kept]
            return [_applied(self._globe.restore, block) for block in kept] if self._globe else kept
        assert self.columns is not None
        given: Any = self._given
        given = given if hasattr(given, "columns") or is_dask(given) else np.asarray(given)
        width = len(given.columns) if hasattr(given, "columns") else given.shape[-1]
        if len(getattr(given, "_meta", given).shape) != 2 or width not in (
            len(self.columns),
            self._width,
        ):
            raise ValueError(
                f"sites must be a table like X, or hold just its {len(self.columns)} coordinates."
            )
        if self._names:
            own = self._names if width == self._width else [self._names[j] for j in self.columns]
            check_column_order(column_names(given), own)
        if not is_dask(given):
            return [_given(self.columns, given)]
        import dask

        parts = (
            given.to_delayed() if hasattr(given, "columns") else by_rows(given).to_delayed().ravel()
        )
        return [dask.delayed(_given)(self.columns, part) for part in parts]

    @property
    def wraps(self) -> bool:
        """Whether the estimator itself knows that some coordinate goes round."""
        return self.metric.is_sphere or bool(np.any(self.metric.periods))

    def plane(self, directions: Sequence[str | None]) -> tuple[int, int] | None:
        """Return the features that point east and north, given the directions of their names."""
        columns = self.columns or []
        if self._globe:
            return columns[self._globe.lon], columns[self._globe.lat]
        return find_plane(directions, columns)

    @property
    def are_lazy(self) -> bool:
        return any(not isinstance(block, np.ndarray) for block in self.blocks)

    def require(self, purpose: str) -> None:
        """Raise a ValueError that names the `purpose` if the sites are unknown."""
        if not self.blocks:
            raise ValueError(
                f"{purpose} needs the sites, which a pipeline, a table or a low-rank fit on Dask "
                "does not keep as they were given. Pass sites=X."
            )

    def each(self, summary: Callable[[Array], Array]) -> Array:
        """Apply `summary` to each block, and stack the results."""
        if not self.are_lazy:
            return np.array([*map(summary, self.blocks)])
        import dask

        # The tasks are made anew, since Dask would fuse the same keys differently in a later graph.
        return np.array(compute([*map(dask.delayed(summary), self._read_blocks())]))

    @cached_property
    def bounds(self) -> Array:
        """The least and greatest value of each coordinate, as a row for each."""
        extents = self.each(partial(_extent, self.longitude))
        bounds = np.column_stack([extents[..., 0].min(axis=0), extents[..., 1].max(axis=0)])
        if self.longitude is None:
            return bounds
        # A region across the date line, or across Greenwich, is narrower in one convention.
        narrowest = min(bounds[-2:], key=np.ptp)
        if np.ptp(narrowest) < min(np.ptp(bounds[self.longitude]) - 1, 180):
            bounds[self.longitude] = narrowest
        return bounds[:-2]

    def plane_box(self) -> Array | None:
        """Return the bounds of the coordinates that point east and north, if they are known."""
        if len(columns := self.columns or []) < 2 or not self.blocks:
            return None
        plane = self.plane([*map(direction, self._names)] or [None] * (max(columns) + 1))
        return self.bounds[[*map(columns.index, plane or ())]]
