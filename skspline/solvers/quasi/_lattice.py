"""This module recognises a regular grid among rows, and continues a field beyond its edge."""

import math
from typing import NamedTuple

import numpy as np

from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array


class Lattice(NamedTuple):
    """A full grid that is evenly spaced along each axis."""

    origin: Array
    steps: Array
    indices: Array
    """The position of each row in the grid."""

    @classmethod
    def of(cls, points: Array) -> "Lattice":
        """Return the grid that the points form, or raise if they form none."""
        origin, extents = points.min(axis=0), np.ptp(points, axis=0)
        gaps = np.diff(np.sort(points, axis=0), axis=0)
        counts = 1 + (gaps > gaps.max(axis=0, initial=0) / 2).sum(axis=0)
        if counts.min() > 1 and math.prod(counts.tolist()) == len(points):
            in_steps = (points - origin) / (steps := extents / (counts - 1))
            indices = np.rint(in_steps).astype(np.intp)
            is_full = np.bincount(np.ravel_multi_index(tuple(indices.T), counts)).max() == 1
            # Printed or single-precision coordinates may be off by a small share of a step.
            if is_full and np.abs(in_steps - indices).max() < VISIBLE:
                return cls(origin, steps, indices)
        raise ValueError(
            "A quasi-interpolant needs every node of a grid that is evenly spaced along each "
            "feature, with at least two nodes. For other sites use fit."
        )

    def arranged(self, values: Array) -> Array:
        """Return the values as an array with an axis for each coordinate, and one of components."""
        out = np.empty((*self.indices.max(axis=0) + 1, values.shape[1]))
        out[tuple(self.indices.T)] = values
        return out


def continued(field: Array, layers: int) -> Array:
    """Extend a field by odd reflection, which keeps its values and slopes, and fade it to zero."""
    fade = np.cos(np.pi / 2 * (np.arange(1, layers + 1) / (layers + 1)) ** 2) ** 2
    for axis, n in enumerate(field.shape[:-1]):
        widths = [(layers * (a == axis),) * 2 for a in range(field.ndim)]
        window = np.r_[fade[::-1], np.ones(n), fade].reshape(-1, *[1] * (field.ndim - 1 - axis))
        field = window * np.pad(field, widths, mode="reflect", reflect_type="odd")
    return field
