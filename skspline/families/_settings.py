"""An estimator's parameters, once the data have resolved them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from skspline.data._dataset import Dataset, Group
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array, Plain, Smoothing

_Settings = TypeVar("_Settings", bound="Settings")


@dataclass(frozen=True, eq=False)
class Settings(ABC):
    """All that a native space is built from: numbers, arrays, and public kernels or manifolds.

    A pickle holds these in place of the space.
    """

    @abstractmethod
    def domain(self) -> Domain:
        """Return the domain of the user's coordinates, for a model that is opened from a pickle."""

    @abstractmethod
    def space(self, domain: Domain) -> NativeSpace:
        """Return the space. Its domain is passed in, since that of a mesh is costly to build."""

    def space_for(self, dataset: Dataset) -> NativeSpace:
        """Return the space with the covariates of a dataset in its trend."""
        return self.space(dataset.domain).with_covariates(dataset.covariates)

    def with_values(self: _Settings, values: Mapping[str, float]) -> _Settings:
        """Return the settings with other values of the parameters that are learned."""
        return replace(self, **values)

    def stretched(self: _Settings, factors: Array, sites: Sites) -> _Settings:
        """Return the settings after the points were multiplied by a matrix or a diagonal."""
        raise NotImplementedError

    def variants(self: _Settings, dataset: Dataset, smoothing: Smoothing) -> list[_Settings]:
        """Return the forms of the space to try in turn, until one is clear of rounding error."""
        return [self]

    def rotations(self, dataset: Dataset, group: Group) -> tuple[Array, Array] | None:
        """Return the vectors that were merged with one in another frame, and the rotations back."""
        return None

    def to_plain(self) -> Plain:
        return {k: v._asdict() if isinstance(v, Frame) else v for k, v in vars(self).items()}

    @classmethod
    def from_plain(cls: type[_Settings], plain: Plain) -> _Settings:
        return cls(**{k: Frame(**v) if k == "frame" else v for k, v in plain.items()})
