"""The spline that chooses its own space."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Bunch, check_random_state
from sklearn.utils._param_validation import Options, StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline.auto._average import Average
from skspline.auto._choice import FOR_MAPS, CandidateSplines, Chooser
from skspline.auto._encoding import Encoding
from skspline.auto._errors import AverageErrors
from skspline.auto._groups import joined
from skspline.auto._importances import permutation_importances
from skspline.auto._mixture import Mixture
from skspline.auto._of_mean import apply_to_mean
from skspline.auto._on_globe import for_splines
from skspline.auto._sums import TermSplines
from skspline.auto._table_average import TableAverage
from skspline.estimators._additive import AdditiveSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._euclidean import principal_axes
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._manifold import ManifoldSpline
from skspline.estimators._regressor import Regressor
from skspline.estimators._table import TableSpline
from skspline.estimators._tension import TensionSpline
from skspline.exceptions import AccuracyWarning
from skspline.fitting._calibration import calibrate_means
from skspline.fitting._errors import ErrorModel
from skspline.fitting._lazy import predict_blocks, read_blocks
from skspline.fitting._model import DRAWS_UNCONSTRAINED, FittedModel
from skspline.fitting._persistence import costly_property
from skspline.fitting._quadrature import resolving_peaks
from skspline.functionals import Functional
from skspline.inputs._arrays import check_column_order, column_names
from skspline.inputs._checks import check_columns, require_target
from skspline.inputs._dask import is_dask
from skspline.kernels import Bridging, Matern
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.likelihoods._links import Link
from skspline.selection._criteria import CRITERIA
from skspline.summation._rows import Rows
from skspline.utils._reporting import log, warn
from skspline.utils._typing import Array, Plain

_OF_INPUT = ("n_features_in_", "feature_names_in_", "_column_types_")
_OF_FIRST = ("covariate_names_", "length_scale_", "n_tiles_")
# These attributes are averages over the splines. Each has its targets along this axis.
_AVERAGED = {"covariate_coef_": 0, "robust_weights_": 1, "dispersion_": 0, "theta_": 0, "power_": 0}


def _candidates(parameters: Plain) -> CandidateSplines:
    """Return the splines that AutoSpline chooses among, with the parameters that they all share."""
    of_sum = {
        name: parameters[name] for name in AdditiveSpline._parameter_constraints.keys() & parameters
    }
    return CandidateSplines(
        flexible=[
            KernelSpline(Bridging("auto", "auto"), length_scale="full", **parameters),
            KernelSpline(Matern("auto"), length_scale="full", **parameters),
        ],
        rough=TensionSpline(tau="auto", length_scale="full", **parameters),
        default=TensionSpline(length_scale="full", **parameters),
        high_dimensional=DuchonSpline(s="auto", length_scale="auto", **parameters),
        plane=partial(DuchonSpline, **parameters),
        table=partial(TableSpline, **parameters),
        terms=TermSplines(
            partial(AdditiveSpline, **of_sum), DuchonSpline, KernelSpline, ManifoldSpline
        ),
    )


def _restored(member: Any) -> Any:
    """Return one of a table's splines, which was pickled as its state unless it is a sum."""
    if not isinstance(member, dict):
        return member
    spline = TableSpline()
    spline.__setstate__(member)
    return spline


