"""Puts targets into groups that can share their splines, by leader clustering (Hartigan, 1975).

A target is fitted alone on a sample of the rows. If that predicts it clearly better than the
splines of the leaders so far, it becomes a leader too. The targets that are likeliest to be served
badly are tried first, and the search ends when a few in a row have gained nothing. Each target then
joins the leader whose splines predict it best.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.base import clone

from skspline.auto._trials import Trials
from skspline.selection._learning import EVIDENCE
from skspline.selection._targets import (
    bank_errors,
    log_errors,
    profiles,
    typical_targets,
)
from skspline.utils._reporting import holding_warnings
from skspline.utils._typing import Array

# A trial has this many random rows, and as many neighbouring ones, which show the fine scales.
_HALF_ROWS = 300
# The search ends after this many trials in a row that found no leader, one for each suspicion.
_PATIENCE = 3
# A target's own splines were learned on the rows that judge them, which lowers its deviance by
# up to this much, and by this much more for each column.
_OPTIMISM, _OPTIMISM_PER_COLUMN = 10.0, 4.0
# However many the columns, the optimism is less than this deviance for each row.
_MOST_OPTIMISM = 0.5


class TargetGroup(NamedTuple):
    targets: Array
    leader: int
    """The target that stands for the others."""
    is_map: bool = False
    """Whether a trial on all rows has already taken X for a map."""


def _sample(trials: Trials) -> Trials:
    first, n = trials.n_needed + _HALF_ROWS, len(trials.X)
    if n <= first + _HALF_ROWS:
        return trials
    ranks = stats.rankdata(np.nan_to_num(trials.X, nan=np.inf), axis=0)
    near = np.argsort(cdist(ranks[first:], ranks[-1:])[:, 0], kind="stable")[:_HALF_ROWS]
    return trials.take(np.r_[:first, first + near])


class _LeaderSearch:
    """The trials so far, and how well the splines of each predict every target."""

    def __init__(self, all_rows: Trials) -> None:
        self._trials = trials = _sample(all_rows)
        self._sees_all = trials is all_rows
        n, width = trials.X.shape
        self._allowance = min((_OPTIMISM + _OPTIMISM_PER_COLUMN * width) / n, _MOST_OPTIMISM)
        self._bank, self._Y = bank_errors(trials.X, trials.Y, trials.weights), trials.Y.copy()
        self._varies = np.ptp(trials.Y, axis=0) > 0
        self._models: dict[int, Any] = {}
        self._residuals: dict[int, Array] = {}

    def _left_out(self, model: Any, Y: Array) -> Array:
        """Return the residuals of some targets in the spaces that an AutoSpline has learned."""
        X = model._fitted.rows(model._table(self._trials.X))
        return self._trials._replace(Y=Y).left_out([*zip(model.weights_, model.estimators_)], X)

    def _errors(self, target: int) -> Array:
        """Return the errors of all targets with the splines of one, which is tried if need be."""
        trials, Y = self._trials, self._Y
        if target not in self._models:
            model = clone(trials.auto).set_params(solver="auto")
            trials.fit(model, np.arange(len(Y)), target)
            if hasattr(model, "robust_weights_"):  # Outliers would hide what a spline gains.
                fitted = model.predict(trials.X)
                Y[:, target] = fitted + model.robust_weights_ * (Y[:, target] - fitted)
                for one, other in self._models.items():
                    self._residuals[one][:, [target]] = self._left_out(other, Y[:, [target]])
            self._models[target], self._residuals[target] = model, self._left_out(model, Y)
        return log_errors(self._residuals[target], Y, trials.weights)

    def _typical(self, targets: Array) -> int:
        targets = targets[self._varies[targets]]
        return int(targets[typical_targets(self._bank[targets], 1)[0]])

    def _suspicions(self, leaders: list[int], turn: int) -> Array:
        """Return a sign that a target is served badly. No one of the three finds every case."""
        errors, trials = np.array([*map(self._errors, leaders)]), self._trials
        if turn == 0:  # A plain kernel predicts it better.
            return errors.min(axis=0) - self._bank.min(axis=1)
        if turn == 1:  # A plain kernel predicts its residuals.
            each = [self._residuals[leaders[i]][:, j] for j, i in enumerate(errors.argmin(axis=0))]
            residuals = np.transpose(each) / np.sqrt(trials.weights)[:, None]
            return -bank_errors(trials.X, residuals, trials.weights).min(axis=1)
        # It is unlike all that were tried.
        return cdist(profiles(self._bank), profiles(self._bank[list(self._models)])).min(axis=1)

    def _leaders(self) -> list[int]:
        leaders, misses = [self._typical(np.arange(len(self._bank)))], 0
        untried = np.setdiff1d(np.flatnonzero(self._varies), leaders)
        while len(untried) and misses < _PATIENCE:
            target = int(untried[self._suspicions(leaders, misses)[untried].argmax()])
            untried, own = untried[untried != target], self._errors(target)[target]
            if all(own + self._allowance < self._errors(one)[target] for one in leaders):
                leaders, misses = [*leaders, target], 0
            else:
                misses += 1
        return leaders

    def _divided(self, targets: Array, leader: int) -> Iterator[TargetGroup]:
        """Yield a leader's group, in parts if its typical targets would learn what harms it."""
        while (typical := self._typical(targets)) != leader:
            losses = self._errors(typical) - self._errors(leader)
            if losses[leader] <= self._allowance:
                break
            leaves = (losses[targets] <= self._allowance / 2) | (targets == typical)
            yield self._group(targets[leaves], typical)
            targets = targets[~leaves]
        yield self._group(targets, leader)

    def _group(self, targets: Array, leader: int) -> TargetGroup:
        return TargetGroup(targets, leader, self._sees_all and self._models[leader].kind_ == "map")

    def groups(self) -> list[TargetGroup]:
        if self._varies.sum() < 2:  # A constant is fitted exactly in any group.
            return [TargetGroup(np.arange(len(self._bank)), int(self._varies.argmax()))]
        leaders = self._leaders()
        errors = np.array([*map(self._errors, leaders)])
        # A target to which the choice hardly matters stays with the earliest leader.
        labels = (errors <= errors.min(axis=0) + EVIDENCE / len(self._Y)).argmax(axis=0)
        labels[leaders] = np.arange(len(leaders))
        parts = (self._divided(np.flatnonzero(labels == i), one) for i, one in enumerate(leaders))
        return sorted(chain(*parts), key=lambda group: group.targets[0])


def group_targets(trials: Trials) -> list[TargetGroup]:
    """Return the groups, in the order of their first targets."""
    with holding_warnings(), np.errstate(all="ignore"):
        return _LeaderSearch(trials).groups()


def joined(results: Sequence[Any], labels: Array, axis: int) -> Any:
    """Return the groups' arrays, or tuples of them, with the targets in their given order."""
    if isinstance(results[0], tuple):
        return tuple(joined(each, labels, axis) for each in zip(*results))
    return np.concatenate(results, axis).take(np.argsort(np.argsort(labels, kind="stable")), axis)
