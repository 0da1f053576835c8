"""Integrals and averages over regions of R^d, and by the user's own rule."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skspline._reporting import name_rows
from skspline._typing import Array
from skspline._validation import as_floats, as_points, check_number
from skspline.functionals._base import Functional, broadcast
from skspline.functionals._domain import Domain
from skspline.functionals._quadrature import ball_rule, cube_rule, polygon_rule, signed_area
from skspline.summation._rows import Rows

_MOST_NODES_EACH = 2**22


def stacked_rule(weights: Sequence[Array] | Array, average: bool) -> Any:
    """The sparse matrix of rules that each have their own run of nodes."""
    ends = np.cumsum([0, *map(len, weights)])
    rule = sparse.csr_matrix((np.concatenate(list(weights)), np.arange(ends[-1]), ends))
    return _averaging(rule) if average else rule


def _averaging(rule: Any) -> Any:
    measure = np.asarray(rule.sum(axis=1)).ravel()
    if not measure.all():
        raise ValueError(
            f"The weights sum to zero in {name_rows(np.flatnonzero(measure == 0))}, so "
            "there is no average. Use average=False."
        )
    return sparse.csr_matrix(sparse.diags(1 / measure) @ rule)


class Integral(Functional):
    """Weighted sums ``sum_j weights[i, j] f(nodes[j])``: the user's own quadrature.

    Parameters
    ----------
    nodes : array-like of shape (q, n_features) or (n, q, n_features), or list of arrays
        Nodes shared by all sums, or the nodes of each; in a list, q may vary.
    weights : array-like of shape (q,) or (n, q), sparse matrix, or list of arrays
        Shared nodes with weights of shape (q,) make a single functional.
    average : bool, default=False
        Divide each sum by the sum of its weights.
    """

    def __init__(self, nodes: Any, weights: Any, *, average: bool = False) -> None:
        if isinstance(nodes, list | tuple | np.ndarray) and len(nodes) and np.ndim(nodes[0]) == 2:
            each = [as_points(part, "nodes") for part in nodes]
            shared = len(weights) and np.ndim(weights[0]) == 0
            parts = [
                as_floats(w, "weights") for w in ([weights] * len(each) if shared else weights)
            ]
            if [w.shape for w in parts] != [(len(part),) for part in each]:
                raise ValueError("weights must hold one number for each node of each rule.")
            self.nodes, self.weights = np.vstack(each), stacked_rule(parts, False)
        else:
            self.nodes = as_points(nodes, "nodes")
            if not sparse.issparse(weights):
                weights = np.atleast_2d(as_floats(weights, "weights"))
            self.weights = sparse.csr_matrix(weights, dtype=float, copy=True)
            as_floats(self.weights.data, "weights")
            if self.weights.shape[1] != len(self.nodes):
                raise ValueError(
                    f"weights has {self.weights.shape[1]} columns for {len(self.nodes)} nodes."
                )
        empty = np.flatnonzero(np.asarray(abs(self.weights).sum(axis=1)).ravel() == 0)
        if len(empty):
            raise ValueError(f"weights is all zero in {name_rows(empty)}. Drop those rules.")
        if average:
            self.weights = _averaging(self.weights)

    def __len__(self) -> int:
        return self.weights.shape[0]

    def _extent(self) -> Array:
        return self.nodes

    def _lower(self, domain: Domain) -> Rows:
        return replace(domain.values(self.nodes), quadrature=self.weights)


class _RegionIntegral(Functional):
    """Regions whose quadrature is refined until it settles, unless `order` is given."""

    def __init__(self, average: bool, rtol: float, order: int | None) -> None:
        self.average, self.order = average, order
        self.rtol = check_number(rtol, "rtol", above=0)
        self._order = 4
        if order is not None:
            self._order = int(check_number(order, "order", at_least=1, whole=True))

    @property
    @abstractmethod
    def _dim(self) -> int:
        """The dimension of one region."""

    @abstractmethod
    def _rule(self, order: int) -> tuple[Array, Array]:
        """Nodes (n, q, d) and weights (n, q)."""

    def _extent(self) -> Array:
        return np.vstack(list(self._rule(2 if self._dim < 12 else 1)[0]))

    def _lower(self, domain: Domain) -> Rows:
        if not domain.is_flat:
            domain.refuse(type(self).__name__)
        if self._order**self._dim > _MOST_NODES_EACH:
            raise ValueError(
                f"A rule of order {self._order} has too many nodes in {self._dim} "
                "dimensions. Lower order, or pass a Monte Carlo rule to Integral."
            )
        nodes, weights = self._rule(self._order)
        rows = domain.values(nodes.reshape(-1, nodes.shape[2]))
        return replace(rows, quadrature=stacked_rule(weights, self.average))

    def _refined(self) -> Functional | None:
        if self.order is not None:
            return None
        finer = copy.copy(self)
        finer._order = 2 * self._order if self._dim == 1 else (3 * self._order + 1) // 2
        return finer


def _require(valid: Any, problem: str) -> None:
    if not valid.all():
        raise ValueError(f"{problem}, but is not in {name_rows(np.flatnonzero(~valid))}.")


class SegmentIntegral(_RegionIntegral):
    """Integrals along straight segments, by arc length.

    Parameters
    ----------
    starts, ends : array-like of shape (n, n_features)
        The end points.
    average : bool, default=False
        Divide by the length.
    rtol : float, default=1e-5
        The quadrature is refined until the results change by less than this, relative
        to the largest of them.
    order : int, optional
        A fixed number of Gauss nodes, instead of refinement.
    """

    _dim = 1

    def __init__(
        self,
        starts: ArrayLike,
        ends: ArrayLike,
        *,
        average: bool = False,
        rtol: float = 1e-5,
        order: int | None = None,
    ) -> None:
        super().__init__(average, rtol, order)
        self.starts = as_points(starts, "starts")
        self.ends = broadcast(ends, self.starts.shape, "ends")
        _require((self.starts != self.ends).any(axis=1), "The length must be positive")

    def __len__(self) -> int:
        return len(self.starts)

    def _rule(self, order: int) -> tuple[Array, Array]:
        nodes, weights = cube_rule(1, order)
        step = self.ends - self.starts
        lengths = np.linalg.norm(step, axis=1)
        return self.starts[:, None] + nodes * step[:, None], np.outer(lengths, weights)


class BoxIntegral(_RegionIntegral):
    """Integrals over axis-parallel boxes, which in one dimension are intervals.

    Parameters
    ----------
    lower, upper : array-like of shape (n, n_features)
        Opposite corners.
    average : bool, default=False
        Divide by the volume.
    rtol : float, default=1e-5
        As in `SegmentIntegral`.
    order : int, optional
        A fixed number of Gauss nodes along each axis, instead of refinement.
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        average: bool = False,
        rtol: float = 1e-5,
        order: int | None = None,
    ) -> None:
        super().__init__(average, rtol, order)
        self.lower = as_points(lower, "lower")
        self.upper = broadcast(upper, self.lower.shape, "upper")
        _require((self.upper > self.lower).all(axis=1), "upper must be above lower")

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def _dim(self) -> int:
        return self.lower.shape[1]

    def _rule(self, order: int) -> tuple[Array, Array]:
        nodes, weights = cube_rule(self._dim, order)
        sides = self.upper - self.lower
        return self.lower[:, None] + nodes * sides[:, None], np.outer(sides.prod(1), weights)


