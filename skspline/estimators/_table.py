"""The splines of which AutoSpline's fit to a table is the average."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.families._parametric import ParametricFamily
from skspline.families._table import TableSettings
from skspline.functionals._domain import Domain, FlatDomain


class TableSpline(BaseSpline):
    """A private estimator, whose X holds quantile coordinates and codes.

    `learned` holds its `TableSettings` as plain data.
    """

    _settings_type = TableSettings

    def __init__(
        self,
        learned: Any = None,
        *,
        smoothing: float | str = "reml",
        covariates: ArrayLike | None = None,
        noise_std: float | str | None = None,
        loss: str = "squared_error",
        outlier_width: float | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        monotonic_cst: ArrayLike | dict[str, int] | None = None,
        duplicates: str = "auto",
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        tile_size: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            smoothing=smoothing,
            covariates=covariates,
            noise_std=noise_std,
            loss=loss,
            outlier_width=outlier_width,
            bounds=bounds,
            monotonic_cst=monotonic_cst,
            duplicates=duplicates,
            solver=solver,
            tol=tol,
            n_knots=n_knots,
            tile_size=tile_size,
            n_jobs=n_jobs,
            verbose=verbose,
            random_state=random_state,
        )
        self.learned = learned

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        power, shift, roughness = TableSettings.from_plain(self.learned).terms[:3]
        return f"TableSpline(beta={2 * power:.2g}, {shift=:.2g}, {roughness=:.2g})"

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def _family(self, dataset: Dataset) -> ParametricFamily:
        return ParametricFamily(TableSettings.from_plain(self.learned), dataset, {})
