"""One proximal step for the Lagrange multipliers of the active constraints.

`slacks` says by how much each constraint is met now, and `coupling` is the derivative of the slacks
with respect to the multipliers. The step solves the quadratic program

    minimise  step' coupling step / 2 + slacks' step   subject to  multipliers + step >= 0.

In terms of the new slacks this is the dual of a least-distance problem (Lawson and Hanson, 1974),
which the dual active-set method of DAQP solves (Arnstrom, Bemporad and Axehill, 2022).

A ridge keeps linearly dependent constraints harmless. As in the proximal point method, it penalises
the step and not the multipliers, so it does not bias the limit. Large sets of constraints are split
into overlapping patches, whose steps are blended by a partition of unity.
"""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import numpy as np

from skspline.geometry._blocks import overlapping_blocks
from skspline.spaces._trend import triangular_factor
from skspline.utils._linalg import cholesky, solve_lower
from skspline.utils._threads import interruptibly, run_tasks, serial_blas
from skspline.utils._tolerances import NEGLIGIBLE, SAME
from skspline.utils._typing import Array

# The ridge grows by this factor, at most so many times, while rounding leaves the matrix
# indefinite.
_RIDGE_GROWTH, _MOST_RIDGES = 30.0, 12


class DualStep(NamedTuple):
    """The solution of the quadratic program."""

    multipliers: Array
    """The change in each multiplier."""
    unmet: Array
    """The part of each violation that the ridge absorbs, because the fit cannot remove it."""


def _solve(coupling: Array, slacks: Array, multipliers: Array, rounding: float) -> DualStep:
    """Solve the quadratic program of one patch, with the least ridge that works."""
    # With a smaller ridge, DAQP would take nearly dependent constraints for singular.
    ridge = NEGLIGIBLE * np.abs(np.diag(coupling)) + rounding
    for _ in range(_MOST_RIDGES):
        sizes = np.sqrt(np.abs(np.diag(coupling)) + ridge)
        matrix = (coupling + np.diag(ridge)) / np.outer(sizes, sizes)
        if (found := _new_multipliers(matrix, slacks / sizes, multipliers * sizes)) is not None:
            step = found / sizes - multipliers
            return DualStep(step, ridge * step)
        ridge *= _RIDGE_GROWTH
    raise np.linalg.LinAlgError("The constraints could not be solved for. Is the kernel finite?")


def _new_multipliers(matrix: Array, slacks: Array, multipliers: Array) -> Array | None:
    """Return the multipliers after the step, or None if the matrix is numerically singular.

    Nearly all the constraints bind, so they are first solved as equalities. Only those whose
    multiplier comes out negative are released to DAQP, until no negative multiplier is left.
    """
    lower = np.array(matrix, order="F")
    if not cholesky(lower):
        return None
    all_binding = multipliers - solve_lower(lower, solve_lower(lower, slacks[:, None]), True)[:, 0]
    found, released, whitened = all_binding.copy(), np.zeros(0, np.intp), np.zeros((len(slacks), 0))
    while len(more := np.setdiff1d(np.flatnonzero(found < 0), released)):
        units = np.zeros((len(slacks), len(more)), order="F")
        units[more, np.arange(len(more))] = 1.0
        released, whitened = np.r_[released, more], np.hstack([whitened, solve_lower(lower, units)])
        lengths = np.linalg.norm(whitened, axis=0)
        triangle = triangular_factor(whitened / lengths)
        gaps = _least_distance(triangle.T, -all_binding[released] / lengths)
        if gaps is None:
            return None
        found = all_binding + solve_lower(lower, whitened @ (gaps / lengths)[:, None], True)[:, 0]
        found[released[gaps > 0]] = 0.0
    return np.maximum(found, 0.0)


def _least_distance(lower: Array, levels: Array) -> Array | None:
    """Return the multipliers of the shortest z with lower @ z >= levels, or None on failure."""
    size, unit = len(levels), np.abs(levels).max() or 1.0
    problem = np.eye(size), np.zeros(size), np.ascontiguousarray(-lower), -levels / unit
    _, _, status, info = interruptibly(
        lambda: daqp.solve(*problem, primal_tol=SAME, iter_limit=20 * size + 100)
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
    """Return the step for all the multipliers, blended from patches of nearby constraints.

    `coupling` maps the sorted indices of some constraints to the matrix among them, and `rounding`
    is the error of its entries. `positions` locates the constraints in space.
    """

    def solve(members: Array) -> DualStep:
        matrix = coupling(members)
        # At these sizes, NumPy's and SciPy's BLAS threads cost each other more than they gain.
        with serial_blas:
            return _solve(matrix, slacks[members], multipliers[members], rounding)

    patches, total = overlapping_blocks(positions, patch_size), np.zeros((2, len(slacks)))
    for (members, shares), found in zip(patches, run_tasks(solve, [p[0] for p in patches])):
        total[:, members] += shares * np.array(found)
    return DualStep(*total)