@with_shared_docs
class AutoSpline(Regressor):
    """A spline for a map or a raw table, which chooses all that there is to choose.

    A *map* has up to three complete columns of numbers, beside any `covariates`. For it the
    family, smoothness, range, rotation and noise are learned from all scales of all rows; see
    :doc:`/maps`.

    A *table* needs no preparation: it may have any units, skewed columns, wild entries, missing
    values, categories, strings and dates. See :doc:`/tables`.

    Both take all the parameters below. Targets share their splines where that costs them no
    accuracy, and otherwise get their own.

    Seasons, stations that repeat through time, and a table's coordinates are found from the data.
    An `AdditiveSpline` of them then joins the average; see :ref:`auto-sums`.

    Whether the noise and a map's roughness vary, whether y needs a logarithm, and what shape the
    errors have are all decided by the evidence; see :doc:`/distributions`.

    With ``loss="poisson"``, counts that are clearly overdispersed are fitted as negative binomial,
    unless `noise_std` is given; see :doc:`/likelihoods`.

    A Dask collection is always taken for a map. With over three columns it gets one
    `DuchonSpline` with learned length scales.

    Parameters
    ----------
    kind : {"auto", "map", "globe", "table"}, default="auto"
        What X is taken for. "map" is flat, and "globe" is a map of longitudes and latitudes in
        degrees. "auto" takes X for the globe if its columns are named so and can be degrees.
        Otherwise it takes X for a map if it can be one, unless a table predicts held-out rows
        clearly better. A table has no `apply` and no ``anisotropy_``.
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
        The kind of input that X was taken for. It is "map" only if it is so for all targets.
    is_geographic_ : bool
        Whether X was taken for a map of the globe.
    estimators_ : list of fitted splines
        The splines that are averaged, in order of falling weight. Those of a map have the learned
        values as their parameters. On the globe they may take positions in space in place of
        degrees. Those of a table are private, and are only to be looked at. One may be an
        `AdditiveSpline`, whose ``summary`` lists what was found.
    weights_ : ndarray of shape (n_estimators,)
        The weight of each spline in the average.
    group_estimators_ : list of AutoSpline
        A model for each group of targets, if they cannot all share their splines. `estimators_`
        and `weights_` then list those of one group after another, `widening_` has an entry for
        each target, and what describes a first spline is that of the first target.
    target_groups_ : ndarray of shape (n_targets,)
        The position of each target's model in `group_estimators_`, if there are groups.
    noise_std_ : float or ndarray of shape (n_targets,)
        The estimated standard deviation of the noise at unit weight, or its root mean square if it
        varies.
    widening_ : float
        The factor on the splines' error bars that allows for what was learned from few rows. For
        a table it also calibrates them, and is included in `noise_std_`.
    calibration_ : pair of float
        The intercept and the slope by which the spline is corrected before a log link is inverted.
        It exists only if y has such heavy tails that the predictions would fall short of the mean.
    log_origin_ : float
        It exists only if y is better modelled on a logarithmic scale. The splines in `estimators_`
        are then fitted to the logarithm of its distance from this origin. All results of AutoSpline
        itself stay on the scale of y.
    length_scale_ : ndarray
        The length scales of a map's first spline, as it is without any sum.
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
        "kind": [StrOptions({"auto", "map", "globe", "table"})],
        "categorical_features": ["array-like", StrOptions({"from_dtype"}), None],
    }

    def __init__(
        self,
        *,
        kind: str = "auto",
        categorical_features: Any = "from_dtype",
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
        self.kind = kind
        self.categorical_features = categorical_features

    _fitted: Encoding
    widening_: Any
    covariate_names_: Array

    def _fitted_from_plain(self, plain: Plain) -> Encoding:
        return Encoding.from_plain(plain)

    def __getstate__(self) -> Plain:
        """Return the state, with a table's splines as plain data, since their class is private."""
        state = super().__getstate__()
        if self._groups:
            del state["estimators_"]
        elif state.get("kind_") == "table":
            state["estimators_"] = [
                e.__getstate__() if isinstance(e, TableSpline) else e for e in self.estimators_
            ]
        return state

    def __setstate__(self, state: Plain) -> None:
        super().__setstate__(state)
        if self._groups:
            self.estimators_: list[Any] = [e for group in self._groups for e in group.estimators_]
        elif state.get("kind_") == "table":
            self.estimators_ = [*map(_restored, state["estimators_"])]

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
            The values. Each target has its own noise.
        sample_weight : array-like of shape (n_samples,), optional
            The precision of each row, which is not normalised. Zero removes a row, whose y may
            then be NaN.

        Returns
        -------
        self
        """
        return self._fit_groups(X, y, sample_weight, is_trial=False)

    def _fit_groups(self, X: Any, y: Any, sample_weight: Any, is_trial: bool) -> "AutoSpline":
        with self._fitting() as seed:
            require_target(self, y)
            chooser = self._chooser(seed, is_trial)
            if is_dask(X):
                groups = chooser.groups_on_dask(X, y, sample_weight)
            else:
                given = chooser.read(X, y, sample_weight)
                groups = chooser.groups(given)
            models = [clone(self) for _ in groups] if len(groups) > 1 else [self]
            for model, group in zip(models, groups):
                own = model._chooser(seed, is_trial)
                if is_dask(X):
                    model._store(own.on_dask(X, y, sample_weight, group))
                else:
                    model._copy(self, *_OF_INPUT)
                    model._store(own.choose(given, group))
            if len(groups) > 1:
                self._store_groups(models, [group.targets for group in groups])
        return self

    def _chooser(self, seed: int, is_trial: bool) -> Chooser:
        parameters = {name: getattr(self, name) for name in Regressor._parameter_constraints}
        return Chooser(self, parameters, _candidates, seed, is_trial)

    def _copy(self, other: Any, *names: str) -> None:
        """Copy those of these attributes that the other estimator has."""
        self.__dict__.update({name: vars(other)[name] for name in names if name in vars(other)})

    def _store(self, choice: Average) -> None:
        self._fitted, self.widening_ = choice.encoding, choice.widening
        members = sorted(choice.members, key=lambda pair: -pair[0])
        self.weights_ = np.array([weight for weight, _ in members])
        self.estimators_ = [spline for _, spline in members]
        self.kind_ = "table" if self._fitted.quantiles else "map"
        for weight, spline in members:
            log(f"chose {spline!r} with the weight {weight:.2f}")
        self._copy(first := choice.first_without_sum, *_OF_FIRST)
        if self.is_geographic_ and first.length_scale_.ndim == 2:
            self.length_scale_ = self._globe.length_scale(first.length_scale_)
        self._average_attributes()
        if self._fitted.transform:
            self.log_origin_, self._residuals_ = self._fitted.transform.origin, choice.residuals
        if found := calibrate_means([*self.weights_], [e._model for e in self.estimators_]):
            self.calibration_ = found

    def _average_attributes(self) -> None:
        first, average = self.estimators_[0], self._mixture.average
        noise = np.sqrt(average([np.square(spline.noise_std_) for spline in self.estimators_]))
        if self._first_model.responses is None:
            noise = self._average_errors.typical_noise(noise)
        self.noise_std_ = noise if np.ndim(noise) else float(noise)
        for name in (_AVERAGED.keys() - {"covariate_coef_"}) & vars(first).keys():
            mean = average([getattr(spline, name) for spline in self.estimators_])
            setattr(self, name, mean if mean.ndim else float(mean))
        if "covariate_names_" in vars(self):
            self.covariate_coef_ = average(self._of_covariates("covariate_coef_"))

    def _of_covariates(self, name: str) -> list[Array]:
        """Return each spline's attribute of the covariates. A sum has its other slopes first."""
        if "covariate_names_" not in vars(self):
            raise AttributeError(f"{name} needs covariates.")
        return [getattr(e, name)[..., -len(self.covariate_names_) :] for e in self.estimators_]

    def _store_groups(self, models: list["AutoSpline"], targets: list[Array]) -> None:
        self.group_estimators_, first = models, models[0]
        labels = np.repeat(np.arange(len(models)), [*map(len, targets)])
        self.target_groups_ = labels[np.argsort(np.concatenate(targets))]
        self.estimators_ = [spline for model in models for spline in model.estimators_]
        self.weights_ = np.concatenate([model.weights_ for model in models])
        self.kind_ = "map" if all(model.kind_ == "map" for model in models) else "table"
        self.widening_ = np.array([model.widening_ for model in models])[self.target_groups_]
        for name, axis in {"noise_std_": 0, **_AVERAGED}.items():
            if all(name in vars(model) for model in models):
                setattr(self, name, self._by_group(attrgetter(name), axis))
        self._copy(first, "_fitted", *_OF_INPUT, *_OF_FIRST)

    @property
    def _groups(self) -> list["AutoSpline"]:
        return vars(self).get("group_estimators_", [])

    def _by_group(self, result: Callable[["AutoSpline"], Any], axis: int) -> Any:
        """Join the groups' results, whose targets lie along an axis."""
        return joined([*map(result, self._groups)], self.target_groups_, axis)

    def _for_target(self, target: int) -> tuple["AutoSpline", int]:
        """Return the model that holds a target's splines, and the target's position in it."""
        if not self._groups:
            return self, target
        labels = self.target_groups_
        return self._groups[labels[target]], int(np.sum(labels[:target] == labels[target]))

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.weights_, self.widening_)

    @property
    def is_geographic_(self) -> bool:
        """Whether X was taken for a map of the globe."""
        check_is_fitted(self)
        return self.kind_ == "map" and self._globe is not None

    @property
    def _globe(self) -> Any:
        return self._fitted.globe

    def _table(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        columns = check_columns(self, X, reset=False)
        table = self._fitted.read(columns, self.estimators_[0]._covariates, column_names(X))
        self._fitted.check_reach(table)
        return table

    def _require_map(self, what: str, error: type[Exception]) -> None:
        check_is_fitted(self)
        if self.kind_ != "map":
            raise error(f"{what} {FOR_MAPS}")

    def _of_splines(self, name: str, axis: int) -> Any:
        """Return the average of an attribute of the splines, whose targets lie along an axis."""
        check_is_fitted(self)
        if self._groups:
            return self._by_group(lambda group: getattr(group, name), axis)
        average = self._mixture.average([getattr(spline, name) for spline in self.estimators_])
        return average if average.ndim else float(average)

    def _of_first(self, name: str) -> Any:
        check_is_fitted(self)
        return getattr(self.estimators_[0], name)

    @costly_property
    def edf_(self) -> Any:
        """The effective degrees of freedom: the trace of the average's hat matrix, per target."""
        return self._of_splines("edf_", 0)

    @costly_property
    def loo_residuals_(self) -> Any:
        """The leave-one-out residuals: each y less the average's prediction without that row.

        They have the shape of y. What was learned from all rows is held fixed, so they are
        somewhat smaller than the errors at new rows, most of all for a table with few rows.
        """
        if "_residuals_" in vars(self):
            return self._residuals_.copy()
        if "calibration_" not in vars(self):
            return self._of_splines("loo_residuals_", 1)
        return self._mixture.average([e._model.loo_residuals(self._link) for e in self.estimators_])

    @property
    def smoothing_(self) -> Any:
        """The smoothing of the first spline, per target."""
        if self._groups:
            return self._by_group(lambda group: group.smoothing_, 0)
        return self._of_first("_overall_smoothing")

    @property
    def solver_(self) -> str:
        """The solver of the first spline."""
        return self._of_first("solver_")

    @property
    def n_iter_(self) -> int:
        """The number of iterations of the first spline's solver."""
        return self._of_first("n_iter_")

    @property
    def n_merged_(self) -> int:
        """The number of rows that were merged with their copies, as `duplicates` decides."""
        return self._of_first("n_merged_")

    @costly_property
    def covariate_std_(self) -> Array:
        """The standard errors of ``covariate_coef_``."""
        check_is_fitted(self)
        if self._groups:
            return self._by_group(lambda group: group.covariate_std_, 0)
        errors = self._of_covariates("covariate_std_")
        return self._mixture.with_std([*zip(self._of_covariates("covariate_coef_"), errors)])[1]

    @property
    def anisotropy_(self) -> Bunch:
        """The ``axes``, ``lengths``, ``ratio`` and ``angle`` of a map's first spline.

        On the globe they are in degrees of longitude and latitude, at the centre of the sites.
        """
        self._require_map("anisotropy_", AttributeError)
        if self.length_scale_.ndim == 1:
            raise AttributeError("anisotropy_ needs a map of at most three columns.")
        return principal_axes(self.length_scale_)

    @costly_property
    def feature_importances_(self) -> Array:
        """Each column's share of the mean squared change in the prediction when it is shuffled.

        It is taken over 256 of the rows, and averaged over the targets.
        """
        check_is_fitted(self)
        if self._groups:
            shares = np.bincount(self.target_groups_) @ [
                g.feature_importances_ for g in self._groups
            ]
            return shares / (shares.sum() or 1.0)

        def predict(X: Array) -> Array:
            pairs = self._with_rows(self._fitted.with_phases(X))
            return self._mixture.average([spline._latent(rows) for spline, rows in pairs])

        return permutation_importances(predict, self._fitted.sample[:, : self._fitted.n_features])

    def _with_rows(self, table: Array) -> list[tuple[Any, Array]]:
        """Return each spline with the X that it takes."""
        models = [spline._model for spline in self.estimators_]
        return [*zip(self.estimators_, self._fitted.rows_for(models, table))]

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

        if self._groups:
            parts = [predict_blocks(group, blocks, return_std) for group in self._groups]
            return [dask.delayed(joined)(own, self.target_groups_, 1) for own in zip(*parts)]
        covariates = self.estimators_[0]._covariates
        blocks = read_blocks(self, blocks, partial(self._fitted.rows_of, covariates))
        each = [spline._predict_where_held(blocks, return_std) for spline in self.estimators_]
        if any(own is None for own in each):
            return None
        return [dask.delayed(self._mixture.of_blocks)(*own) for own in zip(*each)]

    def _mean(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        check_is_fitted(self)
        if self._groups:
            return self._by_group(lambda group: group._mean(X, return_std, return_cov), -1)
        latent = self._latent(X, return_std, return_cov)
        return self._link.response(latent)

    @property
    def _link(self) -> Link:
        if self._fitted.transform:
            return self._fitted.transform.link
        first, calibration = self.estimators_[0]._model, vars(self).get("calibration_")
        return first.link.calibrated(*calibration, first.bounds) if calibration else first.link

    def _latent(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Return what `predict` does for one group, but before the inverse link."""
        return self._latent_of(self._table(X), return_std, return_cov)

    def _latent_of(self, table: Array, return_std: bool = False, return_cov: bool = False) -> Any:
        pairs = self._with_rows(table)
        with self._working():
            results = [spline._latent(rows, return_std, return_cov) for spline, rows in pairs]
        if return_cov:
            (mean, cov), each = self._mixture.with_cov(results), np.arange(len(table))
            cov[each, each] += self._added_variance(table)
            return self._monotone(mean, table), cov
        if return_std:
            mean, std = self._mixture.with_std(results)
            return self._monotone(mean, table), np.sqrt(std**2 + self._added_variance(table))
        return self._monotone(self._mixture.mean(results), table)

    @property
    def _first_model(self) -> FittedModel:
        return self.estimators_[0]._model

    @property
    def _average_errors(self) -> AverageErrors:
        models, is_table = [own._model for own in self.estimators_], self.kind_ == "table"
        return AverageErrors(
            self.weights_, models, self.widening_, is_table, self._fitted.transform
        )

    def _learn_errors(self) -> list[ErrorModel]:
        return self._average_errors.learn()

    def _values_at(self, table: Array) -> list[Rows]:
        return [spline._values_at(rows) for spline, rows in self._with_rows(table)]

    def _about_the_spline(self, X: ArrayLike, weights: Array) -> list[PredictiveDistribution]:
        table = self._table(X)
        given = self._values_at(table), self._latent_of(table, return_std=True), weights
        return self._average_errors.distributions(self._error_models(), *given)

    def _noise(self, X: ArrayLike) -> Array:
        table = self._table(X)
        given = self._values_at(table), self._latent_of(table)
        return self.noise_std_ * self._average_errors.noise_factors(self._error_models(), *given)

    def _noise_of_any_loss(self, X: ArrayLike) -> Array:
        if self._groups:
            return self._by_group(lambda group: group._noise_of_any_loss(X), -1)
        return super()._noise_of_any_loss(X)

    def _distributions(self, X: ArrayLike, weights: Array) -> list[PredictiveDistribution]:
        if not self._groups:
            return super()._distributions(X, weights)
        each = [iter(group._distributions(X, weights)) for group in self._groups]
        return [next(each[label]) for label in self.target_groups_]

    def _prepare_distributions(self) -> None:
        for group in self._groups or [self]:
            Regressor._prepare_distributions(group)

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
        rng = check_random_state(random_state)
        if self._groups:
            return self._by_group(lambda group: group.sample_y(X, n_samples, rng), 1)
        table = self._table(X)
        draws = self._mixture.draws(self._with_rows(table), n_samples, rng)
        if self._fitted.lattices:
            warn(DRAWS_UNCONSTRAINED, AccuracyWarning)
            free = self._table_average.unconstrained(table).reshape(draws.shape[:-1])
            draws += (self._monotone(free, table) - free)[..., None]
        added = np.sqrt(self._added_variance(table))[..., None]
        return self._link.inverse(draws + added * rng.standard_normal(draws.shape))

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
        if self._groups:
            return self._by_group(lambda group: group.gradient(X), 1)
        slopes = self._latent_gradient(self._table(X))
        return self._link.chained(partial(self._latent, X), slopes)

    def _latent_gradient(self, table: Array) -> Array:
        if self.kind_ == "map":
            rows = self._fitted.rows(table)
            slopes = self._mixture.average([e._latent_gradient(rows) for e in self.estimators_])
            return self._globe.slopes(table, slopes) if self._globe else slopes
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
        if self._groups:
            return self._by_group(lambda group: group.apply(functional, return_std), 1)
        names = getattr(self, "feature_names_in_", [])
        check_column_order(getattr(functional, "_names", ()), names)
        if (transform := self._fitted.transform) and isinstance(functional, Functional):
            if for_splines(functional, self._globe) is functional:
                functional = resolving_peaks([own._model for own in self.estimators_], functional)
            shapes = self.n_features_in_, self._output_shape
            return apply_to_mean(self._apply_to_spline, transform, functional, *shapes, return_std)
        return self._apply_to_spline(functional, return_std)

    def _apply_to_spline(self, functional: Functional, return_std: bool) -> Any:
        functional = for_splines(functional, self._globe)
        results = [estimator.apply(functional, return_std) for estimator in self.estimators_]
        return self._mixture.with_std(results) if return_std else self._mixture.average(results)
