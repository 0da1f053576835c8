"""The registry of solvers.

A new solver needs a folder, an entry here, and its name wherever `_refusals` applies to it.
"""

from skspline.solvers._interface import Method, Solver
from skspline.solvers.additive._solver import AdditiveSolver
from skspline.solvers.banded._solver import BandedSolver
from skspline.solvers.dense._solver import DenseSolver
from skspline.solvers.fast._solver import FastSolver
from skspline.solvers.iterative._solver import IterativeSolver
from skspline.solvers.lowrank._solver import LowRankSolver
from skspline.solvers.quasi._solver import QuasiInterpolation
from skspline.solvers.tiled._solver import TiledSolver

SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        DenseSolver(),
        BandedSolver(),
        FastSolver(),
        IterativeSolver(),
        AdditiveSolver(),
        LowRankSolver(),
        TiledSolver(),
    )
}


def method_named(name: str) -> Method:
    """Return the solver of this name, or the quasi-interpolation, which solves nothing."""
    return QuasiInterpolation() if name == QuasiInterpolation.name else SOLVERS[name]
