"""AutoSpline's fit: it reads X as a map or a table, and fits the candidates for that kind."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import validate_data

from skspline.auto._average import Average, Members
from skspline.auto._encoding import MAP_FEATURES, Encoding, is_map
from skspline.auto._maps import average_for_map
from skspline.auto._stacking import student_factor
from skspline.auto._table_fit import TableInput, fit_table
from skspline.data._covariates import find_covariates, read_table
from skspline.data._dataset import Dataset
from skspline.data._shape import read_shape
from skspline.fitting._reading import read_arrays, read_dask
from skspline.inputs._arrays import column_names
from skspline.inputs._checks import check_columns, check_weights
from skspline.inputs._columns import read_codes, table_levels
from skspline.inputs._dask import is_dask
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import Covariate, coordinate_columns
from skspline.utils._typing import Plain

FOR_MAPS = (
    "is for maps, but X was a table: it had more than three columns, categories, or missing or "
    "wild entries."
)


class CandidateSplines(NamedTuple):
    """The unfitted estimators that may be chosen."""

    flexible: list[Any]
    """The splines for a map, of which the likeliest is averaged with `rough`."""
    rough: Any
    default: Any
    """The spline for a map that has too little to choose by."""
    high_dimensional: Any
    """The spline for a Dask collection with more columns than a map has."""
    table: Callable[..., Any]
    """The constructor of a table's spline, which takes what was learned."""


class Chooser:
    """One fit of the estimator `auto`, on which it records the width and the names of X.

    `parameters` are those that every spline takes, and `candidates` makes the splines from them.
    """

    def __init__(
        self,
        auto: Any,
        parameters: Plain,
        candidates: Callable[[Plain], CandidateSplines],
        seed: int,
    ) -> None:
        self._auto, self._parameters, self._candidates = auto, parameters, candidates
        self._seed, self._options = seed, auto._options(seed)

    def choose(self, X: Any, y: Any, sample_weight: Any) -> Average:
        if is_dask(X):
            return self._on_dask(X, y, sample_weight)
        auto, columns, names = self._auto, check_columns(self._auto, X, reset=True), column_names(X)
        weights = check_weights(sample_weight, len(columns[0].values))
        used, width, categorical = weights > 0, len(columns), auto.categorical_features
        levels = table_levels(columns, names, used, categorical)
        table = read_codes(columns, levels)
        covariates = find_covariates(auto.covariates, names, width, columns, used, categorical)
        shape = read_shape(auto.bounds, auto.monotonic_cst, names, width, covariates)
        own = coordinate_columns(width, covariates)
        if not is_map(table[np.ix_(used, own)], [levels[j] for j in own]):
            make = self._candidates(self._parameters).table
            given = TableInput(columns, levels, covariates, shape, y, weights)
            return fit_table(make, given, self._options)
        # The splines are given an array, so names become positions and labels become keys.
        table = read_table(columns, covariates, used) if covariates else table
        sites = np.where(used[:, None] | np.isfinite(table), table, table[used.argmax()])
        positions = [covariate.column for covariate in covariates]
        by_position = {"covariates": positions or None, "monotonic_cst": shape.signs or None}
        found = self._map(self._parameters | by_position, sites, y, weights, covariates)
        return Average(Encoding.for_map(levels, table[used], self._seed), *found)

    def _on_dask(self, X: Any, y: Any, sample_weight: Any) -> Average:
        auto = self._auto
        if np.size(auto.categorical_features) and np.ndim(auto.categorical_features):
            refuse_combination("dask_categories", "categorical_features needs")
        if hasattr(X, "columns"):
            validate_data(auto, X._meta, skip_check_array=True)
        members, widening = self._map(self._parameters, X, y, sample_weight)
        first = members[0][1]
        auto.n_features_in_ = first.n_features_in_
        return Average(Encoding.for_dask(first._model, self._seed), members, widening)

    def _map(
        self, parameters: Plain, X: Any, y: Any, weights: Any, covariates: Sequence[Covariate] = ()
    ) -> tuple[Members, float]:
        """Return the fitted splines of a map, and the factor on their error bars."""
        candidates = self._candidates(parameters)
        read = read_dask if is_dask(X) else partial(read_arrays, covariates=covariates)
        dataset = read(candidates.default, X, y, weights, None, None)
        is_low = dataset.domain.n_features <= MAP_FEATURES
        members = (
            self._averaged([*candidates.flexible, candidates.rough], dataset) if is_low else []
        )
        if not members:
            alone = candidates.default if is_low else candidates.high_dimensional
            alone._fit(dataset, self._seed)
            members = [(1.0, alone)]
        for _, spline in members:
            spline.n_features_in_ = dataset.inputs.n_features
            spline.__dict__.pop("feature_names_in_", None)
        return members, student_factor(dataset.n_samples)

    def _averaged(self, splines: list[Any], dataset: Dataset) -> Members:
        *flexible, rough = (spline._family(dataset) for spline in splines)
        found = average_for_map(flexible, rough, dataset, self._auto.smoothing, self._options)
        # The models are solved already, so each estimator is handed its own and the learned values.
        for _, i, model in found:
            learned = {name: getattr(model.settings, name) for name in splines[i]._reported}
            splines[i].set_params(**learned)._store(model, dataset)
        return [(weight, splines[i]) for weight, i, _ in found]
