"""Far fields of boxes, for any radial profile.

Sources are reduced to Chebyshev moments, and those to charges at a few *skeleton*
nodes, chosen so that they give the same field well away from the box. That is an interpolative
decomposition, by pivoted QR, of the kernel between probes and Chebyshev nodes:

    field[:, all nodes] = field[:, skeleton] interpolation'.
"""

import itertools
import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg
from scipy.spatial.distance import cdist

from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import LANES, load, splat, store, total
from skspline.geometry._tree import octants, offsets
from skspline.summation._loops import aligned_zeros, profile_values
from skspline.summation._profile import Profile
from skspline.utils._typing import Array

MOST_DIGITS = {1: 15, 2: 15, 3: 11}  # rounding; in 3-D, the cost of finding a skeleton
_CACHE_BYTES = 2**28  # of translation matrices; further ones are computed when used
_DIGITS_PER_NODE, _FREE_NODES = 0.766, 1.6  # log10(3 + sqrt 8), and a measured offset
_PROBES_PER_RANK = 5  # enough random points to reveal the rank of the far field
_MOMENT_WEIGHT = 100  # makes pivoting keep the low moments first


def chebyshev_order(digits: float) -> int:
    """Nodes per axis. A neighbour's far edge lets the error fall 5.8-fold per node."""
    return max(math.ceil(digits / _DIGITS_PER_NODE - _FREE_NODES), 4)


def expected_rank(dim: int, digits: float) -> float:
    order = chebyshev_order(digits)
    return {1: order, 2: 4.0 * order, 3: 3.2 * order**2}[dim]


def tensor_chebyshev(points: Array, order: int) -> Array:
    """All products of Chebyshev polynomials at points of [-1, 1]^d."""
    out = np.ones((len(points), 1))
    for column in points.T:
        out = (out[:, :, None] * chebyshev.chebvander(column, order - 1)[:, None]).reshape(
            len(points), -1
        )
    return out


def chebyshev_grid(dim: int, order: int) -> tuple[Array, Array]:
    """Nodes of [-1, 1]^d, and the map from moments to equivalent charges there."""
    nodes = np.array(list(itertools.product(chebyshev.chebpts1(order), repeat=dim)))
    basis = tensor_chebyshev(nodes, order)
    return nodes, (basis / (basis**2).sum(axis=0)).T


@dataclass(frozen=True, eq=False)
class Skeleton:
    nodes: Array  # in [-1, 1]^d
    from_moments: Array  # (order^d, rank)


def _skeletonize(profile: Profile, dim: int, width: float, digits: float) -> Skeleton:
    order = chebyshev_order(digits)
    nodes, to_charges = chebyshev_grid(dim, order)
    rng = np.random.default_rng(0)
    count = int(min(_PROBES_PER_RANK * expected_rank(dim, digits), 3 * len(nodes))) + 60
    probes = rng.uniform(-1, 1, (count, dim))
    probes[np.arange(count), rng.integers(dim, size=count)] = rng.choice([-1, 1], count)
    probes *= 3 + 10 * rng.random((count, 1)) ** 5
    field = profile_values(profile, cdist(probes, nodes, "sqeuclidean") * (width / 2) ** 2, 0)
    # Low moments are kept exactly, so growing kernels stay accurate at any distance.
    degrees = np.indices((order,) * dim).sum(axis=0).ravel()
    kept = degrees <= min(min(profile.smoothness, 6) + 1, order - 1)
    moments = linalg.orth(tensor_chebyshev(nodes, order)[:, kept]).T
    sizes = np.ptp(field, axis=1)
    floor = max(1e-16 * np.abs(field).max() * 10.0**digits, np.median(sizes), 1e-300)
    field = (field - field @ moments.T @ moments) / np.maximum(sizes, floor)[:, None]
    triangle, pivots = linalg.qr(
        np.vstack([_MOMENT_WEIGHT * moments, field]), mode="r", pivoting=True
    )
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > 10.0**-digits * math.sqrt(count))
    interpolation = np.empty((len(nodes), rank))
    interpolation[pivots] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return Skeleton(nodes[pivots[:rank]], to_charges @ interpolation)


