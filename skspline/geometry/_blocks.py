"""Partitions points into compact blocks in any dimension, where spatial trees no longer help.

The method is recursive bisection along the first principal component, as in Boley (1998).
"""

import numpy as np
from scipy.spatial import cKDTree

from skspline.utils._sizes import BLOCK
from skspline.utils._threads import slices
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# A few steps of the power method are enough, since any direction of large spread will do.
_POWER_STEPS = 5
# An overlapping block has this share of its points in its core. The rest keep its edge away.
_CORE = 0.4


def compact_blocks(points: Array, count: int) -> list[Array]:
    """Return the indices of `count` compact blocks of equal size, which partition the points."""

    def split(index: Array, count: int) -> list[Array]:
        if count <= 1:
            return [index]
        centred = points[index] - points[index].mean(axis=0)
        along = centred @ centred[np.einsum("ij,ij->i", centred, centred).argmax()]
        for _ in range(_POWER_STEPS):
            along = centred @ (centred.T @ along / (np.linalg.norm(along) or 1.0))
        order, cut = index[np.argsort(along, kind="stable")], len(index) * (count // 2) // count
        return split(order[:cut], count // 2) + split(order[cut:], count - count // 2)

    return split(np.arange(len(points)), min(count, len(points)))


def some_blocks(points: Array, size: int, count: int, seed: int) -> list[Array]:
    """Return a systematic sample of `count` compact blocks, each of up to `size` points."""
    blocks = compact_blocks(points, -(-len(points) // size))
    if len(blocks) <= count:
        return blocks
    picks = (np.arange(count) + np.random.default_rng(seed).random()) * len(blocks) / count
    return [blocks[int(pick)] for pick in picks]


def nearest_to_set(members: Array, others: Array, count: int) -> Array:
    """Return the indices of the `count` other points that come closest to any member."""
    if len(others) <= count:
        return np.arange(len(others))
    center = members.mean(axis=0)
    members, gaps = members - center, np.empty(len(others))
    lifted = np.column_stack([-2 * members, np.einsum("ij,ij->i", members, members)])
    for part in slices(len(others), BLOCK / len(members)):
        some = np.vstack([(others[part] - center).T, np.ones(part.stop - part.start)])
        gaps[part] = (lifted @ some).min(axis=0) + np.einsum("ij,ij->j", some[:-1], some[:-1])
    return np.argpartition(gaps, count)[:count]


def overlapping_blocks(positions: Array, size: int) -> list[tuple[Array, Array]]:
    """Return the members of overlapping blocks, each with its weights in a partition of unity.

    The weights fall smoothly with the distance from the block's core.
    """
    if len(positions) <= size:
        return [(np.arange(len(positions)), np.ones(len(positions)))]
    patches, total = [], np.zeros(len(positions))
    for core in compact_blocks(positions, int(len(positions) / (_CORE * size)) + 1):
        distances = cKDTree(positions[core]).query(positions)[0]
        distances[core] = -TINY
        members = np.sort(np.argpartition(distances, size)[:size])
        shares = np.clip(1 - 2 * distances[members] / (distances[members].max() + 10 * TINY), 0, 1)
        patches.append((members, shares**2))
        total[members] += shares**2
    return [(members, shares / total[members]) for members, shares in patches]
