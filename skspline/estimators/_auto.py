"""The spline that chooses its own space."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, check_random_state
from sklearn.utils._param_validation import Options, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline.auto._choice import Chosen
from skspline.auto._encoding import SAMPLE_ROWS, Encoding, distinct_rows, is_map
from skspline.auto._maps import choose_for_map
from skspline.auto._quantiles import Places
from skspline.auto._tables import choose_for_table
from skspline.data._dataset import ShapeConstraints
from skspline.data._statements import find_covariates, read_shape, read_table
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._regressor import Regressor
from skspline.estimators._table import TableSpline
from skspline.fitting._lazy import predict_lazily
from skspline.fitting._persistence import costly_property
from skspline.functionals import Functional
from skspline.inputs._arrays import check_column_order, column_names
from skspline.inputs._checks import check_columns, check_weights, require_target
from skspline.inputs._columns import Columns
from skspline.inputs._dask import is_dask
from skspline.selection._criteria import CRITERIA
from skspline.spaces._covariates import Covariate, coordinate_columns
from skspline.utils._reporting import log
from skspline.utils._typing import Array, Plain

_FOR_MAPS = (
    "is for maps, but X was a table: it had more than three columns, categories, or missing or "
    "wild entries."
)


def _some(table: Array, seed: int) -> Array:
    return table[np.random.default_rng(seed).permutation(len(table))[:SAMPLE_ROWS]]


@with_shared_docs
class AutoSpline(Regressor):
    """A spline for a map or a raw table, which chooses all that there is to choose.

    Up to three complete columns of numbers are a *map*. For it the family, smoothness, range,
    rotation and noise are learned from all scales of all rows; see :doc:`/maps`.

    Anything else is a *table*, which needs no preparation: it may have any units, wild entries,
    missing values, categories, strings and dates. See :doc:`/tables`.

    `covariates` do not count among a map's three columns. They, `noise_std`, `loss`, `bounds`
    and `monotonic_cst` are for maps only.

    Parameters
    ----------
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The columns that are categories: a mask, positions or names. "from_dtype" takes
        categorical and boolean columns. Strings are categories in any case. Missing, negative
        and unseen levels are one level together.
    smoothing : {"reml", "gcv", "loo"} or 0, default="reml"
        The criterion for the noise, for each target; 0 interpolates.
    {statements}
    solver : {"auto", "dense", "banded", "fast", "iterative", "lowrank", "tiled"}, default="auto"
        As in `DuchonSpline`.
    tol : float, default=1e-6
        As in `DuchonSpline`.
    n_knots : int, default=2000
        As in `DuchonSpline`.
    tile_size : int, optional
        As in `DuchonSpline`.
    n_jobs : int, optional
        Threads for kernel sums. None follows the OpenMP and BLAS limits; -1 uses all.
    verbose : int, default=0
        As in `DuchonSpline`.
    random_state : int, RandomState instance or None, default=0
        Seeds the subsamples, knots and probes of large fits.

    Attributes
    ----------
    kind_ : {"map", "table"}
        What X was taken for.
    estimators_ : list of fitted splines
        What was chosen, the heaviest first. A map's have the learned values as their
        parameters; a table's are private, and only to be looked at.
    weights_ : ndarray of shape (n_estimators,)
        Their shares in the average.
    noise_std_ : float or ndarray of shape (n_targets,)
        The estimated standard deviation of the noise at unit weight.
    widening_ : float
        The factor on their error bars that allows for what was learned from few rows. For a
        table it also calibrates them, and is included in `noise_std_`.
    length_scale_ : ndarray
        For a map, that of the first estimator.
    {stated_attributes}
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import AutoSpline
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 2))
    >>> ridges = np.sin(9 * (X[:, 0] - X[:, 1])) + 0.1 * rng.standard_normal(300)
    >>> model = AutoSpline().fit(X, ridges)
    >>> round(model.anisotropy_.angle), round(model.noise_std_, 1)
    (45, 0.1)
    """

    _parameter_constraints = {
        **Regressor._parameter_constraints,
        "smoothing": [StrOptions({*CRITERIA}), Options(Real, {0})],
        "categorical_features": ["array-like", StrOptions({"from_dtype"}), None],
    }

    def __init__(
        self,
        *,
        categorical_features: Any = "from_dtype",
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
        self.categorical_features = categorical_features

    _fitted: Encoding

    def _fitted_from_plain(self, plain: Plain) -> Encoding:
        return Encoding.from_plain(plain)

    def __getstate__(self) -> Plain:
        """A table's splines are of a private class, which a pickle must not name."""
        state = super().__getstate__()
        if state.get("kind_") == "table":
            state["estimators_"] = [member.__getstate__() for member in self.estimators_]
        return state

    def __setstate__(self, state: Plain) -> None:
        super().__setstate__(state)
        if state.get("kind_") == "table":
            self.estimators_: list[Any] = [TableSpline() for _ in state["estimators_"]]
            for member, own in zip(self.estimators_, state["estimators_"]):
                member.__setstate__(own)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _more_tags(self) -> Plain:
        return {"allow_nan": True}

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "AutoSpline":
        """Choose the spline, and fit it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites of a map, or a table.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The values. Targets share the choice, but not the noise.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions, not normalised. Zero removes a row, whose y may then be NaN.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            require_target(self, y)
            shared = {name: getattr(self, name) for name in Regressor._parameter_constraints}
            choose = self._choose_on_dask if is_dask(X) else self._choose
            self._fitted, chosen = choose(X, y, sample_weight, shared, seed)
            members = sorted(chosen.members, key=lambda pair: -pair[0])
            self.weights_ = np.array([weight for weight, _ in members])
            self.estimators_ = [estimator for _, estimator in members]
            self.kind_, self.widening_ = "table" if self._fitted.places else "map", chosen.widening
            for weight, estimator in members:
                log(f"chose {estimator!r} with the weight {weight:.2f}")
            if self.kind_ == "map":
                self.length_scale_ = self.estimators_[0].length_scale_
            variance = self._average([np.square(e.noise_std_) for e in self.estimators_])
            noise = chosen.noise_widening * np.sqrt(variance)
            self.noise_std_ = noise if np.ndim(noise) else float(noise)
            first = self.estimators_[0]
            for name in {"covariate_coef_", "robust_weights_"} & set(vars(first)):
                setattr(self, name, self._average([getattr(e, name) for e in self.estimators_]))
            for name in {"covariate_names_", "n_tiles_"} & set(vars(first)):
                setattr(self, name, getattr(first, name))
        return self

    def _choose(
        self, X: Any, y: Any, sample_weight: Any, shared: Plain, seed: int
    ) -> tuple[Encoding, Chosen]:
        parts, names = check_columns(self, X, reset=True), column_names(X)
        weights = check_weights(sample_weight, len(parts[0].values))
        columns = Columns.of(X, parts, weights > 0, self.categorical_features)
        table = columns.read(parts)
        covariates = find_covariates(
            self.covariates, names, len(parts), parts, weights > 0, self.categorical_features
        )
        own = coordinate_columns(len(parts), covariates)
        if is_map(table[np.ix_(weights > 0, own)], columns.is_category[own]):
            table = read_table(parts, covariates, weights > 0) if covariates else table
            used = table[weights > 0]
            sites = np.where((weights > 0)[:, None] | np.isfinite(table), table, used[0])
            signs = read_shape(None, self.monotonic_cst, names, len(parts), covariates).signs
            positions = [covariate.column for covariate in covariates]
            shared = {**shared, "covariates": positions or None, "monotonic_cst": signs or None}
            chosen = choose_for_map(sites, y, weights, shared, seed, covariates)
            ends = used[np.r_[used.argmin(axis=0), used.argmax(axis=0)]]
            return Encoding(columns, None, np.vstack([_some(used, seed), ends])), chosen
        self._refuse_statements(names, len(parts), covariates)
        used = table[weights > 0]
        distinct = distinct_rows(used)
        places = Places.of(distinct, columns.is_category)
        chosen = choose_for_table(places, table, y, weights, shared, seed)
        return Encoding(columns, places, _some(distinct, seed)), chosen

    def _refuse_statements(self, names: list[str], width: int, covariates: list[Covariate]) -> None:
        shape = read_shape(self.bounds, self.monotonic_cst, names, width, covariates)
        stated = {
            "covariates": bool(covariates),
            "noise_std": self.noise_std is not None,
            "loss": self.loss != "squared_error",
            "bounds": shape[:2] != ShapeConstraints()[:2],
            "monotonic_cst": bool(shape.signs),
        }
        for name in (name for name, is_given in stated.items() if is_given):
            raise ValueError(
                f"{name} {_FOR_MAPS} List the other columns in covariates, or use DuchonSpline."
            )

    def _choose_on_dask(
        self, X: Any, y: Any, sample_weight: Any, shared: Plain, seed: int
    ) -> tuple[Encoding, Chosen]:
        if np.size(self.categorical_features) and np.ndim(self.categorical_features):
            raise ValueError("categorical_features needs X in memory, as from X.compute().")
        if hasattr(X, "columns"):
            validate_data(self, X._meta, skip_check_array=True)
        chosen = choose_for_map(X, y, sample_weight, shared, seed)
        model = chosen.members[0][1]._model
        knots = model.space.domain.restore(model.expansion.centers[0].points)
        covariates = chosen.members[0][1]._fitted.covariates
        sites = np.empty((len(knots), model.space.inputs.n_features))
        sites[:, coordinate_columns(sites.shape[1], covariates)] = knots
        for covariate in covariates:  # the knots have none, so they are spread over their range
            sites[:, covariate.column] = np.linspace(covariate.low, covariate.high, len(knots))
        self.n_features_in_ = sites.shape[1]
        return Encoding(Columns([None] * sites.shape[1]), None, _some(sites, seed)), chosen

    def _table(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        parts, covariates = (
            check_columns(self, X, reset=False),
            self.estimators_[0]._fitted.covariates,
        )
        table = read_table(parts, covariates) if covariates else self._fitted.columns.read(parts)
        self._fitted.check_reach(table)
        return table

    def _require_map(self, what: str, error: type[Exception]) -> None:
        check_is_fitted(self)
        if self.kind_ != "map":
            raise error(f"{what} {_FOR_MAPS}")

    @costly_property
    def covariate_std_(self) -> Array:
        """The standard errors of ``covariate_coef_``."""
        check_is_fitted(self)
        errors = [(e.covariate_std_, e.covariate_coef_) for e in self.estimators_]
        return self._with_std([(coef, std) for std, coef in errors])[1]

    @property
    def anisotropy_(self) -> Bunch:
        """For a map, that of the first estimator: ``axes``, ``lengths``, ``ratio``, ``angle``."""
        self._require_map("anisotropy_", AttributeError)
        return self.estimators_[0].anisotropy_

    @costly_property
    def feature_importances_(self) -> Array:
        """Each column's share of the mean squared change in the prediction when it is shuffled.

        It is taken over 256 of the rows, and averaged over the targets.
        """
        check_is_fitted(self)
        sample = self._fitted.sample

        def predict(table: Array) -> Array:
            rows = self._fitted.rows(table)
            return self._average([e.predict(rows) for e in self.estimators_]).reshape(len(rows), -1)

        usual, changes = predict(sample), []
        for j in range(sample.shape[1]):
            shuffled = sample.copy()
            shuffled[:, j] = np.roll(sample[:, j], 1)
            changes.append(np.mean((predict(shuffled) - usual) ** 2, axis=0))
        shares = np.sum(changes / (np.sum(changes, axis=0) + 1e-300), axis=1)
        return shares / (shares.sum() or 1.0)

    def _doubt(self, table: Array) -> Array:
        """The variance that a table's clipped and newly missing entries add."""
        shape = (len(table), *np.shape(self.noise_std_))
        if self.kind_ == "map":
            return np.zeros(shape)
        return self._average(self._fitted.doubts(self.estimators_, table)).reshape(shape)

    def _average(self, values: Any) -> Array:
        return np.tensordot(self.weights_, values, 1)

    def _mean(self, predictions: list[Array]) -> Array:
        """Rounding must not take an average past what all of its parts obey."""
        return self._average(predictions).clip(np.min(predictions, 0), np.max(predictions, 0))

    def _with_std(self, results: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Of the mixture, in which the estimators' disagreement adds to their own errors."""
        mean = self._mean([own for own, _ in results])
        variances = [(self.widening_ * std) ** 2 + (own - mean) ** 2 for own, std in results]
        return mean, np.sqrt(self._average(variances))

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return np.shape(self.noise_std_)

    def _mix(self, *blocks: Array) -> Array:
        if blocks[0].shape[-1] == 1:
            return self._mean(list(blocks))
        return np.stack(self._with_std([(b[..., 0], b[..., 1]) for b in blocks]), axis=-1)

    def _predict_where_held(self, blocks: Sequence[Any], return_std: bool) -> list[Any] | None:
        import dask

        each = [e._predict_where_held(blocks, return_std) for e in self.estimators_]
        if each[0] is None:
            return None
        mixer = AutoSpline()
        mixer.weights_, mixer.widening_ = self.weights_, self.widening_
        return [dask.delayed(AutoSpline._mix)(mixer, *own) for own in zip(*each)]

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Evaluate the average of the chosen splines.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. For a Dask array the results are lazy Dask arrays.
        return_std : bool, default=False
            Also return the standard deviation of the function, without the noise. It includes
            the disagreement between the splines.
        return_cov : bool, default=False
            Also return its covariance.

        Returns
        -------
        y, std, cov : ndarray
            As from `DuchonSpline.predict`.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        if is_dask(X):
            return predict_lazily(self, X, return_std, return_cov)
        table = self._table(X)
        rows = self._fitted.rows(table)
        with self._working():
            results = [e.predict(rows, return_std, return_cov) for e in self.estimators_]
        if return_cov:
            mean = self._mean([own for own, _ in results])
            spreads = [
                self.widening_**2 * cov + (own - mean)[:, None] * (own - mean)
                for own, cov in results
            ]
            cov, each = self._average(spreads), np.arange(len(table))
            cov[each, each] += self._doubt(table)
            return mean, cov
        if return_std:
            mean, std = self._with_std(results)
            return mean, np.sqrt(std**2 + self._doubt(table))
        return self._mean(results)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions, each from the posterior of a spline picked by its weight.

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
        ndarray of shape (n_points, n_samples) or (n_points, n_targets, n_samples)
        """
        table, rng = self._table(X), check_random_state(random_state)
        points = self._fitted.rows(table)
        picks = rng.choice(len(self.weights_), n_samples, p=self.weights_)
        out = np.empty((len(points), *np.shape(self.noise_std_), n_samples))
        for i, count in zip(*np.unique(picks, return_counts=True)):
            estimator = self.estimators_[i]
            own, draws = (
                estimator.predict(points)[..., None],
                estimator.sample_y(points, count, rng),
            )
            out[..., picks == i] = own + self.widening_ * (draws - own)
        return out + np.sqrt(self._doubt(table))[..., None] * rng.standard_normal(out.shape)

    def gradient(self, X: ArrayLike) -> Array:
        """Evaluate the analytic gradient.

        A table's spline has kinks at the values in its rows. Its gradient is zero in categories,
        in missing entries, and outside the range of a column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_targets, n_features)
        """
        table = self._table(X)
        return self._average([self._fitted.gradient(e, table) for e in self.estimators_])

    def apply(self, functional: Functional, return_std: bool = False) -> Any:
        """Apply linear functionals, such as integrals, to a map.

        Parameters
        ----------
        functional : Functional
            From :mod:`skspline.functionals`.
        return_std : bool, default=False
            Also return the standard deviations.

        Returns
        -------
        values, std : ndarray
            As from `DuchonSpline.apply`.
        """
        self._require_map("apply", ValueError)
        names = getattr(self, "feature_names_in_", [])
        check_column_order(getattr(functional, "_names", ()), names)
        results = [estimator.apply(functional, return_std) for estimator in self.estimators_]
        return self._with_std(results) if return_std else self._average(results)
