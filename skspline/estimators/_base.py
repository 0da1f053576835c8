"""A single spline. A subclass only turns its parameters into settings."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils._param_validation import StrOptions

from skspline.data._dataset import Dataset, Group
from skspline.estimators._fitted import FittedSpline
from skspline.estimators._regressor import Regressor
from skspline.families._settings import Plan, Settings
from skspline.fitting._model import Model
from skspline.fitting._persistence import Fitted, Origin
from skspline.fitting._procedure import (
    check_model,
    fit_variants,
    learn_settings,
    prepare,
)
from skspline.fitting._reading import read_arrays, read_dask, read_functionals
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.inputs._dask import is_dask
from skspline.summation._rows import row_ranges
from skspline.utils._typing import Array, Plain

_Spline = TypeVar("_Spline", bound="BaseSpline")

AUTO = StrOptions({"auto"})


class BaseSpline(Regressor, FittedSpline):
    _settings_type: type[Settings]
    _reported: tuple[str, ...] = ()
    """The settings that become fitted attributes."""

    @abstractmethod
    def _domain(self, n_features: int) -> Domain:
        """The domain in which the user's data are checked and merged."""

    def _length_scales(self, sites: Sites) -> Array:
        """Per feature, before any learning."""
        return np.ones(len(sites.mean))

    def _n_features_without_points(self) -> int | None:
        return None

    @abstractmethod
    def _plan(self, dataset: Dataset) -> Plan: ...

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
            Precisions, not normalised. Zero removes a row, whose y may then be NaN.
        gradients : array-like, optional
            Shaped like the result of `gradient`, with NaN for a missing entry.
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
            read = read_dask if is_dask(X) else read_arrays
            self._fit(read(self, X, y, sample_weight, gradients, gradient_weight), seed)
        return self

    def fit_functionals(self: _Spline, observations: Sequence[tuple[Any, ...]]) -> _Spline:
        """Fit the spline to any mixture of linear data.

        Parameters
        ----------
        observations : sequence of (functional, values) or (functional, values, weights)
            A functional from :mod:`skspline.functionals`; its values, shaped like the
            result of `apply`, or a `~skspline.functionals.Between` of limits on them; and a
            precision for the group or for each of its members.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            self._fit(read_functionals(self, observations), seed)
        return self

    def _fit(self, dataset: Dataset, seed: int) -> None:
        plan = self._plan(dataset)
        prepare(plan, dataset, self.smoothing)
        settings, options = learn_settings(plan, dataset, self.smoothing, self._options(seed))
        settings, model = fit_variants(settings, dataset, self.smoothing, options)
        check_model(model, dataset, self.smoothing)
        self._store(settings, model, dataset)

    def _store(self, settings: Settings, model: Model, dataset: Dataset) -> None:
        self._fitted = Fitted(settings, model, dataset.target_shape, [])
        self._fitted.origins.extend(map(self._origin, dataset.groups))
        if isinstance(self.smoothing, str):
            smoothing = model.solution.smoothing * math.exp(min(model.space.log_unit, 700))
        else:
            smoothing = np.full_like(model.solution.smoothing, self.smoothing)
        self.smoothing_ = self._per_target(smoothing)
        self.solver_, self.n_iter_ = model.solution.solver, model.solution.n_iter
        self.__dict__.update(model.solution.attributes)
        for name in self._reported:
            setattr(self, f"{name}_", copy.copy(getattr(settings, name)))
        if inputs := model.space.covariates:
            self.covariate_names_ = np.array(inputs.names, dtype=object)
            first = model.space.trend.width - inputs.width
            self.covariate_coef_ = self._by_covariate(model.expansion.trend_coef[first:])
        if model.adjustments.trust is not None:
            self.robust_weights_ = self._robust_weights(model, dataset)

    def _robust_weights(self, model: Model, dataset: Dataset) -> Array:
        """By the user's rows, with 0 for those of no weight."""
        trust, data = model.adjustments.trust, model.posterior.data
        assert trust is not None
        kept, parts = iter(zip(data.groups, row_ranges(data.groups))), []
        for group in dataset.groups:
            parts.append(np.zeros((len(group.position), trust.shape[1])))
            if len(group.kept):
                (rows, span), used = next(kept), group.position >= 0
                parts[-1][used] = trust[span][:: rows.n_outputs][group.position[used]]
        return np.vstack([trust[:0], *parts]).reshape(-1, *dataset.target_shape)

    def _origin(self, group: Group) -> Origin:
        ignored = np.flatnonzero(group.position < 0)
        width = group.values.shape[1]
        residuals = np.zeros((0, *self._fitted.target_shape, *[width] * (width > 1)))
        if len(ignored):
            rows = group.functional._lower(self._model.space.inputs).take(ignored)
            values = group.values[ignored].reshape(rows.size, -1)
            residuals = self._shaped(values - self._model.evaluate(rows), rows)
        return Origin(group.position, residuals)

    def _fitted_from_plain(self, plain: Plain) -> Fitted:
        return Fitted.from_plain(plain, self._settings_type)
