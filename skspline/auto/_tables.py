"""Learns a spline of each style for a table, and fits those that are worth averaging."""

from functools import partial

import numpy as np

from skspline.auto._choice import Chosen, widening
from skspline.auto._quantiles import Places
from skspline.data._problem import Problem
from skspline.estimators._table import TableSettings, TableSpline
from skspline.families._table import STYLES, Learned, Style, TableFamily
from skspline.fitting._procedure import learning_rows
from skspline.fitting._reading import read_arrays
from skspline.selection._learning import informative_targets
from skspline.selection._table_average import Average, learn_average
from skspline.selection._table_learning import ALL_SEEN_ROWS, Table
from skspline.utils._typing import Array, Plain

_QUICK_CRITERION_ROWS = 1500  # beyond this, a second search would take as long as the learning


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

    def family(style: Style, n_targets: int = 1) -> TableFamily:
        base = [axis.base(own, style.ranked) for axis, own in zip(places.axes, kept.T)]
        return TableFamily(style, np.array(base), n_categories, n_targets, is_noisy)

    first = family(STYLES[0])
    average = Average([first.at(np.zeros(first.size))], np.ones(1), 1.0)
    space = _settings(average.spaces[0]).space(dataset.domain)
    data = learning_rows(space, dataset, reader.smoothing, reader._options(seed))
    targets, typical = informative_targets(Problem(space, data)), np.median(data.weights)
    if len(targets):
        # In a fixed order, what is learned does not depend on the order of the rows.
        order = np.lexsort([*data.values.T, *kept.T])
        values = (data.values - np.median(data.values, axis=0))[order][:, targets]
        learning = Table(kept[order], values / values.std(axis=0), data.weights[order] / typical)
        average = learn_average(partial(family, n_targets=len(targets)), learning, seed)

    is_plain_reml = reader.smoothing == "reml" and data.values.shape[1] == len(targets) == 1
    members = []
    for weight, found in zip(average.weights.tolist(), average.spaces):
        member = TableSpline(_settings(found).to_plain(), **shared)
        if is_plain_reml and _QUICK_CRITERION_ROWS < len(kept) <= ALL_SEEN_ROWS:
            member.smoothing = float(found.noises[0] * typical)
        member._fit(dataset, seed)
        member.n_features_in_ = rows.shape[1]
        members.append((weight, member))
    factor = average.factor * widening(len(kept))
    return Chosen(members, factor, factor)
