"""Shortens a step of Newton's method until it lowers a penalised deviance.

The penalty is convex, so on the way from one fit to another it lies below the chord between theirs.
With that bound in its place, no kernel has to be evaluated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# After this many halvings a step is too short to matter.
_MOST_HALVINGS = 30


class Point(NamedTuple):
    """The values of a spline at the rows, with upper bounds on its penalty and its objective."""

    fitted: Array
    penalty: float
    objective: float


def step_towards(
    deviance: Callable[[Array], float], here: Point | None, fitted: Array, penalty: float
) -> Point:
    """Return the new fit if it is no worse than `here`, and else the best point on the way to it.

    The first step has only the zero function to compare with. That may violate constraints, so no
    later step is compared with a point on the way from it.
    """
    there = Point(fitted, penalty, deviance(fitted) + penalty)
    base = here or Point(zero := np.zeros_like(fitted), 0.0, deviance(zero))
    if there.objective <= base.objective * (1 + SINGLE):
        return there
    best = there
    for share in 0.5 ** np.arange(1, _MOST_HALVINGS):
        between = base.fitted + share * (fitted - base.fitted)
        bound = base.penalty + share * (penalty - base.penalty)
        trial = Point(between, bound, deviance(between) + bound)
        if best.objective < min(base.objective, trial.objective):
            break
        best = trial
    return best if here else best._replace(objective=np.inf)
