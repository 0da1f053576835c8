"""Trial fits of AutoSpline to some rows of one target, which decide what its real fit is to be."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skspline.auto._average import Members
from skspline.data._observations import Observations
from skspline.fitting._reading import read_arrays
from skspline.inputs._entries import Level
from skspline.likelihoods._normal import Normal
from skspline.selection._targets import left_out_residuals
from skspline.spaces._covariates import Covariate
from skspline.utils._typing import Array


class Trials(NamedTuple):
    """The distinct rows of positive weight, in a random order that owes nothing to the given one.

    Copies of a row would predict each other, so only one is kept.
    """

    auto: Any
    """An unfitted AutoSpline that reads `X`. It has no constraints, which learning ignores."""
    X: Array
    """The columns as numbers and codes."""
    Y: Array
    weights: Array
    covariates: list[Covariate]
    """The covariates, with codes as their keys."""
    n_needed: int
    """The number of rows at the start without which the covariates may be undetermined."""

    @classmethod
    def of(
        cls,
        auto: Any,
        table: Array,
        levels: Sequence[list[Level] | None],
        covariates: Sequence[Covariate],
        Y: Array,
        weights: Array,
        seed: int,
    ) -> "Trials":
        used = np.flatnonzero(weights)
        # A few of a row's sorted values break ties between sites, in any order of the targets.
        keys = np.c_[
            np.sort(Y[used], axis=1)[:, :: Y.shape[1] // 4 + 1],
            np.nan_to_num(table[used], nan=np.inf),
        ]
        order = np.lexsort(keys.T)
        is_new = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
        rows = np.random.default_rng(seed).permutation(used[order[is_new]])
        is_needed = np.zeros(len(rows), dtype=bool)
        positions = [covariate.column for covariate in covariates]
        for j in positions:
            first = np.unique(table[rows, j], return_index=True)[1]
            is_needed[first if levels[j] else first[[0, -1]]] = True
        rows = np.r_[rows[is_needed], rows[~is_needed]]
        template = clone(auto).set_params(
            kind="map" if auto.kind == "globe" else auto.kind,  # A flat chart serves for a trial.
            categorical_features=[j for j, own in enumerate(levels) if own is not None] or None,
            covariates=positions or None,
            noise_std=None if auto.noise_std == "varying" else auto.noise_std,
            bounds=None,
            monotonic_cst=None,
            random_state=seed,
        )
        coded = [covariate.with_codes() for covariate in covariates]
        return cls(template, table[rows], Y[rows], weights[rows], coded, int(is_needed.sum()))

    def fit(self, estimator: Any, rows: Array, target: int) -> Any:
        """Fit an AutoSpline or one of a map's splines."""
        rows = np.union1d(np.arange(self.n_needed), rows)
        data = self.X[rows], self.Y[rows, target], self.weights[rows]
        if isinstance(estimator, type(self.auto)):
            return estimator._fit_groups(*data, is_trial=True)
        # A single spline has no parameter that says which covariates are categories.
        dataset = read_arrays(estimator, *data, None, None, self.covariates)
        estimator._fit(dataset, self.auto.random_state)
        return estimator

    def take(self, rows: Array) -> "Trials":
        return self._replace(X=self.X[rows], Y=self.Y[rows], weights=self.weights[rows])

    def left_out(self, members: Members, X: Array) -> Array:
        """Return the leave-one-out residuals in the spaces of some splines, whose input is X."""
        data = Observations([], self.Y, Normal().with_weights(self.weights), np.arange(len(X)))
        each = [
            weight * left_out_residuals(own._model.space, replace(data, groups=[own._values_at(X)]))
            for weight, own in members
        ]
        return np.sum(each, axis=0)
