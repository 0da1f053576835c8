"""The spline that chooses its own space."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch, check_random_state
from sklearn.utils._param_validation import Options, StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline.auto._average import Members
from skspline.auto._choice import FOR_MAPS, CandidateSplines, Chooser
from skspline.auto._encoding import Encoding
from skspline.auto._importances import permutation_importances
from skspline.auto._mixture import Mixture
from skspline.auto._table_average import TableAverage
from skspline.data._covariates import read_table
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._regressor import Regressor
from skspline.estimators._table import TableSpline
from skspline.estimators._tension import TensionSpline
from skspline.exceptions import AccuracyWarning
from skspline.fitting._lazy import predict_lazily
from skspline.fitting._model import DRAWS_UNCONSTRAINED
from skspline.fitting._persistence import costly_property
from skspline.functionals import Functional
from skspline.inputs._arrays import check_column_order
from skspline.inputs._checks import check_columns, require_target
from skspline.inputs._columns import read_codes
from skspline.inputs._dask import is_dask
from skspline.kernels import Bridging, Matern
from skspline.selection._criteria import CRITERIA
from skspline.utils._reporting import log, warn
from skspline.utils._typing import Array, Plain


def _candidates(parameters: Plain) -> CandidateSplines:
    """Return the splines that AutoSpline chooses among, with the parameters that they all share."""
    return CandidateSplines(
        flexible=[
            KernelSpline(Bridging("auto", "auto"), length_scale="full", **parameters),
            KernelSpline(Matern("auto"), length_scale="full", **parameters),
        ],
        rough=TensionSpline(tau="auto", length_scale="full", **parameters),
        default=TensionSpline(length_scale="full", **parameters),
        high_dimensional=DuchonSpline(s="auto", length_scale="auto", **parameters),
        table=partial(TableSpline, **parameters),
    )


@with_shared_docs
class AutoSpline(Regressor):
    """A spline for a map or a raw table, which chooses all that there is to choose.

    Up to three complete columns of numbers are a *map*. For it the family, smoothness, range,
    rotation and noise are learned from all scales of all rows; see :doc:`/maps`.

    Anything else is a *table*, which needs no preparation: it may have any units, wild entries,
    missing values, categories, strings and dates. See :doc:`/tables`.

    A Dask collection is always taken for a map. With over three columns it gets one
    `DuchonSpline` with learned length scales.

    `covariates` do not count among a map's three columns. They, `noise_std`, `loss`, `bounds`
    and `monotonic_cst` are for maps only.

    Parameters
    ----------
    kind : {"auto", "map", "table"}, default="auto"
        What X is taken for.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The columns that are categories: a mask, positions or names. "from_dtype" takes
        categorical and boolean columns. Strings are categories in any case. Missing and unseen
        levels are one level together.
    smoothing : {"reml", "gcv", "loo"} or 0, default="reml"
        The criterion that chooses each target's smoothing. Zero interpolates.
    {likelihood_and_constraints}
    solver : {"auto", "dense", "banded", "fast", "iterative", "lowrank", "tiled"}, default="auto"
        The solver, as in `DuchonSpline`.
    tol : float, default=1e-6
        The error allowed to iterations and fast sums, relative to the spread of the data.
    n_knots : int, default=2000
        The number of knots of the low-rank solver.
    tile_size : int, optional
        The number of rows in a tile of the tiled solver, as in `DuchonSpline`.
    n_jobs : int, optional
        The number of threads. None follows the OpenMP and BLAS limits, and -1 uses all cores.
    verbose : int, default=0
        If it is positive, fits and long predictions show a progress bar.
    random_state : int, RandomState instance or None, default=0
        The seed of the subsamples, knots and probes of large fits.

    Attributes
    ----------
    kind_ : {"map", "table"}
        The kind of input that X was taken for.
    estimators_ : list of fitted splines
        The splines that are averaged, in order of falling weight. Those of a map have the learned
        values as their parameters. Those of a table are private, and are only to be looked at.
    weights_ : ndarray of shape (n_estimators,)
        The weight of each spline in the average.
    noise_std_ : float or ndarray of shape (n_targets,)
        The estimated standard deviation of the noise at unit weight.
    widening_ : float
        The factor on the splines' error bars that allows for what was learned from few rows. For
        a table it also calibrates them, and is included in `noise_std_`.
    length_scale_ : ndarray
        The length scales of a map's first spline.
    {optional_attributes}
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the features, if X had string column names.

    See Also
    --------
    DuchonSpline : It fits one given family, and takes derivative and integral data.
    SpatialKFold : It cross-validates a map by blocks.
    predict_grid : It turns a fitted map into a raster.

    References
    ----------
    A. V. Vecchia, Estimation and model identification for continuous spatial processes. *Journal
    of the Royal Statistical Society B* 50, 297-312, 1988.

    Y. Yao, A. Vehtari, D. Simpson and A. Gelman, Using stacking to average Bayesian predictive
    distributions. *Bayesian Analysis* 13, 917-1007, 2018.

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
        "kind": [StrOptions({"auto", "map", "table"})],
        "categorical_features": ["array-like", StrOptions({"from_dtype"}), None],
    }

    def __init__(
        self,
        *,
        kind: str = "auto",
        categorical_features: Any = "from_dtype",
        smoothing: float | str = "reml",
        covariates: ArrayLike | None = None,
        noise_std: float | None = None,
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
        self.kind = kind
        self.categorical_features = categorical_features

    _fitted: Encoding

    def _fitted_from_plain(self, plain: Plain) -> Encoding:
        return Encoding.from_plain(plain)

    def __getstate__(self) -> Plain:
        """Return the state, with a table's splines as plain data, since their class is private."""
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
            The precision of each row, which is not normalised. Zero removes a row, whose y may
            then be NaN.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            require_target(self, y)
            parameters = {name: getattr(self, name) for name in Regressor._parameter_constraints}
            choice = Chooser(self, parameters, _candidates, seed).choose(X, y, sample_weight)
            self._fitted, self.widening_ = choice.encoding, choice.widening
            self._store(sorted(choice.members, key=lambda pair: -pair[0]))
        return self

    def _store(self, members: Members) -> None:
        self.weights_ = np.array([weight for weight, _ in members])
        self.estimators_ = [spline for _, spline in members]
        self.kind_ = "table" if self._fitted.quantiles else "map"
        for weight, spline in members:
            log(f"chose {spline!r} with the weight {weight:.2f}")
        first, average = self.estimators_[0], self._mixture.average
        noise = np.sqrt(average([np.square(spline.noise_std_) for spline in self.estimators_]))
        # A table's error bars are calibrated for new observations, so its noise is widened too.
        noise = noise * (self.widening_ if self.kind_ == "table" and not self.noise_std else 1.0)
        self.noise_std_ = noise if np.ndim(noise) else float(noise)
        for name in {"covariate_coef_", "robust_weights_"} & set(vars(first)):
            setattr(self, name, average([getattr(spline, name) for spline in self.estimators_]))
        for name in {"covariate_names_", "length_scale_", "n_tiles_"} & set(vars(first)):
            setattr(self, name, getattr(first, name))

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.weights_, self.widening_)

    def _table(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        columns, covariates = (
            check_columns(self, X, reset=False),
            self.estimators_[0]._model.covariates,
        )
        table = (
            read_table(columns, covariates)
            if covariates and self.kind_ == "map"
            else read_codes(columns, self._fitted.levels)
        )
        self._fitted.check_reach(table)
        return table

    def _require_map(self, what: str, error: type[Exception]) -> None:
        check_is_fitted(self)
        if self.kind_ != "map":
            raise error(f"{what} {FOR_MAPS}")

    @costly_property
    def covariate_std_(self) -> Array:
        """The standard errors of ``covariate_coef_``."""
        check_is_fitted(self)
        errors = [e.covariate_std_ for e in self.estimators_]
        return self._mixture.with_std(
            [(e.covariate_coef_, std) for e, std in zip(self.estimators_, errors)]
        )[1]

    @property
    def anisotropy_(self) -> Bunch:
        """The ``axes``, ``lengths``, ``ratio`` and ``angle`` of a map's first spline."""
        self._require_map("anisotropy_", AttributeError)
        return self.estimators_[0].anisotropy_

    @costly_property
    def feature_importances_(self) -> Array:
        """Each column's share of the mean squared change in the prediction when it is shuffled.

        It is taken over 256 of the rows, and averaged over the targets.
        """
        check_is_fitted(self)

        def predict(table: Array) -> Array:
            rows = self._fitted.rows(table)
            return self._mixture.average([spline.predict(rows) for spline in self.estimators_])

        return permutation_importances(predict, self._fitted.sample)

    def _added_variance(self, table: Array) -> Array:
        """Return the variance that a table's missing and wild entries add."""
        shape = (len(table), *self._output_shape)
        if self.kind_ == "map":
            return np.zeros(shape)
        with self._working():
            return self._table_average.added_variance(table).reshape(shape)

    @property
    def _table_average(self) -> TableAverage:
        return TableAverage(self._fitted, [e._model for e in self.estimators_], self.weights_)

    def _monotone(self, mean: Array, table: Array) -> Array:
        """Return the mean of the splines, unless it is a table's and must be made monotone."""
        if not self._fitted.lattices:
            return mean
        with self._working():
            return self._table_average.mean(table).reshape(mean.shape)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return np.shape(self.noise_std_)

    def _predict_where_held(self, blocks: Sequence[Any], return_std: bool) -> list[Any] | None:
        import dask

        each = [spline._predict_where_held(blocks, return_std) for spline in self.estimators_]
        if each[0] is None:
            return None
        return [dask.delayed(self._mixture.of_blocks)(*own) for own in zip(*each)]

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Evaluate the average of the chosen splines.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. For a Dask array the results are lazy Dask arrays.
        return_std : bool, default=False
            Whether to also return the standard deviation of the function, without the noise.
            It includes the disagreement between the splines.
        return_cov : bool, default=False
            Whether to also return its covariance.

        Returns
        -------
        y, std, cov : ndarray
            The results, as `DuchonSpline.predict` returns them.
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
            (mean, cov), each = self._mixture.with_cov(results), np.arange(len(table))
            cov[each, each] += self._added_variance(table)
            return self._monotone(mean, table), cov
        if return_std:
            mean, std = self._mixture.with_std(results)
            return self._monotone(mean, table), np.sqrt(std**2 + self._added_variance(table))
        return self._monotone(self._mixture.mean(results), table)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions, each from the posterior of a spline picked by its weight.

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
        ndarray of shape (n_points, n_samples) or (n_points, n_targets, n_samples)
        """
        table, rng = self._table(X), check_random_state(random_state)
        draws = self._mixture.draws(self.estimators_, self._fitted.rows(table), n_samples, rng)
        if self._fitted.lattices:
            warn(DRAWS_UNCONSTRAINED, AccuracyWarning)
            free = self._table_average.unconstrained(table).reshape(draws.shape[:-1])
            draws += (self._monotone(free, table) - free)[..., None]
        added = np.sqrt(self._added_variance(table))[..., None]
        return draws + added * rng.standard_normal(draws.shape)

    def gradient(self, X: ArrayLike) -> Array:
        """Evaluate the analytic gradient.

        A table's spline has kinks at the values in its rows. Its gradient is zero in categories,
        and in missing and wild entries. Under `monotonic_cst` it is a central difference.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_targets, n_features)
        """
        table = self._table(X)
        if self.kind_ == "map":
            return self._mixture.average([spline.gradient(table) for spline in self.estimators_])
        with self._working():
            return self._table_average.gradient(table).reshape(len(table), *self._output_shape, -1)

    def apply(self, functional: Functional, return_std: bool = False) -> Any:
        """Apply linear functionals, such as integrals, to a map.

        Parameters
        ----------
        functional : Functional
            Any functional of :mod:`skspline.functionals`.
        return_std : bool, default=False
            Whether to also return the standard deviations.

        Returns
        -------
        values, std : ndarray
            The results, as `DuchonSpline.apply` returns them.
        """
        self._require_map("apply", ValueError)
        names = getattr(self, "feature_names_in_", [])
        check_column_order(getattr(functional, "_names", ()), names)
        results = [estimator.apply(functional, return_std) for estimator in self.estimators_]
        return self._mixture.with_std(results) if return_std else self._mixture.average(results)