class BallIntegral(_RegionIntegral):
    """Integrals over balls, which in two dimensions are discs.

    Parameters
    ----------
    centers : array-like of shape (n, n_features)
        The centres.
    radii : float or array-like of shape (n,)
        The radii.
    average : bool, default=False
        Divide by the volume.
    rtol : float, default=1e-5
        As in `SegmentIntegral`.
    order : int, optional
        A fixed number of nodes along the radius and each half turn, instead of refinement.
    """

    def __init__(
        self,
        centers: ArrayLike,
        radii: ArrayLike,
        *,
        average: bool = False,
        rtol: float = 1e-5,
        order: int | None = None,
    ) -> None:
        super().__init__(average, rtol, order)
        self.centers = as_points(centers, "centers")
        self.radii = broadcast(radii, (len(self.centers),), "radii")
        _require(self.radii > 0, "The radius must be positive")

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def _dim(self) -> int:
        return self.centers.shape[1]

    def _rule(self, order: int) -> tuple[Array, Array]:
        nodes, weights = ball_rule(self._dim, order)
        return (
            self.centers[:, None] + self.radii[:, None, None] * nodes,
            np.outer(self.radii**self._dim, weights),
        )


class PolygonIntegral(_RegionIntegral):
    """Integrals over polygons in the plane, convex or not.

    Parameters
    ----------
    polygons : sequence
        Each polygon is an array of shape (n_vertices, 2), in either orientation, or a
        list of such rings: the outline, then its holes. Rings must not cross.
    average : bool, default=False
        Divide by the area.
    rtol : float, default=1e-5
        As in `SegmentIntegral`.
    order : int, optional
        A fixed number of nodes along each side of the bounding rectangle, instead of
        refinement.
    """

    _dim = 2

    def __init__(
        self,
        polygons: Sequence[Any],
        *,
        average: bool = False,
        rtol: float = 1e-5,
        order: int | None = None,
    ) -> None:
        super().__init__(average, rtol, order)
        if len(polygons) == 0 or np.ndim(polygons[0][0]) == 0:
            raise ValueError("polygons must be a list of polygons; wrap a single one in a list.")
        self.polygons = [
            [as_points(ring, "polygons") for ring in (p if np.ndim(p[0]) == 2 else [p])]
            for p in polygons
        ]
        planar = [all(ring.shape[1] == 2 for ring in rings) for rings in self.polygons]
        _require(np.array(planar), "The number of coordinates must be two")
        areas = [[abs(signed_area(ring)) for ring in rings] for rings in self.polygons]
        _require(np.array([a[0] > sum(a[1:]) for a in areas]), "The area must be positive")

    def __len__(self) -> int:
        return len(self.polygons)

    def _rule(self, order: int) -> tuple[Array, Array]:
        nodes, weights = zip(*(polygon_rule(rings, order) for rings in self.polygons))
        return np.array(nodes), np.array(weights)
