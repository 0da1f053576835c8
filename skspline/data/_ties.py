"""Tells copies of a row from replicates that tie by chance.

Copies, as bagging makes them, are one measurement. Ties are several, and need a coarse y: then
replicates also differ, in numbers that say how many ties to expect. Either of two counts serves:

    tied pairs    ~ differing pairs * odds that two rows at different sites tie
    tied values   ~ values at one site that lie a single step of y apart

The second sees fine steps under a strong signal, where different sites seldom tie.
"""

import numpy as np

from skspline.utils._typing import Array

_LATITUDE = 5.0  # a site's own odds exceed those between sites; copies exceed them far more
_OFF_LATTICE = 0.05  # of a step, which allows for values stored as float32


def are_ties(sites: Array, values: Array, tolerance: Array) -> bool:
    """Whether chance explains the equal rows; `sites` are labels, one for each row."""
    verdicts = [_column_ties(sites, *pair) for pair in zip(values.T, tolerance)]
    informative = [verdict for verdict in verdicts if verdict is not None]
    return bool(informative) and all(informative)


def is_lattice(gaps: Array) -> bool:
    """Whether the gaps between distinct values are multiples of the least."""
    steps = gaps / gaps.min(initial=np.inf)
    return bool((np.abs(steps - np.round(steps)) < _OFF_LATTICE).all())


def _pairs(counts: Array) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _column_ties(sites: Array, column: Array, tolerance: float) -> bool | None:
    """None if the column never differs within a site."""
    distinct, which = np.unique(column, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > tolerance]
    levels, level = distinct[is_new], (np.cumsum(is_new) - 1)[which]
    cells, counts = np.unique(sites.astype(np.int64) * len(levels) + level, return_counts=True)
    cell_site, cell_level = np.divmod(cells, len(levels))
    same_site = np.diff(cell_site) == 0
    if not same_site.any():
        return None

    tied, within = _pairs(counts), _pairs(np.bincount(cell_site, counts))
    tied_between = _pairs(np.bincount(level)) - tied
    differing_between = len(column) * (len(column) - 1) / 2 - within - tied_between
    if 0 < tied * differing_between <= _LATITUDE * (within - tied) * tied_between:
        return True

    gaps = np.diff(levels)
    if is_lattice(gaps):
        is_step = gaps < 1.5 * gaps.min()
    else:  # as for the logarithms of counts
        recurs = np.bincount(cell_level) > 1
        is_step = recurs[:-1] & recurs[1:]
    adjacent = cell_level[:-1][same_site & (np.diff(cell_level) == 1)]
    return bool(np.count_nonzero(counts > 1) <= _LATITUDE * np.count_nonzero(is_step[adjacent]))
