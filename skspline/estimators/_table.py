"""The splines of which AutoSpline's fit to a table is the average."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.families._settings import Plan, Settings
from skspline.functionals._domain import Domain, FlatDomain
from skspline.spaces._space import NativeSpace
from skspline.spaces._table import TableDomain, Warps, table_space
from skspline.summation._table_kernel import Shape, TableKernel
from skspline.utils._threads import run_tasks
from skspline.utils._typing import Array, Plain

_SPREAD_ROWS = 1000


@dataclass(frozen=True, eq=False)
class TableSettings(Settings):
    warps: Plain
    shape: Plain

    def domain(self) -> TableDomain:
        return TableDomain(Warps(**self.warps), Shape(**self.shape))

    def space(self, domain: Domain) -> NativeSpace:
        return table_space(Warps(**self.warps), Shape(**self.shape))


class TableSpline(BaseSpline):
    """Private. Its rows are places and codes, and `learned` holds its `TableSettings`."""

    _settings_type = TableSettings

    def __init__(
        self,
        learned: Any = None,
        *,
        smoothing: float | str = "reml",
        covariates: ArrayLike | None = None,
        noise_std: float | None = None,
        loss: str = "squared_error",
        bounds: tuple[float | None, float | None] | None = None,
        monotonic_cst: ArrayLike | dict[str, int] | None = None,
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        tile_size: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            smoothing,
            covariates,
            noise_std,
            loss,
            bounds,
            monotonic_cst,
            solver,
            tol,
            n_knots,
            tile_size,
            n_jobs,
            verbose,
            random_state,
        )
        self.learned = learned

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        power, shift, roughness = Shape(**self.learned["shape"])[:3]
        return f"TableSpline(beta={2 * power:.2g}, {shift=:.2g}, {roughness=:.2g})"

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def _plan(self, dataset: Dataset) -> Plan:
        return Plan(TableSettings(**self.learned), {})

    def _parts(self) -> tuple[Warps, TableKernel, Array]:
        kernel = self._model.space.kernel
        assert isinstance(kernel, TableKernel)
        return Warps(**self.learned["warps"]), kernel, self._model.expansion.centers[0].points

    def by_place(self, rows: Array) -> Array:
        """The gradient, as (rows, targets, columns of numbers)."""
        (warps, kernel, centers), points = self._parts(), self._values_at(rows)

        def in_strip(part: slice) -> Array:
            targets, each = points.points[part], []
            for coef in self._model.solution.coef.T:
                by_point = kernel.derivatives(targets, centers, np.tile(coef, (len(targets), 1)))
                each.append(warps.by_place(rows[part], by_point.points))
            return np.stack(each, axis=1)

        with self._working():
            strips = kernel.strips(points, self._model.expansion.centers[0])
            return np.vstack(run_tasks(in_strip, strips))

    def variance_over(self, deviations: Array) -> Array:
        """Of the change in the function when each column moves by so many standard deviations."""
        _, kernel, centers = self._parts()
        width, steps = 2 * deviations.shape[1], np.zeros((len(deviations) + 1, centers.shape[1]))
        spreads = centers[:: len(centers) // _SPREAD_ROWS + 1, :width].std(axis=0)
        steps[1:, :width] = np.tile(deviations, 2) * spreads
        values = kernel.between(steps[:1], steps)[0]
        return 2 * np.maximum(values[0] - values[1:], 0.0)[:, None] * self._model.scale
