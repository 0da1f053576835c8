"""Recognises a regular grid among rows, and continues a field beyond its edge."""

import math
from typing import NamedTuple

import numpy as np

from skspline.utils._typing import Array

_UNEVEN = 1e-3  # of a step, by which printed or single-precision coordinates may be off


class Lattice(NamedTuple):
    origin: Array
    steps: Array
    indices: Array
    """Of each row."""

    @classmethod
    def of(cls, points: Array) -> "Lattice":
        origin, extents = points.min(axis=0), np.ptp(points, axis=0)
        gaps = np.diff(np.sort(points, axis=0), axis=0)
        counts = 1 + (gaps > gaps.max(axis=0, initial=0) / 2).sum(axis=0)
        if counts.min() > 1 and math.prod(counts.tolist()) == len(points):
            places = (points - origin) / (steps := extents / (counts - 1))
            indices = np.rint(places).astype(np.intp)
            is_full = np.bincount(np.ravel_multi_index(tuple(indices.T), counts)).max() == 1
            if is_full and np.abs(places - indices).max() < _UNEVEN:
                return cls(origin, steps, indices)
        raise ValueError(
            "A quasi-interpolant needs every node of a grid that is evenly spaced along each "
            "feature, with at least two nodes. For other sites use fit."
        )

    def arranged(self, values: Array) -> Array:
        out = np.empty((*self.indices.max(axis=0) + 1, values.shape[1]))
        out[tuple(self.indices.T)] = values
        return out


def continued(field: Array, layers: int) -> Array:
    """Mirrored through each edge, which keeps values and slopes, and then faded to zero."""
    fade = np.cos(np.pi / 2 * (np.arange(1, layers + 1) / (layers + 1)) ** 2) ** 2
    for axis, n in enumerate(field.shape[:-1]):
        widths = [(layers * (a == axis),) * 2 for a in range(field.ndim)]
        window = np.r_[fade[::-1], np.ones(n), fade].reshape(-1, *[1] * (field.ndim - 1 - axis))
        field = window * np.pad(field, widths, mode="reflect", reflect_type="odd")
    return field
