"""Describes a parameter that the user has set to "auto", and that is therefore to be learned."""

import math
from typing import Any, NamedTuple

import numpy as np

from skspline.utils._typing import Array


class Unknown(NamedTuple):
    """The starting value and the range of a parameter that is to be learned."""

    start: float
    low: float
    high: float
    logarithmic: bool = False

    def coordinates(self) -> Array:
        """Return the start and the two limits on the scale on which the optimiser works."""
        return np.log(self[:3]) if self.logarithmic else np.array(self[:3])

    def value(self, x: float) -> float:
        """Return the parameter's value at the optimiser's coordinate x."""
        return math.exp(x) if self.logarithmic else float(x)


def is_auto(value: Any) -> bool:
    """Return whether the value is the string "auto". Unlike ==, this is safe for arrays."""
    return isinstance(value, str) and value == "auto"
