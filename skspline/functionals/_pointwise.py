"""Values and derivatives at points."""

import numpy as np
from numpy.typing import ArrayLike

from skspline.functionals._base import Functional, broadcast
from skspline.functionals._domain import Domain
from skspline.inputs._arrays import as_floats, as_points, check_number, column_names
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class AtPoints(Functional):
    """Functionals that are each tied to a row of X."""

    def __init__(self, X: ArrayLike) -> None:
        self.X = as_points(X, "X")
        self._names = column_names(X)

    def __len__(self) -> int:
        return len(self.X)

    def _extent(self) -> Array:
        return self.X

    def _points(self, domain: Domain) -> Array:
        domain.check_names(self._names)
        return self.X


class Value(AtPoints):
    """The value at each point; of a vector field, all its components.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    """

    def _lower(self, domain: Domain) -> Rows:
        return domain.values(self._points(domain))


class Derivative(AtPoints):
    """A partial derivative at each point.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    multi_index : sequence of int, of length n_features
        How often to differentiate by each feature: ``(2, 1)`` is d3/dx2dy. On a sphere
        or a mesh the order is at most one, and picks a component of the gradient.
    """

    def __init__(self, X: ArrayLike, multi_index: ArrayLike) -> None:
        super().__init__(X)
        index = as_floats(multi_index, "multi_index").ravel()
        if len(index) != self.X.shape[1] or (index < 0).any() or (index % 1).any():
            raise ValueError(
                f"multi_index must hold one integer >= 0 for each of the "
                f"{self.X.shape[1]} features; got {multi_index!r}."
            )
        self.multi_index = tuple(int(i) for i in index)
        self._order_of_derivative = sum(self.multi_index)

    def _lower(self, domain: Domain) -> Rows:
        axes = np.repeat(np.arange(len(self.multi_index)), self.multi_index)
        return domain.partial(self._points(domain), tuple(axes.tolist()))


class Directional(AtPoints):
    """The derivative along a direction at each point.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    directions : array-like of shape (n, n_features) or (n_features,)
        Used as given, not normalised. With longitude and latitude they are
        (east, north). On a surface, only their tangential part counts.
    order : int, default=1
        The order of the derivative.
    """

    def __init__(self, X: ArrayLike, directions: ArrayLike, order: int = 1) -> None:
        super().__init__(X)
        self.directions = broadcast(directions, self.X.shape, "directions")
        self.order = int(check_number(order, "order", at_least=1, whole=True))
        self._order_of_derivative = self.order

    def _lower(self, domain: Domain) -> Rows:
        return domain.directional(self._points(domain), self.directions, self.order)


class Gradient(AtPoints):
    """All first derivatives at each point, as n_features columns per component.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    """

    _order_of_derivative = 1

    def _lower(self, domain: Domain) -> Rows:
        return domain.gradient(self._points(domain))


class Laplacian(AtPoints):
    """The sum of second derivatives at each point; on a sphere, Laplace-Beltrami.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    """

    _order_of_derivative = 2

    def _lower(self, domain: Domain) -> Rows:
        return domain.laplacian(self._points(domain))


class Component(AtPoints):
    """The dot product of a vector field with a direction, as a radar measures.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    directions : array-like of shape (n, n_features) or (n_features,)
        Used as given, not normalised.
    """

    def __init__(self, X: ArrayLike, directions: ArrayLike) -> None:
        super().__init__(X)
        self.directions = broadcast(directions, self.X.shape, "directions")

    def _lower(self, domain: Domain) -> Rows:
        return domain.component(self._points(domain), self.directions)


class Divergence(AtPoints):
    """The divergence of a vector field at each point.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    """

    _order_of_derivative = 1

    def _lower(self, domain: Domain) -> Rows:
        return domain.divergence(self._points(domain))


class Curl(AtPoints):
    """The curl of a vector field at each point.

    It is a number in two dimensions and a vector in three. Beyond that its columns are
    ``d f_b / d x_a - d f_a / d x_b`` for a < b, in lexical order.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.
    """

    _order_of_derivative = 1

    def _lower(self, domain: Domain) -> Rows:
        return domain.curl(self._points(domain))
