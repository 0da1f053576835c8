"""What all regressors share: their common parameters, their distributions and their score."""

import math
from abc import ABC, abstractmethod
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import _num_samples, check_is_fitted

from skspline.fitting._errors import ErrorModel
from skspline.fitting._lazy import predict_lazily, quantiles_lazily, score_by_blocks
from skspline.fitting._model import FittedModel
from skspline.fitting._persistence import Versioned
from skspline.fitting._prediction import bounds_on_values, by_likelihood
from skspline.inputs._arrays import as_weighted_floats, as_weights
from skspline.inputs._dask import is_dask
from skspline.likelihoods._distribution import ByColumn, PredictiveDistribution, as_quantiles
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.selection._criteria import CRITERIA
from skspline.solvers._interface import Options
from skspline.solvers._refusals import refuse_combination
from skspline.solvers._registry import SOLVERS
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

AUTO = StrOptions({"auto"})
# A tile of fewer rows would be nearly all overlap.
_LEAST_TILE = 100


class Regressor(MultiOutputMixin, RegressorMixin, Versioned, ABC):
    """The base of `AutoSpline` and of the single splines."""

    _parameter_constraints: dict[str, list[Any]] = {
        "smoothing": [Interval(Real, 0, None, closed="left"), StrOptions({*CRITERIA})],
        "covariates": ["array-like", None],
        "noise_std": [Interval(Real, 0, math.inf, closed="neither"), StrOptions({"varying"}), None],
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
        noise_std: float | str | None,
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

    @property
    @abstractmethod
    def _first_model(self) -> FittedModel:
        """The fit of the spline, or of the first among several."""

    @property
    @abstractmethod
    def _output_shape(self) -> tuple[int, ...]:
        """The shape of the prediction at one row."""

    @abstractmethod
    def _mean(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return what `predict` does for rows in memory."""

    @abstractmethod
    def _learn_errors(self) -> list[ErrorModel]:
        """Return the model of the errors in each column of y, or none if all are normal."""

    @abstractmethod
    def _about_the_spline(self, X: ArrayLike, weights: Array) -> list[PredictiveDistribution]:
        """Return the distribution of each column of y, for a loss without a link."""

    @abstractmethod
    def _noise(self, X: ArrayLike) -> Array:
        """Return what `predict_noise_std` does, for a loss without a link."""

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        quantiles: ArrayLike | None = None,
    ) -> Any:
        """Evaluate the fit, or the quantiles of new observations.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. For a Dask array the results are lazy Dask arrays.
        return_std : bool, default=False
            Whether to also return the standard deviation of the function, without the noise. That
            of `~skspline.AutoSpline` includes the disagreement between its splines.
        return_cov : bool, default=False
            Whether to also return its covariance.
        quantiles : array-like of shape (n_levels,), optional
            Levels from 0 to 1. If they are given, the quantiles of `predict_distribution` are
            returned in place of the values, along a further last axis.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_columns)
            The values, with a column for each target or vector component.
        std : ndarray of the shape of `y`
            The standard deviations, if `return_std` is set.
        cov : ndarray of shape (n_samples, n_samples) or (n_samples, n_samples, n_columns)
            The covariances, if `return_cov` is set. Those between the components of a vector
            field are not included, though `sample_y` uses them.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        if quantiles is None:
            predict = partial(predict_lazily, self) if is_dask(X) else self._mean
            return predict(X, return_std, return_cov)
        if return_std or return_cov:
            raise ValueError("quantiles cannot come with return_std or return_cov. Predict twice.")
        levels = as_quantiles(quantiles)
        if is_dask(X):
            return quantiles_lazily(self, X, levels)
        return self.predict_distribution(X)._quantiles(levels)

    def predict_distribution(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> PredictiveDistribution:
        """Return the distribution of a new observation at each row.

        It includes the noise as well as the error of the function, and stays within `bounds`. See
        :doc:`/distributions`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        sample_weight : float or array-like of shape (n_samples,), optional
            The precision of each new row, or its exposure or number of trials, as in `fit`. The
            default is 1. As y is in a fit, a count is divided by it.

        Returns
        -------
        PredictiveDistribution
            It has the methods of SciPy's frozen distributions, and the shape of `predict`.
        """
        check_is_fitted(self)
        if is_dask(X):
            refuse_combination("dask_distribution", "predict_distribution")
        weights = as_weights(sample_weight, _num_samples(X))
        if not weights.all():
            raise ValueError(
                f"sample_weight is zero in {name_rows(np.flatnonzero(weights == 0))}, where a new "
                "observation would have an infinite noise. Leave those rows out."
            )
        with self._working():
            columns = self._distributions(X, weights)
        return ByColumn(columns) if self._output_shape else columns[0]

    def _distributions(self, X: ArrayLike, weights: Array) -> list[PredictiveDistribution]:
        if (model := self._first_model).responses is None:
            return self._about_the_spline(X, weights)
        means, stds = (own.reshape(len(weights), -1).T for own in self._mean(X, return_std=True))
        return [
            by_likelihood(model, vars(self), j, *own, weights)._censored(
                *bounds_on_values(model, j)
            )
            for j, own in enumerate(zip(means, stds))
        ]

    def predict_noise_std(self, X: ArrayLike) -> Array:
        """Return the standard deviation of the noise at each row, at unit weight.

        It varies if ``noise_std="varying"``, if `~skspline.AutoSpline` has found that it does, or
        if the `loss` has a link, for which it follows from the mean.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray, shaped like the result of `predict`
        """
        check_is_fitted(self)
        if is_dask(X):
            refuse_combination("dask_distribution", "predict_noise_std")
        with self._working():
            return self._noise_of_any_loss(X)

    def _noise_of_any_loss(self, X: ArrayLike) -> Array:
        if (model := self._first_model).responses is None:
            return self._noise(X)
        mean = self._mean(X)
        each = [
            by_likelihood(model, vars(self), j, own, 0 * own, np.ones(len(own))).std()
            for j, own in enumerate(mean.reshape(len(mean), -1).T)
        ]
        return np.column_stack(each).reshape(mean.shape)

    def _error_models(self) -> list[ErrorModel]:
        """Return the model of the errors in each column of y. It is learned when first needed."""
        if "_errors_" not in vars(self):
            is_linked = self._first_model.responses is not None
            self._errors_ = [] if is_linked else [own.to_plain() for own in self._learn_errors()]
        found = [*map(ErrorModel.from_plain, self._errors_)]
        return found or [ErrorModel()] * math.prod(self._output_shape)

    def _prepare_distributions(self) -> None:
        """Learn what distributions need, so that the copies that go to workers need not."""
        with self._working():
            self._error_models()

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
