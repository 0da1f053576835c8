"""Represents linear functionals in the one form that kernels understand.

Every functional is a differential operator at a point, or a quadrature rule over such points. Each
gives one row of the matrix of generalised Hermite interpolation.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array, Plain

Axes = tuple[int, ...]
"""A partial derivative or a monomial, as sorted axes. So (0, 0, 1) is d3/dx2dy, or x*x*y."""

Operator = tuple[tuple[int, Axes, float], ...]
"""A differential operator, as a sum of parts (component, axes, constant coefficient)."""

IDENTITY: Operator = ((0, (), 1.0),)


def collect(parts: Iterable[tuple[int, Axes, float]]) -> Operator:
    """Add up like parts of an operator and drop those that cancel."""
    total: dict[tuple[int, Axes], float] = {}
    for component, axes, coefficient in parts:
        key = (component, tuple(sorted(axes)))
        total[key] = total.get(key, 0.0) + float(coefficient)
    return tuple((*key, value) for key, value in sorted(total.items()) if value)


def chain_rule(operator: Operator, transform: Array) -> Operator:
    """Rewrite an operator on x for the coordinates `x @ transform`. A vector is a diagonal."""

    def images(axis: int) -> list[tuple[int, float]]:
        return (
            [(axis, transform[axis])] if transform.ndim == 1 else list(enumerate(transform[axis]))
        )

    return collect(
        (component, tuple(axis for axis, _ in pick), weight * math.prod(x for _, x in pick))
        for component, axes, weight in operator
        for pick in product(*map(images, axes))
    )


class Term(NamedTuple):
    """A term `factor * operator(f)` in one output of every point. A factor of None is one."""

    output: int
    operator: Operator
    factor: Array | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """A batch of items, each with `n_outputs` functionals, ordered item by item.

    An item is a point. If there is a sparse matrix `quadrature`, an item is instead a weighted sum
    over the points, which are then called nodes.

    On a sphere, `caps` turns each point into the pole of a cap of that angular radius, and a radius
    of zero stands for the pole's great subsphere. On a line, `caps` turns each point into the mean
    over that distance to either side.

    `covariates` has the shape (points, outputs, coefficients), and holds each output at each point
    applied to each covariate. Kernels ignore it.
    """

    points: Array
    terms: tuple[Term, ...] = (Term(0, IDENTITY),)
    n_outputs: int = 1
    quadrature: Any = None
    caps: Array | None = None
    covariates: Array | None = None

    @classmethod
    def values(cls, points: Array, n_components: int) -> "Rows":
        """Return the rows for the value of every component at the points."""
        terms = tuple(Term(c, ((c, (), 1.0),)) for c in range(n_components))
        return cls(points, terms, n_components)

    @property
    def n_items(self) -> int:
        return len(self.points) if self.quadrature is None else self.quadrature.shape[0]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.n_items * self.n_outputs

    @property
    def order(self) -> int:
        """The highest order of derivative."""
        return max((len(p[1]) for term in self.terms for p in term.operator), default=0)

    @property
    def is_plain(self) -> bool:
        """Whether these are point values of a scalar function."""
        return (
            self.quadrature is None
            and self.caps is None
            and len(self.terms) == self.n_outputs == 1
            and self.terms[0].operator == IDENTITY
            and self.terms[0].factor is None
        )

    def centers(self) -> Array:
        """Return a representative point for each item, which for an integral is its centroid."""
        if self.quadrature is None:
            return self.points
        sizes = abs(self.quadrature)
        return sizes @ self.points / (sizes @ np.ones((len(self.points), 1)) + TINY)

    def nodes(self) -> "Rows":
        """Return the functionals at the nodes, before the quadrature sums them."""
        return replace(self, quadrature=None)

    def rows_of(self, items: Array) -> Array:
        """Return the positions of all outputs of the given items."""
        return (items[:, None] * self.n_outputs + np.arange(self.n_outputs)).ravel()

    def take(self, items: slice | Array) -> "Rows":
        """Return some of the items, with only the nodes that they use."""
        quadrature, index = None, items
        if self.quadrature is not None:
            chosen = self.quadrature[items]
            index, columns = np.unique(chosen.indices, return_inverse=True)
            quadrature = sparse.csr_matrix(
                (chosen.data, columns, chosen.indptr), (chosen.shape[0], len(index))
            )
        terms = tuple(
            term if term.factor is None else term._replace(factor=term.factor[index])
            for term in self.terms
        )
        caps = None if self.caps is None else self.caps[index]
        covariates = None if self.covariates is None else self.covariates[index]
        # NumPy's indexing is several times slower than `take` for short rows.
        if isinstance(index, np.ndarray) and index.dtype.kind == "i":
            points = self.points.take(index, axis=0)
        else:
            points = self.points[index]
        return Rows(points, terms, self.n_outputs, quadrature, caps, covariates)

    def output(self, index: int) -> "Rows":
        """Return the rows for only one of the outputs."""
        terms = tuple(term._replace(output=0) for term in self.terms if term.output == index)
        covariates = None if self.covariates is None else self.covariates[:, [index]]
        return replace(self, terms=terms, n_outputs=1, covariates=covariates)

    def stretched(self, factors: Array) -> "Rows":
        """Return the same functionals in the coordinates `points @ factors`.

        A one-dimensional `factors` stands for a diagonal matrix.
        """
        terms = tuple(
            term._replace(operator=chain_rule(term.operator, factors)) for term in self.terms
        )
        points = self.points * factors if factors.ndim == 1 else self.points @ factors
        return replace(self, points=points, terms=terms)

    def on_columns(self, columns: Array) -> "Rows":
        """Return the same functionals for functions that depend on the given columns alone."""
        terms = self.terms
        if self.order:
            renumbered = {axis: i for i, axis in enumerate(columns.tolist())}
            terms = tuple(
                term._replace(
                    operator=collect(
                        (component, tuple(renumbered[axis] for axis in axes), weight)
                        for component, axes, weight in term.operator
                        if all(axis in renumbered for axis in axes)
                    )
                )
                for term in terms
            )
        return replace(self, points=self.points.take(columns, axis=1), terms=terms)

    def gather(self, at_nodes: Array) -> Array:
        """Sum values at the nodes, of shape (nodes * outputs, k), into (size, k)."""
        if self.quadrature is None:
            return at_nodes
        k = at_nodes.shape[1]
        by_node = at_nodes.reshape(len(self.points), self.n_outputs * k)
        return (self.quadrature @ by_node).reshape(self.size, k)

    def spread(self, coef: Array) -> Array:
        """Spread coefficients from the rows onto the nodes. This is the transpose of `gather`."""
        if self.quadrature is None:
            return coef
        by_item = coef.reshape(self.n_items, -1)
        return (self.quadrature.T @ by_item).reshape(-1, coef.shape[1])

    def factors(self) -> Array:
        """Return the factor of every term at every point."""
        out = np.ones((len(self.terms), len(self.points)))
        for row, term in zip(out, self.terms):
            if term.factor is not None:
                row[:] = term.factor
        return out

    def evaluate(self, derivative: Callable[[int, Axes], Array], count: int) -> Array:
        """Apply the rows to `count` functions.

        `derivative(component, axes)` must return that derivative of each function at each point.
        """
        out = np.zeros((len(self.points), self.n_outputs, count))
        for term, factor in zip(self.terms, self.factors()):
            for component, axes, coefficient in term.operator:
                weight = (coefficient * factor)[:, None]
                out[:, term.output] += weight * derivative(component, axes)
        return self.gather(out.reshape(len(self.points) * self.n_outputs, count))

    def on_one(self) -> Array:
        """Return, as a column, what the rows give for the constant function 1."""
        return self.evaluate(lambda _, axes: np.full((len(self.points), 1), float(not axes)), 1)

    def magnitudes(self) -> Array:
        """Return the rough size of each functional on a function of unit size."""
        if self.is_plain:
            return np.ones(len(self.points))
        out = np.zeros((len(self.points), self.n_outputs))
        for term, factor in zip(self.terms, self.factors()):
            out[:, term.output] += sum(p[2] ** 2 for p in term.operator) * factor**2
        out = np.sqrt(out)
        if self.quadrature is not None:
            out = abs(self.quadrature) @ out
        return np.where(out > 0, out, 1.0).ravel()

    def to_plain(self) -> Plain:
        """Return the rows as built-in types and arrays, for a pickle."""
        rule = self.quadrature
        return {
            "points": self.points,
            "terms": [tuple(term) for term in self.terms],
            "n_outputs": self.n_outputs,
            "quadrature": None if rule is None else (rule.data, rule.indices, rule.indptr),
            "caps": self.caps,
            "covariates": self.covariates,
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> "Rows":
        """Rebuild the rows from the result of `to_plain`."""
        points, rule = np.array(plain["points"]), plain["quadrature"]
        if rule is not None:
            rule = sparse.csr_matrix(rule, (len(rule[2]) - 1, len(points)), copy=True)
        terms = tuple(Term(*term) for term in plain["terms"])
        return cls(points, terms, plain["n_outputs"], rule, plain["caps"], plain.get("covariates"))


def row_ranges(groups: Iterable[Rows]) -> list[slice]:
    """Return the slice of each group's rows when the groups are stacked."""
    ends = np.cumsum([0, *(rows.size for rows in groups)])
    return [slice(int(lo), int(hi)) for lo, hi in pairwise(ends)]
