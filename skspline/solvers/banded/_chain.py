"""The fit of a spline on a line, by a two-filter Kalman smoother (Fraser and Potter, 1969).

The spline is the posterior mean of a Markov process, whose state holds the value and its
derivatives (Wecker and Ansley, 1983). One filter runs in each direction. Together they give each
node's value as all other nodes predict it, with a `precision`. As in any leave-one-out formula, the
node's coefficient and the diagonal of the inverse system follow:

    coef = precision (y - predicted) / (1 + precision noise),
    diagonal = precision / (1 + precision noise).

Covariates are filtered as further columns of values, on which the targets are then regressed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.solvers.banded._loops import combine, sweep
from skspline.spaces._space import NativeSpace
from skspline.summation._markov import Markov
from skspline.utils._sizes import TASK_ROWS
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# This smoothing stands for zero. The squares of the weighted rows are still within floating point.
_EXACT = 1e-260


def precision_roots(weights: Array, smoothing: float) -> Array:
    """Return the square roots of the precisions of observations, which stay finite."""
    return np.sqrt(weights / max(smoothing, _EXACT * weights.max()))


def solve_upper(upper: Array, x: Array) -> Array:
    """Solve a stack of small triangular systems, for which calls to LAPACK would be too slow."""
    x = x.copy()
    for i in reversed(range(upper.shape[1])):
        for j in range(i + 1, upper.shape[1]):
            x[:, i] -= upper[:, i, j, None] * x[:, j]
        x[:, i] /= upper[:, i, i, None]
    return x


class Transitions:
    """The whitened state equations between sorted nodes, which are the rows of the penalty."""

    def __init__(self, markov: Markov, nodes: Array) -> None:
        self._markov, p, gaps = markov, markov.size, np.diff(nodes)
        self.root_intensity = math.exp(markov.log_intensity / 2)
        self._before, self._after = np.empty((2, len(gaps), p, p))

        def fill(part: slice) -> None:
            carry, spread = markov.steps(gaps[part])
            upper = self.root_intensity * np.linalg.cholesky(spread).transpose(0, 2, 1)
            self._after[part] = solve_upper(upper, np.ones_like(carry) * np.eye(p)).transpose(
                0, 2, 1
            )
            self._before[part] = -self._after[part] @ carry

        run_tasks(fill, slices(len(gaps), TASK_ROWS))

    def sweep(self, roots: Array, values: Array, backward: bool, **outputs: Array) -> float:
        """Run the filter in one direction, and fill the `outputs` that `_loops.sweep` names."""
        p, none = self._markov.size, np.zeros((0, 0, 0))
        work = np.zeros((2 * p, 2 * p + values.shape[1]))
        if not backward:  # Under tension, the highest derivative is stationary.
            work[p, p] = math.sqrt(2 * self._markov.tau) / self.root_intensity
        rows = (self._after, self._before) if backward else (self._before, self._after)
        wanted = {"innovations": np.zeros((0, 0)), "predicted": none, "links": none, **outputs}
        return sweep(*rows, roots, values, backward, work, *wanted.values())


class Filtered(NamedTuple):
    """The terms of the likelihood, from the innovations of a forward filter."""

    products: Array
    """The cross products of the columns, weighted by the inverse of the system."""
    log_determinant: float
    """The log determinant of the system, up to a constant."""


class Fit(NamedTuple):
    """The smoothed columns, which are some of the targets followed by the covariates."""

    pieces: Array
    coef: Array
    diagonal: Array
    """The diagonal of the inverse of the system without covariates."""
    likelihood: Filtered


class Chain:
    """The state space model of a problem. Rows at the same site share one node of the chain."""

    def __init__(self, space: NativeSpace, data: Observations) -> None:
        assert space.kernel.markov is not None
        self.markov, trend, (rows,) = space.kernel.markov, space.trend, data.groups
        self.n_spatial = trend.width - trend.n_covariates
        # The chain determines every polynomial, however close its sites.
        determined = np.eye(trend.width)[:, : self.n_spatial]
        if trend.n_covariates:
            found = trend.determined(trend.scaled_basis([rows]), data.size)
            determined = np.hstack([determined, found[:, trend.spatial(found).shape[1] :]])
        self.problem = problem = Problem(space, data, determined)
        self.nodes, self._node_of = np.unique(rows.points[:, 0], return_inverse=True)
        self.weights = np.bincount(self._node_of, data.weights)
        self._shares = data.weights / self.weights[self._node_of]
        self.n_covariates = determined.shape[1] - self.n_spatial
        columns = np.hstack([problem.values / problem.spread, problem.basis[:, self.n_spatial :]])
        self._means = np.column_stack(
            [np.bincount(self._node_of, self._shares * c) for c in columns.T]
        )
        self._within = columns - self._means[self._node_of]
        self._has_ties = len(self.nodes) < data.size
        self.prior = Transitions(self.markov, self.nodes)

    def roots(self, smoothing: float) -> Array:
        """Return the square root of the precision of each node's observation."""
        return precision_roots(self.weights, smoothing)

    def _columns(self, targets: list[int]) -> list[int]:
        return [*targets, *range(-self.n_covariates, 0)]

    def _forward(self, smoothing: float, columns: list[int], **outputs: Array) -> Filtered:
        """Filter some columns forwards, and add the scatter of tied rows to their likelihood."""
        means, roots = np.ascontiguousarray(self._means[:, columns]), self.roots(smoothing)
        innovations = np.zeros_like(means)
        half = self.prior.sweep(roots, means, False, innovations=innovations, **outputs)
        products = innovations.T @ innovations
        if self._has_ties and smoothing:
            within = self._within[:, columns]
            products += within.T @ (self.problem.data.weights[:, None] * within) / smoothing
        return Filtered(products, 2 * half + self.problem.data.size * math.log(smoothing or 1.0))

    def likelihood(self, smoothing: float, target: int) -> Filtered:
        """Return the terms of one target's likelihood, which need only the forward filter."""
        return self._forward(smoothing, self._columns([target]))

    def fit(self, smoothing: float, targets: list[int]) -> Fit:
        """Smooth some targets and the covariates. Each target is in units of its spread."""
        columns, p, weights = self._columns(targets), self.markov.size, self.problem.data.weights
        means = np.ascontiguousarray(self._means[:, columns])
        forward, both = np.empty((2, len(means), p, p + len(columns)))
        likelihood = self._forward(smoothing, columns, predicted=forward)
        self.prior.sweep(self.roots(smoothing), means, True, predicted=both)
        combine(forward, both, np.zeros((2 * p, p + len(columns))))
        known, noise = both[:, -1, p - 1, None], smoothing / self.weights[:, None]
        coef = known * (known * means - both[:, -1, p:]) / (1 + known**2 * noise)
        diagonal = (known**2 / (1 + known**2 * noise))[self._node_of, 0] * self._shares**2
        both[:, -1, p - 1], both[:, -1, p:] = 1.0, means - noise * coef
        states, root = solve_upper(both[..., :p], both[..., p:]), forward[1:, :, :p]
        costates = np.zeros_like(states)
        costates[:-1] = root.transpose(0, 2, 1) @ (root @ states[1:] - forward[1:, :, p:])
        pieces = np.concatenate([states, self.prior.root_intensity**2 * costates], axis=1)
        coef = self._shares[:, None] * coef[self._node_of]
        if self._has_ties and smoothing:
            coef += weights[:, None] / smoothing * self._within[:, columns]
            diagonal += weights / smoothing * (1 - self._shares)
        return Fit(pieces, coef, diagonal, likelihood)


class CovariateRegression:
    """The generalised least squares regression of the filtered targets on the covariates."""

    def __init__(self, likelihood: Filtered, n_covariates: int) -> None:
        products, self._first = likelihood.products, len(likelihood.products) - n_covariates
        own, first = products[self._first :, self._first :], self._first
        self.covariance = linalg.pinvh(own) if n_covariates else own
        self.slopes = self.covariance @ products[first:, :first]
        self.objective = np.diag(products)[:first] - (products[first:, :first] * self.slopes).sum(
            axis=0
        )
        self.log_determinant = likelihood.log_determinant + np.linalg.slogdet(own)[1]

    def rest(self, columns: Array) -> Array:
        """Return the targets' columns, less the part that the covariates explain."""
        return columns[..., : self._first] - columns[..., self._first :] @ self.slopes

    def diagonal(self, fit: Fit) -> Array:
        """Return the diagonal of the inverse of the system with covariates."""
        own = fit.coef[:, self._first :]
        return fit.diagonal - (own @ self.covariance * own).sum(axis=1)
