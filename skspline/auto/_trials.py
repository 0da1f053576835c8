"""Trial fits of AutoSpline to some rows of one target, which decide what its real fit is to be."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skspline.inputs._columns import Level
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
    n_needed: int
    """The number of rows at the start without which the covariates may be undetermined."""

    @classmethod
    def of(
        cls,
        auto: Any,
        table: Array,
        levels: Sequence[list[Level] | None],
        covariates: list[int],
        Y: Array,
        weights: Array,
        seed: int,
    ) -> "Trials":
        used = np.flatnonzero(weights)
        # A few of a row's sorted values break ties between sites, in any order of the targets.
        keys = np.c_[np.sort(Y[used], axis=1)[:, :: Y.shape[1] // 4 + 1], np.nan_to_num(table[used], nan=np.inf)]
        order = np.lexsort(keys.T)
        is_new = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
        rows = np.random.default_rng(seed).permutation(used[order[is_new]])
        is_needed = np.zeros(len(rows), dtype=bool)
        for j in covariates:
            first = np.unique(table[rows, j], return_index=True)[1]
            is_needed[first if levels[j] else first[[0, -1]]] = True
        rows = np.r_[rows[is_needed], rows[~is_needed]]
        template = clone(auto).set_params(
            categorical_features=[j for j, own in enumerate(levels) if own is not None] or None,
            covariates=covariates or None,
            bounds=None,
            monotonic_cst=None,
            random_state=seed,
        )
        return cls(template, table[rows], Y[rows], weights[rows], int(is_needed.sum()))

    def fit(self, estimator: Any, rows: Array, target: int) -> Any:
        rows = np.union1d(np.arange(self.n_needed), rows)
        return estimator.fit(self.X[rows], self.Y[rows, target], self.weights[rows])
