"""Tell copies of a row from replicates that tie by chance, by comparing counts.

Copies, such as bagging makes, are one measurement. Ties are separate measurements, and occur only
if y is recorded coarsely. In that case other replicates differ, and their number predicts how many
ties to expect. Equal rows are taken for ties if either of two predictions explains them:

- The number of tied pairs within sites is about the number of differing pairs within sites,
  times the odds that two rows at different sites tie.
- The number of tied values is about the number of values at one site that lie a single step of
  y apart.

The second prediction detects fine steps under a strong signal, where different sites seldom tie.
"""

import numpy as np

from skspline.utils._typing import Array

# Ties may be this many times as frequent as predicted, because they are likelier within a site than
# between sites. Copies exceed the prediction by far more.
_ALLOWED_EXCESS = 5.0
# Values may be off their lattice by this share of a step, which allows for storage as float32.
_OFF_LATTICE = 0.05


def are_ties(sites: Array, values: Array, tolerance: Array) -> bool:
    """Return whether chance explains the equal rows. `sites` labels the site of each row."""
    verdicts = [_column_ties(sites, *pair) for pair in zip(values.T, tolerance)]
    informative = [verdict for verdict in verdicts if verdict is not None]
    return bool(informative) and all(informative)


def is_lattice(gaps: Array) -> bool:
    """Return whether the gaps between distinct values are all multiples of the smallest."""
    steps = gaps / gaps.min(initial=np.inf)
    return bool((np.abs(steps - np.round(steps)) < _OFF_LATTICE).all())


def _pairs(counts: Array) -> float:
    """Return the number of pairs within groups of these sizes."""
    return float(counts @ (counts - 1.0)) / 2


def _column_ties(sites: Array, column: Array, tolerance: float) -> bool | None:
    """Return whether chance explains the ties of a column, or None if no replicates differ."""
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
    if 0 < tied * differing_between <= _ALLOWED_EXCESS * (within - tied) * tied_between:
        return True

    gaps = np.diff(levels)
    if is_lattice(gaps):
        is_step = gaps < 1.5 * gaps.min()
    else:
        # On an uneven scale, such as logarithms of counts, the levels are the values that recur.
        recurs = np.bincount(cell_level) > 1
        is_step = recurs[:-1] & recurs[1:]
    adjacent = cell_level[:-1][same_site & (np.diff(cell_level) == 1)]
    return bool(
        np.count_nonzero(counts > 1) <= _ALLOWED_EXCESS * np.count_nonzero(is_step[adjacent])
    )
