"""Picks a solver by estimated cost and memory, and runs it."""

import math

from skspline._reporting import log, warn
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.exceptions import SplineWarning
from skspline.solvers._dense import dense_doubles, solve_dense
from skspline.solvers._fast import fast_obstacle, solve_fast
from skspline.solvers._lowrank import solve_lowrank
from skspline.solvers._memory import fits, require_memory
from skspline.solvers._solution import Options, Problem, Solution
from skspline.solvers._stream import MemoryStream

# Seconds on two cores. The dense solver is exact to rounding, which is worth a short wait.
_DENSE_SECONDS_PER_CUBE = {"reml": 6e-11, "gcv": 6e-11, "loo": 1.6e-10}
_CHOLESKY_SECONDS_PER_CUBE = 6e-12
_FAST_SECONDS_PER_ROW = 1e-4
_SHORT_WAIT, _LONG_WAIT = 2.0, 90.0


def _dense_seconds(size: int, smoothing: float | str) -> float:
    return _DENSE_SECONDS_PER_CUBE.get(str(smoothing), _CHOLESKY_SECONDS_PER_CUBE) * size**3


def internal_smoothing(space: NativeSpace, smoothing: float | str) -> float | str:
    if isinstance(smoothing, str) or smoothing == 0:
        return smoothing
    return math.exp(min(max(math.log(smoothing) - space.log_unit, -600), 200))


def refuse_approximate_interpolation(smoothing: float | str) -> None:
    if smoothing == 0:
        raise ValueError(
            "The low-rank solver approximates, so it cannot interpolate. Use smoothing > 0 or "
            '"reml"; or an exact solver, on data held in memory.'
        )


def choose_solver(
    space: NativeSpace, data: Observations, smoothing: float | str, wanted: str
) -> str:
    if wanted == "lowrank":
        refuse_approximate_interpolation(smoothing)
        return wanted
    obstacle, seconds = (
        fast_obstacle(space, data, smoothing),
        _dense_seconds(data.size, smoothing),
    )
    dense_fits = fits(dense_doubles(data, smoothing))
    if obstacle is None and wanted != "dense":
        trials = 4 if isinstance(smoothing, str) else 1
        slow = seconds > trials * (_SHORT_WAIT + _FAST_SECONDS_PER_ROW * data.size)
        if wanted == "fast" or slow or not dense_fits:
            return "fast"
    if wanted == "auto" and smoothing != 0:
        # In few dimensions an exact fit is far better, so it is worth any wait.
        many_dimensions = getattr(space.domain, "dim", space.domain.n_features) > 3
        if not dense_fits or (many_dimensions and seconds > _LONG_WAIT):
            return "lowrank"
    ways_out = 'Use solver="fast" or "auto".'
    if obstacle:
        ways_out = (
            f"The fast solver does not apply: {obstacle}. "
            'Use solver="lowrank" with smoothing > 0, or fewer rows.'
        )
    require_memory(
        dense_doubles(data, smoothing), f"A dense fit of {data.size:,} equations", ways_out
    )
    if wanted == "fast":
        warn(
            f"Using the dense solver, since the fast one does not apply: {obstacle}.", SplineWarning
        )
    return "dense"


def solve(
    space: NativeSpace, data: Observations, smoothing: float | str, options: Options
) -> Solution:
    """`smoothing` is a criterion, or a number in the user's units."""
    smoothing = internal_smoothing(space, smoothing)
    solver = choose_solver(space, data, smoothing, options.solver)
    log(options.verbose, f"{solver} solver on {data.size:,} equations")
    if solver == "lowrank":
        return solve_lowrank(space, MemoryStream(data), smoothing, options)
    if solver == "fast":
        solution = solve_fast(space, data, smoothing, options)
        affordable = _dense_seconds(data.size, smoothing) < _LONG_WAIT
        rescue = options.solver == "auto" and affordable and fits(dense_doubles(data, smoothing))
        if solution.residual <= options.tol or not rescue:
            return solution
        log(options.verbose, "the iteration stalled; using the dense solver")
    return solve_dense(Problem(space, data), smoothing)
