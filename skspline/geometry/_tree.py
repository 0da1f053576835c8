"""Builds the adaptive 2^d-tree and the interaction lists of the fast multipole method.

The lists come from a dual traversal of the targets and the sources. A pair of adjacent boxes is
summed directly once that is cheap, and is split otherwise. So all interactions are between boxes of
one level, however clustered the points are.
"""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import slices
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array

# The coordinates are interleaved this many bits at a time, by a table that stays in the L1 cache.
_BITS = 11


class Cube(NamedTuple):
    """The root box of a tree, which fixes the Morton code of each point within it."""

    corner: Array
    width: float

    @classmethod
    def around(cls, *point_sets: Array) -> "Cube":
        """Return a cube that is just large enough to hold all the points strictly."""
        low = np.min([[column.min() for column in p.T] for p in point_sets], axis=0)
        high = np.max([[column.max() for column in p.T] for p in point_sets], axis=0)
        return cls(low, max(float((high - low).max()), NEGLIGIBLE) * (1 + NEGLIGIBLE))

    @property
    def depth(self) -> int:
        """The number of levels that both a 64-bit code and double precision can resolve."""
        return min(62 // len(self.corner), 45)

    def sort(self, points: Array) -> tuple[Array, Array]:
        """Return the Morton (Z curve) order of the points, and their sorted codes."""
        codes, dim = np.zeros(len(points), dtype=np.int64), points.shape[1]
        for part in slices(len(points), TASK_ROWS):
            for axis, corner in enumerate(self.corner):
                cells = (points[part, axis] - corner) * (2.0**self.depth / self.width)
                cells = np.minimum(cells.astype(np.int64), 2**self.depth - 1)
                for low in range(0, self.depth, _BITS):
                    digits = (cells >> low) & (2**_BITS - 1)
                    codes[part] |= _spread_bits(dim).take(digits) << (dim * (low + 1) - 1 - axis)
        if (codes[1:] >= codes[:-1]).all():
            return np.arange(len(codes)), codes
        order = np.argsort(codes)
        return order, codes[order]


@cache
def _spread_bits(dim: int) -> Array:
    """Return a table of the numbers of `_BITS` bits, with those bits moved `dim` places apart."""
    bits = np.arange(_BITS, dtype=np.int64)
    return ((np.arange(2**_BITS)[:, None] >> bits & 1) << dim * bits).sum(axis=1)


@cache
def octants(dim: int) -> Array:
    """Return the position, 0 or 1 along each axis, of each child of a box."""
    return np.array(list(itertools.product((0, 1), repeat=dim)))


@cache
def offsets(dim: int) -> Array:
    """Return the positions of a target box relative to the source boxes that it can meet.

    They are in box widths, and reversing the list negates them.
    """
    return np.array(list(itertools.product(range(-3, 4), repeat=dim)))


@dataclass
class Level:
    """The boxes of one level of the tree, and the interactions between them."""

    width: float
    centers: Array
    targets: Array
    """The start and stop of each box's run of sorted targets. `sources` is laid out alike."""
    sources: Array
    parent: Array
    octant: Array
    is_leaf: Array
    near: Array
    """The pairs (target box, source box) that are summed directly."""
    far: Array
    """The triples (target box, source box, offset) that are summed by expansions."""


def build_levels(
    cube: Cube, target_codes: Array, source_codes: Array, far_cost: float
) -> list[Level]:
    """Return the levels of the tree from the root down, given the sorted Morton codes.

    `far_cost` is the cost of one pair of expansions, in directly summed pairs of points.
    """
    dim, fan = len(cube.corner), 2 ** len(cube.corner)
    adjacent = np.abs(offsets(dim)).max(axis=1) <= 1
    steps = 2 * offsets(dim)[:, None, None] + octants(dim)[:, None] - octants(dim)
    child_offset = ((steps + 3) @ 7 ** np.arange(dim)[::-1]).astype(np.int32)

    codes = parent = octant = np.zeros(1, dtype=np.int64)
    centers, width = cube.corner[None] + cube.width / 2, cube.width
    # Products of counts overflow the 32 bits that NumPy 1 defaults to on Windows.
    targets, sources = np.array([[[0, len(target_codes)]], [[0, len(source_codes)]]], np.int64)
    a = b = np.zeros(1, dtype=np.int32)
    offset, levels = np.array([7**dim // 2], dtype=np.int32), list[Level]()
    while True:
        cost = np.diff(targets)[a, 0] * np.diff(sources)[b, 0]
        split = adjacent[offset] & (cost > fan**2 * far_cost) & (len(levels) < cube.depth)
        far = ~adjacent[offset] & (cost > far_cost)
        near = ~split & ~far & (cost > 0)
        is_leaf = np.ones(len(codes), dtype=bool)
        is_leaf[a[split]] = is_leaf[b[split]] = False
        lists = (
            np.column_stack([a[near], b[near]]),
            np.column_stack([a[far], b[far], offset[far]]),
        )
        levels.append(Level(width, centers, targets, sources, parent, octant, is_leaf, *lists))
        if not split.any():
            return levels

        parents, width = np.flatnonzero(~is_leaf), width / 2
        edges = (codes[parents, None] * fan + np.arange(fan + 1)) << dim * (
            cube.depth - len(levels)
        )
        target_ends, source_ends = (
            np.searchsorted(target_codes, edges),
            np.searchsorted(source_codes, edges),
        )
        which, octant = np.nonzero(np.diff(target_ends) + np.diff(source_ends))
        parent = parents[which]
        children = np.full((len(codes), fan), -1, dtype=np.int32)
        children[parent, octant] = np.arange(len(parent))
        codes = codes[parent] * fan + octant
        centers = centers[parent] + (octants(dim)[octant] - 0.5) * width
        targets = np.column_stack([target_ends[which, octant], target_ends[which, octant + 1]])
        sources = np.column_stack([source_ends[which, octant], source_ends[which, octant + 1]])
        a, b = np.broadcast_arrays(children[a[split], :, None], children[b[split], None])
        exists = (a >= 0) & (b >= 0)
        a, b, offset = a[exists], b[exists], child_offset[offset[split]][exists]
