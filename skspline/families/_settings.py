"""An estimator's parameters once the data have resolved them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from skspline.data._dataset import Dataset
from skspline.families._parametric import Stretch
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array, Plain, Smoothing
from skspline.utils._unknown import Unknown

_Settings = TypeVar("_Settings", bound="Settings")


@dataclass(frozen=True, eq=False)
class Settings(ABC):
    """All that a space is built from: numbers, arrays, and public kernels or manifolds."""

    @abstractmethod
    def domain(self) -> Domain: ...

    @abstractmethod
    def space(self, domain: Domain) -> NativeSpace:
        """`domain` is passed in, since that of a mesh is costly to build."""

    def with_values(self: _Settings, values: Mapping[str, float]) -> _Settings:
        return replace(self, **values)

    def stretched(self: _Settings, factors: Array, sites: Sites) -> _Settings:
        """The settings after the points were multiplied by a learned matrix or diagonal."""
        raise NotImplementedError

    def variants(self: _Settings, dataset: Dataset, smoothing: Smoothing) -> list[_Settings]:
        """The forms to fit in turn, until rounding spares one."""
        return [self]

    def to_plain(self) -> Plain:
        return {k: v._asdict() if isinstance(v, Frame) else v for k, v in vars(self).items()}

    @classmethod
    def from_plain(cls: type[_Settings], plain: Plain) -> _Settings:
        return cls(**{k: Frame(**v) if k == "frame" else v for k, v in plain.items()})


class Plan(NamedTuple):
    """Settings in which each unknown is at its start, and what is still to be learned."""

    settings: Settings
    unknowns: Mapping[str, Unknown]
    stretch: Stretch | None = None


def start(value: float | Unknown) -> float:
    return value.start if isinstance(value, Unknown) else value


def unknowns(**values: float | Unknown) -> dict[str, Unknown]:
    return {name: value for name, value in values.items() if isinstance(value, Unknown)}
