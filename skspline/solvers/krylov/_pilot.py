"""Where an iteration starts its search for the smoothing, and what that search finds."""

from typing import NamedTuple

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.selection._paths import Tridiagonal
from skspline.spaces._space import NativeSpace

PILOT_SIZE = 1200


class Pilot(NamedTuple):
    smoothing: float
    floor: float
    highest: float
    saw_all: bool

    def improved(self, guess: float) -> "Pilot":
        """A guess from all rows is the better start, unless the pilot saw them too."""
        return self if self.saw_all else self._replace(smoothing=min(guess, self.highest))


def pilot_choice(
    space: NativeSpace, data: Observations, some: Observations, criterion: str
) -> list[Pilot]:
    problem = Problem(space, some)
    if problem.dof == 0:
        return [Pilot(1.0, 0.0, 1e9, False)] * data.values.shape[1]
    path = Tridiagonal(problem)
    highest = path.bounds[1] * data.size / some.size
    return [
        Pilot(value, path.floor, highest, some.size == data.size)
        for value in path.choose(criterion)
    ]
