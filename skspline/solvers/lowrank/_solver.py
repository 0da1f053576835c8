"""The low-rank solver, which is penalised regression on a Nystrom basis.

The method is also known as the subset of regressors (Wahba, 1990, chapter 7). The rows are streamed
in chunks. One pass finds the trend that they determine, and a second the cross products of the
`Design`. Everything else has the size of the knots.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skspline.data._stream import MemoryStream, Stream, trend_triangle
from skspline.selection._criteria import Path
from skspline.solvers._interface import Cost, Posterior, Response, Solver, Task
from skspline.solvers._knots import KnotBasis, choose_knots, knot_candidates
from skspline.solvers._solution import KnotSolution, Solution
from skspline.solvers.lowrank._missed import Missed, measure_missed
from skspline.solvers.lowrank._regression import Design, KnotRegression
from skspline.solvers.lowrank._response import KnotResponse
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain

# The cross products take this time for each row and pair of columns, on two cores.
_SECONDS_PER_PRODUCT = 4e-11
# This many matrices of the knots' size are alive at once.
_COPIES = 7.0


def _design(space: NativeSpace, knots: Rows, stream: Stream) -> tuple[Design, Array]:
    """Return the design with an orthonormal trend, and the combinations that the rows determine."""
    width = space.trend.width
    triangle = trend_triangle(space, stream)
    determined = space.trend.determined(triangle[:, :width], stream.size)
    q, r = np.linalg.qr(triangle[:, :width] @ determined)
    trend = determined @ np.linalg.inv(r)
    offset = trend @ (q.T @ triangle[:, width:])
    return Design(KnotBasis.build(space, knots), trend, offset), determined


class _Saved(NamedTuple):
    """The normal equations, which stand in for data that are not kept."""

    basis: Plain
    trend: Array
    offset: Array
    gram: Array
    n_rows: int
    noise_std: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankSolution(KnotSolution):
    """A solution on knots, with an estimate of the detail that they miss."""

    unresolved: Array | float = 0.0
    missed: tuple[Array, float] | None = None
    """The `factor` and `usual` of `Missed`, which calibrate the error bars."""
    saved: Plain = field(default_factory=dict)
    """The fields of `_Saved` if the data were not kept, and otherwise nothing."""

    _per_target = (*Solution._per_target, "unresolved")

    def target(self, index: int) -> Solution:
        missed = self.missed and (self.missed[0][[index]], self.missed[1])
        return Solution.target(replace(self, missed=missed), index)

    @classmethod
    def _joined_fields(cls, parts: Sequence[Any]) -> Plain:
        factors = np.hstack([part.missed[0] for part in parts])
        return {**super()._joined_fields(parts), "missed": (factors, parts[0].missed[1])}


class LowRankPosterior(Posterior):
    """The posterior of the regression, with the variance that the knots miss added to it."""

    solution: LowRankSolution

    @cached_property
    def _regression(self) -> KnotRegression:
        if self.solution.saved:
            saved = _Saved(**self.solution.saved)
            basis = KnotBasis.from_plain(self.space, saved.basis)
            design = Design(basis, saved.trend, saved.offset)
            regression = KnotRegression(design, saved.gram, saved.n_rows, None)
            regression.noise_std = saved.noise_std
        else:
            stream = MemoryStream(self.data)
            design = _design(self.space, self.solution.knots, stream)[0]
            regression = KnotRegression(design, design.gram(self.data), stream.size, stream)
        regression.smoothing = self.solution.smoothing
        return regression

    @property
    def _missed(self) -> Missed:
        factor, usual = self.solution.missed or (np.ones_like(self.solution.smoothing), 0.0)
        return Missed(factor, np.asarray(self.solution.unresolved), usual)

    def variance(self, rows: Rows) -> Array:
        return self._regression.variance(rows, self._missed)

    def _covariance(self, rows: Rows) -> Array:
        return self._regression.covariance(rows, self._missed)

    def response(self, target: int) -> Response:
        smoothing = float(self.solution.smoothing[target])
        return KnotResponse(self._regression, smoothing, self._missed.usual)

    def leave_one_out(self) -> Array:
        return self._regression.residuals_left_out(self.data)

    def path(self, criterion: str) -> Path:
        return self._regression


class LowRankSolver(Solver):
    """The approximate solver, which takes linear time and need not hold the rows in memory."""

    name, posterior, solution = "lowrank", LowRankPosterior, LowRankSolution
    is_exact = False
    memory_remedy = "Lower n_knots, or m."

    def cost(self, task: Task) -> Cost:
        space, size = task.space, task.stream.size
        width = min(task.options.n_knots * space.domain.n_components, size) + space.trend.width
        return Cost(_SECONDS_PER_PRODUCT * size * width**2, _COPIES * width**2)

    def solve(self, task: Task) -> Solution:
        space, stream, smoothing, options = task
        sample = knot_candidates(space, stream, options.n_knots, options.seed)
        knots = choose_knots(space, sample, options.n_knots, options.seed)
        design, determined = _design(space, knots, stream)
        gram = stream.reduce(design.gram, operator.add)
        regression = KnotRegression(design, gram, stream.size, stream)
        if not isinstance(smoothing, str):
            regression.smoothing[:] = smoothing
        else:  # Where the trend alone fits the data, any smoothing will do.
            regression.smoothing[:] = regression.choose(smoothing) if regression.dof else 1.0
        floor = regression.floor if isinstance(smoothing, str) and design.basis.rank else 0.0
        chosen, (weights, trend) = regression.smoothing, regression.weights()
        coef, anchor_trend = design.basis.expand(weights)
        saved = _Saved(
            design.basis.to_plain(),
            design.trend,
            design.offset,
            gram,
            stream.size,
            stream.likelihood.noise_std,
        )
        objective = [regression.statistics(x, j).objective for j, x in enumerate(chosen)]
        trend_coef = design.offset + design.trend @ trend + anchor_trend
        fit = Expansion(space, [knots], coef, trend_coef)
        missed = measure_missed(design.basis, sample, fit, chosen, options.seed)
        return LowRankSolution(
            self.name,
            coef,
            trend_coef,
            determined,
            chosen,
            energy=(weights**2).sum(axis=0),
            objective=np.array(objective),
            dof=regression.dof,
            edf=regression.edf(chosen),
            floor=max(floor, design.basis.floor(regression.total_weight)),
            knots=knots,
            unresolved=missed.share,
            missed=(missed.factor, missed.usual),
            saved=saved._asdict() if stream.kept is None else {},
        )
