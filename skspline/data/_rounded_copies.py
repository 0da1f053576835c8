"""Find rows that repeat other rows with their coordinates rounded to fewer decimals.

Rounding may move a site past many of its neighbours, so that no search by distance finds its copy.
But rounding the original again gives the copy exactly. Independent rows can match in that way too.
How often they do is measured by a permutation test, in which each rounded row takes the values of
the next one.
"""

from itertools import pairwise

import numpy as np

from skspline.data._near_copies import FALSE_DISCOVERY_RATE, MOST_DECIMALS
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array

# By chance, at most one row is round for every nine that need one more decimal. A search is worth
# its sorting only if they are this much more frequent.
_LEAST_RATIO = 2 / 9


def rounded_copies(X: Array, values: Array) -> Array:
    """Return for each row the index of the row that it is a rounded copy of, or else its own."""
    original = np.arange(len(X))
    some = X[np.random.default_rng(0).integers(len(X), size=SAMPLE_ROWS)]
    some = X if len(X) <= SAMPLE_ROWS else some
    with np.errstate(over="ignore"):
        counts = [_is_round(some, decimals).sum() for decimals in range(MOST_DECIMALS + 1)]
        for decimals, (count, with_more) in enumerate(pairwise(counts)):
            if _LEAST_RATIO * (with_more - count) < count < len(some):
                copies, sources = _matches(X, values, decimals)
                original[copies] = sources
    while (original[original] != original).any():  # A copy may have been copied in its turn.
        original = original[original]
    return original


def _is_round(X: Array, decimals: int) -> Array:
    return np.asarray((X.round(decimals) == X).all(axis=1))


def _matches(X: Array, values: Array, decimals: int) -> tuple[Array, Array]:
    """Return the copies that have so many decimals, and their originals."""
    is_round = _is_round(X, decimals)
    fine, rounded = np.flatnonzero(~is_round), np.flatnonzero(is_round)
    rounded = rounded[np.lexsort(X[rounded].T)]
    sites = X[np.r_[fine, rounded, rounded]].round(decimals)
    table = np.hstack([sites, values[np.r_[fine, rounded, np.roll(rounded, 1)]]])
    labels = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    of_fine, of_rounded, of_permuted = np.split(labels, [len(fine), len(fine) + len(rounded)])
    n_originals = np.bincount(of_fine, minlength=len(table))

    def are_matched(own: Array) -> Array:
        # A round row that many others match lies on a contour or a plateau, and copies none.
        return (n_originals[own] > 0) & (n_originals[own] <= np.bincount(own)[own])

    matched = np.flatnonzero(are_matched(of_rounded))
    n, by_chance = len(rounded) + 1, np.count_nonzero(are_matched(of_permuted))
    # The rows without a match show how many are independent, and those match at the rate of chance.
    n_false = (n - len(matched)) / (n - by_chance) * (by_chance + 1)
    if n_false > FALSE_DISCOVERY_RATE * len(matched):
        matched = matched[:0]
    # Several originals that round to the same row take its copies in turn.
    matched = matched[np.argsort(of_rounded[matched], kind="stable")]
    label, order = of_rounded[matched], np.argsort(of_fine, kind="stable")
    turn = (np.arange(len(label)) - np.searchsorted(label, label)) % n_originals[label]
    return rounded[matched], fine[order[np.searchsorted(of_fine[order], label) + turn]]
