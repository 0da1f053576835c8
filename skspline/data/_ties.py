"""Tell copies of a row from replicates that tie because y is coarse.

Copies, such as bagging makes, are one measurement. Ties are separate measurements. They occur only
if y is coarse, as outcomes of 0 or 1, counts, ratings, rounded readings and rainfall are.
"""

import numpy as np

from skspline.utils._typing import Array

# A column is coarse if rows at different sites have the same value with this probability.
_COARSE = 0.01
# On a finer lattice, ties are about as frequent as replicates that differ by one step. Copies
# exceed those by more than this factor.
_ALLOWED_EXCESS = 5.0
# Replicates all but never differ if they do so this much less often than rows at different sites.
_HARDLY_EVER = 0.02
# Resampling and integer weights list a row fewer times than this, and a designed trial more often.
_FEW_LISTINGS = 5
# Even in a designed trial, replicates that never differ need y to be this often the same by chance.
_FEW_OUTCOMES = 0.2
# Values may be off their lattice by this share of a step, which allows for storage as float32.
_OFF_LATTICE = 0.05


def are_ties(sites: Array, values: Array, tolerance: Array) -> bool:
    """Return whether equal rows are separate measurements. `sites` labels the site of each row.

    The columns in which some replicates differ decide, if there are any.
    """
    _, first, sites = np.unique(sites, return_index=True, return_inverse=True)
    differs = (np.abs(values - values[first[sites]]) > tolerance).any(axis=0)
    columns = np.flatnonzero(differs | ~differs.any())
    return all(_column_ties(sites, values[:, j], tolerance[j]) for j in columns)


def is_lattice(gaps: Array) -> bool:
    """Return whether the gaps between distinct values are all multiples of the smallest."""
    steps = gaps / gaps.min(initial=np.inf)
    return bool((np.abs(steps - np.round(steps)) < _OFF_LATTICE).all())


def _pairs(counts: Array) -> float:
    """Return the number of pairs within groups of these sizes."""
    return float(counts @ (counts - 1.0)) / 2


def _column_ties(sites: Array, column: Array, tolerance: float) -> bool:
    distinct, which = np.unique(column, return_inverse=True)
    is_new = np.r_[True, np.diff(distinct) > tolerance]
    levels, level = distinct[is_new], (np.cumsum(is_new) - 1)[which]
    cells, counts = np.unique(sites.astype(np.int64) * len(levels) + level, return_counts=True)
    cell_site, cell_level = np.divmod(cells, len(levels))
    listings = np.bincount(sites)
    between = len(sites) * (len(sites) - 1) / 2 - _pairs(listings)
    chance = (_pairs(np.bincount(level)) - _pairs(counts)) / max(between, 1)

    if chance >= _COARSE:
        # A resampled table is the one exception. If it were kept, its noise would seem to be zero,
        # whereas merging a few true ties overstates the noise only by the root of their number.
        repeated, n_differing = listings[listings > 1], np.sum(np.bincount(cell_site) > 1)
        is_resampled = n_differing < _HARDLY_EVER * (1 - chance) * len(repeated)
        return not (
            is_resampled and (chance < _FEW_OUTCOMES or np.median(repeated) < _FEW_LISTINGS)
        )

    gaps, within = np.diff(levels), np.diff(levels[cell_level])[np.diff(cell_site) == 0]
    n_steps = np.sum(within < 1.5 * gaps.min(initial=np.inf)) * is_lattice(gaps)
    return bool(np.sum(counts > 1) <= _ALLOWED_EXCESS * n_steps)
