"""A family of native spaces, and the coordinates x in which the learner searches it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.families._settings import Settings
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array

Window = tuple[float, float]
"""Bounds on the positive squared distances between some points."""


class Prior(NamedTuple):
    """A truncated normal prior on one parameter, whose coordinate is zero at the mean."""

    mean: float
    std: float
    low: float
    high: float
    unit: float = 1.0
    """The change in the parameter per unit of its coordinate, which sets the search's steps."""

    def value(self, x: Array) -> Array:
        return self.mean + self.unit * x

    def coordinate(self, value: Array | float) -> Array:
        return (np.asarray(value) - self.mean) / self.unit

    @property
    def bounds(self) -> Array:
        return self.coordinate(np.array([self.low, self.high]))

    @property
    def precision(self) -> float:
        return (self.unit / self.std) ** 2


class Family(ABC):
    """The spaces that an estimator's "auto" parameters range over. There may be only one.

    Methods read the first `size` entries of x, and ignore any that follow.
    """

    size: int
    start: Array
    bounds: Array
    """The least and the greatest value of each coordinate, as (size, 2)."""
    first_noise_limits = (-20.0, 5.0)
    """Beyond these logs of the noise, the criterion is too flat to lead a search back."""
    noise_prior: Prior | None = None
    """A prior on the log of the noise variance, if every kernel of the family has a size of one.
    Otherwise the noise is measured against the size of the kernel, and has no prior."""

    @abstractmethod
    def settings(self, x: Array) -> Settings:
        """Return the settings with which the member at x is fitted and saved."""

    @abstractmethod
    def reference(self) -> NativeSpace:
        """Return the space in whose coordinates the rows to learn from are given."""

    @abstractmethod
    def space(self, x: Array, window: Window | None = None) -> NativeSpace:
        """Return the member at x, for rows that `moved` gives.

        A `window` on the distances in the reference space keeps a tabulated kernel cheap to build.
        """

    @abstractmethod
    def moved(self, x: Array, data: Observations) -> Observations:
        """Return rows of the reference space in the coordinates of the member at x."""

    @abstractmethod
    def penalty(self, x: Array) -> tuple[float, Array]:
        """Return -2 log prior, to within a constant, and its gradient."""

    @abstractmethod
    def n_by_differences(self, space: NativeSpace, data: Observations) -> int:
        """Return how many of the first coordinates `gradient` leaves to finite differences."""

    @abstractmethod
    def gradient(self, x: Array, space: NativeSpace, data: Observations, adjoint: Array) -> Array:
        """Return the derivatives of sum(adjoint * K) in the other coordinates.

        K is the kernel of `space`, the member at x, between the rows of `data` once they are
        moved. `adjoint` is symmetric, and may be overwritten.
        """

    def start_with(self, x: Array, noise: float) -> Array:
        """Return the start x, adapted to a trial value of the noise variance."""
        return x

    def restarts(self, x: Array) -> list[Array]:
        """Return further starts to try once a search has ended at x."""
        return []
