"""What all regressors share: their common parameters, and their score."""

import math
from abc import ABC
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils._param_validation import Interval, StrOptions

from skspline.fitting._lazy import score_by_blocks
from skspline.fitting._persistence import Versioned
from skspline.inputs._arrays import as_weighted_floats, as_weights
from skspline.inputs._dask import is_dask
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.selection._criteria import CRITERIA
from skspline.solvers._interface import Options
from skspline.solvers._registry import SOLVERS

AUTO = StrOptions({"auto"})
# A tile of fewer rows would be nearly all overlap.
_LEAST_TILE = 100


class Regressor(MultiOutputMixin, RegressorMixin, Versioned, ABC):
    """The base of `AutoSpline` and of the single splines."""

    _parameter_constraints: dict[str, list[Any]] = {
        "smoothing": [Interval(Real, 0, None, closed="left"), StrOptions({*CRITERIA})],
        "covariates": ["array-like", None],
        "noise_std": [Interval(Real, 0, math.inf, closed="neither"), None],
        "loss": [StrOptions({*LIKELIHOODS})],
        "outlier_width": [Interval(Real, 0, math.inf, closed="left"), None],
        "bounds": ["array-like", None],
        "monotonic_cst": ["array-like", dict, None],
        "duplicates": [StrOptions({"auto", "merge", "keep"})],
        "solver": [StrOptions({"auto", *SOLVERS})],
        "tol": [Interval(Real, 0, 1, closed="neither")],
        "n_knots": [Interval(Integral, 1, None, closed="left")],
        "tile_size": [Interval(Integral, _LEAST_TILE, None, closed="left"), None],
        "n_jobs": [
            Interval(Integral, 1, None, closed="left"),
            Interval(Integral, None, -1, closed="right"),
            None,
        ],
        "verbose": ["verbose"],
        "random_state": ["random_state"],
    }
    n_features_in_: int

    def __init__(
        self,
        *,
        smoothing: float | str,
        covariates: Any,
        noise_std: float | None,
        loss: str,
        outlier_width: float | None,
        bounds: Any,
        monotonic_cst: Any,
        duplicates: str,
        solver: str,
        tol: float,
        n_knots: int,
        tile_size: int | None,
        n_jobs: int | None,
        verbose: int,
        random_state: Any,
    ) -> None:
        self.smoothing = smoothing
        self.covariates = covariates
        self.noise_std = noise_std
        self.loss = loss
        self.outlier_width = outlier_width
        self.bounds = bounds
        self.monotonic_cst = monotonic_cst
        self.duplicates = duplicates
        self.solver = solver
        self.tol = tol
        self.n_knots = n_knots
        self.tile_size = tile_size
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _options(self, seed: int) -> Options:
        return Options(
            self.solver,
            float(self.tol),
            int(self.n_knots),
            seed,
            self.tile_size,
            duplicates=self.duplicates,
        )

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R^2, averaged over the columns of y.

        Parameters
        ----------
        X, y, sample_weight : array-like
            The data, as for `fit`.

        Returns
        -------
        float
        """
        if is_dask(X):
            return score_by_blocks(self, X, y, sample_weight)
        if sample_weight is not None:
            weights = as_weights(sample_weight, len(np.asarray(y)))
            y = np.nan_to_num(as_weighted_floats(y, "y", weights))
        return super().score(X, y, sample_weight)
