"""The interface of a solver, which takes a task or says why not, prices it, and solves it.

A solver returns a `Solution`. Its `Posterior` gives the error bars and diagnostics of that
solution, and a `Response` says how the solution moves under constraints.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skspline.data._observations import Observations
from skspline.data._stream import MemoryStream, Stream
from skspline.selection._criteria import Path
from skspline.solvers._refusals import reason_to_refuse, refuse
from skspline.solvers._solution import Solution
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._linalg import pivoted_cholesky
from skspline.utils._memory import require_memory
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array, Smoothing

# In a draw, a pivot below this share of the largest variance would magnify the errors of the rest.
_LEAST_PIVOT = NEGLIGIBLE / 10


class Options(NamedTuple):
    """The settings of a solve that do not change the problem."""

    solver: str
    tol: float
    n_knots: int
    seed: int
    tile_size: int | None = None
    guesses: Mapping[int, float] = {}
    """A start for the search of some targets' smoothing, in the user's units."""
    start: Array | None = None
    """The coefficients of a similar fit, from which an iteration may start."""
    inliers: Array | None = None
    """The samples that a search in another space has kept, from which that for outliers starts."""
    needs_response: bool = False
    """This is true if constraints will act on the fit."""
    needs_left_out: bool = False
    """This is true if a varying noise will be learned from the leave-one-out residuals."""
    has_wide_limits: bool = False
    """This is true if inequality data limit integrals, or must fix a part of the trend."""
    duplicates: str = "auto"
    """The estimators' parameter of that name, for a solver that merges copies itself."""


class Task(NamedTuple):
    """A penalised least squares problem, with the settings for its solve."""

    space: NativeSpace
    stream: Stream
    smoothing: Smoothing
    """The smoothing in internal units, or the name of a criterion."""
    options: Options

    def with_data(self, data: Observations) -> "Task":
        return self._replace(stream=MemoryStream(data))

    def with_options(self, **changes: Any) -> "Task":
        return self._replace(options=self.options._replace(**changes))

    def target(self, index: int) -> "Task":
        """Return the task of one target alone. The rows must be in memory."""
        guesses = {0: self.options.guesses[index]} if index in self.options.guesses else {}
        return self.with_data(self.stream.data.target(index)).with_options(guesses=guesses)


class Contrast(NamedTuple):
    """The values at `points`, less the products of `weights` with the values at `nodes`."""

    points: Array
    nodes: Array
    weights: Array

    def rows(self) -> Rows:
        rule = sparse.hstack([sparse.identity(len(self.points)), -self.weights], format="csr")
        return Rows(np.vstack([self.points, self.nodes]), quadrature=rule)


class Cost(NamedTuple):
    """An estimate of what a solve will take."""

    seconds: float
    """The time on two cores. It only ranks the solvers, so it may be rough."""
    doubles: float
    """The peak of memory, in numbers of double precision."""


