"""The solvers that exist. A new one is a folder, and an entry here."""

from skspline.solvers._interface import Method, Solver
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
        LowRankSolver(),
        TiledSolver(),
    )
}


def method_named(name: str) -> Method:
    """A solver, or else what makes a spline without solving."""
    return QuasiInterpolation() if name == QuasiInterpolation.name else SOLVERS[name]
