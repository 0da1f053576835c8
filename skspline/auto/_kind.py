"""Decides whether X is a map or a table, by cross-validation where it could be either.

A map's splines use the coordinates as they are, and a table's warp each column and add up effects
along it. The table is learned anew without the rows on which it is judged. The map keeps the few
parameters that it learned from all rows, which costs little and can only favour it.

The comparison is a race (Maron and Moore, 1994). The table starts from few rows and gets more for
as long as it may yet prove clearly better. It enters only if one of a few fixed kernels of its kind
beats the map, which spares most maps the learning of a table.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.base import clone

from skspline.auto._average import Members
from skspline.auto._encoding import MAP_FEATURES
from skspline.auto._trials import Trials
from skspline.exceptions import AccuracyWarning
from skspline.geometry._sites import stray_entries
from skspline.inputs._entries import Level
from skspline.selection._targets import BANK_ROWS, bank_errors, log_errors
from skspline.utils._reporting import holding_warnings, log, name_rows, warn
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array

# A table that is clearly better has a fixed kernel with less than this share of the map's error.
_PROMISING = 0.96
# The race starts with this many rows, whose table is learned in a fraction of a map's time.
_FIRST_ROWS, _GROWTH = 200, 4
# Its last round has this many folds, if each can have so many rows.
_FOLDS, _FEWEST_HELD = 3, 4
# This many held-out rows give the ratio of two errors to a few percent.
_JUDGED_ROWS = 1000
# A table is clearly better if it saves this share of the root mean square error, and this share of
# the standard deviation of y.
_LEAST_GAIN, _VISIBLE_GAIN = 0.1, 0.01
# From few rows it must save more, so that the gain in deviance is this much.
_LEAST_DEVIANCE = 25.0
# A single row must not decide, so its mean absolute error must also be lower at the 90% level.
_SIGNIFICANT = 1.28
# Under a robust loss, a row that both miss by this many times the median is an outlier.
_OUTLYING = 6.0


def obstacle_to_map(
    table: Array, levels: Sequence[list[Level] | None], columns: Array, used: Array
) -> str | None:
    """Return why these columns cannot be the coordinates of a map, or None if they can."""
    if len(columns) > MAP_FEATURES:
        return f"it has {len(columns)} columns that are not covariates, and a map has at most three"
    for j in columns:
        if levels[j] is not None:
            return f"column {j} holds categories, and is not listed in covariates"
        if len(rows := np.flatnonzero(used & ~np.isfinite(table[:, j]))):
            return f"column {j} is missing or infinite in {name_rows(rows)}"
    return None


def warn_of_strays(sites: Array, used: Array, is_open: bool) -> bool:
    """Name the rows with a wild coordinate, and return whether there are any.

    `is_open` says whether X may still be taken for a table.
    """
    rows = np.flatnonzero(used)[np.any([*map(stray_entries, sites[used].T)], axis=0)]
    if len(rows):
        table = ', so X may be taken for a table (see kind_, or set kind="table")' * is_open
        warn(
            f"X is far from all the other sites in {name_rows(rows)}. A wild coordinate distorts a "
            f"map{table}. If it is an error or a code for a missing value, drop or correct it.",
            AccuracyWarning,
        )
    return bool(len(rows))


def _rounds(n: int) -> Iterator[list[tuple[Array, Array]]]:
    """Yield the splits of each round, as the rows to learn from and those to judge on."""
    rows, size = np.arange(n), _FIRST_ROWS
    while size < n - n // _FOLDS:
        yield [(rows[:size], rows[size : size + _JUDGED_ROWS])]
        size *= _GROWTH
    folds = np.array_split(rows, _FOLDS)[::-1][: math.ceil(_FOLDS * _JUDGED_ROWS / n)]
    yield [(np.setdiff1d(rows, held), held) for held in folds]


def _errors(members: Members, trials: Trials, seen: Array, held: Array) -> Array:
    """Fit some estimators, and return the absolute errors of their average at unit weight."""
    seen, held = trials.n_needed + seen, trials.n_needed + held
    each = [weight * trials.fit(own, seen, 0).predict(trials.X[held]) for weight, own in members]
    return np.abs(sum(each) - trials.Y[held, 0]) * np.sqrt(trials.weights[held])


def _standard_error(values: Array) -> float:
    return float(values.std() / math.sqrt(len(values)))


def _is_promising(members: Members, trials: Trials) -> bool:
    """Return whether a fixed kernel on the ranks, or an added linear term, beats the map.

    Those kernels know nothing of covariates or outliers, and so cannot rule a table out then.
    """
    if trials.covariates or hasattr(members[0][1], "robust_weights_"):
        return True
    some = trials.take(np.arange(min(len(trials.X), BANK_ROWS)))
    # A plane would hide the gain from a linear term, which a table can add to the rest of its fit.
    curved = [(w, own) for w, own in members if own.smoothing == trials.auto.smoothing]
    total = sum(weight for weight, _ in curved)
    residuals = some.left_out([(weight / total, own) for weight, own in curved], some.X)
    # A map is blind to the difference of two close columns, which then shows in its residuals.
    centred = some.X - some.X.mean(axis=0)
    basis = np.linalg.qr(centred / np.maximum(np.abs(centred).max(axis=0), TINY))[0]
    leverages = np.minimum(np.sum(basis**2, axis=1, keepdims=True), 1 - SINGLE)
    linear = (residuals - basis @ (basis.T @ residuals)) / (1 - leverages)
    of_map, of_linear = (log_errors(x, some.Y, some.weights).item() for x in (residuals, linear))
    least = min(bank_errors(some.X, some.Y, some.weights).min(), of_linear)
    return math.exp((least - of_map) / 2) < _PROMISING


def _race(members: Members, trials: Trials, is_strict: bool) -> bool:
    y, weights, n = trials.Y[:, 0], trials.weights, len(trials.X) - trials.n_needed
    deviations = np.abs(y - np.median(y)) * np.sqrt(weights)
    is_robust = hasattr(members[0][1], "robust_weights_")
    spread = np.median(deviations) if is_robust else np.sqrt(np.mean(deviations**2))
    share = is_strict * max(_LEAST_GAIN, 1 - math.exp(-_LEAST_DEVIANCE / (2 * n)))
    visible = is_strict * _VISIBLE_GAIN * spread
    plain = {"bounds": None, "monotonic_cst": None, "noise_std": trials.auto.noise_std}
    maps = [(w, clone(own).set_params(**plain)) for w, own in members]
    table = clone(trials.auto).set_params(kind="table")
    for splits in _rounds(n):
        of_map = np.concatenate([_errors(maps, trials, *split) for split in splits])
        if np.sqrt(np.mean(of_map**2)) <= visible:
            return False
        of_table = np.concatenate([_errors([(1.0, table)], trials, *split) for split in splits])
        if is_robust:
            least = np.minimum(of_map, of_table)
            is_inlier = least <= _OUTLYING * np.median(least)
            of_map, of_table = of_map[is_inlier], of_table[is_inlier]
        rms = np.sqrt(np.mean(of_map**2))
        log(f"held-out error: {rms:.3g} as a map, {np.sqrt(np.mean(of_table**2)):.3g} as a table")
        margins = (min(1 - share, 1 - visible / rms) * of_map) ** 2 - of_table**2
        takes_solver = table.solver in ("auto", table.solver_)
        if not (takes_solver and margins.mean() + _standard_error(margins) > 0):
            return False
    gains = of_map - of_table
    return bool(
        margins.mean() > 0 and gains.mean() > is_strict * _SIGNIFICANT * _standard_error(gains)
    )


def table_is_better(members: Members, trials: Trials, has_strays: bool) -> bool:
    """Return whether a table predicts the one target clearly better than the map's splines do.

    A map with wild coordinates has no such benefit of the doubt.
    """
    if len(trials.X) - trials.n_needed < _FOLDS * _FEWEST_HELD:
        return has_strays
    try:
        with holding_warnings(), np.errstate(all="ignore"):
            if has_strays:
                return _race(members, trials, is_strict=False)
            return _is_promising(members, trials) and _race(members, trials, is_strict=True)
    except ValueError as error:  # An option is for maps alone, or these rows cannot be fitted.
        log(f"a table could not be compared with the map: {error}")
        return False
