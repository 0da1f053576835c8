"""Integrals and averages over regions of R^d, by Gauss rules whose order can be raised."""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from skspline.functionals._base import Functional, broadcast
from skspline.functionals._domain import Domain, FlatDomain
from skspline.functionals._integrals import averaging
from skspline.functionals._quadrature import ball_rule, cube_rule, panel_rule
from skspline.inputs._arrays import as_points, check_column_order, check_number, column_names
from skspline.summation._rows import IDENTITY, Rows, Term
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

# A rule with this many nodes for one region takes a few hundred megabytes.
_MOST_NODES_EACH = 2**22
# Refinement starts from this order, which is exact for the trends in common use.
_FIRST_ORDER = 4
# Gauss nodes cost the square of their number to find, so longer rules use panels of this order.
_PANEL_ORDER = 64
# The closed form for an interval is a second difference, which cancels too much if the interval is
# shorter than this share of the radius of the sites.
_SHORTEST_EXACT = 1e-4


class Outline(NamedTuple):
    """A ball around each piece of a region, and the longest side that the piece's rule spans."""

    centers: Array
    radii: Array
    sizes: Array


class RegionIntegral(Functional):
    """Integrals over regions, whose quadrature is refined until it settles unless `order` is set.

    A region consists of one or more pieces, each of which has a rule of its own order.
    """

    def __init__(self, n_pieces: int, average: bool, rtol: float, order: int | None) -> None:
        self.average, self.order = average, order
        self.rtol = check_number(rtol, "rtol", above=0)
        first = (
            _FIRST_ORDER if order is None else check_number(order, "order", at_least=1, whole=True)
        )
        self._orders, self._owners = np.full(n_pieces, int(first)), np.arange(n_pieces)

    @property
    @abstractmethod
    def _dim(self) -> int:
        """The dimension of one region."""

    @abstractmethod
    def _rule(self, pieces: Array, order: int) -> tuple[Array, Array]:
        """Return nodes of shape (pieces, q, d) and weights of shape (pieces, q)."""

    @abstractmethod
    def _outline(self, domain: FlatDomain) -> Outline:
        """Return the outline, with centres in the user's units and lengths in internal ones."""

    def _extent(self) -> Array:
        nodes = self._rule(np.arange(len(self._orders)), 2 if self._dim < 12 else 1)[0]
        return nodes.reshape(-1, nodes.shape[2])

    def _values(self, domain: FlatDomain, nodes: Array) -> Rows:
        """Return the rows for the values at the nodes."""
        return domain.values(nodes)

    def _n_nodes(self) -> float:
        """Return roughly how many nodes all the rules have, without building them."""
        return float((self._orders.astype(float) ** self._dim).sum())

    @cached_property
    def _whole_rule(self) -> tuple[Array, Any]:
        """The nodes of all pieces, and the sparse matrix of weights with a row for each region."""
        nodes, weights, owners = [], [], []
        for order in np.unique(self._orders).tolist():
            pieces = np.flatnonzero(self._orders == order)
            some, masses = self._rule(pieces, order)
            nodes.append(some.reshape(-1, some.shape[2]))
            weights.append(masses.ravel())
            owners.append(np.repeat(self._owners[pieces], masses.shape[1]))
        index = np.concatenate(owners)
        rule = sparse.csr_matrix((np.concatenate(weights), (index, np.arange(len(index)))))
        return np.vstack(nodes), rule

    def _lower(self, domain: Domain) -> Rows:
        if not isinstance(domain, FlatDomain):
            domain.refuse(type(self).__name__)
        if (highest := int(self._orders.max())) ** self._dim > _MOST_NODES_EACH:
            raise ValueError(
                f"A rule of order {highest} has too many nodes in {self._dim} "
                "dimensions. Lower order, or pass a Monte Carlo rule to Integral."
            )
        nodes, rule = self._whole_rule
        rows = self._values(domain, nodes)
        return replace(rows, quadrature=averaging(rule) if self.average else rule)

    def _intervals(self, domain: Domain) -> tuple[Array, Array, Array]:
        """Return the internal ends of intervals on a line, and the factor on the mean over each."""
        middles, lengths = (x.ravel() for x in self._rule(np.arange(len(self)), 1))
        ends = np.sort(
            [domain.embed((middles + x * lengths)[:, None])[:, 0] for x in (-0.5, 0.5)], axis=0
        )
        return ends[0], ends[1], np.ones(len(self)) if self.average else lengths

    def _as_data(self, domain: Domain) -> Rows:
        if domain.takes_intervals and not self.order:
            starts, stops, totals = self._intervals(domain)
            if (stops - starts).min() > _SHORTEST_EXACT:
                middles, term = (starts + stops)[:, None] / 2, Term(0, IDENTITY, totals)
                return Rows(middles, (term,), caps=(stops - starts) / 2)
        return self._lower(domain)

    def _with_orders(self, orders: Array) -> "RegionIntegral":
        """Return a copy whose pieces have rules of these orders."""
        other = copy.copy(self)
        other._orders = orders
        vars(other).pop("_whole_rule", None)
        return other

    @property
    def _growth(self) -> float:
        """The factor by which one refinement raises the order, which at least doubles the nodes."""
        return 2.0 if self._dim == 1 else 1.5

    def _next_orders(self, orders: Array) -> Array:
        return np.ceil(self._growth * orders).astype(np.int64)

    def _refined(self) -> "RegionIntegral | None":
        return None if self.order else self._with_orders(self._next_orders(self._orders))

    def _at_least(self, wanted: Array) -> "RegionIntegral":
        """Return a copy in which each piece is refined until it has the order wanted."""
        orders = self._orders
        while (orders < wanted).any():
            orders = np.where(orders < wanted, self._next_orders(orders), orders)
        return self._with_orders(orders)

    def _line_rule(self, order: int) -> tuple[Array, Array]:
        """Return a Gauss rule on [0, 1], which is composite if it has many nodes."""
        if self.order or order <= _PANEL_ORDER:
            return cube_rule(1, order)
        nodes, weights = panel_rule(np.linspace(0, 1, order // _PANEL_ORDER + 1), _PANEL_ORDER)
        return nodes[:, None], weights


def require(valid: Any, problem: str) -> None:
    """Raise ValueError, naming the rows that are not valid, if there are any."""
    if not valid.all():
        raise ValueError(f"{problem}, but is not in {name_rows(np.flatnonzero(~valid))}.")


class SegmentIntegral(RegionIntegral):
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

    See Also
    --------
    GreatCircle : Integrals around a sphere.
    PathIntegral : Integrals along the edges of a mesh.

    Examples
    --------
    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import SegmentIntegral
    >>> plane = DuchonSpline(smoothing=0).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> plane.apply(SegmentIntegral([[0, 0]], [[0.6, 0.8]])).round(3)
    array([1.1])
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
        self.starts, self._names = as_points(starts, "starts"), column_names(starts)
        check_column_order(column_names(ends), self._names)
        self.ends = broadcast(ends, self.starts.shape, "ends")
        require((self.starts != self.ends).any(axis=1), "The length must be positive")
        super().__init__(len(self), average, rtol, order)

    def __len__(self) -> int:
        return len(self.starts)

    def _rule(self, pieces: Array, order: int) -> tuple[Array, Array]:
        (nodes, weights), starts = self._line_rule(order), self.starts[pieces]
        step = self.ends[pieces] - starts
        lengths = np.linalg.norm(step, axis=1)
        return starts[:, None] + nodes * step[:, None], np.outer(lengths, weights)

    def _outline(self, domain: FlatDomain) -> Outline:
        lengths = np.linalg.norm(domain.embed_steps(self.ends - self.starts), axis=1)
        return Outline((self.starts + self.ends) / 2, lengths / 2, lengths)


def box_outline(lower: Array, upper: Array, domain: FlatDomain) -> Outline:
    """Return the outline of the boxes with these opposite corners."""
    sides = (upper - lower) * np.linalg.norm(domain.embed_steps(np.eye(lower.shape[1])), axis=1)
    radii = np.linalg.norm(sides, axis=1) if domain.transform.ndim == 1 else sides.sum(axis=1)
    return Outline((lower + upper) / 2, radii / 2, sides.max(axis=1))


class BoxIntegral(RegionIntegral):
    """Integrals over axis-parallel boxes, which in one dimension are intervals.

    Parameters
    ----------
    lower, upper : array-like of shape (n, n_features)
        The lowest and the highest corner of each box.
    average : bool, default=False
        Divide by the volume.
    rtol : float, default=1e-5
        The relative tolerance of the quadrature, as in `SegmentIntegral`.
    order : int, optional
        A fixed number of Gauss nodes along each axis, instead of refinement.

    See Also
    --------
    BallIntegral : Integrals over balls.
    PolygonIntegral : Integrals over polygons.

    References
    ----------
    L. I. Boneva, D. Kendall and I. Stefanov, Spline transformations: three new diagnostic aids for
    the statistical data-analyst. *Journal of the Royal Statistical Society B* 33, 1971.

    Examples
    --------
    A histospline is a smooth curve that has the given total over each bin.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import BoxIntegral
    >>> bins = BoxIntegral([[0], [1], [2]], [[1], [2], [3]])
    >>> spline = DuchonSpline(smoothing=0).fit_functionals([(bins, [1, 4, 2])])
    >>> spline.apply(BoxIntegral([[0]], [[3]])).round(3)
    array([7.])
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
        self.lower, self._names = as_points(lower, "lower"), column_names(lower)
        check_column_order(column_names(upper), self._names)
        self.upper = broadcast(upper, self.lower.shape, "upper")
        require((self.upper > self.lower).all(axis=1), "upper must be above lower")
        super().__init__(len(self), average, rtol, order)

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def _dim(self) -> int:
        return self.lower.shape[1]

    def _rule(self, pieces: Array, order: int) -> tuple[Array, Array]:
        nodes, weights = self._line_rule(order) if self._dim == 1 else cube_rule(self._dim, order)
        lower, sides = self.lower[pieces], (self.upper - self.lower)[pieces]
        return lower[:, None] + nodes * sides[:, None], np.outer(sides.prod(1), weights)

    def _outline(self, domain: FlatDomain) -> Outline:
        return box_outline(self.lower, self.upper, domain)


class BallIntegral(RegionIntegral):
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
        The relative tolerance of the quadrature, as in `SegmentIntegral`.
    order : int, optional
        A fixed number of nodes along the radius and each half turn, instead of refinement.

    See Also
    --------
    BoxIntegral : Integrals over axis-parallel boxes.
    Cap : Integrals over discs on a sphere.

    References
    ----------
    A. H. Stroud, *Approximate Calculation of Multiple Integrals*. Prentice-Hall, 1971.

    Examples
    --------
    The mean of the plane ``x + 2 y`` over a disc is its value at the centre.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import BallIntegral
    >>> plane = DuchonSpline(smoothing=0).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> plane.apply(BallIntegral([[0.5, 0.5]], 0.25, average=True)).round(3)
    array([1.5])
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
        self.centers, self._names = as_points(centers, "centers"), column_names(centers)
        self.radii = broadcast(radii, (len(self.centers),), "radii")
        require(self.radii > 0, "The radius must be positive")
        super().__init__(len(self), average, rtol, order)

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def _dim(self) -> int:
        return self.centers.shape[1]

    def _rule(self, pieces: Array, order: int) -> tuple[Array, Array]:
        if self._dim == 1:
            along, halves = self._line_rule(order)
            nodes, weights = 2 * along - 1, 2 * halves
        else:
            nodes, weights = ball_rule(self._dim, order)
        centers, radii = self.centers[pieces], self.radii[pieces]
        return centers[:, None] + radii[:, None, None] * nodes, np.outer(radii**self._dim, weights)

    def _outline(self, domain: FlatDomain) -> Outline:
        radii = self.radii * np.linalg.norm(domain.embed_steps(np.eye(self._dim)), 2)
        return Outline(self.centers, radii, 2 * radii)
