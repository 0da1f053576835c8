"""Domains, which turn the user's points and functionals into rows in internal coordinates.

Each kind of functional calls one method of the domain, and each domain implements the methods that
make sense on it. In flat space, derivatives are converted by the chain rule.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from skspline.summation._rows import Axes, Operator, Rows, Term, chain_rule, collect
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array


class Chart(NamedTuple):
    """A box of coordinates that covers where constraints are to hold."""

    low: Array
    high: Array
    metric: Array
    """The length, in the kernel's terms, of a unit step along each axis."""
    values: Callable[[Array], Rows]
    """The function that maps points of the box to the rows of the values there."""
    locate: Callable[[Array], Array]
    """The function that maps internal points to points of the box."""
    is_ordered: Array
    """A mask of the axes that are features along which a function can be monotonic."""


class Domain(ABC):
    """The set on which a function is defined.

    A functional whose method a subclass does not override raises ValueError.
    """

    name = "this domain"
    n_components = 1
    is_euclidean = False
    is_spherical = False
    turns: Array | float = 0.0
    """The period of each feature, or 0 for a feature that does not wrap around."""
    takes_intervals = False
    """Whether the kernel in use integrates exactly over intervals of a line."""

    def __init__(self, n_features: int) -> None:
        self.n_features = n_features

    @abstractmethod
    def embed(self, X: Array) -> Array:
        """Check points, and return them in internal coordinates."""

    def check_width(self, X: Array) -> None:
        """Raise ValueError if the points have the wrong number of features."""
        if X.shape[1] != self.n_features:
            raise ValueError(
                f"The points have {X.shape[1]} features, but {self.name} has {self.n_features}."
            )

    def check_names(self, names: Sequence[str]) -> None:  # noqa: B027
        """Raise ValueError if the names of the columns show that they are in the wrong order."""

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        """Return coordinates in which equal sites coincide, and the tolerance of each."""
        points = self.embed(X)
        return points, rounding_level(points)

    def positions(self, points: Array) -> Array:
        """Return internal points in coordinates whose Euclidean distances are meaningful."""
        return points

    def linear_columns(self, rows: Rows) -> Array:
        """Return, for each row, the columns in which the kernel has a linear term."""
        return np.zeros((rows.size, 0))

    def restore(self, points: Array) -> Array:
        """Return internal points in the user's coordinates. This is the inverse of `embed`."""
        return self.positions(points)

    def value_keys(self, X: Array, values: Array) -> Array:
        """Return the values in a form that does not depend on how their site is written.

        At a pole, for example, the components of a vector depend on the longitude given.
        """
        return values

    def steps(self, X: Array, Y: Array) -> Array:
        """Return the steps from X to the nearby Y, in the frame of the gradient at X."""
        return Y - X

    def scale_factors(self, X: Array) -> Array:
        """Return the length of a unit step in each column, which the gradient is divided by."""
        return np.ones(X.shape)

    def chart(self, low: Array, high: Array) -> Chart | None:
        """Return a chart for sites within these bounds, or None if the domain has none."""
        return None

    def nodes(self) -> Rows | None:
        """Return finitely many values among which every function has its extremes, or None."""
        return None

    def contains(self, X: Array) -> Array:
        """Return a mask of the points at which a picture should show the function."""
        return np.ones(len(X), dtype=bool)

    def unseen_parts(self, groups: list[Rows]) -> str | None:
        """Return the text of a warning if some connected part of the domain holds no data."""
        return None

    def refuse(self, what: str) -> NoReturn:
        """Raise the ValueError for something that is not defined on this domain."""
        raise ValueError(f"{what} is not defined for {self.name}.")

    def values(self, X: Array) -> Rows:
        """Return the rows for the value of every component at the user's points."""
        return Rows.values(self.embed(X), self.n_components)

    def values_near(self, points: Array) -> Rows:
        """Return the rows for values at internal points that may be just off the domain."""
        return Rows.values(points, self.n_components)

    def are_values(self, rows: Rows) -> bool:
        """Return whether the rows are the values of every component at points."""
        if rows.quadrature is not None or rows.caps is not None:
            return False
        found, wanted = (
            [(term.output, term.operator, term.factor is None) for term in some.terms]
            for some in (rows, self.values_near(rows.points[:1]))
        )
        return found == wanted

    def gradient(self, X: Array) -> Rows:
        """Return the rows for the gradient, with an output for each component and feature."""
        self.refuse("A derivative")

    def partial(self, X: Array, axes: Axes) -> Rows:
        """Return the rows for the partial derivative along the listed axes."""
        if not axes:
            return self.values(X)
        if len(axes) > 1:
            self.refuse("A partial derivative of order above one")
        return self.directional(X, np.eye(X.shape[1])[list(axes) * len(X)], 1)

    def directional(self, X: Array, directions: Array, order: int) -> Rows:
        """Return the rows for a derivative along one direction at each point."""
        if order > 1:
            self.refuse("A directional derivative of order above one")
        return _contract(self.gradient(X), directions)

    def laplacian(self, X: Array) -> Rows:
        self.refuse("The Laplacian")

    def component(self, X: Array, directions: Array) -> Rows:
        """Return the rows for the dot product of a vector field with the directions."""
        if self.n_components == 1:
            self.refuse("A vector component")
        return _contract(self.values(X), directions)

    def divergence(self, X: Array) -> Rows:
        self.refuse("The divergence")

    def curl(self, X: Array) -> Rows:
        self.refuse("The curl")

    def caps(self, poles: Array, radii: Array, average: bool) -> Rows:
        """Return the rows for integrals over caps. A radius of zero means a great circle."""
        self.refuse("An integral over a cap or great circle")

    def face_integrals(self, face_sets: list[Array], average: bool) -> Rows:
        self.refuse("An integral over mesh faces")

    def path_integrals(self, paths: list[Array], average: bool) -> Rows:
        self.refuse("An integral along mesh edges")


