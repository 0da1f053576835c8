"""One step for the multipliers on the constraints that are active.

With `slacks` the constraints' present values and `coupling` their response, the step minimises

    step' coupling step / 2 + slacks' step,    multipliers + step >= 0.

In terms of the new slacks that is the dual of a least-distance problem, which DAQP solves. A ridge
on the step alone keeps dependent constraints harmless, and biases no solution. Many constraints
are taken in overlapping patches, whose steps are blended.
"""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from skspline.geometry._blocks import overlapping_blocks
from skspline.spaces._trend import triangular_factor
from skspline.utils._linalg import cholesky, solve_lower
from skspline.utils._threads import interruptibly, run_tasks, serial_blas
from skspline.utils._typing import Array

_RIDGE = 1e-9  # of each variance; DAQP takes rows that are any more dependent for singular
_ESCALATION = 30.0  # of the ridge, while rounding leaves the coupling indefinite
_MOST_ESCALATIONS = 12
_FEASIBLE = 1e-12  # of the largest level


class DualStep(NamedTuple):
    multipliers: Array
    unmet: Array
    """The part of each violation that the ridge takes up, because the fit cannot give way."""


def _solve(coupling: Array, slacks: Array, multipliers: Array, rounding: float) -> DualStep:
    ridge = _RIDGE * np.abs(np.diag(coupling)) + rounding
    for _ in range(_MOST_ESCALATIONS):
        sizes = np.sqrt(np.abs(np.diag(coupling)) + ridge)
        matrix = (coupling + np.diag(ridge)) / np.outer(sizes, sizes)
        if (found := _new_multipliers(matrix, slacks / sizes, multipliers * sizes)) is not None:
            step = found / sizes - multipliers
            return DualStep(step, ridge * step)
        ridge *= _ESCALATION
    raise np.linalg.LinAlgError("The constraints could not be solved for. Is the kernel finite?")


def _new_multipliers(matrix: Array, slacks: Array, multipliers: Array) -> Array | None:
    """Nearly all constraints bind, so only the doubtful ones are given a slack to solve for."""
    lower = np.array(matrix, order="F")
    if not cholesky(lower):
        return None
    all_bound = multipliers - solve_lower(lower, solve_lower(lower, slacks[:, None]), True)[:, 0]
    found, doubtful, white = all_bound.copy(), np.zeros(0, np.intp), np.zeros((len(slacks), 0))
    while len(more := np.setdiff1d(np.flatnonzero(found < 0), doubtful)):
        units = np.zeros((len(slacks), len(more)), order="F")
        units[more, np.arange(len(more))] = 1.0
        doubtful, white = np.r_[doubtful, more], np.hstack([white, solve_lower(lower, units)])
        lengths = np.linalg.norm(white, axis=0)
        triangle = triangular_factor(white / lengths)
        gaps = _least_distance(triangle.T, -all_bound[doubtful] / lengths)
        if gaps is None:
            return None
        found = all_bound + solve_lower(lower, white @ (gaps / lengths)[:, None], True)[:, 0]
        found[doubtful[gaps > 0]] = 0.0
    return np.maximum(found, 0.0)


def _least_distance(lower: Array, levels: Array) -> Array | None:
    """The multipliers of the shortest z with lower z >= levels."""
    size, unit = len(levels), np.abs(levels).max() or 1.0
    problem = np.eye(size), np.zeros(size), np.ascontiguousarray(-lower), -levels / unit
    _, _, status, info = interruptibly(
        lambda: daqp.solve(*problem, primal_tol=_FEASIBLE, iter_limit=20 * size + 100)
    )
    return unit * np.maximum(info["lam"], 0.0) if status > 0 else None


def dual_step(
    coupling: Callable[[Array], Array],
    positions: Array,
    slacks: Array,
    multipliers: Array,
    patch_size: int,
    rounding: float,
) -> DualStep:
    """`coupling` gives the matrix among some of the constraints, by their sorted positions."""

    def solve(members: Array) -> DualStep:
        matrix = coupling(members)
        # At these sizes, NumPy's and SciPy's BLAS threads cost each other more than they gain.
        with serial_blas:
            return _solve(matrix, slacks[members], multipliers[members], rounding)

    patches, total = overlapping_blocks(positions, patch_size), np.zeros((2, len(slacks)))
    for (members, shares), found in zip(patches, run_tasks(solve, [p[0] for p in patches])):
        total[:, members] += shares * np.array(found)
    return DualStep(*total)
