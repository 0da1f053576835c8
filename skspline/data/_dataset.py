"""Where the rows of a fit come from. The fit procedure sees nothing else of the user's data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skspline.data._stream import Stream
from skspline.functionals import Functional
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.likelihoods._base import Likelihood
from skspline.likelihoods._normal import Normal
from skspline.spaces._covariates import Covariate, CovariateDomain, coordinate_columns
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


@dataclass(frozen=True)
class Batch:
    """A functional, and the values of some of its items."""

    functional: Functional
    items: Array
    values: Array  # (items * outputs, targets)
    weights: Array  # per item
    samples: Array  # per item
    output: int | None = None
    label: str = ""
    """Follows the numbers of its rows in a message."""

    def rows(self, domain: Domain) -> Rows:
        rows = self.functional._as_data(domain)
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


class ShapeConstraints(NamedTuple):
    """What is known of the function everywhere."""

    low: float = -math.inf
    high: float = math.inf
    signs: tuple[int, ...] = ()
    """Of its slope along each feature, with 0 for any; empty if none is known."""


class ClosePair(NamedTuple):
    rows: tuple[int, int]
    distance: float
    extent: float
    """Of all the sites."""


class Dataset(ABC):
    """Checked rows in the user's coordinates, with copies merged."""

    def __init__(self, domain: Domain, covariates: Sequence[Covariate] = ()) -> None:
        self.domain, self._covariates = domain, covariates
        self.inputs = CovariateDomain(domain, covariates) if covariates else domain
        self.likelihood: Likelihood = Normal()
        """The loss and the known noise. The weights join it when the rows are lowered."""
        self.shape = ShapeConstraints()
        self.inliers: Array | None = None
        """The samples to learn from under a robust loss, once they are found."""
        self.limits: list[Batch] = []
        """Inequality data. Their values are the lower limits of all targets, then the upper."""
        self.n_stand_ins = 0
        """The last rows, which are no data but complete the trend where only limits fix it."""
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
    def features(self) -> Sites:
        """Of all the columns of X."""
        return self._features()

    @cached_property
    def sites(self) -> Sites:
        """Of the coordinates."""
        return self.features.take(coordinate_columns(self.inputs.n_features, self._covariates))

    @cached_property
    def covariates(self) -> list[Covariate]:
        """With their ranges."""
        return [
            c._replace(low=self.features.low.item(c.column), high=self.features.high.item(c.column))
            for c in self._covariates
        ]

    @abstractmethod
    def _features(self) -> Sites: ...

    @abstractmethod
    def stream(self, space: NativeSpace) -> Stream:
        """The rows in the internal coordinates of a space."""

    @abstractmethod
    def some_rows(self, count: int) -> list[Rows]:
        """At least so many, if there are, in the coordinates of `domain`."""

    @property
    @abstractmethod
    def typical_weight(self) -> float: ...

    @property
    def order(self) -> int:
        """The highest derivative among the data."""
        batches = [*self.batches, *self.limits]
        return max((batch.functional._order_of_derivative for batch in batches), default=0)

    @property
    def is_constrained(self) -> bool:
        return bool(self.limits) or self.shape != ShapeConstraints()

    def complete_trend(self, space: NativeSpace) -> None:  # noqa: B027
        """Add the stand-ins."""

    def check_agreement(self) -> None:  # noqa: B027
        """Warn if parts of the data plainly contradict each other."""

    def close_pair(self) -> ClosePair | None:
        """The closest two sites, if they are far closer than is usual among them."""
        return None

    def wild_rows(self) -> Array:
        """Those that lie far from all the others."""
        return np.zeros(0, dtype=np.intp)
