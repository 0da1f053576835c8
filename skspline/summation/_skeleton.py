"""Represents the far fields of boxes for any radial profile, by skeletonisation.

The sources are reduced to Chebyshev moments, and those to charges at a few skeleton nodes that give
the same field well away from the box (Martinsson and Rokhlin, 2007). The skeleton comes from an
interpolative decomposition, by pivoted QR, of the kernel between distant probes and the Chebyshev
nodes:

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
from skspline.compiler._lanes import LANES, aligned_zeros, load, splat, store, total
from skspline.geometry._tree import octants, offsets
from skspline.summation._loops import profile_values
from skspline.summation._profile import Profile
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# Rounding limits the digits in one and two dimensions, and the cost of a skeleton does in three.
MOST_DIGITS = {1: 15, 2: 15, 3: 11}
# This many bytes of translation matrices are kept. Further ones are computed at each use.
_CACHE_BYTES = 2**28
# Each node gains log10(3 + sqrt 8) digits. The offset in the number of nodes was measured.
_DIGITS_PER_NODE, _FREE_NODES = 0.766, 1.6
# This many random probes for each expected node are enough to reveal the rank of the far field.
_PROBES_PER_RANK = 5
# The low moments get this weight, so that pivoting reproduces them first.
_MOMENT_WEIGHT = 100


def chebyshev_order(digits: float) -> int:
    """Return the number of Chebyshev nodes along each axis that gives this many digits.

    The nearest well-separated box limits the convergence to a factor of 5.8 for each node.
    """
    return max(math.ceil(digits / _DIGITS_PER_NODE - _FREE_NODES), 4)


def expected_rank(dim: int, digits: float) -> float:
    """Return an estimate of the number of nodes in a skeleton."""
    order = chebyshev_order(digits)
    return {1: order, 2: 4.0 * order, 3: 3.2 * order**2}[dim]


def tensor_chebyshev(points: Array, order: int) -> Array:
    """Return all products of Chebyshev polynomials at points of [-1, 1]^d."""
    out = np.ones((len(points), 1))
    for column in points.T:
        out = (out[:, :, None] * chebyshev.chebvander(column, order - 1)[:, None]).reshape(
            len(points), -1
        )
    return out


def chebyshev_grid(dim: int, order: int) -> tuple[Array, Array]:
    """Return the Chebyshev nodes of [-1, 1]^d, and the map from moments to charges there."""
    nodes = np.array(list(itertools.product(chebyshev.chebpts1(order), repeat=dim)))
    basis = tensor_chebyshev(nodes, order)
    return nodes, (basis / (basis**2).sum(axis=0)).T


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The few nodes of a box whose charges give the same far field as all its sources."""

    nodes: Array
    """The nodes, in [-1, 1]^d."""
    from_moments: Array
    """The map from Chebyshev moments to charges at the nodes, of shape (order^d, rank)."""


def _skeletonize(profile: Profile, dim: int, width: float, digits: float) -> Skeleton:
    """Return the skeleton of a box of this width, by an interpolative decomposition."""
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
    floor = max(1e-16 * np.abs(field).max() * 10.0**digits, np.median(sizes), TINY)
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
        """Return the width whose matrices serve this one. A pure power needs only one width."""
        return 0.25 if self.profile.homogeneous else width

    def skeleton(self, width: float) -> Skeleton:
        """Return the skeleton for boxes of this width, which is cached with the profile."""
        known = self._shapes.setdefault(self.profile, {})
        key = (self.dim, self._reference(width), self.digits)
        if key not in known:
            if len(known) > 64:
                known = self._shapes[self.profile] = {}
            known[key] = _skeletonize(self.profile, *key)
        return known[key]

    def lifts(self, width: float) -> list[Array]:
        """Return, for each octant, the map from a box's charges to those of its parent."""
        key = self._reference(width)
        if key not in self._lifts:
            nodes, parent = self.skeleton(width).nodes, self.skeleton(2 * width)
            self._lifts[key] = [
                tensor_chebyshev(nodes / 2 + octant - 0.5, self.order) @ parent.from_moments
                for octant in octants(self.dim)
            ]
        return self._lifts[key]

    def scale(self, width: float) -> float:
        """Return the factor by which `transfer` must be multiplied at this width."""
        return float((width / self._reference(width)) ** self.profile.smoothness)

    def transfer(self, width: float, offset: int) -> Array:
        """Return the kernel between the source's skeleton (rows) and the target's (columns)."""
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
    """Set basis[axis, n, k, j] to the n-th derivative of T_k at point j.

    With fewer than three dimensions, the leading axes are left as they are.
    """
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
def _transform_moments(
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
    """Add the moments of `values` to `moments`, or unless `upward` apply the transpose.

    `values` has shape (points, operators, k), and `moments` (boxes, potentials, k, order^d). A row
    of `parts` holds an operator, a potential and the order of the derivative along three axes.
    """
    order, dim = basis.shape[2], points.shape[1]
    for box in range(runs.shape[0]):
        for start in range(runs[box, 0], runs[box, 1], LANES):
            count = runs[box, 1] - start if runs[box, 1] - start < LANES else LANES
            _fill_basis(points[start : start + count], centers[box], scale, basis)
            for part in range(parts.shape[0]):
                index, weight = parts[part, 0], weights[part]
                nx, ny, nz = parts[part, 2], parts[part, 3], parts[part, 4]
                for column in range(values.shape[2]):
                    coef, at = moments[box, parts[part, 1], column], np.uint64(0)
                    store(work, (0,), splat(0.0))
                    for j in range(count if upward else 0):
                        work[j] = weight * values[start + j, index, column]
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
                        values[start + j, index, column] += weight * work[j]


class MomentTransform:
    """The map from strengths of some operators to Chebyshev moments of boxes, and its transpose."""

    def __init__(self, operators: tuple, potentials: list[int], dim: int, order: int) -> None:
        parts = [
            (
                index,
                potentials.index(potential),
                *(axes.count(a) for a in range(dim - 3, dim)),
                weight,
            )
            for index, operator in enumerate(operators)
            for potential, axes, weight in operator
            if potential in potentials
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
        """Add to `moments` if `upward`, and otherwise to `values`, for each box's points."""
        basis, work = aligned_zeros(*self._shape), aligned_zeros(LANES)
        basis[:, 0, 0] = 1.0
        _transform_moments(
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
