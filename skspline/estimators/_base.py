"""The public methods of a single spline. A subclass only says which spaces its parameters mean."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skspline.data._covariates import read_table
from skspline.data._dataset import Dataset
from skspline.estimators._regressor import Regressor
from skspline.families._parametric import ParametricFamily
from skspline.families._settings import Settings
from skspline.fitting._errors import ErrorModel, robust_error_models
from skspline.fitting._lazy import read_blocks
from skspline.fitting._model import FittedModel
from skspline.fitting._persistence import costly_property
from skspline.fitting._prediction import about_the_spline
from skspline.fitting._procedure import fit
from skspline.fitting._quadrature import converged_rows
from skspline.fitting._reading import read_arrays, read_dask, read_functionals, read_points
from skspline.functionals import Functional
from skspline.functionals._domain import Domain
from skspline.functionals._pointwise import AtPoints
from skspline.geometry._sites import Sites
from skspline.inputs._arrays import as_floats, check_column_order
from skspline.inputs._checks import column_types
from skspline.inputs._dask import is_dask
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.selection._criteria import CRITERIA
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import Covariate
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain

_Spline = TypeVar("_Spline", bound="BaseSpline")


class BaseSpline(Regressor):
    _fitted: FittedModel
    _settings_type: type[Settings]
    _reported: tuple[str, ...] = ()
    """The settings that become fitted attributes."""

    @abstractmethod
    def _domain(self, n_features: int) -> Domain:
        """Return the domain in which the user's data are checked and merged."""

    @abstractmethod
    def _family(self, dataset: Dataset) -> ParametricFamily:
        """Return the native spaces that the parameters allow for these data."""

    def _length_scales(self, sites: Sites) -> Array:
        """Return the length scale of each feature before any learning."""
        return np.ones(len(sites.mean))

    def _n_features_without_points(self) -> int | None:
        """Return the width of X, if that is known even when no functional has coordinates."""
        return None

    def fit(
        self: _Spline,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        gradient_weight: ArrayLike | None = None,
    ) -> _Spline:
        """Fit the spline to values, and optionally slopes, at points.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites. A Dask array is fitted where it lies, by the low-rank or
            the tiled solver.
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The values: one column per target or vector component.
        sample_weight : array-like of shape (n_samples,), optional
            The precision of each row, which is not normalised. Zero removes a row, whose y may
            then be NaN.
        gradients : array-like, optional
            The slopes, shaped like the result of `gradient`, with NaN for a missing entry.
        gradient_weight : float or array-like of shape (n_features,), optional
            The precision of a slope relative to that of its row's value. The default is 1
            with a numeric smoothing. With a criterion it is var(y) / mean(gradients**2),
            with the slopes taken per `length_scale`, so that the units of X matter no more
            than they do without slopes. It is kept by feature in ``gradient_weights_``, whose
            geometric mean is ``gradient_weight_``.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            self._fit(self._read(X, y, sample_weight, gradients, gradient_weight), seed)
        return self

    def _read(self, X: Any, y: Any, *others: Any) -> Dataset:
        return (read_dask if is_dask(X) else read_arrays)(self, X, y, *others)

    def _read_functionals(self, observations: Sequence[tuple[Any, ...]]) -> Dataset:
        return read_functionals(self, observations)

    def fit_functionals(self: _Spline, observations: Sequence[tuple[Any, ...]]) -> _Spline:
        """Fit the spline to any mixture of linear data.

        Parameters
        ----------
        observations : sequence of (functional, values) or (functional, values, weights)
            Each group starts with a functional from :mod:`skspline.functionals`. Its values
            follow, shaped like the result of `apply`, or else a `~skspline.functionals.Between`
            of limits on them. The weights are a precision for the group or for each member.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            self._fit(self._read_functionals(observations), seed)
        return self

    def _fit(self, dataset: Dataset, seed: int) -> None:
        self._store(
            fit(self._family(dataset), dataset, self.smoothing, self._options(seed)), dataset
        )

    def _store(self, model: FittedModel, dataset: Dataset) -> None:
        """Keep a model, and set the fitted attributes that cost nothing to compute."""
        model.record_origins(dataset)
        solution = model.solution
        if isinstance(self.smoothing, str):
            smoothing = model.space.user_smoothing(solution.smoothing)
        else:
            smoothing = np.full_like(solution.smoothing, self.smoothing)
            if dataset.is_constrained:  # A fit may have needed more to obey its constraints.
                is_raised = solution.smoothing > model.space.internal_smoothing(self.smoothing)
                smoothing[is_raised] = model.space.user_smoothing(solution.smoothing[is_raised])
        self._keep(model, smoothing)
        self.n_merged_ = dataset.n_merged(solution.dof + solution.determined.shape[1])
        if dataset.likelihood.is_robust:
            self.robust_weights_ = model.robust_weights()

    def _keep(self, model: FittedModel, smoothing: Array) -> None:
        """Keep a model, and set those attributes that need no dataset.

        `smoothing` is in the user's units.
        """
        self._fitted, solution = model, model.solution
        self.smoothing_ = self._per_target(smoothing)
        self.solver_, self.n_iter_ = solution.solver, solution.n_iter
        self.__dict__.update(solution.attributes)
        self.__dict__.update({name: self._per_target(x) for name, x in model.attributes.items()})
        for name in self._reported:
            setattr(self, f"{name}_", copy.copy(getattr(model.settings, name)))
        if inputs := model.space.covariates:
            self.covariate_names_ = np.array(inputs.names, dtype=object)
            first = model.space.trend.width - inputs.width
            self.covariate_coef_ = self._by_covariate(model.expansion.trend_coef[first:])

    def _fitted_from_plain(self, plain: Plain) -> FittedModel:
        return FittedModel.from_plain(plain, self._settings_type)

    @property
    def _model(self) -> FittedModel:
        check_is_fitted(self)
        return self._fitted

    @property
    def _covariates(self) -> Sequence[Covariate]:
        """The columns of X that enter linearly."""
        return self._model.covariates

    @property
    def _overall_smoothing(self) -> Any:
        """The smoothing of each target on the scale of `smoothing_curve`."""
        return self.smoothing_

    def _features(self, X: ArrayLike) -> Array:
        return read_points(self, X, self._model.covariates)

    def _values_at(self, X: ArrayLike) -> Rows:
        return self._model.space.inputs.values(self._features(X))

    def _per_target(self, values: Array) -> Any:
        return values.copy() if self._fitted.target_shape else float(values[0])

    def _quickly(self, X: Any, of: str) -> Array | None:
        """Evaluate at a few rows of a bare array, for which no names have to be checked."""
        state = vars(self)
        if type(X) is not np.ndarray or "_fitted" not in state or "feature_names_in_" in state:
            return None
        return self._fitted.quickly(X, of)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        columns = self._model.space.domain.n_components
        return (columns,) if columns > 1 else self._fitted.target_shape

    def _predict_where_held(self, blocks: Sequence[Any], return_std: bool) -> list[Any] | None:
        if covariates := self._model.covariates:
            read = partial(read_table, covariates=covariates, takes_keys=not column_types(self))
            blocks = read_blocks(self, blocks, read)
        return self._model.lazily(blocks, self._output_shape, return_std)

    def _by_covariate(self, values: Array) -> Array:
        inputs = self._model.space.covariates
        assert inputs is not None
        named = inputs.by_name(values)
        return named if self._fitted.target_shape or inputs.n_components > 1 else named[0]

    def _predict(self, rows: Rows, return_std: bool = False) -> Any:
        with self._working():
            mean = self._fitted.predict(rows)
            return (mean, self._fitted.std(rows)) if return_std else mean

    def _mean(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        latent = self._latent(X, return_std, return_cov)
        return self._fitted.link.response(latent)

    def _latent(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return what `predict` does, but for the spline itself and not for its inverse link."""
        if not (return_std or return_cov) and (quick := self._quickly(X, "values")) is not None:
            is_flat = quick.size == len(quick) and not self._fitted.target_shape
            return quick.reshape(-1) if is_flat else quick.reshape(len(quick), -1)
        rows = self._values_at(X)
        if not return_cov:
            return self._predict(rows, return_std)
        with self._working():
            joint = self._model.covariance(rows)
        mean, n, width = self._predict(rows), rows.n_items, rows.n_outputs
        each = np.einsum("iajak->ijak", joint.reshape(n, width, n, width, -1))
        return mean, each.reshape(n, *mean.shape)

    @property
    def _first_model(self) -> FittedModel:
        return self._model

    def _noise(self, X: ArrayLike) -> Array:
        return self._model.noise_at(self._values_at(X))

    def _learn_errors(self) -> list[ErrorModel]:
        data = self._model.data
        return robust_error_models(self._model) if data and data.likelihood.is_robust else []

    def _about_the_spline(self, X: ArrayLike, weights: Array) -> list[PredictiveDistribution]:
        rows = self._values_at(X)
        found = *self._predict(rows, return_std=True), self._model.noise_at(rows)
        splines, stds, noises = (own.reshape(len(weights), -1).T for own in found)
        out = []
        for spline, std, noise, errors in zip(splines, stds, noises, self._error_models()):
            deviation = errors.deviation(rows.points, std, noise / np.sqrt(weights))
            out.append(about_the_spline(spline, deviation, errors, self._model.bounds))
        return out

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions from the posterior.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The points.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            The seed of the draws.

        Returns
        -------
        ndarray of shape (n_points, n_samples) or (n_points, n_columns, n_samples)
        """
        draws = self._latent_draws(X, n_samples, random_state)
        return self._fitted.link.inverse(draws)

    def _latent_draws(self, X: ArrayLike, n_samples: int, random_state: Any) -> Array:
        rows, rng = self._values_at(X), check_random_state(random_state)
        with self._working():
            draws = self._model.draws(rows, n_samples, rng)
        mean = self._predict(rows)
        return mean[..., None] + draws.transpose(0, 2, 1).reshape(*mean.shape, n_samples)

    def gradient(self, X: ArrayLike) -> Array:
        """Evaluate the analytic gradient.

        On a sphere it is tangential, per unit of arc length; with longitude and latitude
        its components are (east, north).

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_columns, n_features)
        """
        slopes = self._latent_gradient(X)
        return self._fitted.link.chained(partial(self._latent, X), slopes)

    def _latent_gradient(self, X: ArrayLike) -> Array:
        points: Any = X
        values = self._quickly(X, "gradient")
        if values is None:
            points = self._features(X)
            values = self._predict(self._model.space.inputs.gradient(points))
        columns = (-1,) if values.size > points.size or self._fitted.target_shape else ()
        return values.reshape(len(points), *columns, points.shape[1])

    def _lower(self, functional: Functional | ArrayLike) -> Rows:
        if not isinstance(functional, Functional):
            return self._values_at(functional)
        check_column_order(functional._names, getattr(self, "feature_names_in_", []))
        with self._working():
            return converged_rows(self._model, functional)

    def apply(self, functional: Functional, return_std: bool = False) -> Any:
        """Apply linear functionals to the spline.

        If the `loss` has a link, the spline is the logarithm of the mean or of the odds.

        Parameters
        ----------
        functional : Functional
            Any functional of :mod:`skspline.functionals`.
        return_std : bool, default=False
            Whether to also return the standard deviations.

        Returns
        -------
        values : ndarray of shape (len(functional), ...)
            The results have an axis for several targets, and then one if each is a vector.
        std : ndarray of the shape of `values`
            The standard deviations, if `return_std` is set.
        """
        if not isinstance(functional, Functional):
            raise TypeError("apply takes a functional, such as Value(X); for points use predict.")
        rows = self._lower(functional)
        if self._fitted.responses is not None and not isinstance(functional, AtPoints):
            refuse_combination("link_integral")
        return self._predict(rows, return_std)

    def power_function(self, X: Functional | ArrayLike) -> Array:
        """Return the largest error of the fit per unit seminorm of the true function.

        It is that of the fit as it is, smoothing included, so it vanishes at the sites only
        for an interpolant. It is infinite where the data leave the trend undetermined.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or Functional
            The points, or any bounded functionals.

        Returns
        -------
        ndarray, shaped like the result of `predict` or `apply`
        """
        rows = self._lower(X)
        with self._working():
            return self._model.power(rows)

    def error_bound(self, X: Functional | ArrayLike, seminorm: ArrayLike) -> Array:
        """Bound the error for every function that gave the data and has a known seminorm.

        For an interpolant the bound is ``power_function(X) * sqrt(seminorm**2 -
        seminorm_**2)``, and is attained. With smoothing, the data must still be exact
        values of the function, and ``seminorm_**2`` is joined by the penalty that the
        residuals stand for.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or Functional
            The points, or any bounded functionals.
        seminorm : float or array-like of shape (n_targets,)
            The seminorm of the true function, or an upper bound on it.

        Returns
        -------
        ndarray, shaped like the result of `predict` or `apply`
        """
        power, given = self.power_function(X), as_floats(seminorm, "seminorm")
        least = self._model.true_norm(self._model.solution.objective)
        if given.shape not in ((), least.shape) or (given < least * (1 - 1e-7)).any():
            raise ValueError(
                "seminorm must be a number, or one per target, of at least "
                f"{self._per_target(least)}: no smoother function agrees with the data. Got "
                f"{seminorm!r}."
            )
        room = np.sqrt(np.maximum(given**2 - least**2, 0))
        room = room.reshape(-1, *[1] * (power.ndim - 2))
        return np.multiply(power, room, out=power, where=np.isfinite(power))

    def smoothing_curve(self, criterion: str = "reml") -> tuple[Array, Array]:
        """Evaluate a criterion over the whole useful range of the smoothing.

        Parameters
        ----------
        criterion : {"reml", "gcv", "loo"}, default="reml"
            The criterion, which need not be the one that was fitted with.

        Returns
        -------
        smoothing : ndarray of shape (n_values,)
        score : ndarray of shape (n_values,) or (n_values, n_targets)
            Lower is better. "gcv" and "loo" estimate the weighted mean squared error;
            "reml" is -2 log likelihood above its least value here.
        """
        if criterion not in CRITERIA:
            raise ValueError(f'criterion must be "reml", "gcv" or "loo"; got {criterion!r}.')
        with self._working():
            path = self._model.path(criterion)
            grid = np.geomspace(*path.bounds, 2 * len(path.grid()))
            logs = np.column_stack([path.scores(criterion, grid, j) for j in range(path.n_targets)])
        scores = path.dof * (logs - logs.min(axis=0)) if criterion == "reml" else np.exp(logs)
        return grid * np.exp(self._model.space.log_unit), scores.reshape(
            -1, *self._fitted.target_shape
        )

    @costly_property
    def edf_(self) -> Any:
        """The effective degrees of freedom: the trace of the hat matrix, per target."""
        with self._working():
            return self._per_target(self._model.edf)

    @property
    def noise_std_(self) -> Any:
        """The standard deviation of the noise at unit weight, per target: given, or estimated.

        Of a noise that varies, it is the root mean square over the rows that were fitted.
        """
        return self._per_target(self._model.noise_std)

    @costly_property
    def covariate_std_(self) -> Array:
        """The standard errors of ``covariate_coef_``."""
        if not self._model.space.covariates:
            raise AttributeError("covariate_std_ needs covariates.")
        with self._working():
            return self._by_covariate(self._model.coefficient_std())

    @property
    def seminorm_(self) -> Any:
        """The seminorm of the fit (not its square), per target."""
        with self._working():
            return self._per_target(self._model.true_norm(self._model.energy))

    @costly_property
    def loo_residuals_(self) -> Any:
        """The leave-one-out residuals: each y less its prediction without that row.

        They have the shape of y, and are taken at the fitted smoothing. After `fit_functionals`
        with several groups, their residuals follow each other. A row is left out together with
        any that were merged with it.
        """
        with self._working():
            return self._model.loo_residuals()
