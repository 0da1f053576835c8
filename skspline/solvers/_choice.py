"""This module chooses a solver by what it takes and what it costs, and then runs it."""

import math

import numpy as np

from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.solvers._interface import Posterior, Solver, Task
from skspline.solvers._registry import SOLVERS
from skspline.solvers._solution import Solution
from skspline.utils._memory import fits, require_memory
from skspline.utils._reporting import log, warn
from skspline.utils._tolerances import TINY

# Beyond this many seconds, a user would rather have an approximation.
_LONG_WAIT = 90.0
# In up to this many dimensions an exact fit is so much better that it is worth any wait.
_FEW_DIMENSIONS = 3
# If the knots seem to miss a smaller share of the residual variance, that may be the error of the
# estimate itself.
_MISSED_SHARE = 0.2
# Missed detail deserves a warning above this share of the standard deviation of y.
_VISIBLE_DETAIL = 0.02
# So many rows are enough to show the spread of y, and too few to be worth tiles.
_SPREAD_ROWS = 2000


def _applicable(task: Task) -> list[Solver]:
    """Return the solvers that take a task: local before distributed, exact first, then by speed."""
    applicable = [solver for solver in SOLVERS.values() if solver.obstacle(task) is None]
    return sorted(
        applicable, key=lambda s: (s.is_distributed, not s.is_exact, s.cost(task).seconds)
    )


def _fits(solver: Solver, task: Task) -> bool:
    """Return whether the solver has enough memory for the task."""
    return fits(solver.cost(task).doubles)


def _is_affordable(solver: Solver, task: Task) -> bool:
    return solver.cost(task).seconds < _LONG_WAIT and _fits(solver, task)


def _remedies(task: Task, refused: Solver | None) -> str:
    """Return sentences that say why other solvers do not apply, and which ones would."""
    others = [solver for solver in SOLVERS.values() if solver is not refused]
    usable = [f'solver="{s.name}"' for s in _applicable(task) if s in others and _fits(s, task)]
    sentences = [_why_not(solver, task) for solver in others if solver.obstacle(task)]
    return " ".join([*sentences, *[f"Use {' or '.join(usable)}."] * bool(usable)])


def _why_not(solver: Solver, task: Task) -> str:
    return f"The {solver.name} solver does not apply: {solver.obstacle(task)}."


def _suits(solver: Solver, task: Task) -> bool:
    """Return whether "auto" would wait for this solver, and has the memory for it."""
    domain = task.space.domain
    patient = getattr(domain, "dim", domain.n_features) <= _FEW_DIMENSIONS
    wait = solver.longest_wait or (math.inf if patient else _LONG_WAIT)
    return solver.cost(task).seconds < wait and _fits(solver, task)


def _automatic(task: Task, applicable: list[Solver]) -> Solver:
    """Return the quickest exact solver that suits the task, or else an approximate one."""
    exact = [solver for solver in applicable if solver.is_exact and _suits(solver, task)]
    approximate = [solver for solver in applicable if not solver.is_exact]
    unlimited = [solver for solver in applicable if solver.longest_wait is None]
    return (exact or approximate or unlimited or applicable)[0]


def choose_solver(task: Task) -> Solver:
    """Return the solver that was asked for, or the one that "auto" picks.

    An exact solver that does not apply is replaced by another exact one. Any other refusal is an
    error, as is a lack of memory.
    """
    wanted, applicable = SOLVERS.get(task.options.solver), _applicable(task)
    if wanted is None:
        if not (local := [solver for solver in applicable if not solver.is_distributed]):
            raise ValueError(_remedies(task, None))
        chosen = _automatic(task, local)
    elif wanted in applicable:
        chosen = wanted
    elif wanted.is_exact and applicable and applicable[0].is_exact:
        chosen = applicable[0]
    else:
        raise ValueError(f"{_why_not(wanted, task)} {_remedies(task, wanted)}")
    if not _fits(chosen, task):
        require_memory(
            chosen.cost(task).doubles,
            f"A {chosen.name} fit of {task.stream.size:,} equations",
            f"{chosen.memory_remedy} {_remedies(task, chosen)}",
        )
    return chosen


def _announce_approximation(task: Task, solution: Solution) -> None:
    """Warn that "auto" has approximated, and say what an exact fit would cost and gain."""
    exact, knots = _applicable(task)[0], solution.knots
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
    knots, better = solution.knots, _applicable(task)[-1]
    if task.stream.kept or knots is None or not better.is_distributed or solution.dof <= 0:
        return
    is_small = task.stream.size < max(2 * knots.size, _SPREAD_ROWS)
    if is_small or np.max(solution.unresolved) < _MISSED_SHARE:
        return
    some = task.stream.sample(_SPREAD_ROWS, task.options.seed)
    missed = solution.unresolved * solution.smoothing * solution.objective / solution.dof
    shares = np.sqrt(missed / (np.mean(some.weights) * some.values.var(axis=0) + TINY))
    if (share := np.max(shares * (solution.unresolved >= _MISSED_SHARE))) > _VISIBLE_DETAIL:
        warn(
            f"The {knots.n_items:,} knots of the low-rank fit are too few for these data: they "
            f"miss detail of about {share:.0%} of the standard deviation of y. Use "
            f'solver="{better.name}", which keeps it.',
            AccuracyWarning,
        )


def solve(task: Task) -> Solution:
    """Choose a solver and run it.

    With solver="auto", an iteration that stalls hands over to a direct solver, if one is
    affordable.
    """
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
        for direct in _applicable(task):
            if direct.is_exact and not direct.is_iterative and _is_affordable(direct, task):
                log(f"the iteration stalled; using the {direct.name} solver")
                return direct.solve(task)
    return solution


def posterior_of(task: Task, solution: Solution) -> Posterior:
    """Return the posterior of a task's solution, from the solver that found it."""
    return SOLVERS[solution.solver].posterior(task.space, task.stream.kept, solution)