class FarField:
    """The skeletons and translation matrices of one profile at one accuracy."""

    _shapes: "WeakKeyDictionary[Profile, dict[tuple[int, float, float], Skeleton]]" = (
        WeakKeyDictionary()
    )

    def __init__(self, profile: Profile, dim: int, digits: float) -> None:
        self.profile, self.dim, self.digits = profile, dim, digits
        self.order = chebyshev_order(digits)
        self._transfers: dict[tuple[float, int], Array] = {}
        self._lifts: dict[float, list[Array]] = {}
        self._bytes = 0

    def _reference(self, width: float) -> float:
        return 0.25 if self.profile.homogeneous else width

    def skeleton(self, width: float) -> Skeleton:
        known = self._shapes.setdefault(self.profile, {})
        key = (self.dim, self._reference(width), self.digits)
        if key not in known:
            if len(known) > 64:
                known = self._shapes[self.profile] = {}
            known[key] = _skeletonize(self.profile, *key)
        return known[key]

    def lifts(self, width: float) -> list[Array]:
        """Per octant, the map from a box's charges to those of its parent."""
        key = self._reference(width)
        if key not in self._lifts:
            nodes, parent = self.skeleton(width).nodes, self.skeleton(2 * width)
            self._lifts[key] = [
                tensor_chebyshev(nodes / 2 + octant - 0.5, self.order) @ parent.from_moments
                for octant in octants(self.dim)
            ]
        return self._lifts[key]

    def scale(self, width: float) -> float:
        """What `transfer` must be multiplied by."""
        return float((width / self._reference(width)) ** self.profile.smoothness)

    def transfer(self, width: float, offset: int) -> Array:
        """The kernel between the source skeleton (rows) and the target skeleton."""
        mirror = 7**self.dim - 1 - offset
        if mirror < offset:
            return self.transfer(width, mirror).T
        key = (self._reference(width), offset)
        matrix = self._transfers.get(key)
        if matrix is None:
            nodes = self.skeleton(width).nodes * (key[0] / 2)
            u = cdist(nodes, nodes + offsets(self.dim)[offset] * key[0], "sqeuclidean")
            matrix = profile_values(self.profile, u, 0)
            if self._bytes < _CACHE_BYTES:
                self._transfers[key], self._bytes = matrix, self._bytes + matrix.nbytes
        return matrix


@helper
def _fill_basis(points: Array, center: Array, scale: float, basis: Array) -> None:
    """basis[axis, n, k, j] is the n-th derivative of T_k; leading spare axes are skipped."""
    for axis in range(points.shape[1]):
        at = 3 - points.shape[1] + axis
        for j in range(points.shape[0]):
            basis[at, 0, 1, j] = (points[j, axis] - center[axis]) * scale
        twice = splat(2.0) * load(basis, (at, 0, 1, 0))
        for n in range(basis.shape[1]):
            if n == 1:
                store(basis, (at, 1, 1, 0), splat(scale))
            before, last = load(basis, (at, n, 0, 0)), load(basis, (at, n, 1, 0))
            for k in range(2, basis.shape[2]):
                before, last = last, twice * last - before
                if n:
                    last = last + splat(2.0 * n * scale) * load(basis, (at, n - 1, k - 1, 0))
                store(basis, (at, n, k, 0), last)


@compiled
def exchange_moments(
    upward: bool,
    points: Array,
    values: Array,
    runs: Array,
    centers: Array,
    scale: float,
    parts: Array,
    weights: Array,
    basis: Array,
    work: Array,
    moments: Array,
) -> None:
    """Add `values` (points, operators, k) to `moments` (boxes, channels, k, :), or back.

    A row of `parts` is an operator, a channel and the order of derivative on three axes.
    """
    order, dim = basis.shape[2], points.shape[1]
    for box in range(runs.shape[0]):
        for start in range(runs[box, 0], runs[box, 1], LANES):
            count = runs[box, 1] - start if runs[box, 1] - start < LANES else LANES
            _fill_basis(points[start : start + count], centers[box], scale, basis)
            for part in range(parts.shape[0]):
                slot, weight = parts[part, 0], weights[part]
                nx, ny, nz = parts[part, 2], parts[part, 3], parts[part, 4]
                for column in range(values.shape[2]):
                    coef, at = moments[box, parts[part, 1], column], np.uint64(0)
                    store(work, (0,), splat(0.0))
                    for j in range(count if upward else 0):
                        work[j] = weight * values[start + j, slot, column]
                    current = load(work, (0,))
                    for a in range(order if dim > 2 else 1):
                        for b in range(order if dim > 1 else 1):
                            outer = load(basis, (0, nx, a, 0)) * load(basis, (1, ny, b, 0))
                            if upward:
                                outer = outer * current
                                for c in range(order):
                                    coef[at] += total(outer * load(basis, (2, nz, c, 0)))
                                    at += np.uint64(1)
                            else:
                                inner = splat(0.0)
                                for c in range(order):
                                    inner = inner + splat(coef[at]) * load(basis, (2, nz, c, 0))
                                    at += np.uint64(1)
                                current = current + outer * inner
                    store(work, (0,), current)
                    for j in range(0 if upward else count):
                        values[start + j, slot, column] += weight * work[j]


class Exchanger:
    """Binds `exchange_moments` to a set of operators."""

    def __init__(self, operators: tuple, channels: list[int], dim: int, order: int) -> None:
        parts = [
            (slot, channels.index(channel), *(axes.count(a) for a in range(dim - 3, dim)), weight)
            for slot, operator in enumerate(operators)
            for channel, axes, weight in operator
            if channel in channels
        ]
        table = np.array(parts, dtype=float).reshape(-1, 6)
        self._parts, self._weights = table[:, :5].astype(np.int64), table[:, 5].copy()
        self._shape = (3, self._parts[:, 2:].max(initial=0) + 1, order, LANES)

    def __call__(
        self,
        upward: bool,
        points: Array,
        values: Array,
        runs: Array,
        centers: Array,
        width: float,
        moments: Array,
    ) -> None:
        basis, work = aligned_zeros(*self._shape), aligned_zeros(LANES)
        basis[:, 0, 0] = 1.0
        exchange_moments(
            upward,
            points,
            values,
            runs,
            centers,
            2 / width,
            self._parts,
            self._weights,
            basis,
            work,
            moments,
        )
