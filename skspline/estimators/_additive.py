"""Sums of splines, each on some columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, column_or_1d

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._summary import TermSummary
from skspline.estimators._terms import checked, default_terms, family_of, signs_of
from skspline.families._effects import LinearSettings
from skspline.families._sum import SumFamily, SumSettings
from skspline.fitting._formula import LINEAR, Formula, NamedTerm, is_list_of_terms, read_terms
from skspline.fitting._model import FittedModel
from skspline.fitting._persistence import costly_property
from skspline.fitting._procedure import fit
from skspline.fitting._reading import read_floats, read_functionals
from skspline.fitting._terms import FittedTerms, Overlap
from skspline.fitting._variances import learn_terms
from skspline.functionals._domain import Domain, FlatDomain
from skspline.inputs._arrays import as_raw_floats, column_names
from skspline.inputs._checks import check_columns, check_weights, column_types, require_target
from skspline.inputs._columns import Column, select_columns
from skspline.inputs._dask import is_dask
from skspline.inputs._entries import NUMBERS
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import Covariate, CovariateDomain
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain


@with_shared_docs
class AdditiveSpline(BaseSpline):
    """A sum of splines, linear effects and random effects, each on some columns.

    Every term has a smoothing of its own. All of those, and every parameter that is "auto" in a
    term, are learned together. The terms may share columns. See :doc:`/additive`.

    It fits one target. For several, use `~sklearn.multioutput.MultiOutputRegressor`.

    Parameters
    ----------
    terms : list of (name, spline, columns), optional
        The terms, given as to `~sklearn.compose.ColumnTransformer`, so that ``name__m`` is a
        parameter too. A spline is a `DuchonSpline`, `TensionSpline`, `KernelSpline` or
        `ManifoldSpline`, which may have a numeric ``smoothing`` and a ``monotonic_cst`` of its own.
        An `AutoSpline` stands for a Matern kernel of which everything is learned.

        "linear" gives a slope to each column of numbers, and an offset to each level of a category.
        "random" gives an offset to each distinct row of its columns, and shrinks those offsets
        towards zero, which is the offset of a new level.

        Columns that no term names are ignored. By default, each column of numbers has a cubic
        spline, and each category has a random effect.
    smoothing : float or {"reml", "gcv", "loo"}, default="reml"
        The criterion that chooses the smoothings. Beyond 1,500 rows, "reml" chooses their ratios in
        any case. A number is the smoothing of every term that has none of its own, and zero
        interpolates.
    {likelihood_and_constraints}
    solver : {"auto", "dense", "additive", "iterative"}, default="auto"
        "dense" is exact. "additive" is exact to `tol`, in near-linear time if each term has at most
        three columns. "iterative" also takes large interpolants and derivative data.
    tol : float, default=1e-6
        The error allowed to iterations and fast sums, relative to the spread of the data.
    n_jobs : int, optional
        The number of threads. None follows the OpenMP and BLAS limits, and -1 uses all cores.
    verbose : int, default=0
        If it is positive, fits and long predictions show a progress bar.
    random_state : int, RandomState instance or None, default=0
        The seed of the subsamples, knots and probes of large fits.

    Attributes
    ----------
    terms_ : list of (name, spline, columns)
        The terms with the learned values as their parameters, and with the positions of their
        columns. They are not fitted. Any `covariates` are a last, linear term of that name.
    smoothing_ : ndarray of shape (n_terms,)
        The smoothing of each term, as its spline defines it. That of a random effect is the
        variance of the noise over that of the offsets, and that of a linear term is zero.
    solver_ : str
        The solver used.
    n_iter_ : int
        The number of iterations of the last solve. It is 0 for the dense solver.
    n_merged_ : int
        The number of rows that were merged into others as their copies; see `duplicates`.
    covariate_coef_ : ndarray of shape (n_coefficients,)
        The coefficients of all linear terms, if there are any. A column of numbers has a slope, and
        each level of a category has an offset from the first.
    covariate_names_ : ndarray of shape (n_coefficients,)
        The names of those coefficients.
    dispersion_, theta_, power_, robust_weights_ : float or ndarray
        What the `loss` adds, as in `DuchonSpline`.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the features, if X had string column names.

    See Also
    --------
    AutoSpline : It adds seasons, stations and spatial terms by itself.
    skspline.plot.TermsDisplay : It draws the terms with their bands.

    References
    ----------
    G. Wahba, *Spline Models for Observational Data*, chapter 10. SIAM, 1990.

    S. N. Wood, *Generalized Additive Models: An Introduction with R*, 2nd edition. CRC, 2017.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import AdditiveSpline, DuchonSpline
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 3))
    >>> y = np.sin(3 * X[:, 0] * X[:, 1]) + 2 * X[:, 2] + rng.normal(0, 0.1, 300)
    >>> terms = [("surface", DuchonSpline(), [0, 1]), ("slope", "linear", 2)]
    >>> model = AdditiveSpline(terms).fit(X, y)
    >>> model.predict_terms(X).shape, model.covariate_coef_.round(1)
    ((300, 2), array([2.]))
    """

    _parameter_constraints = {
        **{
            k: v
            for k, v in BaseSpline._parameter_constraints.items()
            if k not in ("n_knots", "tile_size")
        },
        "terms": [list, tuple, None],
    }
    _settings_type = SumSettings
    _formula_: Plain
    terms_: list[tuple[str, Any, list[int]]]

    def __init__(
        self,
        terms: Sequence[tuple[str, Any, Any]] | None = None,
        *,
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
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self.terms = terms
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
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    # No solver that takes a sum has knots or tiles to set.
    n_knots, tile_size = 1, None

    def get_params(self, deep: bool = True) -> Plain:
        """Return the parameters, and if `deep` is set each term and its own parameters too.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the terms.

        Returns
        -------
        dict
        """
        params = super().get_params(deep=False)
        for name, spline, _ in self.terms if deep and is_list_of_terms(self.terms) else ():  # type: ignore[union-attr]
            own = spline.get_params() if hasattr(spline, "get_params") else {}
            params = {name: spline, **{f"{name}__{k}": v for k, v in own.items()}, **params}
        return params

    def set_params(self, **params: Any) -> "AdditiveSpline":
        """Set parameters. The name of a term replaces its spline, and ``name__m`` reaches into it.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
        """
        terms = self.terms = params.pop("terms", self.terms)
        if is_list_of_terms(terms) and params.keys() & {name for name, *_ in terms}:
            own = self.get_params(deep=False)
            self.terms = [(k, x if k in own else params.pop(k, x), on) for k, x, on in terms]
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    # Reading.

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def _state_terms(
        self, X: Any, columns: Sequence[Column], names: Sequence[str]
    ) -> list[NamedTerm]:
        """Check the terms, and keep them until the fit gives them their learned parameters."""
        reserved, width = [*self.get_params(deep=False)], len(columns)
        linear = select_columns(self.covariates, names, width, "covariates")
        if self.terms is None:
            terms = default_terms(columns, names, linear, reserved)
        else:
            terms = read_terms(self.terms, X, names, width, reserved)
        terms += [NamedTerm("covariates", LINEAR, linear)] * bool(linear)
        self.terms_ = [tuple(checked(term, self.smoothing)) for term in terms]  # type: ignore[misc]
        return self._terms

    @property
    def _terms(self) -> list[NamedTerm]:
        return [NamedTerm(*term) for term in self.terms_]

    @property
    def _formula(self) -> Formula:
        check_is_fitted(self, "_formula_")
        return Formula.from_plain(self._formula_)

    def _read(self, X: Any, y: Any, *others: Any) -> Dataset:
        require_target(self, y)
        if is_dask(X):
            refuse_combination("dask_sum")
        columns, names = check_columns(self, X, reset=True), column_names(X)
        used = check_weights(others[0], len(columns[0].values)) > 0
        formula = Formula.of(self._state_terms(X, columns, names), columns, names, used)
        self._formula_, y = formula.to_plain(), as_raw_floats(y, "y")[0]
        y = column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y
        return read_floats(self, formula.table(columns, names, used), names, (), y, *others)

    def _read_table(
        self, table: Array, y: Any, weights: Array, covariates: Sequence[Covariate]
    ) -> Dataset:
        """Read floats in which the labels of these covariates have been replaced by their keys."""
        columns, self.n_features_in_ = [Column(x, NUMBERS) for x in table.T], table.shape[1]
        formula = Formula.of(self._state_terms(table, columns, []), columns, [], weights > 0)
        known = {own.column: own for own in [*formula.covariates, *covariates]}
        self._formula_ = formula._replace(covariates=[*known.values()]).to_plain()
        return read_floats(self, table, [], (), y, weights, None, None)

    def _read_functionals(self, observations: Sequence[tuple[Any, ...]]) -> Dataset:
        # The covariates are a term here, and not a part of the dataset.
        plain = clone(self).set_params(covariates=None)
        dataset, self.n_features_in_ = read_functionals(plain, observations), plain.n_features_in_
        names: list[str] = next((group[0]._names for group in observations if group[0]._names), [])
        columns = [Column(np.arange(3.0), NUMBERS)] * self.n_features_in_
        terms = self._state_terms(None, columns, names)
        self._formula_ = Formula.of(terms, columns, names, np.ones(3, dtype=bool)).to_plain()
        return dataset

    def _features(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        columns = check_columns(self, X, reset=False)
        return self._formula.table(columns, column_names(X), takes_keys=not column_types(self))

    def _quickly(self, X: Any, of: str) -> None:
        return None

    @property
    def _covariates(self) -> Sequence[Covariate]:
        return self._formula.covariates

    @property
    def _has_outside(self) -> bool:
        return any(getattr(spline, "_has_outside", False) for _, spline, _ in self.terms_)

    def _contains(self, X: ArrayLike) -> Array:
        return self._model.space.domain.contains(self._features(X))

    # Fitting.

    def _family(self, dataset: Dataset) -> SumFamily:  # type: ignore[override]
        sites, covariates = dataset.sites, self._formula.covariates
        terms = [family_of(term, dataset, covariates, self.smoothing) for term in self._terms]
        transform = 1 / np.where(sites.varies, sites.high - sites.low, 1.0)
        return SumFamily(terms, sites.mean, transform, dataset.typical_weight)

    def _constrain_terms(self, dataset: Dataset, family: SumFamily) -> None:
        """Hand the directions of `monotonic_cst` to the terms that have those columns."""
        shape, names = dataset.shape_constraints, getattr(self, "feature_names_in_", [])
        signs = tuple(signs_of(term, shape.signs, list(names)) for term in self._terms)
        dataset.shape_constraints = shape._replace(
            signs=(), term_signs=signs * any(map(any, signs))
        )
        if dataset.shape_constraints.term_signs:
            space = family.reference()
            overlap = Overlap.of(space.terms, Rows(dataset.stream(space).data.groups[0].points))
            for k in overlap.sharing:
                if any(signs[k]):
                    refuse_combination("shared_monotonic", repr(self.terms_[k][0]))

    def _fit(self, dataset: Dataset, seed: int) -> None:
        if math.prod(dataset.target_shape) > 1:
            raise ValueError(
                f"y has {dataset.target_shape[0]} columns, but each would need smoothings of its "
                "own. Wrap the AdditiveSpline in sklearn.multioutput.MultiOutputRegressor."
            )
        family = self._family(dataset)
        self._constrain_terms(dataset, family)
        smoothing = self.smoothing if self.smoothing == 0 else family.smoothing or self.smoothing
        self._store(fit(family, dataset, smoothing, self._options(seed), learn_terms), dataset)

    def _keep(self, model: FittedModel, smoothing: Array) -> None:
        super()._keep(model, smoothing)
        settings = model.settings
        assert isinstance(settings, SumSettings)
        self.smoothing_ = settings.smoothings(
            model.space.user_smoothing(model.solution.smoothing.item())
        )
        for (_, spline, _), (own, *_), value in zip(self.terms_, settings.terms, self.smoothing_):
            if not isinstance(spline, str):
                learned = {name: getattr(own, name) for name in spline._reported}
                spline.set_params(**learned, smoothing=float(value) or "reml")
        if self._linear:
            self.covariate_names_ = np.array(
                [n for own in self._linear.values() for n in own.names], object
            )
            self.covariate_coef_ = self._by_coefficient(self._parts.coefficients)

    @property
    def _overall_smoothing(self) -> Any:
        model = self._model
        return self._per_target(model.space.user_smoothing(model.solution.smoothing))

    @property
    def _linear(self) -> dict[int, CovariateDomain]:
        """What names the coefficients of each linear term, by the term's position."""
        return {
            k: CovariateDomain(self._domain(0), own.covariates)
            for k, (own, *_) in enumerate(self._fitted.settings.terms)  # type: ignore[attr-defined]
            if isinstance(own, LinearSettings)
        }

    def _by_coefficient(self, result: Callable[[int], Array]) -> Array:
        each = []
        for k, own in self._linear.items():
            values = result(k) if own.width else np.zeros((0, 1))
            each.append(own.by_name(values.reshape(-1, 1)))
        joined = np.hstack(each)
        return joined if self._fitted.target_shape else joined[0]

    # Results.

    @property
    def _parts(self) -> FittedTerms:
        model = self._model
        if model.terms is None:
            model.terms = FittedTerms(model)
        return model.terms

    @costly_property
    def covariate_std_(self) -> Array:
        """The standard errors of ``covariate_coef_``."""
        check_is_fitted(self)
        if not self._linear:
            raise AttributeError("covariate_std_ needs a linear term.")
        with self._working():
            return self._by_coefficient(self._parts.coefficient_std)

    @costly_property
    def intercept_(self) -> float:
        """The mean of the spline over the training rows, to which `predict_terms` adds."""
        with self._working():
            return self._parts.intercept

    def predict_terms(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Evaluate each term by itself.

        Each has the mean zero over the training rows, and together with ``intercept_`` they add up
        to the spline. That is the prediction, or its logarithm or log odds if the `loss` has a
        link. If several terms have a function in their trends, such as a slope, it goes to a linear
        term, or else to the first of those with the fewest columns.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        return_std : bool, default=False
            Whether to also return the standard deviation of each term.

        Returns
        -------
        values : ndarray of shape (n_samples, n_terms)
            The terms, in the order of ``terms_``.
        std : ndarray of shape (n_samples, n_terms)
            The standard deviations, if `return_std` is set.
        """
        rows = self._values_at(X)
        with self._working():
            values = self._parts.values(rows)
            if not return_std:
                return values
            return values, np.column_stack(
                [self._parts.std(k, rows) for k in range(values.shape[1])]
            )

    def summary(self) -> TermSummary:
        """Describe the terms in a table.

        Returns
        -------
        Bunch
            It prints as a table, and ``pandas.DataFrame`` takes it. Each of its arrays has an entry
            for each term. ``term`` is the name, ``edf`` the effective degrees of freedom without
            the intercept, and ``smoothing`` as in ``smoothing_``. ``variance_share`` is the term's
            variance over the training rows, as a share of the sum of those of all terms.
        """
        with self._working():
            edf, variances = self._parts.edf(), self._parts.variances()
        return TermSummary(
            term=np.array([name for name, *_ in self.terms_], dtype=object),
            edf=edf,
            smoothing=self.smoothing_.copy(),
            variance_share=variances / (variances.sum() or 1.0),
        )
