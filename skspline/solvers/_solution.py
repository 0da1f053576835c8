"""What every solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.solvers.banded._piecewise import Piecewise
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain

_PER_TARGET = (
    "coef",
    "trend_coef",
    "smoothing",
    "energy",
    "objective",
    "floor",
    "edf",
    "unresolved",
    "pieces",
)


@dataclass(frozen=True, eq=False)
class Solution:
    """All in internal units; arrays of statistics have one entry per target."""

    solver: str
    coef: Array
    trend_coef: Array
    determined: Array
    """The combinations of the trend's basis that the data determine."""
    smoothing: Array
    energy: Array
    """c'Kc; NaN leaves it to be computed when it is asked for."""
    objective: Array
    """y'c, the least value of the penalised sum of squares over the smoothing."""
    dof: int
    """Independent equations less determined trend."""
    residual: float = 0.0
    """The largest error in the equations, relative to the spread of the data."""
    dropped: int = 0
    """Equations that depend on the others to rounding."""
    floor: Array | float = 0.0
    """The smoothing below which rounding decides the fit; inf if it hides the whole kernel."""
    stalled: bool = False
    """Whether the search for the smoothing had to stop early."""
    n_iter: int = 0
    edf: Array | None = None
    knots: Rows | None = None
    """Where the kernels are centred, if not at the data."""
    unresolved: Array | float = 0.0
    """The share of the residual variance that is not noise, but what the knots cannot follow."""
    missed: tuple[Array, float] | None = None
    """What calibrates the error bars of a fit on knots."""
    pieces: Array | None = None
    """Those of a `Piecewise` function, which then leave only a part to `trend_coef`."""
    saved: Plain = field(default_factory=dict)
    """What the solver cannot rebuild because the data were not kept."""
    spread: Array | float = 0.0
    """Of such data, if sums may err by a share of it."""

    @classmethod
    def of(
        cls, solver: str, problem: Problem, coef: Array, kernel_part: Array, smoothing: Array
    ) -> "Solution":
        """From the coefficients of an exact fit, and K times them."""
        trend, misfit = problem.misfit(coef, kernel_part, smoothing)
        return cls(
            solver,
            coef,
            problem.determined @ (problem.offset + trend),
            problem.determined,
            smoothing,
            energy=np.maximum((coef * problem.split(kernel_part).rest).sum(axis=0), 0.0),
            objective=np.maximum((coef * problem.values).sum(axis=0), 0.0),
            dof=problem.dof,
            residual=problem.relative(misfit),
        )

    def expansion(self, space: NativeSpace, data: Observations | None) -> Expansion:
        centers = [self.knots] if self.knots else data.groups if data else []
        if self.pieces is not None:
            return Piecewise(space, centers, self.coef, self.trend_coef, self.pieces)
        return Expansion(space, centers, self.coef, self.trend_coef)

    @property
    def attributes(self) -> Plain:
        """What only this solver adds to a fitted estimator."""
        return {}

    def sites(self, space: NativeSpace, data: Observations | None) -> list[Any]:
        """Blocks of the user's coordinates, which may be delayed; none if they were not kept."""
        if data is None:
            return []
        return [space.domain.restore(np.vstack([rows.points for rows in data.groups]))]

    def residuals(self, space: NativeSpace, data: Observations) -> Array:
        if self.knots is None:
            return self.smoothing * self.coef / data.weights[:, None]
        return data.values - np.vstack([*map(self.expansion(space, data), data.groups)])

    def target(self, index: int) -> "Solution":
        """That of one target, among those that `stacked` joined."""
        own: Plain = {
            name: value[..., [index]]
            for name in _PER_TARGET
            if isinstance(value := getattr(self, name), np.ndarray)
        }
        missed = self.missed and (self.missed[0][[index]], self.missed[1])
        return replace(self, **own, missed=missed)

    @classmethod
    def stacked(cls, parts: Sequence["Solution"]) -> "Solution":
        """Fits of single targets, at the same sites and by the same solver."""
        joined: Plain = {}
        for name in _PER_TARGET:
            each = [getattr(part, name) for part in parts]
            joined[name] = (
                None
                if any(x is None for x in each)
                else np.concatenate([*map(np.atleast_1d, each)], axis=-1)
            )
        missed = [part.missed for part in parts if part.missed]
        return replace(
            parts[0],
            **joined,
            residual=max(part.residual for part in parts),
            dropped=max(part.dropped for part in parts),
            stalled=any(part.stalled for part in parts),
            n_iter=sum(part.n_iter for part in parts),
            missed=(np.hstack([m[0] for m in missed]), missed[0][1]) if missed else None,
        )

    def to_plain(self) -> Plain:
        return {**vars(self), "knots": self.knots and self.knots.to_plain()}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Solution":
        return cls(**{**plain, "knots": plain["knots"] and Rows.from_plain(plain["knots"])})
