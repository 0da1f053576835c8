"""What every solver returns."""

from dataclasses import dataclass, field

import numpy as np

from skspline._typing import Array, Plain
from skspline.core._problem import Problem
from skspline.summation._rows import Rows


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
    """c'Kc."""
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
    saved: Plain = field(default_factory=dict)
    """What the solver cannot rebuild because the data were not kept."""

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

    def to_plain(self) -> Plain:
        return {**vars(self), "knots": self.knots and self.knots.to_plain()}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Solution":
        return cls(**{**plain, "knots": plain["knots"] and Rows.from_plain(plain["knots"])})
