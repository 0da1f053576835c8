"""What an estimator leaves to be learned."""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from skspline._typing import Array


class Unknown(NamedTuple):
    """A parameter to learn: where to start, and its range."""

    start: float
    low: float
    high: float
    logarithmic: bool = False

    def coordinates(self) -> Array:
        return np.log(self[:3]) if self.logarithmic else np.array(self[:3])

    def value(self, x: float) -> float:
        return math.exp(x) if self.logarithmic else float(x)


class Stretch(Enum):
    """How the length scales are learned."""

    RELATIVE = "their geometric mean is fixed, as the kernel has no scale or one of its own"
    ABSOLUTE = "each is free"
