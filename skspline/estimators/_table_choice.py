"""Learns a spline of each style for a table, and fits those that are worth averaging."""

import numpy as np

from skspline._typing import Array, Plain
from skspline.core._problem import Problem
from skspline.estimators._choice import Chosen, widening
from skspline.estimators._places import Places
from skspline.estimators._procedure import learning_rows
from skspline.estimators._reading import read_arrays
from skspline.estimators._table import TableSettings, TableSpline
from skspline.selection._learning import informative_targets
from skspline.selection._stacking import calibration, stack_weights
from skspline.selection._table_family import STYLES, Learned, TableFamily
from skspline.selection._table_learning import ALL_SEEN_ROWS, Table, learn_table, left_out

_MOST_AVERAGED_ROWS = 20_000  # beyond this an average gains a percent, and takes minutes
_QUICK_CRITERION_ROWS = 1500  # beyond this, a second search would take as long as the learning
_MOST_LEARNED = 70  # parameters: a short search explores about two directions a step
_MOST_SPENT = 0.25  # of the rows, on what was learned; it flatters their leave-one-out errors


def _settings(found: Learned) -> TableSettings:
    shape = found.shape._asdict()
    scalars = {name: float(shape[name]) for name in ("power", "shift", "roughness")}
    return TableSettings(found.warps._asdict(), {**shape, **scalars})


def choose_for_table(
    places: Places, table: Array, y: Array, weights: Array, shared: Plain, seed: int
) -> Chosen:
    reader = TableSpline(**shared)
    rows = places.rows(table)
    dataset = read_arrays(reader, rows, y, weights, None, None)
    kept = rows[dataset.batches[0].items]
    n_categories, is_noisy = rows.shape[1] - len(places.axes), reader.smoothing != 0

    def family(style: int, n_targets: int) -> TableFamily:
        base = [axis.base(own, STYLES[style].ranked) for axis, own in zip(places.axes, kept.T)]
        return TableFamily(STYLES[style], np.array(base), n_categories, n_targets, is_noisy)

    first = family(0, 1)
    spaces, shares, factor = [first.at(np.zeros(first.size))], np.ones(1), 1.0
    space = _settings(spaces[0]).space(dataset.domain)
    data = learning_rows(space, dataset, reader.smoothing, reader._options(seed))
    if len(targets := informative_targets(Problem(space, data))):
        # In a fixed order, what is learned does not depend on the order of the rows.
        order = np.lexsort([*data.values.T, *kept.T])
        values, precisions = data.values[order][:, targets], data.weights[order]
        values = values - np.median(values, axis=0)
        learning = Table(
            kept[order], values / values.std(axis=0), precisions / np.median(precisions)
        )
        spaces = [learn_table(family(i, len(targets)), learning, seed) for i in range(len(STYLES))]
        trial = left_out(spaces, learning, seed)
        shares = stack_weights(trial.errors)
        if len(kept) > _MOST_AVERAGED_ROWS:
            shares = np.eye(len(shares))[shares.argmax()]
        factor = calibration(trial, shares)

    members = []
    is_plain_reml = reader.smoothing == "reml" and data.values.shape[1] == len(targets) == 1
    reuses_noise = is_plain_reml and _QUICK_CRITERION_ROWS < len(kept) <= ALL_SEEN_ROWS
    for share, found in zip(shares, spaces):
        if share:
            member = TableSpline(_settings(found).to_plain(), **shared)
            if reuses_noise:
                member.smoothing = float(found.noises[0] * np.median(data.weights))
            member._fit(dataset, seed)
            member.n_features_in_ = rows.shape[1]
            members.append((float(share), member))
    spent = (
        shares
        @ [min(found.n_learned, _MOST_LEARNED) for found in spaces]
        / (len(kept) * max(len(targets), 1))
    )
    factor *= widening(len(kept)) / (1 - min(float(spent), _MOST_SPENT))
    return Chosen(members, factor, factor)
