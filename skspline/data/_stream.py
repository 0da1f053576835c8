"""Observations that are visited a part at a time."""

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
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_Result = TypeVar("_Result")
CHUNK = 2**23  # entries of a block of features
_DOUBLES_PER_ROW = 8


class Parts(NamedTuple):
    """Delayed values."""

    results: list[Any]
    """None for a part without rows."""
    checks: list[Any]
    """To be computed with them; they raise if the rows have changed."""


class Stream(ABC):
    size: int
    likelihood: Likelihood
    kept: Observations | None = None
    """All the observations, if they are in memory."""

    @property
    def data(self) -> Observations:
        assert self.kept is not None
        return self.kept

    @abstractmethod
    def sample(self, size: int, seed: int) -> Observations:
        """A random subset of about `size` rows."""

    def for_learning(self, size: int, seed: int) -> Observations:
        """All the rows if they are in memory, else at least `size` of them."""
        return self.data

    @abstractmethod
    def map(self, task: Callable[[Observations], Any]) -> Parts:
        """A task on each part, as a Dask graph."""

    @abstractmethod
    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        """Combine the results of a task on each part."""


class MemoryStream(Stream):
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
    n_samples = data.n_samples
    parts = slices(n_samples, max(CHUNK / (width + 1), 256) * n_samples / data.size)
    for part in tracked(parts):
        yield data.subset(np.arange(part.start, part.stop))


def trend_triangle(space: NativeSpace, stream: Stream) -> Array:
    """The R factor of the trend's basis beside the values, on rows of unit magnitude."""
    return stream.reduce(partial(_triangle, space), triangular_factor)


def _triangle(space: NativeSpace, data: Observations) -> Array:
    out = np.zeros((0, space.trend.width + data.values.shape[1]))
    for part, _ in chunks(data, 8 * out.shape[1]):
        columns = np.hstack([space.trend.stacked(part.groups), part.values])
        out = triangular_factor(out, columns / part.magnitudes()[:, None])
    return out
