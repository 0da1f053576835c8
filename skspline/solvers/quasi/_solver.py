"""The quasi-interpolant of Dodu and Rabut (2002, section 6.4).

    f(x) = trend(x) + cell volume * sum_nodes Green(x - node) (P_h (y - trend))(node)

The differences P_h nearly invert the convolution with the Green's function, so nothing is solved.
No task asks for this method, so it is not among the solvers that a fit may choose.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.solvers._interface import Method, Posterior
from skspline.solvers._solution import KnotSolution, Solution
from skspline.solvers.quasi._lattice import Lattice, continued
from skspline.solvers.quasi._stencil import apply_operator, reach
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._memory import require_memory
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

# The field fades over this many nodes at least, or so many times the root of those along an axis.
# That is slow enough for the mirror's own error to be the larger.
_LEAST_LAYERS, _LAYERS = 8, 1.5
# The fit is checked at this many nodes. It gets a warning if its root mean square error there is
# above this share of the field's spread.
_CHECKED_NODES, _VISIBLE_MISS = 500, 0.05
# The differences hold about this many copies of the padded field.
_DOUBLES_PER_VALUE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class QuasiSolution(KnotSolution):
    """A solution on the nodes of a grid and its margins, which does not keep the data."""

    spread: Array | float = 0.0


class QuasiInterpolation(Method):
    """The method that makes a spline from differences of gridded values."""

    name, posterior, solution = "quasi", Posterior, QuasiSolution
    is_exact = False

    def interpolate(
        self, space: NativeSpace, data: Observations, m: int, rho: float, k: int, log_green: float
    ) -> Solution:
        """Return the quasi-interpolant, by differences that `k` makes more accurate.

        `log_green` is the log of the ratio of the Green's function to the kernel, in internal
        coordinates.
        """
        problem, (rows,) = Problem(space, data), data.groups
        lattice, dim = Lattice.of(rows.points), rows.n_outputs
        field, margin = lattice.arranged(problem.values.reshape(-1, dim)), reach(m, k)
        layers = max(_LEAST_LAYERS, math.ceil(_LAYERS * math.sqrt(max(field.shape))))
        shape = [n + 2 * (layers + margin) for n in field.shape[:-1]]
        require_memory(
            _DOUBLES_PER_VALUE * dim * float(math.prod(shape)),
            f"A grid of {math.prod(shape):,} nodes, with its margins,",
            "Use fewer nodes, or a lower m or k.",
        )
        field = np.pad(continued(field, layers), [(margin, margin)] * dim + [(0, 0)])
        coef = apply_operator(field, lattice.steps, m, rho, k)
        used = np.asarray(coef.any(axis=-1))
        used[(slice(layers + margin, -layers - margin),) * dim] = True
        nodes = lattice.origin + (np.argwhere(used) - layers - margin) * lattice.steps
        return QuasiSolution(
            self.name,
            math.exp(log_green) * lattice.steps.prod() * coef[used].reshape(-1, 1),
            problem.determined @ problem.offset,
            problem.determined,
            smoothing=np.zeros(1),
            energy=np.full(1, np.nan),
            objective=np.zeros(1),
            dof=problem.dof,
            knots=Rows.values(nodes, dim),
            spread=problem.spread,
        )


def check_misses(evaluate: Callable[[Rows], Array], data: Observations, seed: int) -> None:
    """Warn if the quasi-interpolant is visibly far from the values at a sample of the nodes."""
    (rows,), some = data.groups, data.random_subset(_CHECKED_NODES, seed)
    field = data.values.reshape(rows.n_items, -1)
    scatter = (field - field[0]).var(axis=0).mean()
    missed = np.mean((evaluate(some.groups[0]) - some.values) ** 2)
    if scatter and not (share := math.sqrt(missed / scatter)) < _VISIBLE_MISS:
        warn(
            f"The quasi-interpolant misses the values by {share:.0%} of their spread: the grid is "
            "too coarse for this field or for a rho so far from 1, or too fine for so high an m. "
            "Use fit.",
            AccuracyWarning,
        )
