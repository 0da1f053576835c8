"""A spline on a line in piecewise form, which unlike a sum of kernels suffers no cancellation.

The spline is stored as its state at each knot. The `costate` is the gradient of the penalty so far
at the next knot, which is h away. At a distance d past a knot, the state is

    carry(d) state + spread(d) carry(h - d)' costate.

After the last knot there is no costate, and before the first the same formula holds in mirror
image.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skspline.functionals._quadrature import cube_rule
from skspline.functionals._regions import RegionIntegral
from skspline.spaces._expansion import Expansion
from skspline.summation._markov import Markov
from skspline.summation._rows import Axes, Rows
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# A taut spline bends in boundary layers, so panels also end at these multiples of 1 / tau from a
# knot.
_LAYERS = (-16.0, -4.0, 4.0, 16.0)
# These further nodes on a panel integrate exponentials that fall by at most e^12 across it.
_TENSION_NODES = 8
# The error between knots is rough, so each panel gets this many nodes while the panels are few.
_VARIANCE_NODES, _FEW_PANELS = 6, 2**18


@dataclass(frozen=True, eq=False)
class Piecewise(Expansion):
    """A spline that is evaluated from its pieces.

    `coef` still holds the coefficients of the kernels, but `trend_coef` holds only what the pieces
    leave out.
    """

    pieces: Array
    """The state at each knot and the costate at the next, as (knots, 2 * size, targets)."""

    sums_kernels = False

    @cached_property
    def knots(self) -> Array:
        return np.unique(self.centers[0].points)

    @property
    def _markov(self) -> Markov:
        assert self.space.kernel.markov is not None
        return self.space.kernel.markov

    def _phases(self, x: Array) -> Array:
        """Return the state and its costate at each point."""
        markov, knots, p = self._markov, self.knots, self._markov.size
        at = np.searchsorted(knots, x, side="right") - 1
        before, at = at < 0, np.maximum(at, 0)
        mirror = np.where(before[:, None, None], (-1.0) ** np.arange(p)[::-1, None], 1.0)
        carry, spread = markov.steps(np.abs(x - knots[at]))
        rest = np.where(before, 0.0, knots[np.minimum(at + 1, len(knots) - 1)] - x).clip(0)
        costate = markov.steps(rest)[0].transpose(0, 2, 1) @ self.pieces[at, p:]
        costate[before] = 0.0
        state = carry @ (mirror * self.pieces[at, :p]) + spread @ costate
        return np.concatenate([state, costate], axis=1)

    def _at_points(self, rows: Rows) -> Array:
        """Evaluate rows at points. Derivatives come from the differential equation of the state."""
        x, drift, p = rows.points[:, 0], self._markov.drift, self._markov.size
        phases, impulse = self._phases(x), np.diag(1.0 * (np.arange(p) == 0))
        flow = np.block([[drift, impulse], [0 * impulse, -drift.T]])
        way = np.where(x < self.knots[0], -1.0, 1.0)[:, None]

        def derivative(_: int, axes: Axes) -> Array:
            return way ** len(axes) * (np.linalg.matrix_power(flow, len(axes))[p - 1] @ phases)

        trend = self.space.trend.basis(rows) @ self.trend_coef
        return trend + rows.evaluate(derivative, phases.shape[2])

    def __call__(self, rows: Rows, tolerance: Array | float = 0.0) -> Array:
        nodes = rows.nodes()
        parts = slices(nodes.n_items, TASK_ROWS)
        return rows.gather(np.vstack(run_tasks(lambda s: self._at_points(nodes.take(s)), parts)))

    def exact_rule(self, integral: RegionIntegral) -> Rows:
        return self.over(*integral._intervals(self.space.domain))

    def over(self, starts: Array, stops: Array, totals: Array) -> Rows:
        """Return rows for `totals` times the means over intervals, by a Gauss rule per piece."""
        markov, breaks = self._markov, self.knots
        if markov.tau:
            gaps, layers = np.diff(np.r_[-np.inf, breaks, np.inf]), np.divide(_LAYERS, markov.tau)
            extra = [breaks[(gaps[1:] if x > 0 else gaps[:-1]) > 2 * abs(x)] + x for x in layers]
            breaks = np.unique(np.concatenate([breaks, *extra]))
        edges = np.r_[-np.inf, breaks, np.inf]
        first, last = np.searchsorted(edges, starts, side="right"), np.searchsorted(edges, stops)
        counts = np.maximum(last - first, 0) + 1
        owner = np.arange(len(starts)).repeat(counts)
        panel = np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]
        low, high = (
            np.maximum(edges[panel - 1], starts[owner]),
            np.minimum(edges[panel], stops[owner]),
        )
        order = markov.size + _TENSION_NODES * bool(markov.tau)
        nodes, weights = cube_rule(1, max(order, _VARIANCE_NODES * (len(owner) < _FEW_PANELS)))
        shares = np.divide(
            high - low, (stops - starts)[owner], out=np.ones(len(low)), where=counts[owner] > 1
        )
        points = (low[:, None] + (high - low)[:, None] * nodes.T).reshape(-1, 1)
        ends = len(weights) * np.r_[0, np.cumsum(counts)]
        rule = np.outer(shares * totals[owner], weights).ravel(), np.arange(len(points)), ends
        return replace(Rows(points), quadrature=sparse.csr_matrix(rule))
