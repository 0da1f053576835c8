"""Learns a space of each style for a table, and how to average them.

Leave-one-out errors flatter what was learned on their rows. That is allowed for by the number of
parameters; but a wide table can be fitted by its scales alone, so it is judged on rows held back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.families._table import STYLES, WIDE_STYLES, Learned, Style, TableFamily
from skspline.selection._stacking import calibration, stack_weights
from skspline.selection._table_learning import Table, learn_table, left_out
from skspline.utils._typing import Array

_MOST_AVERAGED_ROWS = 20_000  # beyond this an average gains a percent, and takes minutes
_MOST_LEARNED = 70  # parameters: a short search explores about two directions a step
_MOST_SPENT = 0.25  # of the rows
_HELD_BACK, _FEWEST_HELD = 1 / 3, 8


class Average(NamedTuple):
    spaces: list[Learned]
    weights: Array
    factor: float
    """On their error bars."""


def learn_average(family: Callable[[Style], TableFamily], table: Table, seed: int) -> Average:
    n, order = len(table.rows), np.random.default_rng(seed).permutation(len(table.rows))
    held = int(_HELD_BACK * n) if table.is_wide and _HELD_BACK * n >= _FEWEST_HELD else 0
    families = [family(style) for style in (WIDE_STYLES if table.is_wide else STYLES)]
    learning = Table(*(array[np.sort(order[held:])] for array in table))
    spaces = [learn_table(each, learning, seed) for each in families]
    trial = left_out(spaces, table, order[: held or n], seed)
    weights = stack_weights(trial.errors, held > 0)
    if n > _MOST_AVERAGED_ROWS:
        weights = np.eye(len(weights))[weights.argmax()]
    factor, chosen = calibration(trial, weights), np.flatnonzero(weights)
    if held:
        return Average(
            [learn_table(families[i], table, seed) for i in chosen], weights[chosen], factor
        )
    spent = weights @ [min(found.n_learned, _MOST_LEARNED) for found in spaces] / table.values.size
    factor /= 1 - min(float(spent), _MOST_SPENT)
    return Average([spaces[i] for i in chosen], weights[chosen], factor)
