"""Define the interface through which the fitting procedure sees the user's data.

A `Dataset` holds checked data in the user's coordinates, in memory or in Dask collections. It gives
the statistics from which a native space is built, and then a `Stream` of rows in the internal
coordinates of that space.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skspline.data._pilot import PilotFit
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
    """A functional, with the observed values of some of its items."""

    functional: Functional
    items: Array
    """The items of the functional that are in use."""
    values: Array
    """The values, of shape (items * outputs, targets)."""
    weights: Array
    """The weight of each item."""
    samples: Array
    """The sample that each item belongs to."""
    output: int | None = None
    """The only output that is observed, or None if all are."""
    label: str = ""
    """The text that follows the numbers of these rows in a message."""

    def rows(self, domain: Domain) -> Rows:
        """Return the observed rows in the internal coordinates of a domain."""
        rows = self.functional._as_data(domain)
        if self.output is not None:
            rows = rows.output(self.output)
        return rows if len(self.items) == rows.n_items else rows.take(self.items)

    def refined(self) -> "Batch | None":
        """Return this batch with a finer quadrature rule, or None if its rule is fixed."""
        finer = self.functional._refined()
        return None if finer is None else replace(self, functional=finer)


class Group(NamedTuple):
    """A group of data as the user gave it, with a record of which items were kept."""

    functional: Functional
    values: Array
    kept: Array
    position: Array
    """The position of each item among the kept ones, or -1 if it was left out."""


class ShapeConstraints(NamedTuple):
    """The bounds and the monotonicity that the function must obey everywhere."""

    low: float = -math.inf
    high: float = math.inf
    signs: tuple[int, ...] = ()
    """The sign of the slope along each feature, or 0 for any. It is empty if none is known."""
    term_signs: tuple[tuple[int, ...], ...] = ()
    """The same for each term of a sum, along its own features."""


class ClosePair(NamedTuple):
    """Two rows whose sites are unusually close together."""

    rows: tuple[int, int]
    distance: float
    extent: float
    """The largest range of all the sites along a coordinate."""


class PointValues(NamedTuple):
    """Values at points, in the user's coordinates."""

    X: Array
    values: Array
    weights: Array
    rows: Array | None = None
    """The user's number of each row. The rows of a Dask collection have none."""


class Dataset(ABC):
    """Checked rows in the user's coordinates, with copies merged."""

    def __init__(self, domain: Domain, covariates: Sequence[Covariate] = ()) -> None:
        self.domain, self._covariates = domain, covariates
        self.inputs = CovariateDomain(domain, covariates) if covariates else domain
        self.likelihood: Likelihood = Normal()
        """The loss and the known noise. The weights join it when a stream is made."""
        self.has_varying_noise = False
        """Whether the noise is to be learned as a function of X."""
        self.target_factors: Array | None = None
        """The further factor on each row's weight in each target, if their noises vary apart."""
        self.duplicates = "auto"
        """Whether equal rows are merged, as the estimators' parameter of that name says."""
        self.shape_constraints = ShapeConstraints()
        self.inliers: Array | None = None
        """The samples to learn from under a robust loss, once they are found."""
        self.pilots: dict[int, PilotFit] = {}
        """The rows of each target with a rough fit, once one is made for a loss with a link."""
        self.limits: list[Batch] = []
        """The inequality data. Their values are the lower limits of all targets, then the upper."""
        self.n_pseudo_observations = 0
        """The number of pseudo-observations, which `complete_trend` adds as the last rows."""
        self.target_shape: tuple[int, ...] = ()
        """The shape (n_targets,), or () for a single target or a vector field."""
        self.batches: list[Batch] = []
        """The data to fit. The list is empty unless the rows are in memory."""
        self.groups: list[Group] = []
        """The data as they were given. The list is empty unless the rows are in memory."""
        self.conflict: str | None = None
        """A phrase that names two rows with the same site and different values, if any exist."""
        self._reported: set[str] = set()

    @property
    @abstractmethod
    def n_samples(self) -> int:
        """The number of samples that take part in the fit."""

    @abstractmethod
    def n_merged(self, n_equations: int) -> int:
        """Return how many rows were merged into others, given how many equations were solved."""

    @cached_property
    def features(self) -> Sites:
        """The summary statistics of all the columns of X."""
        return self._features()

    @cached_property
    def sites(self) -> Sites:
        """The summary statistics of those columns of X that are not covariates."""
        return self.features.take(coordinate_columns(self.inputs.n_features, self._covariates))

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The covariates, with their ranges filled in."""
        return [
            c._replace(low=self.features.low.item(c.column), high=self.features.high.item(c.column))
            for c in self._covariates
        ]

    @abstractmethod
    def _features(self) -> Sites:
        """Compute the summary statistics of all the columns of X."""

    @abstractmethod
    def stream(self, space: NativeSpace) -> Stream:
        """Return the rows in the internal coordinates of a space."""

    @abstractmethod
    def some_rows(self, count: int) -> list[Rows]:
        """Return at least `count` rows, or all if there are fewer, in `domain`'s coordinates."""

    @property
    @abstractmethod
    def typical_weight(self) -> float:
        """The median weight, or an estimate of it."""

    @property
    def order(self) -> int:
        """The order of the highest derivative among the data."""
        batches = [*self.batches, *self.limits]
        return max((batch.functional._order_of_derivative for batch in batches), default=0)

    @property
    def is_constrained(self) -> bool:
        """Whether there are inequality data or shape constraints."""
        return bool(self.limits) or self.shape_constraints != ShapeConstraints()

    def complete_trend(self, space: NativeSpace) -> None:  # noqa: B027
        """Add pseudo-observations for the part of the trend that only inequality data fix."""

    def reweighted(self, factors: Array) -> "Dataset":
        """Return these values at points, with the factor on their weights by item and target."""
        other, (batch,) = copy.copy(self), self.batches
        shared = np.exp(np.log(factors).mean(axis=1))
        other.batches, other.inliers = [replace(batch, weights=batch.weights * shared)], None
        other.has_varying_noise = False
        other.target_factors = factors / shared[:, None] if factors.shape[1] > 1 else None
        return other

    def adopt_pilot_loss(self) -> None:
        """Fit the one target by the loss that its pilot fit has found to be likelier, if any."""
        if (found := type(self.pilots[0].data.likelihood)) is not type(self.likelihood):
            self.likelihood = found()

    def check_agreement(self) -> None:  # noqa: B027
        """Warn if parts of the data plainly contradict each other."""

    def close_pair(self) -> ClosePair | None:
        """Return the closest two sites, if they are far closer than is usual among the sites."""
        return None

    @abstractmethod
    def point_values(self, count: int) -> PointValues | None:
        """Return the first batch if it is of point values, or about `count` rows from Dask."""

    def is_first_report(self, fault: str) -> bool:
        """Note a fault of the data, so that several fits to them warn of it only once."""
        is_first = fault not in self._reported
        self._reported.add(fault)
        return is_first

    def wild_rows(self) -> Array:
        """Return the rows whose sites have a wild entry."""
        return np.zeros(0, dtype=np.intp)
