"""The base of all functionals."""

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
    """

    rtol: float = 0.0
    _order_of_derivative = 0
    _names: Sequence[str] = ()
    """Of the columns of its points, if they came in a table."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _lower(self, domain: Domain) -> Rows: ...

    @abstractmethod
    def _extent(self) -> Array | None:
        """Points that show where the functionals act, unless they refer to a mesh."""

    def _as_data(self, domain: Domain) -> Rows:
        """As `_lower`, but in a closed form if the kernel has one."""
        return self._lower(domain)

    def _refined(self) -> "Functional | None":
        """The same functionals by a finer quadrature, if they are not exact."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of length {len(self)}>"


def broadcast(data: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """Convert an argument that is given once, or once per functional."""
    values = as_floats(data, name)
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"{name} has shape {values.shape}; expected {shape} or {shape[1:]}.")
    return np.array(np.broadcast_to(values, shape))
