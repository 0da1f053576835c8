"""The one fitting procedure. An estimator only turns its parameters into a space."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import validate_data

from skspline._typing import Array
from skspline._validation import as_floats, as_weights, check_number
from skspline.core._dataset import Dataset, Source
from skspline.core._observations import Observations
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.estimators import _inputs
from skspline.estimators._diagnostics import check_capacity, check_equations, check_interpolation
from skspline.estimators._fitted import FittedSpline
from skspline.estimators._state import Fitted, Settings
from skspline.functionals import Value
from skspline.functionals._domain import Domain
from skspline.solvers._choice import (
    choose_solver,
    internal_smoothing,
    refuse_approximate_interpolation,
    solve,
)
from skspline.solvers._distributed import DaskStream, DaskTable, by_rows, is_dask
from skspline.solvers._hyperparameters import LEARNING_ROWS, Unknown, learn
from skspline.solvers._lowrank import solve_lowrank
from skspline.solvers._model import Model
from skspline.solvers._quadrature import settled_fit
from skspline.solvers._solution import Options, Solution

_Spline = TypeVar("_Spline", bound="BaseSpline")

AUTO = StrOptions({"auto"})


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


class BaseSpline(MultiOutputMixin, RegressorMixin, FittedSpline, ABC):
    _parameter_constraints: dict[str, list[Any]] = {
        "smoothing": [Interval(Real, 0, None, closed="left"), StrOptions({"reml", "gcv", "loo"})],
        "solver": [StrOptions({"auto", "dense", "fast", "lowrank"})],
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

    def _fixed_settings(self, n_features: int) -> Settings:
        """What is known before the data are looked at: enough for `_domain`."""
        return {"n_features": n_features}

    @abstractmethod
    def _domain(self, settings: Settings) -> Domain:
        """The domain in which the user's data are checked and merged."""

    @abstractmethod
    def _resolve(
        self, domain: Domain, sites: Callable[[], Sites], n_samples: int, order: int
    ) -> Settings:
        """The other settings, with an `Unknown` for each that is to be learned.

        `order` is the highest derivative among the data.
        """

    @abstractmethod
    def _space(self, domain: Domain, settings: Settings) -> NativeSpace: ...

    def _stretch(self) -> str | None:
        """How length scales are to be learned, if at all; see `learn`."""
        return None

    def _stretched(self, settings: Settings, factors: Array | float, sites: Sites) -> Settings:
        """The settings after each coordinate was multiplied by a learned factor."""
        raise NotImplementedError

    def _n_features_without_points(self) -> int | None:
        return None

    def _options(self, seed: int) -> Options:
        return Options(self.solver, float(self.tol), int(self.n_knots), seed, self.verbose)

    def fit(
        self: _Spline,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        gradient_weight: float | None = None,
    ) -> _Spline:
        """Fit the spline to values, and optionally slopes, at points.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites. A Dask array is fitted by the low-rank solver where it lies.
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The values: one column per target or vector component.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions, not normalised. Zero removes a row.
        gradients : array-like, optional
            Shaped like the result of `gradient`, with NaN for a missing entry.
        gradient_weight : float, optional
            The precision of a slope relative to that of its row's value. The default is 1
            with a numeric smoothing. With a criterion it is var(y) / mean(gradients**2),
            which does not depend on the units. It is kept in ``gradient_weight_``.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            options = self._options(seed)
            _inputs.require_target(self, y)
            if is_dask(X):
                if gradients is not None:
                    raise ValueError(
                        "gradients cannot be fitted from Dask arrays. Pass X.compute()."
                    )
                self._fit_dask(X, y, sample_weight, options)
                return self
            points, targets = _inputs.check_features(self, X, reset=True), as_floats(y, "y")
            settings = self._fixed_settings(points.shape[1])
            dataset = Dataset(self._domain(settings), self.smoothing != 0)
            dataset.domain.check_names([str(name) for name in getattr(X, "columns", [])])
            width = dataset.domain.n_components
            _inputs.check_target_shape(targets.shape, len(points), width)
            weights = _inputs.check_weights(sample_weight, len(points))
            values = targets.reshape(len(points), width, -1)
            if gradients is None:
                dataset.add(Value(points), values, weights)
            else:
                slopes = _inputs.check_gradients(
                    gradients, targets.shape, points.shape[1], width > 1
                )
                if gradient_weight is not None:
                    gradient_weight = check_number(gradient_weight, "gradient_weight", above=0)
                elif not isinstance(self.smoothing, str):
                    gradient_weight = 1.0
                self.gradient_weight_ = dataset.add_hermite(
                    points, values, weights, slopes, gradient_weight
                )
            self._fit_dataset(settings, dataset, targets.shape[1:] if width == 1 else (), options)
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
            options = self._options(seed)
            groups = _inputs.check_groups(observations)
            extents = (functional._extent() for functional, *_ in groups)
            widths = [points.shape[1] for points in extents if points is not None]
            self.n_features_in_ = widths[0] if widths else self._n_features_without_points() or 2
            settings = self._fixed_settings(self.n_features_in_)
            dataset, shapes = Dataset(self._domain(settings), self.smoothing != 0), set()
            for i, (functional, values, weights) in enumerate(groups):
                width = functional._lower(dataset.domain).n_outputs
                array, shape = _inputs.check_group_values(
                    values, len(functional), width, dataset.domain.n_components > 1, i
                )
                dataset.add(
                    functional, array, as_weights(weights, len(functional), f"weights of group {i}")
                )
                shapes.add(shape)
            if len(shapes) > 1:
                raise ValueError("Every group must have values for the same number of targets.")
            if not dataset.batches:
                raise ValueError("All weights are zero; at least one must be positive.")
            self._fit_dataset(settings, dataset, shapes.pop(), options)
        return self

    def _learned(
        self,
        domain: Domain,
        settings: Settings,
        sites: Callable[[], Sites],
        sample: Callable[[NativeSpace], Observations],
    ) -> Settings:
        """Replace every `Unknown` by a number, and learn the length scales."""
        unknowns = {name: value for name, value in settings.items() if isinstance(value, Unknown)}
        if not unknowns and not self._stretch():
            return settings

        def make_space(values: dict[str, float]) -> NativeSpace:
            return self._space(domain, {**settings, **values})

        data = sample(make_space({name: unknown.start for name, unknown in unknowns.items()}))
        values, factors = learn(
            make_space, unknowns, self._stretch(), data, self.smoothing, self.verbose
        )
        settings = {**settings, **values}
        return self._stretched(settings, factors, sites()) if self._stretch() else settings

    def _fit_dataset(
        self, settings: Settings, dataset: Dataset, target_shape: tuple[int, ...], options: Options
    ) -> None:
        domain, n_samples = dataset.domain, dataset.n_samples
        settings = {**settings, **self._resolve(domain, dataset.sites, n_samples, dataset.order)}

        def sample(space: NativeSpace) -> Observations:
            data = dataset.observations(space)
            if self.solver == "dense":  # refuse what is too large before learning on it
                choose_solver(space, data, self.smoothing, self.solver)
            return data.random_subset(LEARNING_ROWS, options.seed)

        settings = self._learned(domain, settings, dataset.sites, sample)
        space = self._space(domain, settings)

        def fit_once() -> Model:
            data = dataset.observations(space)
            if self.smoothing == 0:
                check_interpolation(space, data, dataset)
            return Model(space, data, solve(space, data, self.smoothing, options), options.tol)

        model = settled_fit(dataset, fit_once)
        check_equations(space, model.solution, options.tol, dataset)
        check_capacity(space, model.solution)
        self._store(Fitted(settings, model, target_shape, []))
        for source in dataset.sources:
            self._fitted.origins.append(self._origin(source))

    def _origin(self, source: Source) -> dict[str, Array]:
        """Record where rows went. Those of zero weight were left out from the start."""
        ignored = np.flatnonzero(source.position < 0)
        width = source.values.shape[1]
        residuals = np.zeros((0, *self._fitted.target_shape, *[width] * (width > 1)))
        if len(ignored):
            rows = source.functional._lower(self._model.space.domain).take(ignored)
            values = source.values[ignored].reshape(rows.size, -1)
            residuals = self._shaped(values - self._model.evaluate(rows), rows)
        return {"position": source.position, "ignored": residuals}

    def _fit_dask(self, X: Any, y: Any, sample_weight: Any, options: Options) -> None:
        if self.solver not in ("auto", "lowrank"):
            raise ValueError(
                f'solver="{self.solver}" needs X in memory. Use solver="lowrank", or X.compute().'
            )
        refuse_approximate_interpolation(self.smoothing)
        if hasattr(X, "columns"):
            validate_data(self, X._meta, skip_check_array=True)
        X = by_rows(X)
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(
                f"X must have shape (n_samples, n_features), neither zero; got {X.shape}."
            )
        y = by_rows(y) if is_dask(y) else as_floats(y, "y")
        weights = (
            by_rows(sample_weight)
            if is_dask(sample_weight)
            else _inputs.check_weights(sample_weight, len(X))
        )
        self.n_features_in_ = X.shape[1]
        settings = self._fixed_settings(X.shape[1])
        domain = self._domain(settings)
        domain.check_names(list(getattr(self, "feature_names_in_", [])))
        _inputs.check_target_shape(y.shape, len(X), domain.n_components)
        table = DaskTable(X, y, weights)
        sites = cache(table.sites)
        settings = {**settings, **self._resolve(domain, sites, len(table.distinct), 0)}
        settings = self._learned(
            domain,
            settings,
            sites,
            lambda space: DaskStream(table, space.domain).sample(LEARNING_ROWS, options.seed),
        )
        space = self._space(domain, settings)
        solution = solve_lowrank(
            space,
            DaskStream(table, space.domain),
            internal_smoothing(space, self.smoothing),
            options,
        )
        check_capacity(space, solution)
        target_shape = y.shape[1:] if domain.n_components == 1 else ()
        self._store(Fitted(settings, Model(space, None, solution, options.tol), target_shape, []))

    def _store(self, fitted: Fitted) -> None:
        self._fitted, solution = fitted, fitted.model.solution
        if isinstance(self.smoothing, str):
            smoothing = solution.smoothing * math.exp(min(fitted.model.space.log_unit, 700))
        else:
            smoothing = np.full_like(solution.smoothing, self.smoothing)
        self.smoothing_ = self._per_target(smoothing)
        self.solver_, self.n_iter_ = solution.solver, solution.n_iter
        for name in self._reported:
            setattr(self, f"{name}_", copy.copy(fitted.settings[name]))

    def _fitted_to_plain(self) -> dict[str, Any]:
        model = self._fitted.model
        data = model.data and model.data.to_plain()
        return {
            **vars(self._fitted),
            "model": {"data": data, "solution": model.solution.to_plain(), "tol": model.tol},
        }

    def _fitted_from_plain(self, plain: dict[str, Any]) -> Fitted:
        settings, saved = plain["settings"], plain["model"]
        space = self._space(self._domain(settings), settings)
        data = saved["data"] and Observations.from_plain(saved["data"])
        model = Model(space, data, Solution.from_plain(saved["solution"]), saved["tol"])
        return Fitted(**{**plain, "model": model})
