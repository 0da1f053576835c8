"""The interface between the learner and the ways of evaluating its criterion.

The criterion is the restricted deviance plus -2 log prior. It is a function of

    x = (the coordinates of a family, then a coordinate for the noise of each target),

without the latter if the smoothing is given. Each target has its own scale too.

The exact evaluation alone can put GCV or leave-one-out in the place of the restricted deviance, and
does so if the user asks for those and the noise is unknown.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from skspline.families._base import Family
from skspline.utils._typing import Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """Some coordinates, and the value of the criterion there."""

    x: Array
    value: float


class HeldOut(NamedTuple):
    """The errors of predicting rows from other rows, and their variances, as (targets, rows)."""

    errors: Array
    variances: Array


class Evaluation(ABC):
    """The criterion for one family on some rows, exactly or by an approximation."""

    family: Family

    @abstractmethod
    def at(self, x: Array) -> Iterate:
        """Evaluate the criterion."""

    @abstractmethod
    def start(self, x: Array) -> Iterate:
        """Return the point from which to search, given coordinates of the family alone."""

    @abstractmethod
    def descend(self, here: Iterate) -> Iterate:
        """Return a local minimum, found with the derivatives that this evaluation has."""

    @abstractmethod
    def held_out(self, here: Iterate) -> HeldOut:
        """Return the predictions by which the member at this point is compared with others."""

    def with_best_noise(self, x: Array) -> Iterate:
        """Return the family's coordinates x as they are, with about the best noise for them."""
        return self.start(x)

    def default(self) -> Iterate:
        """Return the family's start with its best noise, which the data must show to be worse."""
        return self.with_best_noise(self.family.start)

    def refined(self, here: Iterate) -> "Evaluation | None":
        """Return an approximation that better suits the metric at this point, if there is one."""
        return None

    def smoothing(self, here: Iterate) -> list[float]:
        """Return each target's smoothing in the user's units, if it is worth telling a solver."""
        return []
