"""What AutoSpline's choice for a map or for a table comes to."""

import math
from typing import Any, NamedTuple

from scipy import special

_SPENT_ROWS = 4  # on the mean, the smoothness, the range and the noise


class Chosen(NamedTuple):
    members: list[tuple[float, Any]]
    """Fitted splines, each after its weight."""
    widening: float
    noise_widening: float = 1.0


def widening(n_samples: int) -> float:
    """Student's 95% interval over the normal one, for a variance fitted beside some parameters."""
    free = max(n_samples - _SPENT_ROWS, 3)
    student = special.stdtrit(free, 0.975) / special.ndtri(0.975)
    return float(student * math.sqrt(1 + _SPENT_ROWS / free))
