"""The base class of linear functionals, which generalised Hermite interpolation takes as data.

A functional holds the user's description of some measurements. A `Domain` turns that into `Rows`,
which is the one form that kernels understand.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from skspline.functionals._domain import Domain
from skspline.inputs._arrays import as_floats
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class Functional(ABC):
    """A batch of linear functionals; ``len`` gives their number.

    Pass one to ``fit_functionals`` as data, or to ``apply`` as an output.

    See Also
    --------
    Value : Values at points.
    Derivative : Partial derivatives at points.
    Integral : Weighted sums of values.

    References
    ----------
    H. Wendland, *Scattered Data Approximation*, chapter 16. Cambridge University Press, 2005.

    Examples
    --------
    Two values and a slope determine this spline, whose integral is then taken.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import BoxIntegral, Derivative, Value
    >>> data = [(Value([[0], [2]]), [1, 5]), (Derivative([[1]], [1]), [2])]
    >>> spline = DuchonSpline(smoothing=0).fit_functionals(data)
    >>> spline.apply(BoxIntegral([[0]], [[2]])).round(3)
    array([6.])
    """

    rtol: float = 0.0
    _order_of_derivative = 0
    _names: Sequence[str] = ()
    """The names of the columns of the points, if they came in a data frame."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of functionals."""

    @abstractmethod
    def _lower(self, domain: Domain) -> Rows:
        """Return the functionals as rows in the domain's internal coordinates."""

    @abstractmethod
    def _extent(self) -> Array | None:
        """Return points that show where the functionals act, or None if they refer to a mesh."""

    def _as_data(self, domain: Domain) -> Rows:
        """Return the rows as `_lower` does, but in closed form if the kernel has one."""
        return self._lower(domain)

    def _refined(self) -> "Functional | None":
        """Return the same functionals with a finer quadrature, or None if theirs is final."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of length {len(self)}>"


def broadcast(data: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """Convert an argument that is given once, or once per functional."""
    values = as_floats(data, name)
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"{name} has shape {values.shape}; expected {shape} or {shape[1:]}.")
    return np.array(np.broadcast_to(values, shape))
