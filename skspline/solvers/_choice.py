"""Picks a solver by what it takes and what it costs, and runs it."""

import math

import numpy as np

from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.solvers._interface import Solver, Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.utils._memory import fits, require_memory
from skspline.utils._reporting import log, warn

_LONG_WAIT = 90.0  # seconds: beyond this a user would rather have an approximation
_FEW_DIMENSIONS = 3  # up to here an exact fit is far better, so it is worth any wait
_MISSED_SHARE = 0.2  # of the residual variance; a smaller share may be the estimate's own error
_VISIBLE = 0.02  # of the standard deviation of y
_SPREAD_ROWS = 2000  # enough to know the spread of y, and too few to be worth tiles


def _willing(task: Task) -> list[Solver]:
    """The solvers that take the task: the exact ones first, and then the quickest."""
    willing = [solver for solver in SOLVERS.values() if solver.obstacle(task) is None]
    return sorted(willing, key=lambda s: (s.is_distributed, not s.is_exact, s.cost(task).seconds))


def _fits(solver: Solver, task: Task) -> bool:
    return fits(solver.cost(task).doubles)


def _is_affordable(solver: Solver, task: Task) -> bool:
    return solver.cost(task).seconds < _LONG_WAIT and _fits(solver, task)


def _ways_out(task: Task, refused: Solver | None) -> str:
    others = [solver for solver in SOLVERS.values() if solver is not refused]
    usable = [f'solver="{s.name}"' for s in _willing(task) if s in others and _fits(s, task)]
    sentences = [_why_not(solver, task) for solver in others if solver.obstacle(task)]
    return " ".join([*sentences, *[f"Use {' or '.join(usable)}."] * bool(usable)])


def _why_not(solver: Solver, task: Task) -> str:
    return f"The {solver.name} solver does not apply: {solver.obstacle(task)}."


def _suits(solver: Solver, task: Task) -> bool:
    domain = task.space.domain
    patient = getattr(domain, "dim", domain.n_features) <= _FEW_DIMENSIONS
    wait = solver.longest_wait or (math.inf if patient else _LONG_WAIT)
    return solver.cost(task).seconds < wait and _fits(solver, task)


def _automatic(task: Task, willing: list[Solver]) -> Solver:
    exact = [solver for solver in willing if solver.is_exact and _suits(solver, task)]
    approximate = [solver for solver in willing if not solver.is_exact]
    unasked = [solver for solver in willing if solver.longest_wait is None]
    return (exact or approximate or unasked or willing)[0]


def choose_solver(task: Task) -> Solver:
    """The solver asked for; if that is exact but does not apply, another exact one."""
    wanted, willing = SOLVERS.get(task.options.solver), _willing(task)
    if wanted is None:
        if not (local := [solver for solver in willing if not solver.is_distributed]):
            raise ValueError(_ways_out(task, None))
        chosen = _automatic(task, local)
    elif wanted in willing:
        chosen = wanted
    elif wanted.is_exact and willing and willing[0].is_exact:
        chosen = willing[0]
    else:
        raise ValueError(f"{_why_not(wanted, task)} {_ways_out(task, wanted)}")
    if not _fits(chosen, task):
        require_memory(
            chosen.cost(task).doubles,
            f"A {chosen.name} fit of {task.stream.size:,} equations",
            f"{chosen.memory_remedy} {_ways_out(task, chosen)}",
        )
    return chosen


def _announce_approximation(task: Task, solution: Solution) -> None:
    exact, knots = _willing(task)[0], solution.knots
    if not exact.is_exact or knots is None:
        return
    cost, loss = exact.cost(task), 1 - math.sqrt(1 - np.max(solution.unresolved))
    warn(
        f'solver="auto" approximated {task.stream.size:,} equations on {knots.n_items:,} knots, '
        f'since solver="{exact.name}" would take about {cost.seconds / 60:,.0f} minutes on two '
        f"cores and {8e-9 * cost.doubles:,.1f} GB. Judged by the residuals, that could lower the "
        f"error on new rows by about {loss:.0%}. Raise n_knots, or accept that with "
        f'solver="{solution.solver}".',
        AccuracyWarning,
    )


def _point_to_tiles(task: Task, solution: Solution) -> None:
    """Warn if the knots of a fit on Dask erase detail that a distributed solver would keep."""
    knots, better = solution.knots, _willing(task)[-1]
    if task.stream.kept or knots is None or not better.is_distributed or solution.dof <= 0:
        return
    is_small = task.stream.size < max(2 * knots.size, _SPREAD_ROWS)
    if is_small or np.max(solution.unresolved) < _MISSED_SHARE:
        return
    some = task.stream.sample(_SPREAD_ROWS, task.options.seed)
    missed = solution.unresolved * solution.smoothing * solution.objective / solution.dof
    shares = np.sqrt(missed / (np.mean(some.weights) * some.values.var(axis=0) + 1e-300))
    if (share := np.max(shares * (solution.unresolved >= _MISSED_SHARE))) > _VISIBLE:
        warn(
            f"The {knots.n_items:,} knots of the low-rank fit are too few for these data: they "
            f"miss detail of about {share:.0%} of the standard deviation of y. Use "
            f'solver="{better.name}", which keeps it.',
            AccuracyWarning,
        )


def solve(task: Task) -> Solution:
    """With solver="auto", an iteration that stalls hands over to an affordable exact solver."""
    solver, options = choose_solver(task), task.options
    wanted = SOLVERS.get(options.solver)
    if wanted not in (None, solver):
        warn(f"{_why_not(wanted, task)} Using the {solver.name} solver.", SplineWarning)
    log(f"{solver.name} solver on {task.stream.size:,} equations")
    solution = solver.solve(task)
    if wanted is None and not solver.is_exact:
        _announce_approximation(task, solution)
    _point_to_tiles(task, solution)
    if wanted is None and solver.is_iterative and not solution.residual <= options.tol:
        for rescuer in _willing(task):
            if rescuer.is_exact and not rescuer.is_iterative and _is_affordable(rescuer, task):
                log(f"the iteration stalled; using the {rescuer.name} solver")
                return rescuer.solve(task)
    return solution
