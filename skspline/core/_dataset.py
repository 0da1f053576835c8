"""Where the rows of a fit come from. The fit procedure sees nothing else of the user's data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skspline._typing import Array
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.core._stream import Stream
from skspline.functionals import Functional
from skspline.functionals._domain import Domain
from skspline.summation._rows import Rows


@dataclass(frozen=True)
class Batch:
    """A functional, and the values of some of its items."""

    functional: Functional
    items: Array
    values: Array  # (items * outputs, targets)
    weights: Array  # per item
    samples: Array  # per item
    output: int | None = None

    def rows(self, domain: Domain) -> Rows:
        rows = self.functional._lower(domain)
        if self.output is not None:
            rows = rows.output(self.output)
        return rows if len(self.items) == rows.n_items else rows.take(self.items)

    def refined(self) -> "Batch | None":
        finer = self.functional._refined()
        return None if finer is None else replace(self, functional=finer)


class Group(NamedTuple):
    """A group as the user gave it, and where its items went."""

    functional: Functional
    values: Array
    kept: Array
    position: Array
    """Of each item among the kept ones, or -1."""


class ClosePair(NamedTuple):
    rows: tuple[int, int]
    distance: float
    extent: float
    """Of all the sites."""


class Dataset(ABC):
    """Checked rows in the user's coordinates, with copies merged."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.target_shape: tuple[int, ...] = ()
        """() for a single target or a vector field, else (n_targets,)."""
        self.batches: list[Batch] = []
        self.groups: list[Group] = []
        """Both are empty unless the rows are in memory."""
        self.conflict: str | None = None
        """Names two rows that have one site and different values."""

    @property
    @abstractmethod
    def n_samples(self) -> int: ...

    @cached_property
    def sites(self) -> Sites:
        return self._sites()

    @abstractmethod
    def _sites(self) -> Sites: ...

    @abstractmethod
    def stream(self, space: NativeSpace) -> Stream:
        """The rows in the internal coordinates of a space."""

    @property
    def order(self) -> int:
        """The highest derivative among the data."""
        return max((batch.functional._order_of_derivative for batch in self.batches), default=0)

    def check_agreement(self) -> None:  # noqa: B027
        """Warn if parts of the data plainly contradict each other."""

    def close_pair(self) -> ClosePair | None:
        """The closest two sites, if they are far closer than is usual among them."""
        return None

    def wild_rows(self) -> Array:
        """Those that lie far from all the others."""
        return np.zeros(0, dtype=np.intp)
