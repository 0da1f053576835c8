"""Recover the sites of a fit in the user's coordinates, for default bounds and masks."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from skspline.data.dask._scheduling import compute
from skspline.estimators._base import BaseSpline
from skspline.grids._estimator import unwrapped
from skspline.inputs._arrays import as_points, check_column_order, column_names
from skspline.inputs._dask import by_rows, is_dask
from skspline.spaces._covariates import coordinate_columns
from skspline.spatial._metric import Metric
from skspline.utils._typing import Array


def _given(columns: list[int], block: Any) -> Array:
    """Return the coordinates in a block of X, or in a block that holds nothing else."""
    if block.shape[1] != len(columns):
        block = block.iloc[:, columns] if hasattr(block, "iloc") else block[:, columns]
    return as_points(block, "sites") if len(block) else np.zeros(block.shape)


def _extent(is_sphere: bool, sites: Array) -> Array:
    """Return the least and greatest value of each column, as a row for each.

    On a sphere, an extra last row gives them for longitudes taken from 0 to 360.
    """
    columns = [*sites.T, *[sites[:, 0] % 360] * is_sphere]
    return np.array([(c.min(initial=np.inf), c.max(initial=-np.inf)) for c in columns])


class TrainingSites:
    """The sites that are `given`, or else those that the estimator has kept from its fit."""

    def __init__(self, estimator: Any, given: Any = None) -> None:
        spline = unwrapped(estimator)
        if getattr(spline, "kind_", None) == "map":
            spline = spline.estimators_[0]
        self._model = spline._model if isinstance(spline, BaseSpline) else None
        self._given, self.metric = given, Metric()
        self.columns: list[int] | None = None
        """The indices of the features that are coordinates, or None until they are known."""
        if self._model:
            domain, covariates = self._model.space.domain, spline._fitted.covariates
            self.metric = Metric(domain.is_spherical, domain.turns)
            self.columns = coordinate_columns(spline.n_features_in_, covariates).tolist()
        self._names = list(getattr(estimator, "feature_names_in_", []))
        self._width = getattr(estimator, "n_features_in_", None)

    @cached_property
    def blocks(self) -> list[Any]:
        """Return the sites as arrays or delayed arrays. The list is empty if they are unknown."""
        if self._given is None:
            return (
                self._model.solution.sites(self._model.space, self._model.data)
                if self._model
                else []
            )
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

        return np.array(compute([*map(dask.delayed(summary), self.blocks)]))

    def bounds(self) -> Array:
        """Return the least and greatest value of each coordinate, as a row for each."""
        extents = self.each(partial(_extent, self.metric.is_sphere))
        bounds = np.column_stack([extents[..., 0].min(axis=0), extents[..., 1].max(axis=0)])
        if not self.metric.is_sphere:
            return bounds
        # A region across the date line is narrower in longitudes from 0 to 360.
        if np.ptp(bounds[-1]) < min(np.ptp(bounds[0]) - 1, 180):
            bounds[0] = bounds[-1]
        return bounds[:-1]
