"""A spline on a line in piecewise form, which unlike a sum of kernels suffers no cancellation.

The spline is stored as its state at each knot. The `costate` is the gradient of the penalty so far
at the next knot, which is h away. At a distance d past a knot, the state is

    carry(d) state + spread(d) carry(h - d)' costate.

After the last knot there is no costate, and before the first the same formula holds in mirror
image.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skspline.functionals._quadrature import cube_rule
from skspline.functionals._regions import RegionIntegral
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._markov import Markov
from skspline.summation._rows import Axes, Rows
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array, Plain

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
    def markov(self) -> Markov:
        assert self.space.kernel.markov is not None
        return self.space.kernel.markov

    def _phases(self, x: Array) -> Array:
        """Return the state and its costate at each point."""
        markov, knots, p = self.markov, self.knots, self.markov.size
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
        x, drift, p = rows.points[:, 0], self.markov.drift, self.markov.size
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

    def target(self, index: int) -> "Piecewise":
        own = {name: getattr(self, name)[..., [index]] for name in ("coef", "trend_coef", "pieces")}
        return replace(self, **own)

    def _pieces_on(self, knots: Array) -> Array:
        """Return the pieces between sorted knots, which must include the function's own."""
        markov, p, phases = self.markov, self.markov.size, self._phases(knots)
        is_early, is_own = knots < self.knots[0], np.isin(knots, self.knots[1:])
        phases[is_early, :p] *= (-1.0) ** np.arange(p)[::-1, None]
        # The costate jumps at a knot, and a piece holds the value from before the jump.
        phases[is_own, p:] = self.pieces[:-1, p:]
        # Before the first knot, tension makes the highest derivative grow, and not decay.
        is_early = knots <= self.knots[0]
        phases[is_early, p:] = 0.0
        phases[is_early, p] = 2 * markov.tau * phases[is_early, 0]
        phases[:-1, p:], phases[-1, p:] = phases[1:, p:].copy(), 0.0
        return phases

    @classmethod
    def stacked(cls, parts: Sequence[Expansion], n_shared: int) -> "RefinedPiecewise":
        own = [part for part in parts if isinstance(part, Piecewise)]
        knots = np.unique(np.concatenate([part.knots for part in own]))
        return RefinedPiecewise(
            own[0].space,
            own[0].centers,
            np.hstack([part.coef for part in own]),
            np.hstack([part.trend_coef for part in own]),
            np.dstack([part._pieces_on(knots) for part in own]),
            knots,
        )

    def energy(self, tolerance: Array | float = 0.0) -> Array:
        markov, p = self.markov, self.markov.size
        spread, costates = markov.steps(np.diff(self.knots))[1], self.pieces[:-1, p:]
        total = (costates * (spread @ costates)).sum(axis=(0, 1))
        return (total + 2 * markov.tau * self.pieces[0, 0] ** 2) / np.exp(markov.log_intensity)

    def exact_rule(self, integral: RegionIntegral) -> Rows:
        return self.over(*integral._intervals(self.space.domain))

    def over(self, starts: Array, stops: Array, totals: Array) -> Rows:
        """Return rows for `totals` times the means over intervals, by a Gauss rule per piece."""
        markov, breaks = self.markov, self.knots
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


@dataclass(frozen=True, eq=False)
class RefinedPiecewise(Piecewise):
    """A spline with knots between its sites too, which constraints have moved.

    Its `coef` are those of the fit without the constraints, and take no part in its values.
    """

    nodes: Array

    @cached_property
    def knots(self) -> Array:
        return self.nodes

    def to_plain(self) -> Plain:
        return {**super().to_plain(), "pieces": self.pieces, "nodes": self.nodes}

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: Plain) -> "RefinedPiecewise":
        kernels = Expansion.from_plain(space, plain)
        return cls(**vars(kernels), pieces=plain["pieces"], nodes=plain["nodes"])
