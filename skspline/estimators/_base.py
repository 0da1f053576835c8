"""What every estimator shares. A subclass only turns its parameters into settings."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline._typing import Array, Plain
from skspline._validation import as_weighted_floats, as_weights
from skspline.core._dataset import Dataset, Group
from skspline.core._partitions import is_dask
from skspline.core._sites import Sites
from skspline.estimators._fitted import FittedSpline
from skspline.estimators._lazy import score_by_blocks
from skspline.estimators._procedure import fit_model, learn_settings
from skspline.estimators._reading import read_arrays, read_dask, read_functionals
from skspline.estimators._settings import Plan, Settings
from skspline.estimators._state import Fitted, Origin
from skspline.functionals._domain import Domain
from skspline.selection._criteria import CRITERIA
from skspline.solvers._interface import Options
from skspline.solvers._registry import SOLVERS

_Spline = TypeVar("_Spline", bound="BaseSpline")

AUTO = StrOptions({"auto"})


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


class BaseSpline(MultiOutputMixin, RegressorMixin, FittedSpline, ABC):
    _parameter_constraints: dict[str, list[Any]] = {
        "smoothing": [Interval(Real, 0, None, closed="left"), StrOptions({*CRITERIA})],
        "solver": [StrOptions({"auto", *SOLVERS})],
        "tol": [Interval(Real, 0, 1, closed="neither")],
        "n_knots": [Interval(Integral, 1, None, closed="left")],
        "n_jobs": [
            Interval(Integral, 1, None, closed="left"),
            Interval(Integral, None, -1, closed="right"),
            None,
        ],
        "verbose": ["verbose"],
        "random_state": ["random_state"],
    }
    _settings_type: type[Settings]
    _reported: tuple[str, ...] = ()
    """The settings that become fitted attributes."""

    def __init__(
        self,
        smoothing: float | str,
        solver: str,
        tol: float,
        n_knots: int,
        n_jobs: int | None,
        verbose: int,
        random_state: Any,
    ) -> None:
        self.smoothing = smoothing
        self.solver = solver
        self.tol = tol
        self.n_knots = n_knots
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @abstractmethod
    def _domain(self, n_features: int) -> Domain:
        """The domain in which the user's data are checked and merged."""

    @abstractmethod
    def _plan(self, dataset: Dataset) -> Plan: ...

    def _length_scales(self, sites: Sites) -> Array:
        """Per feature, before any learning."""
        return np.ones(len(sites.mean))

    def _n_features_without_points(self) -> int | None:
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
            The sites. A Dask array is fitted by the low-rank solver where it lies.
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
            result of `apply`; and a precision for the group or for each of its members.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            self._fit(read_functionals(self, observations), seed)
        return self

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R^2, averaged over the columns of y.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in `fit`.

        Returns
        -------
        float
        """
        if is_dask(X):
            check_is_fitted(self)
            return score_by_blocks(self, X, y, sample_weight)
        if sample_weight is not None:
            weights = as_weights(sample_weight, len(np.asarray(y)))
            y = np.nan_to_num(as_weighted_floats(y, "y", weights))
        return super().score(X, y, sample_weight)

    def _fit(self, dataset: Dataset, seed: int) -> None:
        options = Options(self.solver, float(self.tol), int(self.n_knots), seed, self.verbose)
        settings = learn_settings(self._plan(dataset), dataset, self.smoothing, options)
        model = fit_model(settings.space(dataset.domain), dataset, self.smoothing, options)
        self._fitted = Fitted(settings, model, dataset.target_shape, [])
        self._fitted.origins.extend(map(self._origin, dataset.groups))
        if isinstance(self.smoothing, str):
            smoothing = model.solution.smoothing * math.exp(min(model.space.log_unit, 700))
        else:
            smoothing = np.full_like(model.solution.smoothing, self.smoothing)
        self.smoothing_ = self._per_target(smoothing)
        self.solver_, self.n_iter_ = model.solution.solver, model.solution.n_iter
        for name in self._reported:
            setattr(self, f"{name}_", copy.copy(getattr(settings, name)))

    def _origin(self, group: Group) -> Origin:
        ignored = np.flatnonzero(group.position < 0)
        width = group.values.shape[1]
        residuals = np.zeros((0, *self._fitted.target_shape, *[width] * (width > 1)))
        if len(ignored):
            rows = group.functional._lower(self._model.space.domain).take(ignored)
            values = group.values[ignored].reshape(rows.size, -1)
            residuals = self._shaped(values - self._model.evaluate(rows), rows)
        return Origin(group.position, residuals)

    def _fitted_from_plain(self, plain: Plain) -> Fitted:
        return Fitted.from_plain(plain, self._settings_type)
