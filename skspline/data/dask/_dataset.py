"""Present Dask collections as a dataset, while the rows stay on the workers.

Each pass over the rows is a tree reduction. Dask may recompute a block with its rows in another
order, so a pass identifies rows by their hashes and never by their positions. A checksum shows that
every pass saw the same rows.
"""

import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skspline.data._dataset import Dataset, PointValues
from skspline.data._observations import Observations
from skspline.data._stream import Parts, Stream
from skspline.data.dask._scheduling import compute, reference
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.inputs._dask import Block
from skspline.likelihoods._normal import Normal
from skspline.spaces._covariates import Covariate
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._threads import slices, use_threads
from skspline.utils._typing import Array

_Result = TypeVar("_Result")
# One task combines this many partial results, all of which it must hold in memory at once.
_FAN_IN = 4
NO_ROWS = "sample_weight is zero in every row; one must be positive."


def row_hashes(*columns: Array) -> Array:
    """Return a 64-bit hash of each row, by mixing steps like those of SplitMix64.

    The generator is that of Steele, Lea and Flood (2014). Adding zero makes -0.0 hash like 0.0.
    """
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in (np.column_stack(columns) + 0.0).T:
        hashes ^= np.ascontiguousarray(column).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes = (hashes ^ hashes >> np.uint64(31)) * np.uint64(factor)
    return hashes


def fingerprints(block: Block) -> tuple[Array, Array]:
    """Return the hash and the weight of each row."""
    return row_hashes(block.X, block.y), block.weights


def checksum(hashes: Array, weights: Array) -> int:
    """Return a checksum that adds up over blocks, and does not depend on the order of the rows."""
    return int((hashes * (row_hashes(weights) | np.uint64(1))).sum())


def _block_sites(block: Block) -> Sites:
    return Sites.of(block.X)


def _observe(domain: Domain, block: Block) -> Observations:
    """Convert a block of the user's rows to observations."""
    samples = np.repeat(np.arange(len(block.X)), domain.n_components)
    values = block.y.reshape(len(samples), -1)
    return Observations([domain.values(block.X)], values, Normal(block.weights[samples]), samples)


def _run(task: Callable[[Observations], _Result], domain: Domain, block: Block) -> _Result:
    """Run a task on a block in one thread, because Dask already runs the blocks in parallel."""
    with use_threads(1):
        return task(_observe(domain, block))


class _Partial(NamedTuple):
    """The result of a pass over some blocks, and the checksum of their rows."""

    result: Any
    """The result, or None if the blocks have no rows."""
    checksum: int


class _Pass:
    """A task for each block, and the rule that combines its results.

    It goes into the graph once, as data, rather than once for each block.
    """

    def __init__(self, task: Callable[[Block], Any], combine: Callable[[Any, Any], Any]) -> None:
        self._task, self._combine = task, combine

    def run(self, block: Block) -> _Partial:
        result = self._task(block) if len(block.X) else None
        return _Partial(result, checksum(*fingerprints(block)))

    def join(self, *parts: _Partial) -> _Partial:
        results = [part.result for part in parts if part.result is not None]
        total = reduce(self._combine, results) if results else None
        return _Partial(total, sum(part.checksum for part in parts) % 2**64)


def _require_same_rows(expected: int, *checksums: int) -> None:
    if sum(checksums) % 2**64 != expected:
        raise ValueError(
            "The rows differ from one computation to the next, so X, y and sample_weight "
            "cannot be paired: they are random, or come from separate shuffles. Persist the "
            "table first, and pass columns of that one table."
        )


class DaskDataset(Dataset):
    """A dataset of delayed blocks of rows. Subclasses decide how copies are merged."""

    def __init__(
        self, domain: Domain, blocks: Sequence[Any], covariates: Sequence[Covariate]
    ) -> None:
        super().__init__(domain, covariates)
        self._blocks = list(blocks)
        self._checksum: int | None = None
        """The checksum that every pass must match. The first pass sets it, if it is still None."""

    @abstractmethod
    def draw(self, size: int, seed: int) -> Block:
        """Return random samples that hold about `size` rows."""

    def draw_for_learning(self, size: int, seed: int) -> Block:
        """Return the samples from which the parameters of the kernel are learned."""
        return self.draw(size, seed)

    @stage("reading the rows")
    def reduce(
        self, task: Callable[[Block], _Result], combine: Callable[[_Result, _Result], _Result]
    ) -> _Result:
        """Run a task on every block, and combine the results in a tree."""
        import dask

        shared = reference(_Pass(task, combine))
        leaves = parts = [dask.delayed(_Pass.run)(shared, block) for block in self._blocks]
        while len(parts) > 1:
            groups = slices(len(parts), _FAN_IN)
            parts = [dask.delayed(_Pass.join)(shared, *parts[group]) for group in groups]
        (total,) = compute(parts, leaves)
        if self._checksum is None:
            self._checksum = total.checksum
        _require_same_rows(self._checksum, total.checksum)
        return total.result

    def map(self, task: Callable[[Block], Any]) -> Parts:
        """Return a Dask graph that runs a task on every block."""
        import dask

        shared = reference(_Pass(task, operator.add))
        parts = [dask.delayed(_Pass.run)(shared, block) for block in self._blocks]
        check = dask.delayed(_require_same_rows)(self._checksum, *[p.checksum for p in parts])
        return Parts([part.result for part in parts], [check])

    def _features(self) -> Sites:
        sites = self.reduce(_block_sites, operator.add)
        if sites is None:
            raise ValueError(NO_ROWS)
        return sites

    def some_rows(self, count: int) -> list[Rows]:
        return _DaskStream(self, self.inputs).sample(count, 0).groups

    def point_values(self, count: int) -> PointValues:
        return PointValues(*self.draw(count, 0))

    def stream(self, space: NativeSpace) -> Stream:
        return _DaskStream(self, space.inputs)


class _DaskStream(Stream):
    """A stream that converts each block of a Dask dataset to observations on its worker."""

    def __init__(self, dataset: DaskDataset, domain: Domain) -> None:
        self._dataset, self._domain = dataset, domain
        self.size, self.likelihood = dataset.n_samples * domain.n_components, dataset.likelihood

    def _observed(self, block: Block) -> Observations:
        return _observe(self._domain, block).with_noise(self.likelihood.noise_std)

    def sample(self, size: int, seed: int) -> Observations:
        return self._observed(self._dataset.draw(size, seed))

    def for_learning(self, size: int, seed: int) -> Observations:
        return self._observed(self._dataset.draw_for_learning(size, seed))

    def reduce(
        self,
        task: Callable[[Observations], _Result],
        combine: Callable[[_Result, _Result], _Result],
    ) -> _Result:
        return self._dataset.reduce(partial(_run, task, self._domain), combine)

    def map(self, task: Callable[[Observations], Any]) -> Parts:
        return self._dataset.map(partial(_run, task, self._domain))
