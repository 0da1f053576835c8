"""The settings of the linear and the random effects in a sum."""

from dataclasses import dataclass

from skspline.families._settings import Settings
from skspline.functionals._domain import Domain
from skspline.spaces._covariates import Covariate
from skspline.spaces._effects import DesignDomain, LevelDomain, level_space, linear_space
from skspline.spaces._space import NativeSpace
from skspline.utils._typing import Array, Plain


@dataclass(frozen=True, eq=False)
class LinearSettings(Settings):
    covariates: list[Covariate]
    """The term's columns, numbered among themselves."""

    def domain(self) -> DesignDomain:
        return DesignDomain(self.covariates)

    def space(self, domain: Domain) -> NativeSpace:
        return linear_space(self.domain())

    def to_plain(self) -> Plain:
        return {"covariates": [covariate._asdict() for covariate in self.covariates]}

    @classmethod
    def from_plain(cls, plain: Plain) -> "LinearSettings":
        return cls([Covariate(**covariate) for covariate in plain["covariates"]])


@dataclass(frozen=True, eq=False)
class LevelSettings(Settings):
    center: Array
    transform: Array

    def domain(self) -> LevelDomain:
        return LevelDomain(self.center, self.transform)

    def space(self, domain: Domain) -> NativeSpace:
        return level_space(self.domain())
