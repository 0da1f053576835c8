"""Compact sets of points in any dimension, where trees no longer help."""

import numpy as np
from scipy.spatial import cKDTree

from skspline.utils._threads import slices
from skspline.utils._typing import Array

_POWER_STEPS = 5  # any direction of large spread will do
_CORE = 0.4  # of an overlapping block; the rest keeps its edge from mattering
_ENTRIES = 2**18  # of a block of distances


def compact_blocks(points: Array, count: int) -> list[Array]:
    """Halve along the widest direction until there are `count` sets of equal size."""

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
    """`count` compact sets of up to `size` points, from all over the data."""
    blocks = compact_blocks(points, -(-len(points) // size))
    if len(blocks) <= count:
        return blocks
    places = (np.arange(count) + np.random.default_rng(seed).random()) * len(blocks) / count
    return [blocks[int(place)] for place in places]


def nearest_to_set(members: Array, others: Array, count: int) -> Array:
    """The `count` of the others that come closest to any member."""
    if len(others) <= count:
        return np.arange(len(others))
    center = members.mean(axis=0)
    members, gaps = members - center, np.empty(len(others))
    lifted = np.column_stack([-2 * members, np.einsum("ij,ij->i", members, members)])
    for part in slices(len(others), _ENTRIES / len(members)):
        some = np.vstack([(others[part] - center).T, np.ones(part.stop - part.start)])
        gaps[part] = (lifted @ some).min(axis=0) + np.einsum("ij,ij->j", some[:-1], some[:-1])
    return np.argpartition(gaps, count)[:count]


def overlapping_blocks(positions: Array, size: int) -> list[tuple[Array, Array]]:
    """The members of each, and their shares, which fall smoothly away from its core."""
    if len(positions) <= size:
        return [(np.arange(len(positions)), np.ones(len(positions)))]
    patches, total = [], np.zeros(len(positions))
    for core in compact_blocks(positions, int(len(positions) / (_CORE * size)) + 1):
        distances = cKDTree(positions[core]).query(positions)[0]
        distances[core] = -1e-300
        members = np.sort(np.argpartition(distances, size)[:size])
        shares = np.clip(1 - 2 * distances[members] / (distances[members].max() + 1e-299), 0, 1)
        patches.append((members, shares**2))
        total[members] += shares**2
    return [(members, shares / total[members]) for members, shares in patches]
