"""Visit observations a part at a time, by map and reduce.

A solver that needs only random subsets of the rows and sums over them works through a `Stream`. The
same code then serves rows in memory and rows on a Dask cluster.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skspline.data._observations import Observations
from skspline.data.dask._scheduling import reference
from skspline.likelihoods._base import Likelihood
from skspline.spaces._space import NativeSpace
from skspline.spaces._trend import triangular_factor
from skspline.utils._progress import tracked
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_Result = TypeVar("_Result")
# A row of observations takes about this many doubles.
_DOUBLES_PER_ROW = 8


class Parts(NamedTuple):
    """The delayed results of a task on each part of a stream."""

    results: list[Any]
    """A result for each part, which is None if the part has no rows."""
    checks: list[Any]
    """Tasks that must be computed with the results, and that raise if the rows have changed."""


class Stream(ABC):
    """Observations of `size` rows, which need not fit in memory."""

    size: int
    likelihood: Likelihood
    kept: Observations | None = None
    """All the observations, if they are in memory."""

    @property
    def data(self) -> Observations:
        """All the observations, for a caller that knows them to be in memory."""
        assert self.kept is not None
        return self.kept

    @abstractmethod
    def sample(self, size: int, seed: int) -> Observations:
        """Return a random subset of about `size` rows."""

    def for_learning(self, size: int, seed: int) -> Observations:
        """Return all the rows if they are in memory, and otherwise a subset for learning."""
        return self.data

    @abstractmethod
    def map(self, task: Callable[[Observations], Any]) -> Parts:
        """Return a Dask graph that runs a task on each part."""

    @abstractmethod
    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        """Combine the results of a task on each part."""


class MemoryStream(Stream):
    """A stream of observations that are all in memory."""

    def __init__(self, data: Observations) -> None:
        self.kept, self.size, self.likelihood = data, data.size, data.likelihood

    def sample(self, size: int, seed: int) -> Observations:
        return self.data.random_subset(size, seed)

    def map(self, task: Callable[[Observations], Any]) -> Parts:
        import dask

        shared, parts = reference(task), chunks(self.data, _DOUBLES_PER_ROW)
        return Parts([dask.delayed(_call)(shared, reference(part)) for part, _ in parts], [])

    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        return task(self.data)


def _call(task: Callable[[Observations], _Result], data: Observations) -> _Result:
    return task(data)


def chunks(data: Observations, width: int) -> Iterator[tuple[Observations, Array]]:
    """Yield subsets, and their rows' positions, small enough to hold `width` columns each."""
    n_samples = data.n_samples
    parts = slices(n_samples, max(CHUNK / (width + 1), 256) * n_samples / data.size)
    for part in tracked(parts):
        yield data.subset(np.arange(part.start, part.stop))


def trend_triangle(space: NativeSpace, stream: Stream) -> Array:
    """Return the R factor of [basis, values], with the rows scaled to unit magnitude.

    The factors of the parts are stacked and factorised again, which is the tall-skinny QR of
    Demmel, Grigori, Hoemmen and Langou (2012).
    """
    return stream.reduce(partial(_triangle, space), triangular_factor)


def _triangle(space: NativeSpace, data: Observations) -> Array:
    out = np.zeros((0, space.trend.width + data.values.shape[1]))
    for part, _ in chunks(data, 8 * out.shape[1]):
        columns = np.hstack([space.trend.stacked(part.groups), part.values])
        out = triangular_factor(out, columns / part.magnitudes()[:, None])
    return out