def _contract(rows: Rows, directions: Array) -> Rows:
    """Sum the last index of the outputs against one direction per point."""
    width = directions.shape[1]
    terms = tuple(
        Term(term.output // width, term.operator, factor * directions[:, term.output % width])
        for term, factor in zip(rows.terms, rows.factors())
    )
    covariates = rows.covariates
    if covariates is not None:
        by_feature = covariates.reshape(len(directions), -1, width, covariates.shape[2])
        covariates = np.einsum("iofk,if->iok", by_feature, directions)
    return Rows(rows.points, terms, rows.n_outputs // width, covariates=covariates)


class FlatDomain(Domain):
    """The space R^d, with the internal coordinates `(x - center) @ transform`.

    A one-dimensional `transform` stands for a diagonal matrix.
    """

    is_euclidean = True
    periods: Array | None = None
    """The periods of the internal coordinates, if any wrap around, with 0 for the others."""

    def __init__(self, center: Array, transform: Array, n_components: int = 1) -> None:
        super().__init__(len(center))
        self.center, self.transform, self.n_components = center, transform, n_components
        kind = "a scalar function" if n_components == 1 else "a vector field"
        self.name = f"{kind} on R^{self.n_features}"

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return self.embed_steps(X - self.center)

    def chart(self, low: Array, high: Array) -> Chart:
        metric = np.linalg.norm(self.transform.reshape(self.n_features, -1), axis=1)
        return Chart(low, high, metric, self.values, self.restore, np.ones(len(low), dtype=bool))

    def embed_steps(self, steps: Array) -> Array:
        """Return differences of the user's points in internal units."""
        if self.transform.ndim == 1:
            return steps * self.transform
        # Unlike a matrix product, this rounds a row alike whatever its neighbours.
        return np.einsum("ij,jk->ik", steps, self.transform)

    def values_in_frame(self, points: Array) -> Rows:
        """Return the rows for values at points that are given as `(x - center) @ transform`."""
        return self.values_near(points)

    def restore(self, points: Array) -> Array:
        T = self.transform
        return self.center + (points / T if T.ndim == 1 else points @ np.linalg.inv(T))

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        self.check_width(X)
        return X, rounding_level(X)

    def _derivative(self, component: int, axes: Axes, weight: float = 1.0) -> Operator:
        """Return a derivative in the user's coordinates as an operator in internal ones."""
        return chain_rule(((component, axes, weight),), self.transform)

    def _rows(self, X: Array, operators: list[Operator]) -> Rows:
        """Return rows that have one output for each operator at every point."""
        terms = tuple(Term(i, collect(operator)) for i, operator in enumerate(operators))
        return Rows(self.embed(X), terms, len(terms))

    def gradient(self, X: Array) -> Rows:
        pairs = itertools.product(range(self.n_components), range(self.n_features))
        return self._rows(X, [self._derivative(c, (a,)) for c, a in pairs])

    def partial(self, X: Array, axes: Axes) -> Rows:
        return self._rows(X, [self._derivative(c, axes) for c in range(self.n_components)])

    def directional(self, X: Array, directions: Array, order: int) -> Rows:
        terms = tuple(
            Term(c, self._derivative(c, axes, multinomial(axes)), directions[:, axes].prod(1))
            for c in range(self.n_components)
            for axes in itertools.combinations_with_replacement(range(self.n_features), order)
        )
        return Rows(self.embed(X), terms, self.n_components)

    def laplacian(self, X: Array) -> Rows:
        axes = range(self.n_features)
        operators = [
            tuple(part for a in axes for part in self._derivative(c, (a, a)))
            for c in range(self.n_components)
        ]
        return self._rows(X, operators)

    def divergence(self, X: Array) -> Rows:
        if self.n_components == 1:
            self.refuse("The divergence")
        axes = range(self.n_features)
        return self._rows(X, [tuple(p for a in axes for p in self._derivative(a, (a,)))])

    def curl(self, X: Array) -> Rows:
        if self.n_components == 1:
            self.refuse("The curl")
        planes = list(itertools.combinations(range(self.n_features), 2))
        if self.n_features == 3:
            planes = [(1, 2), (2, 0), (0, 1)]
        return self._rows(
            X, [self._derivative(b, (a,)) + self._derivative(a, (b,), -1) for a, b in planes]
        )


def multinomial(axes: Axes) -> int:
    """Return the number of distinct orderings of `axes`."""
    repeats = math.prod(math.factorial(axes.count(axis)) for axis in set(axes))
    return math.factorial(len(axes)) // repeats
