"""Leads from the rows that were fitted back to the user's, some of which were merged or dropped."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Group
from skspline.data._observations import Observations
from skspline.functionals._domain import Domain
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._typing import Array


class Origin(NamedTuple):
    """Where the items of one group of the user's data went."""

    position: Array
    """The position of each among those that were kept, or -1 if its weight was zero."""
    ignored: Array
    """The residuals of those whose weight was zero."""
    turned: Array | None = None
    """The vectors that were merged with one in another frame, as happens at a pole."""
    turns: Array | None = None
    """The rotation of each of those back into its own frame."""


def origin_of(
    group: Group,
    domain: Domain,
    target_shape: tuple[int, ...],
    residuals_at: Callable[[Rows, Array], Array],
    rotations: tuple[Array, Array] | None,
) -> Origin:
    ignored, width = np.flatnonzero(group.position < 0), group.values.shape[1]
    residuals = np.zeros((0, *target_shape, *[width] * (width > 1)))
    if len(ignored):
        rows = group.functional._lower(domain).take(ignored)
        residuals = residuals_at(rows, group.values[ignored].reshape(rows.size, -1))
    return Origin(group.position, residuals, *(rotations or ()))


def in_given_order(
    origins: Sequence[Origin],
    data: Observations,
    of_kept: Callable[[slice, Rows], Array],
    of_ignored: Sequence[Array],
) -> list[Array]:
    """Return a result for each item of each of the user's groups.

    `of_kept` gives those of a fitted group, from its range among all rows and the group itself.
    """
    groups, out = zip(row_ranges(data.groups), data.groups), []
    for (position, *_), ignored in zip(origins, of_ignored):
        part, is_kept = np.empty((len(position), *ignored.shape[1:])), position >= 0
        part[~is_kept] = ignored
        if is_kept.any():
            part[is_kept] = of_kept(*next(groups))[position[is_kept]]
        out.append(part)
    return out
