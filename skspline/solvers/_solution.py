"""The solution that every solver returns, and its form in pickles.

`Solution` holds what all solvers share. A solver that has more to keep subclasses it in its own
folder, and names the subclass in `Method.solution`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain

_Solution = TypeVar("_Solution", bound="Solution")


class _SolutionDefaults:
    """Attributes that can be read from any solution, but are fields only of some subclasses."""

    dropped: int = 0
    """The number of equations that were left out because they depend on the others."""
    knots: Rows | None = None
    """The centres of the kernels, if those are not the data."""
    unresolved: Array | float = 0.0
    """The share of the residual variance that is not noise, but detail that the knots miss."""
    spread: Array | float = 0.0
    """The spread of data that were not kept. Fast sums may err by a share of it."""


@dataclass(frozen=True, eq=False)
class Solution(_SolutionDefaults):
    """The coefficients and statistics of a fit, in internal units.

    The last axis of `coef`, `trend_coef` and each array of statistics runs over the targets.
    """

    solver: str
    coef: Array
    trend_coef: Array
    determined: Array
    """The combinations of the trend's basis that the data determine."""
    smoothing: Array
    energy: Array
    """The squared seminorm c'Kc. If it is NaN, it is computed when it is asked for."""
    objective: Array
    """The product y'c, which is the least penalised sum of squares divided by the smoothing."""
    dof: int
    """The number of independent equations, less that of the determined trend functions."""
    residual: float = 0.0
    """The largest error in the equations, relative to the spread of the data."""
    floor: Array | float = 0.0
    """The smoothing below which rounding decides the fit. It is inf if rounding hides it all."""
    stalled: bool = False
    """This is true if the search for the smoothing had to stop early."""
    n_iter: int = 0
    edf: Array | None = None
    """The effective degrees of freedom, if the solver found them along the way."""

    constrained_type: ClassVar[type[Expansion]] = Expansion
    """The class of the fitted function, once constraints have moved it."""

    _per_target: ClassVar[tuple[str, ...]] = (
        "coef",
        "trend_coef",
        "smoothing",
        "energy",
        "objective",
        "floor",
        "edf",
    )

    @classmethod
    def of(
        cls: type[_Solution],
        solver: str,
        problem: Problem,
        coef: Array,
        kernel_part: Array,
        smoothing: Array,
    ) -> _Solution:
        """Return the solution of an exact fit, given its coefficients c and the product K c."""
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
        """Return the fitted function."""
        return Expansion(space, data.groups if data else [], self.coef, self.trend_coef)

    @property
    def attributes(self) -> Plain:
        """The fitted attributes that only this solver adds to an estimator."""
        return {}

    @property
    def follows_data(self) -> Array:
        """A mask of the targets whose fit uses most of the degrees of freedom.

        At REML's optimum, the energy's share of the objective is the fit's share of the dof.
        """
        return np.asarray(2 * self.energy > self.objective)

    def sites(self, space: NativeSpace, data: Observations | None) -> list[Any]:
        """Return any sites that were kept, as (delayed) blocks in the user's coordinates."""
        if data is None:
            return []
        return [space.domain.restore(np.vstack([rows.points for rows in data.groups]))]

    def residuals(self, space: NativeSpace, data: Observations) -> Array:
        """Return the values less the fit. In an exact fit they follow from the coefficients."""
        return self.smoothing * self.coef / data.weights[:, None]

    def target(self, index: int) -> "Solution":
        """Return the solution of one target alone."""
        own: Plain = {
            name: value[..., [index]]
            for name in self._per_target
            if isinstance(value := getattr(self, name), np.ndarray)
        }
        return replace(self, **own)

    @staticmethod
    def stacked(parts: Sequence["Solution"]) -> "Solution":
        """Join the solutions of single targets, which one solver found at the same sites."""
        return replace(parts[0], **parts[0]._joined_fields(parts))

    @classmethod
    def _joined_fields(cls, parts: Sequence[Any]) -> Plain:
        """Return the fields in which the stacked solution differs from its first part."""
        joined: Plain = {
            "residual": max(part.residual for part in parts),
            "stalled": any(part.stalled for part in parts),
            "n_iter": sum(part.n_iter for part in parts),
        }
        for name in cls._per_target:
            each = [getattr(part, name) for part in parts]
            is_known = all(x is not None for x in each)
            joined[name] = (
                np.concatenate([*map(np.atleast_1d, each)], axis=-1) if is_known else None
            )
        return joined

    def to_plain(self) -> Plain:
        return dict(vars(self))

    @classmethod
    def from_plain(cls, plain: Plain) -> "Solution":
        """Rebuild a solution. Older pickles and tile files hold other solvers' keys as well."""
        return cls(**{own.name: plain[own.name] for own in fields(cls) if own.name in plain})


@dataclass(frozen=True, eq=False, kw_only=True)
class KnotSolution(Solution):
    """A solution whose kernels are centred at knots of its own, and not at the data."""

    knots: Rows

    def expansion(self, space: NativeSpace, data: Observations | None) -> Expansion:
        return Expansion(space, [self.knots], self.coef, self.trend_coef)

    def residuals(self, space: NativeSpace, data: Observations) -> Array:
        return data.values - np.vstack([*map(self.expansion(space, data), data.groups)])

    def to_plain(self) -> Plain:
        return {**super().to_plain(), "knots": self.knots.to_plain()}

    @classmethod
    def from_plain(cls, plain: Plain) -> Solution:
        return super().from_plain({**plain, "knots": Rows.from_plain(plain["knots"])})
