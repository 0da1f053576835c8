"""Least squares under inequalities, by the primal-dual interior point method of Mehrotra (1992).

    minimise |B x - b|^2 / 2   subject to   A x - slacks = levels,   slacks >= 0

A Newton step is the same least squares problem with a weighted row for each constraint. The number
of steps hardly depends on how many constraints bind, so this suits problems whose least squares
are cheap however many rows they have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.utils._progress import converge
from skspline.utils._tolerances import EPS, VISIBLE
from skspline.utils._typing import Array

# A feasible problem takes 15 to 60 steps.
_MOST_STEPS = 150
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.995
# If the steps stay shorter than this for so many in a row, the constraints cannot all be met.
_JAMMED, _PATIENCE = 1e-4, 5
# A feasible iterate this many tolerances from its aim is kept, if as many steps do not halve that.
_NEAR = 100.0


class QuadraticProgram(NamedTuple):
    """A least squares problem with its constraints."""

    solve: Callable[[Array, Array], tuple[Array, Array]]
    """It adds |roots (A x - goals)|^2 / 2 to the objective, and returns x and A x."""
    levels: Array
    sizes: Array
    """The typical size of each slack."""
    distance: Callable[[Array], float]
    """It measures a change in x."""
    penalty: Callable[[Array], float]
    """The least stiff part of the objective, which is the last to be resolved."""


class Minimum(NamedTuple):
    """The last iterate. Infeasible constraints or rounding error may have stopped it early."""

    x: Array
    multipliers: Array
    violation: float
    """The most by which a constraint is violated."""


def _longest(slacks: Array, by_slacks: Array, multipliers: Array, by_multipliers: Array) -> float:
    """Return the length of the step that reaches the boundary, or 2 if that is farther."""
    return -1 / min((by_slacks / slacks).min(), (by_multipliers / multipliers).min(), -0.5)


def interior_point(
    program: QuadraticProgram, x: Array, values: Array, gap: float, tolerance: float
) -> Minimum:
    """Iterate from x, where A x is `values`, until a full step would be within the tolerance.

    The products of the slacks and the multipliers start from `gap`, which may be far too large.
    """
    solve, levels, sizes, distance, penalty = program
    slacks = np.maximum(sizes, np.abs(values - levels))
    multipliers, jammed, history = gap / slacks, 0, [np.inf] * _PATIENCE
    for _ in range(_MOST_STEPS):
        weights = multipliers / slacks
        roots, goals, gap = np.sqrt(weights), levels + slacks, slacks @ multipliers / len(slacks)
        # The predictor aims at products of zero, and shows how far they can be lowered.
        aim, aim_values = solve(roots, goals)
        excess = max(distance(aim - x), (levels - values).max()) / tolerance
        converge(f"{len(levels):,} constraints", excess)
        # Steps are also short while the barrier outweighs the penalty.
        history.append(excess if gap * len(slacks) < VISIBLE * penalty(x) else np.inf)
        is_stalled = (
            history[-_PATIENCE - 1] / 2 < history[-1] < _NEAR or (slacks < EPS * sizes).any()
        )
        is_feasible = (levels - values).max() < tolerance
        if history[-1] <= 1 or (is_stalled and is_feasible) or jammed > _PATIENCE:
            break
        by_slacks = aim_values - goals
        by_multipliers = -multipliers - weights * by_slacks
        length = min(_longest(slacks, by_slacks, multipliers, by_multipliers), 1.0)
        reached = (slacks + length * by_slacks) @ (multipliers + length * by_multipliers)
        products = gap * (reached / len(slacks) / gap) ** 3 - length * by_slacks * by_multipliers
        aim, aim_values = solve(roots, goals + products / multipliers)
        by_slacks = aim_values - goals
        by_multipliers = products / slacks - multipliers - weights * by_slacks
        length = min(_TO_BOUNDARY * _longest(slacks, by_slacks, multipliers, by_multipliers), 1.0)
        jammed = jammed + 1 if length < _JAMMED else 0
        x, values = x + length * (aim - x), values + length * (aim_values - values)
        slacks, multipliers = slacks + length * by_slacks, multipliers + length * by_multipliers
    return Minimum(x, multipliers, float((levels - values).max(initial=0)))
