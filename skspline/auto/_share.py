"""Gives a fitted sum its weight beside a map or a table, from rows left out one at a time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from skspline.auto._average import Average, Members
from skspline.auto._encoding import Encoding
from skspline.auto._stacking import stacking_weights, student_factor
from skspline.auto._structure import Structure
from skspline.auto._table_fit import TableInput
from skspline.data._problem import Problem
from skspline.fitting._model import FittedModel
from skspline.solvers._registry import SOLVERS
from skspline.solvers.dense._solver import solve_dense
from skspline.utils._reporting import log
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The rivals are compared on this many neighbouring rows, which takes a fraction of a second.
_JUDGED_ROWS = 2500
# A map without the cycles must lower the squared error by this share and these standard errors.
_CLEAR_GAIN, _SIGMAS = 0.1, 2.0


def _judged_rows(X: Array, weights: Array, structure: Structure) -> Array:
    """Return neighbours in time, or else in space, which are as dense as all the rows are."""
    used = np.flatnonzero(weights)
    used = used[np.lexsort(X[used].T)]
    columns = structure.times[:1] or [*(structure.plane or ())]
    ranks = stats.rankdata(X[:, columns][used], axis=0)
    return used[np.argsort(np.abs(ranks - len(used) / 2).max(axis=1), kind="stable")[:_JUDGED_ROWS]]


def _left_out(model: FittedModel, rows: Array) -> Array:
    """Return the spline at some of the user's rows, each as the rest of those predict it."""
    if (data := model.working_data) is None:
        return np.full(len(rows), np.nan)
    merged, which = np.unique(model.origins[0].position[rows], return_inverse=True)
    data = data.subset(merged)[0]
    solution = solve_dense(Problem(model.space, data), float(model.solution.smoothing.item()))
    errors = SOLVERS[solution.solver].posterior(model.space, data, solution).leave_one_out()
    return (data.values - errors)[which, 0]


def _is_clear(of_sum: Array, of_mixture: Array) -> bool:
    """Return whether the mixture's losses at the rows are clearly below those of the sum."""
    gains = of_sum - of_mixture
    return gains.mean() > max(_CLEAR_GAIN * of_sum.mean(), _SIGMAS * stats.sem(gains))


def _share(model: Any, plain: Average, given: TableInput, rows: Array, is_favoured: bool) -> float:
    """Return the weight of the sum. If it `is_favoured`, the rest need clear evidence for any."""
    of_plain = sum(weight * _left_out(own._model, rows) for weight, own in plain.members)
    both = np.array([_left_out(model._model, rows), of_plain])
    is_known = np.isfinite(both).all(axis=0)
    if is_known.sum() < 2:
        return float(is_favoured)
    both, rows = both[:, is_known], rows[is_known]
    y, weights = given.y.reshape(-1)[rows], given.weights[rows]
    # What a table has learned from all rows flatters these errors, by the factor on its error bars.
    optimism = np.array([[1.0], [max(plain.widening / student_factor(len(given.y)), 1.0)]])
    likelihood = model._model.data.likelihood
    if likelihood.has_link:  # Correcting the mean needs splines of the same rows, so one must win.
        shape = likelihood.shape_name and np.ravel(getattr(model, likelihood.shape_name))[0]
        likelihood = replace(likelihood.with_weights(weights), shape=shape)
        losses = weights * [likelihood.unit_deviance(y, own) for own in both] * optimism**2
        return float(not _is_clear(*losses) if is_favoured else losses[0].sum() < losses[1].sum())
    if likelihood.is_robust:
        each = [own.robust_weights_.reshape(-1)[rows] for own in (model, plain.members[0][1])]
        weights = weights * np.maximum(*each) ** 2
    errors = (y - both) * np.sqrt(weights) * optimism
    errors /= np.abs(errors).max() + TINY
    log(f"left-out errors of the sum and of the rest, relative: {errors.std(axis=1).round(3)}")
    shares = stacking_weights(errors[:, None], np.ones_like(errors)[:, None])
    if is_favoured and not _is_clear(errors[0] ** 2, (shares @ errors) ** 2):
        return 1.0
    return float(shares[0])


def with_sum(
    plain: Average,
    model: Any,
    encoding: Encoding,
    given: TableInput,
    X: Array,
    structure: Structure,
) -> Average:
    """Return the average in which a fitted sum has its share.

    Cycles help across gaps and in forecasts, which errors between neighbours do not show. They have
    passed a test already, so a map that lacks them must prove itself.
    """
    rows = _judged_rows(X, given.weights, structure)
    share = _share(model, plain, given, rows, bool(structure.cycles) and not encoding.quantiles)
    if not share:
        return plain
    members: Members = [(share, model), *(((1 - share) * w, own) for w, own in plain.members)]
    own = student_factor(len(model._model.data.weights), 2 * len(model.terms_))
    widening = math.sqrt(share * own**2 + (1 - share) * plain.widening**2)
    return Average(
        encoding, [pair for pair in members if pair[0]], widening, plain.first_without_sum
    )
