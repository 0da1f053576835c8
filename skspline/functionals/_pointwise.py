"""Values and derivatives at points, which are the data of Hermite-Birkhoff interpolation."""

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
        """Return the points, after the domain has checked the names of their columns."""
        domain.check_names(self._names)
        return self.X


class Value(AtPoints):
    """The value at each point, which for a vector field has all its components.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.

    See Also
    --------
    Between : Limits that take the place of values.
    Component : One component of a vector field.

    Examples
    --------
    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Value
    >>> spline = DuchonSpline(smoothing=0).fit_functionals([(Value([[0], [1], [2]]), [1, 3, 5])])
    >>> spline.apply(Value([[0.5]])).round(3)
    array([2.])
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
        The order of the derivative in each feature, so that ``(2, 1)`` is d3/dx2dy. On a sphere
        or a mesh the order is at most one, and picks a component of the gradient.

    See Also
    --------
    Directional : The derivative along any direction.
    Gradient : All first derivatives at once.

    References
    ----------
    Z. Wu, Hermite-Birkhoff interpolation of scattered data by radial basis functions.
    *Approximation Theory and its Applications* 8, 1992.

    Examples
    --------
    Values and slopes at both ends of an interval give the cubic Hermite interpolant.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Derivative, Value
    >>> ends = [[0], [1]]
    >>> data = [(Value(ends), [0, 1]), (Derivative(ends, [1]), [0, 3])]
    >>> DuchonSpline(smoothing=0).fit_functionals(data).predict([[0.5]]).round(3)
    array([0.125])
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
        The directions, which are not normalised. With longitude and latitude they are
        (east, north). On a surface, only their tangential part counts.
    order : int, default=1
        The order of the derivative.

    See Also
    --------
    Derivative : A partial derivative along the axes.
    Gradient : All first derivatives at once.

    Examples
    --------
    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Directional
    >>> plane = DuchonSpline(smoothing=0).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> plane.apply(Directional([[0.5, 0.5]], [0.6, 0.8])).round(3)
    array([2.2])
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

    See Also
    --------
    Derivative : One partial derivative, of any order.
    Directional : The derivative along one direction.

    Examples
    --------
    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Gradient
    >>> plane = DuchonSpline(smoothing=0).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> plane.apply(Gradient([[0.5, 0.5]])).round(3)
    array([[1., 2.]])
    """

    _order_of_derivative = 1

    def _lower(self, domain: Domain) -> Rows:
        return domain.gradient(self._points(domain))


class Laplacian(AtPoints):
    """The Laplacian at each point, which on a sphere is the Laplace-Beltrami operator.

    Parameters
    ----------
    X : array-like of shape (n, n_features)
        The points.

    See Also
    --------
    Derivative : One partial derivative, of any order.
    Divergence : The divergence of a vector field.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Laplacian
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> bowl = DuchonSpline(m=3, smoothing=0).fit(X, (X**2).sum(axis=1))
    >>> bowl.apply(Laplacian([[0.5, 0.5]])).round(3)
    array([4.])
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
        The directions, which are not normalised.

    See Also
    --------
    Value : All components at once.
    skspline.VectorSpline : The estimator for vector fields.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import VectorSpline
    >>> from skspline.functionals import Component
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> wind = VectorSpline(smoothing=0).fit(X, np.tile([3.0, 4.0], (20, 1)))
    >>> wind.apply(Component([[0.5, 0.5]], [0.6, 0.8])).round(3)
    array([5.])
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

    See Also
    --------
    Curl : The curl of a vector field.
    skspline.VectorSpline : The estimator for vector fields.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import VectorSpline
    >>> from skspline.functionals import Divergence
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> outflow = VectorSpline(smoothing=0).fit(X, X)
    >>> outflow.apply(Divergence([[0.5, 0.5]])).round(3)
    array([2.])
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

    See Also
    --------
    Divergence : The divergence of a vector field.
    skspline.VectorSpline : The estimator for vector fields.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import VectorSpline
    >>> from skspline.functionals import Curl
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> rotation = VectorSpline(smoothing=0).fit(X, np.column_stack([-X[:, 1], X[:, 0]]))
    >>> rotation.apply(Curl([[0.5, 0.5]])).round(3)
    array([2.])
    """

    _order_of_derivative = 1

    def _lower(self, domain: Domain) -> Rows:
        return domain.curl(self._points(domain))
