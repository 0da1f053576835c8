"""Everything that can be asked of a fitted spline."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skspline.data._statements import read_table
from skspline.exceptions import AccuracyWarning
from skspline.fitting._lazy import predict_lazily
from skspline.fitting._model import Model
from skspline.fitting._persistence import Fitted, Versioned, costly_property
from skspline.fitting._quadrature import settled_rows
from skspline.fitting._quick import FEW_POINTS, QuickSum
from skspline.functionals import Functional
from skspline.inputs._arrays import as_floats, check_column_order
from skspline.inputs._checks import check_columns, check_features
from skspline.inputs._dask import is_dask
from skspline.selection._criteria import CRITERIA
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._reporting import name_rows, warn
from skspline.utils._typing import Array


class FittedSpline(Versioned):
    _fitted: Fitted

    @property
    def _model(self) -> Model:
        check_is_fitted(self)
        return self._fitted.model

    def _features(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        if not self._fitted.covariates:
            return check_features(self, X, reset=False)
        columns = check_columns(self, X, reset=False)
        return as_floats(read_table(columns, self._fitted.covariates), "X")

    def _values_at(self, X: ArrayLike) -> Rows:
        return self._model.space.inputs.values(self._features(X))

    def _shaped(self, values: Array, rows: Rows) -> Array:
        """From (size, targets) to (items, [targets], [outputs])."""
        outputs = (rows.n_outputs,) if rows.n_outputs > 1 else ()
        by_item = values.reshape(rows.n_items, rows.n_outputs, -1).transpose(0, 2, 1)
        return by_item.reshape(rows.n_items, *self._fitted.target_shape, *outputs)

    def _per_target(self, values: Array) -> Any:
        return values.copy() if self._fitted.target_shape else float(values[0])

    def _quickly(self, X: Any, of: str) -> Array | None:
        """The "values" or "gradient" at a few rows of a bare array, as (rows, targets, outputs)."""
        state = vars(self)
        if type(X) is not np.ndarray or "_fitted" not in state or "feature_names_in_" in state:
            return None
        model = self._fitted.model
        if X.dtype != float or X.shape[1:] != (model.space.inputs.n_features,) or not len(X):
            return None
        if len(X) > FEW_POINTS or not np.isfinite(X).all():
            return None
        if of not in model.quick_sums:
            model.quick_sums[of] = QuickSum.of(
                model.expansion, getattr(model.space.inputs, of), X[:1]
            )
        quick = model.quick_sums[of]
        values = quick(X) if quick else None
        return None if values is None else values.transpose(0, 2, 1)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        columns = self._model.space.domain.n_components
        return (columns,) if columns > 1 else self._fitted.target_shape

    def _predict_where_held(self, blocks: Sequence[Any], return_std: bool) -> list[Any] | None:
        return self._model.lazily(blocks, self._output_shape, return_std)

    def _by_covariate(self, values: Array) -> Array:
        inputs = self._model.space.covariates
        assert inputs is not None
        named = inputs.by_name(values)
        return named if self._fitted.target_shape or inputs.n_components > 1 else named[0]

    def _evaluate(self, rows: Rows) -> Array:
        space = self._model.space
        space.require_continuous(rows)
        if rows.order >= space.smoothness - 1e-12:
            self._warn_of_kinks(rows)
        with self._working():
            values = self._model.evaluate(rows)
        if self._model.adjustments.is_constrained and space.domain.are_values(rows):
            np.clip(values, *self._model.adjustments.bounds, out=values)
        return self._shaped(values, rows)

    def _warn_of_kinks(self, rows: Rows) -> None:
        sites = np.vstack([centers.points for centers in self._model.expansion.centers])
        hits = np.flatnonzero(
            cKDTree(sites).query(rows.points, distance_upper_bound=1e-14)[0] < np.inf
        )
        if len(hits):
            warn(
                f"This spline has a kink at every site, and {name_rows(hits)} of X coincide with "
                "sites; there the derivative is the mean over opposite directions. "
                + self._model.space.remedy(rows.order),
                AccuracyWarning,
            )

    def _std(self, rows: Rows) -> Array:
        self._model.space.require_bounded(rows, "have a finite error")
        with self._working():
            return self._shaped(self._model.std(rows), rows)

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Evaluate the spline.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. For a Dask array the results are lazy Dask arrays.
        return_std : bool, default=False
            Also return the standard deviation of the function, without the noise.
        return_cov : bool, default=False
            Also return its covariance.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_columns)
            One column per target or vector component.
        std : ndarray of the shape of `y`
            Only with `return_std`.
        cov : ndarray of shape (n_samples, n_samples) or (n_samples, n_samples, n_columns)
            Only with `return_cov`. Covariances between the components of a vector field
            are not included, though `sample_y` uses them.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        if not (return_std or return_cov) and (quick := self._quickly(X, "values")) is not None:
            if self._fitted.model.adjustments.is_constrained:
                quick = quick.clip(*self._fitted.model.adjustments.bounds)
            is_flat = quick.size == len(quick) and not self._fitted.target_shape
            return quick.reshape(-1) if is_flat else quick.reshape(len(quick), -1)
        if is_dask(X):
            return predict_lazily(self, X, return_std, return_cov)
        rows = self._values_at(X)
        if return_cov:
            with self._working():
                joint = self._model.covariance(rows)
            mean, n, width = self._evaluate(rows), rows.n_items, rows.n_outputs
            each = np.einsum("iajak->ijak", joint.reshape(n, width, n, width, -1))
            return mean, each.reshape(n, *mean.shape)
        with self._working():
            return (self._evaluate(rows), self._std(rows)) if return_std else self._evaluate(rows)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions from the posterior.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The points.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_points, n_samples) or (n_points, n_columns, n_samples)
        """
        rows, rng = self._values_at(X), check_random_state(random_state)
        with self._working():
            draws = self._model.draws(rows, n_samples, rng)
        mean = self._evaluate(rows)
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
        points: Any = X
        # A spline with kinks must check for them.
        is_smooth = "_fitted" in vars(self) and self._fitted.model.space.smoothness > 1 + 1e-12
        values = self._quickly(X, "gradient") if is_smooth else None
        if values is None:
            points = self._features(X)
            values = self._evaluate(self._model.space.inputs.gradient(points))
        columns = (-1,) if values.size > points.size or self._fitted.target_shape else ()
        return values.reshape(len(points), *columns, points.shape[1])

    def _lower(self, functional: Functional | ArrayLike) -> Rows:
        if not isinstance(functional, Functional):
            return self._values_at(functional)
        check_column_order(functional._names, getattr(self, "feature_names_in_", []))
        with self._working():
            return settled_rows(self._model, functional)

    def apply(self, functional: Functional, return_std: bool = False) -> Any:
        """Apply linear functionals to the spline.

        Parameters
        ----------
        functional : Functional
            From :mod:`skspline.functionals`.
        return_std : bool, default=False
            Also return the standard deviations.

        Returns
        -------
        values : ndarray of shape (len(functional), ...)
            With an axis for several targets, then one if each functional is a vector.
        std : ndarray of the shape of `values`
            Only with `return_std`.
        """
        if not isinstance(functional, Functional):
            raise TypeError("apply takes a functional, such as Value(X); for points use predict.")
        rows = self._lower(functional)
        return (self._evaluate(rows), self._std(rows)) if return_std else self._evaluate(rows)

    def power_function(self, X: Functional | ArrayLike) -> Array:
        """Return the largest error of the fit per unit seminorm of the true function.

        It is that of the fit as it is, smoothing included, so it vanishes at the sites only
        for an interpolant. It is infinite where the data leave the trend undetermined.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or Functional
            Points, or any bounded functionals.

        Returns
        -------
        ndarray, shaped like the result of `predict` or `apply`
        """
        rows = self._lower(X)
        self._model.space.require_bounded(rows, "have a finite error")
        with self._working():
            return self._shaped(self._model.power(rows), rows)

    def error_bound(self, X: Functional | ArrayLike, seminorm: ArrayLike) -> Array:
        """Bound the error for every function that gave the data and has a known seminorm.

        For an interpolant the bound is ``power_function(X) * sqrt(seminorm**2 -
        seminorm_**2)``, and is attained. With smoothing, the data must still be exact
        values of the function, and ``seminorm_**2`` is joined by the penalty that the
        residuals stand for.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or Functional
            Points, or any bounded functionals.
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
        """The standard deviation of the noise at unit weight, per target: given, or estimated."""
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
        """Each y less its prediction without that row, at the same smoothing.

        It has the shape of y; after `fit_functionals` with several groups, their residuals
        follow each other. A repeated row is left out with its copies.
        """
        model = self._model
        with self._working():
            residuals = model.left_out
        if np.isnan(residuals).any() and not model.solution.dropped:
            warn(
                "Rows without which the trend is undetermined have a residual of NaN.",
                AccuracyWarning,
            )
        assert model.data is not None
        groups, out = iter(zip(model.data.groups, row_ranges(model.data.groups))), []
        for position, ignored, turned, turns in self._fitted.origins:
            part = np.empty((len(position), *ignored.shape[1:]))
            part[position < 0] = ignored
            if (position >= 0).any():
                rows, span = next(groups)
                part[position >= 0] = self._shaped(residuals[span], rows)[position[position >= 0]]
            if turns is not None:
                part[turned] = np.einsum("iab,ib->ia", turns, part[turned])
            out.append(part)
        if len({part.shape[1:] for part in out}) > 1:
            out = [
                np.moveaxis(p, 1, -1).reshape(-1, *self._fitted.target_shape) if p.ndim > 1 else p
                for p in out
            ]
        return np.concatenate(out)
