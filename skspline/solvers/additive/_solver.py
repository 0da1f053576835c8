"""The additive solver: its cost, and how it starts and limits the search for the smoothing."""

from skspline.data._problem import Problem
from skspline.solvers._interface import Cost, Task
from skspline.solvers.additive._iteration import SumIteration
from skspline.solvers.additive._posterior import AdditivePosterior
from skspline.solvers.additive._traces import TermProbes
from skspline.solvers.krylov._pilot import Pilot, sampled_pilots
from skspline.solvers.krylov._solver import KrylovSolver

# One solve takes this time for each row and term, on two cores.
_SECONDS_PER_ROW = 1e-5
# These seconds are added to each solve, since a direct solver's exactness is worth a short wait.
_PENALTY = 0.2
# Choosing the smoothing costs as much as this many solves.
_SOLVES_PER_CRITERION = 3
# Each row needs this much memory for each term, mostly for its basis.
_DOUBLES_PER_ROW = 50
# The learner has usually left a guess, so the pilot has only to set the limits of the search.
_PILOT_ROWS = 500


class AdditiveSolver(KrylovSolver[SumIteration]):
    """Conjugate gradients on each term's own sums, with a preconditioner that suits each term."""

    name, posterior, targets_at_once = "additive", AdditivePosterior, 1

    def cost(self, task: Task) -> Cost:
        work = task.stream.size * len(task.space.terms)
        solves = _SOLVES_PER_CRITERION if isinstance(task.smoothing, str) else 1
        return Cost(solves * (_PENALTY + _SECONDS_PER_ROW * work), _DOUBLES_PER_ROW * work)

    def _iteration(self, task: Task) -> SumIteration:
        return SumIteration(Problem(task.space, task.stream.data), task.options.seed)

    def _probes(self, iteration: SumIteration, seed: int) -> TermProbes:
        return TermProbes(iteration, seed)

    def _pilots(self, iteration: SumIteration, task: Task, criterion: str) -> list[Pilot]:
        return sampled_pilots(task, criterion, _PILOT_ROWS)

    def _limits(self, iteration: SumIteration, pilot: Pilot) -> tuple[float, float]:
        lowest = float((iteration.variances / iteration.highest_ratios(pilot.smoothing)).max())
        return lowest, lowest
