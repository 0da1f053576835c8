"""What every solver is given and what it returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.summation._rows import Rows


class Options(NamedTuple):
    solver: str
    tol: float
    n_knots: int
    seed: int
    verbose: int


@dataclass(frozen=True, eq=False)
class Solution:
    """All in internal units; arrays of statistics have one entry per target."""

    solver: str
    coef: Array
    trend_coef: Array
    mix: Array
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
    n_iter: int = 0
    edf: Array | None = None
    knots: Rows | None = None
    """Where the kernels are centred, if not at the data."""
    saved: dict[str, Any] = field(default_factory=dict)
    """What cannot be rebuilt because the data were not kept."""

    def to_plain(self) -> dict[str, Any]:
        return {**vars(self), "knots": self.knots and self.knots.to_plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Solution":
        return cls(**{**plain, "knots": plain["knots"] and Rows.from_plain(plain["knots"])})


class Problem:
    """Observations with the determined trend taken out, for the exact solvers."""

    def __init__(self, space: NativeSpace, data: Observations, mix: Array | None = None) -> None:
        self.space, self.data, self.magnitudes = space, data, data.magnitudes()
        basis, column = space.trend.stacked(data.groups), self.magnitudes[:, None]
        self.mix = space.trend.determined(basis / column, data.size) if mix is None else mix
        self.basis = basis @ self.mix
        self.dof = data.size - self.mix.shape[1]
        self._q, self._r = np.linalg.qr(self.basis / column)
        self.offset, self.values = self.split(data.values)
        correction, self.values = self.split(self.values)
        self.offset += correction
        # What is left of an exact trend is rounding error, which must not be fitted.
        largest = np.abs(data.values / column).max(axis=0)
        remainder = np.abs(self.values / column).max(axis=0)
        self.values[:, remainder <= 4e-15 * largest] = 0.0
        spread = np.maximum(data.spread(), remainder)
        self.spread = np.where(spread > 0, spread, 1.0)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Least-squares trend coefficients, and the remainder."""
        if not self.mix.shape[1]:
            return np.zeros((0, values.shape[1])), values.copy()
        weights = self._q.T @ (values / self.magnitudes[:, None])
        coef = linalg.solve_triangular(self._r, weights, check_finite=False)
        return coef, values - self.basis @ coef

    def misfit(self, coef: Array, kernel_part: Array, smoothing: Array) -> tuple[Array, Array]:
        """The best trend for these coefficients, and what the equations then miss by."""
        return self.split(self.values - kernel_part - smoothing * coef / self.data.weights[:, None])

    def relative(self, misfit: Array) -> float:
        return float((np.abs(misfit / self.magnitudes[:, None]).max(axis=0) / self.spread).max())

    def solution(self, solver: str, coef: Array, kernel_part: Array, smoothing: Array) -> Solution:
        trend, misfit = self.misfit(coef, kernel_part, smoothing)
        return Solution(
            solver,
            coef,
            self.mix @ (self.offset + trend),
            self.mix,
            smoothing,
            energy=np.maximum((coef * self.split(kernel_part)[1]).sum(axis=0), 0.0),
            objective=np.maximum((coef * self.values).sum(axis=0), 0.0),
            dof=self.dof,
            residual=self.relative(misfit),
        )
