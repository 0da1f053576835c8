"""The pilot estimate of the smoothing, which is the exact choice on a small subset of the rows."""

from typing import NamedTuple

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.selection._paths import Tridiagonal
from skspline.solvers._interface import Task
from skspline.spaces._space import NativeSpace

# The exact choice on this many rows takes a tenth of a second.
PILOT_SIZE = 1200


class Pilot(NamedTuple):
    """The start of one target's search for the smoothing, and the limits of that search."""

    smoothing: float
    floor: float
    highest: float
    saw_all: bool
    """This is true if the subset was all the rows, so that no search is needed."""

    def improved(self, guess: float) -> "Pilot":
        """Start from a guess that is based on all rows, unless the pilot saw them too."""
        return self if self.saw_all else self._replace(smoothing=min(guess, self.highest))


def pilot_choice(
    space: NativeSpace, data: Observations, some: Observations, criterion: str
) -> list[Pilot]:
    """Return a pilot for each target of `data`, from the exact choice on its subset `some`."""
    problem = Problem(space, some)
    if problem.dof == 0:
        return [Pilot(1.0, 0.0, 1e9, False)] * data.values.shape[1]
    path = Tridiagonal(problem)
    highest = path.bounds[1] * data.size / some.size
    return [
        Pilot(value, path.floor, highest, some.size == data.size)
        for value in path.choose(criterion)
    ]


def sampled_pilots(task: Task, criterion: str, size: int) -> list[Pilot]:
    """Take the pilots from a random sample, unless learning has left a better guess."""
    space, data, options = task.space, task.stream.data, task.options
    pilots = pilot_choice(space, data, data.random_subset(size, options.seed), criterion)
    for target, guess in options.guesses.items():
        pilots[target] = pilots[target].improved(float(space.internal_smoothing(guess)))
    return pilots
