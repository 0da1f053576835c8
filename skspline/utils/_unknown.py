"""A parameter that is left to be learned."""

import math
from typing import Any, NamedTuple

import numpy as np

from skspline.utils._typing import Array


class Unknown(NamedTuple):
    """Where to start, and the range."""

    start: float
    low: float
    high: float
    logarithmic: bool = False

    def coordinates(self) -> Array:
        return np.log(self[:3]) if self.logarithmic else np.array(self[:3])

    def value(self, x: float) -> float:
        return math.exp(x) if self.logarithmic else float(x)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
