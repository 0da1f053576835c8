"""What a solver is: it takes a task or says why not, prices it, and solves it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._stream import MemoryStream, Stream
from skspline.selection._criteria import Path
from skspline.solvers._refusals import reason_to_refuse, refuse
from skspline.solvers._solution import Solution
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._linalg import pivoted_cholesky
from skspline.utils._memory import require_memory
from skspline.utils._typing import Array, Smoothing

_ROUNDING = 1e-10  # of the largest variance: a smaller pivot would magnify the errors of the rest


class Options(NamedTuple):
    solver: str
    tol: float
    n_knots: int
    seed: int
    tile_size: int | None = None
    guesses: Mapping[int, float] = {}
    """Per target, a smoothing in the user's units from which a search may start."""
    start: Array | None = None
    """The coefficients of a similar fit, from which an iteration may start."""
    needs_response: bool = False
    """Whether constraints will act on the fit."""


class Task(NamedTuple):
    space: NativeSpace
    stream: Stream
    smoothing: Smoothing
    """In internal units."""
    options: Options

    def with_data(self, data: Observations) -> "Task":
        return self._replace(stream=MemoryStream(data))

    def with_options(self, **changes: Any) -> "Task":
        return self._replace(options=self.options._replace(**changes))

    def target(self, index: int) -> "Task":
        """Return the task of one target alone. The rows must be in memory."""
        guesses = {0: self.options.guesses[index]} if index in self.options.guesses else {}
        return self.with_data(self.stream.data.target(index)).with_options(guesses=guesses)


class Cost(NamedTuple):
    seconds: float
    """On two cores. It only ranks solvers, so it may be rough."""
    doubles: float
    """The peak of memory."""


class Response(ABC):
    """How the fit of one target gives way to forces on some rows, which have one output each.

    Adding -2 forces' rows(f) to the objective over the smoothing changes rows(f) by
    `coupling @ forces`. That is their posterior covariance.
    """

    patch_size = 3000
    """The most rows whose coupling is worth computing at once."""
    kernel_share = 1.0
    """Kernels on the rows join the fit, with this times the forces as their coefficients."""

    @abstractmethod
    def coupling(self, groups: list[Rows]) -> Array:
        """It may be approximate."""

    @abstractmethod
    def change(self, groups: list[Rows], forces: Array, tolerance: float) -> tuple[Array, Array]:
        """In the solution's `coef` and `trend_coef`, as columns."""


def by_smoothing(smoothings: Array, result: Callable[[float], Any]) -> Array:
    """Compute a result once for each distinct smoothing, and stack it by target on a last axis."""
    distinct, which = np.unique(smoothings, return_inverse=True)
    return np.stack([result(x) for x in distinct.tolist()], axis=-1)[..., which]


class Posterior:
    """What a solution knows of its own error, in units of each target's scale.

    Making one is free: factorisations wait until they are needed. The last axis of every
    result is that of the targets.
    """

    def __init__(self, space: NativeSpace, data: Observations | None, solution: Solution) -> None:
        self.space, self.solution, self._data = space, solution, data

    @property
    def data(self) -> Observations:
        if self._data is None:
            refuse(self.solution.solver, "loo_residuals_dask")
        return self._data

    def _by_target(self, result: Callable[[float], Array]) -> Array:
        return by_smoothing(self.solution.smoothing, result)

    def variance(self, rows: Rows) -> Array:
        refuse(self.solution.solver, "std")

    def _covariance(self, rows: Rows) -> Array:
        refuse(self.solution.solver, "covariance")

    def edf(self) -> Array:
        if self.solution.edf is None:
            refuse(self.solution.solver, "edf")
        return self.solution.edf

    def leave_one_out(self) -> Array:
        refuse(self.solution.solver, "loo_residuals")

    def path(self, criterion: str) -> Path:
        refuse(self.solution.solver, "curve")

    def response(self, target: int) -> Response:
        """A solver that has none declines the tasks that need it."""
        raise NotImplementedError

    def coefficient_variance(self, rows: Rows) -> Array:
        """The variance of rows that see the covariates alone."""
        return self.variance(rows)

    def squared_power(self, rows: Rows) -> Array:
        """The variance without approximation, which bounds the error."""
        refuse(self.solution.solver, "error_bound")

    def _covariance_doubles(self, rows: Rows) -> float:
        n_centers, n_targets = self.solution.coef.shape
        return rows.size * (rows.size * (3.0 + n_targets) + 3.0 * n_centers)

    def covariance(self, rows: Rows) -> Array:
        require_memory(
            self._covariance_doubles(rows),
            f"The covariance of {rows.size:,} values",
            "Use return_std, or fewer points.",
        )
        covariance = self._covariance(rows)
        return (covariance + covariance.transpose(1, 0, 2)) / 2

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        """Random departures from the fit, as (rows, count, targets)."""
        out = []
        for covariance in np.moveaxis(self.covariance(rows), 2, 0):
            lower, normals = (
                np.array(covariance, order="F"),
                rng.standard_normal((rows.size, count)),
            )
            order, rank = pivoted_cholesky(lower, _ROUNDING * np.diag(covariance).max())
            out.append((np.tril(lower[:, :rank]) @ normals[:rank])[np.argsort(order)])
        return np.stack(out, axis=-1)


class Method:
    """What a model needs to know of whatever made it."""

    name: str
    """The value of `solver_`, which pickles hold too."""
    posterior: type[Posterior]
    solution: type[Solution] = Solution
    is_exact = True
    is_iterative = False
    """Whether it is exact to `tol` rather than to rounding, and may stop short."""


class Solver(Method, ABC):
    is_distributed = False
    """Whether it moves the rows between workers, and merges their copies there. Its model stays
    on the cluster, so "auto" never picks it."""
    longest_wait: float | None = None
    """The cost in seconds beyond which "auto" would rather approximate, if it has its own."""
    memory_remedy = "Use fewer rows."

    def obstacle(self, task: Task) -> str | None:
        """Why it cannot take the task, if so."""
        return reason_to_refuse(self.name, task)

    @abstractmethod
    def cost(self, task: Task) -> Cost: ...

    @abstractmethod
    def solve(self, task: Task) -> Solution: ...
