"""The constrained fit of a banded solution, in time and memory that are linear in the rows.

The line is cut into short pieces. A polynomial lies between its Bernstein coefficients, and rises
if they do, so finitely many constraints on those hold at every point of a piece (Farouki, 2012).
They ask too much only by the square of the piece's length. Tension draws a piece towards its chord,
so the same constraints serve then. Each constraint involves one step of the Markov chain, and so
every step of an interior point method is one sweep along it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline.data._dataset import ShapeConstraints
from skspline.data._observations import Observations
from skspline.fitting.constraints._exchange import ConstrainedFit
from skspline.fitting.constraints._interior_point import QuadraticProgram, interior_point
from skspline.fitting.constraints._sets import RowLimits
from skspline.fitting.constraints._support import distinct_sites, narrow_gaps
from skspline.solvers.banded._chain import precision_roots
from skspline.solvers.banded._least_squares import ChainLeastSquares, Steps
from skspline.solvers.banded._piecewise import Piecewise, RefinedPiecewise
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array

# The range is cut into at least this many pieces, and this many for each degree of freedom.
_FEWEST_PIECES, _PIECES_PER_EDF = 1000, 2
# Each constraint is relaxed by this share of the tolerance, so that even data that lie flat against
# it leave the interior that the method needs.
_RELAXED = 0.01
# The method meets all feasible constraints, so a violation of this many tolerances is a conflict.
_INFEASIBLE = 100.0


class _Inequalities(NamedTuple):
    """Constraints `rows >= levels` on the steps that start at the nodes `at`."""

    at: Array
    rows: Array
    levels: Array
    sizes: Array
    """The size of each row on a function that varies by one over the range."""


def _nodes(sites: Array, count: float) -> Array:
    """Return sorted sites, with each gap cut into its share of `count`, by length or by number."""
    gaps = np.diff(sites)
    parts = np.maximum(np.ceil(gaps * count / gaps.sum()), count // len(gaps)).astype(np.intp)
    places = np.arange(parts.sum()) - (np.cumsum(parts) - parts).repeat(parts)
    return np.unique(np.r_[sites[:-1].repeat(parts) + places * (gaps / parts).repeat(parts), sites])


def _at_nodes(steps: Steps, rows: Rows, width: int) -> tuple[Array, Array]:
    """Return the node of each row at a point, and its weights on the unknowns of that node."""
    p = steps.markov.size
    units = np.eye(2 * p)[::-1]
    own = rows.evaluate(lambda _, axes: units[len(axes)], 2 * p)
    design = np.zeros((rows.size, width)) if rows.covariates is None else rows.covariates[:, 0]
    return np.searchsorted(steps.nodes, rows.points[:, 0]), np.hstack([own, design])


def _bernstein(steps: Steps) -> Array:
    """Return the rows for the Bernstein coefficients of each piece, as (pieces, 2p, 2p).

    The first half follows from the derivatives at the start, and the rest from those at the end.
    """
    p, powers = steps.markov.size, np.arange(steps.markov.size)
    table = special.comb(powers[:, None], powers) / special.perm(2 * p - 1, powers)
    forth = table * steps.lengths[:-1, None, None] ** powers
    back = (forth * (-1.0) ** powers)[:, ::-1, ::-1] @ steps.matrices[:-1]
    return np.concatenate([np.pad(forth[..., ::-1], ((0, 0), (0, 0), (p, 0))), back], axis=1)


def _rises(steps: Steps, sign: float, width: int) -> _Inequalities:
    """Return the constraints that the Bernstein coefficients rise, or with a sign of -1, fall."""
    rises, lengths = np.diff(_bernstein(steps), axis=1), steps.lengths[:-1]
    at, rises = np.arange(len(rises)).repeat(rises.shape[1]), rises.reshape(-1, rises.shape[2])
    sizes = lengths[at] / lengths.sum()
    return _Inequalities(at, np.pad(sign * rises, ((0, 0), (0, width))), np.zeros(len(at)), sizes)


def _values(steps: Steps, sites: Rows, width: int) -> tuple[Array, Array]:
    """Return the nodes and rows that bound the values at the sites and in the narrow gaps."""
    at, own = _at_nodes(steps, sites, width)
    points, means = distinct_sites(sites.points, own[:, own.shape[1] - width :])
    points, starts = points[:, 0], steps.nodes[:-1]
    gap = np.searchsorted(points, starts, side="right")
    pieces = np.flatnonzero(np.r_[False, narrow_gaps(points), False][gap])
    rows = _bernstein(steps)[pieces]
    places = starts[pieces, None] + steps.lengths[pieces, None] * np.linspace(0, 1, rows.shape[1])
    rows = np.dstack([rows, *[np.interp(places, points, column) for column in means.T]])
    # The last coefficient of a piece is the first of the next, or else the value at a site.
    is_new = np.ones(places.shape, dtype=bool)
    is_new[:, -1], is_new[:, 0] = False, ~np.isin(pieces, at)
    if not width:
        at, first = np.unique(at, return_index=True)
        own = own[first]
    return np.r_[at, pieces[np.nonzero(is_new)[0]]], np.vstack([own, rows[is_new]])


class LineProgram:
    """The constraints on a spline on a line, which serve fits with any weights and values.

    `shape` has one sign, for the line itself. `limits` are on values or derivatives at points, or
    on the coefficients of the covariates.
    """

    def __init__(
        self, fit: Piecewise, edf: float, shape: ShapeConstraints, limits: Sequence[RowLimits]
    ) -> None:
        self._space, self._width = fit.space, fit.space.trend.n_covariates
        (sites,), width = fit.centers, self._width
        self._keys = [constraints.keys for constraints in limits]
        listed = [constraints.rows(keys) for constraints, keys in zip(limits, self._keys)]
        points = np.unique(np.vstack([rows.points for rows in [sites, *listed]]))
        is_shaped = np.isfinite(shape[:2]).any() or any(shape.signs)
        # A spline of the lowest order is straight between its sites, whatever its constraints.
        if is_shaped and fit.markov.size > 1:
            points = _nodes(points, max(_FEWEST_PIECES, _PIECES_PER_EDF * edf))
        self._steps = steps = Steps(fit.markov, points)
        blocks = []
        for constraints, keys, rows in zip(limits, self._keys, listed):
            (at, own), sizes = _at_nodes(steps, rows, width), rows.magnitudes()
            own, levels = constraints.sign * own / sizes[:, None], constraints.levels(keys) / sizes
            blocks.append(_Inequalities(at, own, levels, np.ones(len(at))))
        if np.isfinite(shape[:2]).any():
            at, own = _values(steps, sites, width)
            ones = np.ones(len(at))
            for sign, limit in ((1, shape.low), (-1, shape.high)):
                if np.isfinite(limit):
                    blocks.append(_Inequalities(at, sign * own, sign * limit * ones, ones))
        blocks += [_rises(steps, sign, width) for sign in shape.signs if sign]
        at, own = _at_nodes(steps, sites, width)
        first = np.pad(steps.first_row(), (0, width))
        self._at, self._rows, self._levels, self._sizes = map(np.concatenate, zip(*blocks))
        self._chain = ChainLeastSquares(
            steps, np.r_[0, at, self._at], np.vstack([first, own, self._rows])
        )

    @stage("constraints")
    def run(
        self, fit: Piecewise, data: Observations, smoothing: float, spread: float, tol: float
    ) -> ConstrainedFit:
        """Return the constrained fit of one target, whose unconstrained fit is `fit`."""
        p, tolerance, center = fit.markov.size, tol * spread, float(np.median(data.values))
        # The values are centred, so that an offset in y costs no digits.
        levels = self._levels - center * self._rows[:, 2 * p - 1]
        levels -= _RELAXED * tolerance * self._sizes + ACCUMULATED * spread
        own_roots = np.r_[1.0, precision_roots(data.weights, smoothing)]
        own_goals = np.r_[0.0, data.values[:, 0] - center]

        def solve(roots: Array, goals: Array) -> tuple[Array, Array]:
            x = self._chain.solve(np.r_[own_roots, roots], np.r_[own_goals, goals])
            return x, self._chain.apply(x, slice(len(own_roots), None))

        free, values = solve(0 * levels, levels)
        if ((levels - values) / self._sizes).max(initial=0) <= tolerance:
            return ConstrainedFit(fit, [], [], 0.0, False)
        # The products start from the cost, for each constraint, of a very poor fit.
        size = max(spread, (levels - values).max())
        stiffness = self._stiffness(1 if smoothing else data.size)
        stiffness += data.weights.sum() / smoothing if smoothing else 0.0
        program = QuadraticProgram(
            solve,
            levels,
            size * self._sizes,
            lambda change: float(np.abs(change[:, 2 * p - 1 :]).max()),
            lambda x: float((x[:, :p] ** 2).sum()),
        )
        gap = (size**2 * stiffness + program.penalty(free)) / len(levels)
        x, multipliers, violation = interior_point(program, free, values, gap, tolerance)
        x[:, 2 * p - 1] += center
        ends = np.cumsum([0, *map(len, self._keys)])
        return ConstrainedFit(
            self._function(fit, x),
            self._keys,
            np.split(multipliers, ends[1:])[:-1],
            violation / spread,
            not violation < _INFEASIBLE * tolerance,
        )

    def _stiffness(self, count: int) -> float:
        """Return about the penalty of a function that swings by one, so many times in the range."""
        markov, length = self._steps.markov, np.ptp(self._steps.nodes) / count
        variance = markov.steps(np.array([length]))[1][0, -1, -1] * math.exp(markov.log_intensity)
        return count / variance

    def _function(self, fit: Piecewise, x: Array) -> RefinedPiecewise:
        p, trend = fit.markov.size, np.zeros_like(fit.trend_coef)
        trend[len(trend) - self._width :, 0] = x[0, 2 * p :]
        return RefinedPiecewise(
            fit.space, fit.centers, fit.coef, trend, self._steps.pieces(x), self._steps.nodes
        )