class Response(ABC):
    """The linear response of one target's fit to Lagrange multipliers on some rows.

    The rows have one output each. If -2 multipliers' rows(f) is added to the objective divided by
    the smoothing, then rows(f) changes by `coupling @ multipliers`. The coupling is the posterior
    covariance of the rows.
    """

    patch_size = 3000
    """The largest number of rows whose coupling is worth computing at once."""
    kernel_share = 1.0
    """Kernels on the rows join the fit. Their coefficients are this times the multipliers."""

    @abstractmethod
    def coupling(self, groups: list[Rows]) -> Array:
        """Return the posterior covariance of the rows, or an approximation to it."""

    @abstractmethod
    def change(
        self, groups: list[Rows], multipliers: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Return the changes in the solution's `coef` and `trend_coef`, each as one column."""


def by_smoothing(smoothings: Array, result: Callable[[float], Any]) -> Array:
    """Compute a result once for each distinct smoothing, and stack it by target on a last axis."""
    distinct, which = np.unique(smoothings, return_inverse=True)
    return np.stack([result(x) for x in distinct.tolist()], axis=-1)[..., which]


class Posterior:
    """The posterior of a solution, read as a Gaussian process (Kimeldorf and Wahba, 1970).

    Variances are in units of each target's scale, and the last axis of every result runs over the
    targets. A posterior costs nothing to make, as factorisations wait until they are needed. A
    result that a subclass does not override is refused, with the message that `_refusals` declares.
    """

    def __init__(self, space: NativeSpace, data: Observations | None, solution: Solution) -> None:
        self.space, self.solution, self._data = space, solution, data

    @property
    def data(self) -> Observations:
        if self._data is None:
            refuse(self.solution.solver, "loo_residuals_dask")
        return self._data

    @property
    def leaves_out_cheaply(self) -> bool:
        """Whether the leave-one-out residuals cost no more than about another solve."""
        return True

    def _by_target(self, result: Callable[[float], Array]) -> Array:
        return by_smoothing(self.solution.smoothing, result)

    def variance(self, rows: Rows) -> Array:
        """Return the posterior variance of each row."""
        refuse(self.solution.solver, "std")

    def _covariance(self, rows: Rows) -> Array:
        """Return the posterior covariance of the rows, which need be symmetric only to rounding."""
        refuse(self.solution.solver, "covariance")

    def edf(self) -> Array:
        """Return the effective degrees of freedom, which are the trace of the hat matrix."""
        if self.solution.edf is None:
            refuse(self.solution.solver, "edf")
        return self.solution.edf

    def rough_edf(self) -> Array:
        """Return the edf, or an estimate if they would take more memory than the solve did."""
        return self.edf()

    def leave_one_out(self) -> Array:
        """Return the leave-one-out residuals, with NaN for a sample that the trend cannot spare."""
        refuse(self.solution.solver, "loo_residuals")

    def path(self, criterion: str) -> Path:
        """Return the fits at all other smoothings, on which the criterion can be evaluated."""
        refuse(self.solution.solver, "curve")

    def response(self, target: int) -> Response:
        """Return a target's response to constraints, for the exchange method."""
        raise NotImplementedError

    def coefficient_variance(self, rows: Rows) -> Array:
        """Return the variance of rows that involve only the covariates."""
        return self.variance(rows)

    def contrast_variance(self, contrast: Contrast) -> Array:
        """Return the variance of some values, each less its own weighted sum of others."""
        return self.variance(contrast.rows())

    def term_edf(self) -> Array:
        """Return the edf of each term of a sum beyond its trend, as (terms, targets)."""
        raise NotImplementedError

    def squared_power(self, rows: Rows) -> Array:
        """Return the square of the power function, which is the variance without approximation."""
        refuse(self.solution.solver, "error_bound")

    def _covariance_doubles(self, rows: Rows) -> float:
        """Return the memory that the covariance of these rows needs."""
        n_centers, n_targets = self.solution.coef.shape
        return rows.size * (rows.size * (3.0 + n_targets) + 3.0 * n_centers)

    def covariance(self, rows: Rows) -> Array:
        """Return the posterior covariance of the rows, if it fits in memory."""
        require_memory(
            self._covariance_doubles(rows),
            f"The covariance of {rows.size:,} values",
            "Use return_std, or fewer points.",
        )
        covariance = self._covariance(rows)
        return (covariance + covariance.transpose(1, 0, 2)) / 2

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        """Return random departures from the fit, with the shape (rows, count, targets)."""
        out = []
        for covariance in np.moveaxis(self.covariance(rows), 2, 0):
            lower, normals = (
                np.array(covariance, order="F"),
                rng.standard_normal((rows.size, count)),
            )
            order, rank = pivoted_cholesky(lower, _LEAST_PIVOT * np.diag(covariance).max())
            out.append((np.tril(lower[:, :rank]) @ normals[:rank])[np.argsort(order)])
        return np.stack(out, axis=-1)


class Method:
    """A way of making a solution, as far as a fitted model needs to know it."""

    name: str
    """The value of `solver_`, which pickles hold too."""
    posterior: type[Posterior]
    solution: type[Solution] = Solution
    is_exact = True
    is_iterative = False
    """This is true if the method is exact only to `tol`, and may stop short of that."""


class Solver(Method, ABC):
    """A method that a fit may choose to solve its task."""

    is_distributed = False
    """This is true if the solver moves rows between workers, and merges their copies there.

    Its model stays on the cluster, so "auto" never picks it.
    """
    longest_wait: float | None = None
    """The solver's own limit, in seconds, beyond which "auto" would rather approximate."""
    memory_remedy = "Use fewer rows."

    def obstacle(self, task: Task) -> str | None:
        """Return the reason why this solver cannot take the task, or None if it can.

        Options are refused by the table in `_refusals`. A subclass adds only limits of size.
        """
        return reason_to_refuse(self.name, task)

    @abstractmethod
    def cost(self, task: Task) -> Cost:
        """Estimate the time and the memory that an applicable task would take."""

    @abstractmethod
    def solve(self, task: Task) -> Solution:
        """Solve the task. If it names a criterion, choose each target's smoothing first."""
