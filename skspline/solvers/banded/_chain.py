"""The fit of a spline on a line, from one sweep in each direction.

Together the sweeps give each node's value as all other nodes predict it, with a `precision`. From
that, as in any leave-one-out, follow its coefficient and the diagonal of the inverse system:

    coef = precision (y - predicted) / (1 + precision noise),    diagonal = precision / (1 + ...).

Covariates are further columns of values, on which the first are regressed.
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
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

_EXACT = 1e-260  # a smoothing that stands for zero; the squares of the rows' sizes are still floats
_STEPS_AT_ONCE = 2**15


def solve_upper(upper: Array, x: Array) -> Array:
    """For stacks of small triangles, on which LAPACK would spend its time being called."""
    x = x.copy()
    for i in reversed(range(upper.shape[1])):
        for j in range(i + 1, upper.shape[1]):
            x[:, i] -= upper[:, i, j, None] * x[:, j]
        x[:, i] /= upper[:, i, i, None]
    return x


class Transitions:
    """The rows of the penalty between sorted nodes."""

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

        run_tasks(fill, slices(len(gaps), _STEPS_AT_ONCE))

    def sweep(self, roots: Array, values: Array, backward: bool, **outputs: Array) -> float:
        p, none = self._markov.size, np.zeros((0, 0, 0))
        work = np.zeros((2 * p, 2 * p + values.shape[1]))
        if not backward:  # under tension, the highest derivative is stationary
            work[p, p] = math.sqrt(2 * self._markov.tau) / self.root_intensity
        rows = (self._after, self._before) if backward else (self._before, self._after)
        wanted = {"innovations": np.zeros((0, 0)), "predicted": none, "links": none, **outputs}
        return sweep(*rows, roots, values, backward, work, *wanted.values())


class Filtered(NamedTuple):
    products: Array
    """Of the columns, through the inverse system."""
    log_determinant: float
    """To within a constant."""


class Fit(NamedTuple):
    """Of some targets, and then of each covariate."""

    pieces: Array
    coef: Array
    diagonal: Array
    """Of the inverse system, without the covariates."""
    likelihood: Filtered


class Chain:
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
        return np.sqrt(self.weights / max(smoothing, _EXACT * self.weights.max()))

    def _columns(self, targets: list[int]) -> list[int]:
        return [*targets, *range(-self.n_covariates, 0)]

    def _forward(self, smoothing: float, columns: list[int], **outputs: Array) -> Filtered:
        means, roots = np.ascontiguousarray(self._means[:, columns]), self.roots(smoothing)
        innovations = np.zeros_like(means)
        half = self.prior.sweep(roots, means, False, innovations=innovations, **outputs)
        products = innovations.T @ innovations
        if self._has_ties and smoothing:
            within = self._within[:, columns]
            products += within.T @ (self.problem.data.weights[:, None] * within) / smoothing
        return Filtered(products, 2 * half + self.problem.data.size * math.log(smoothing or 1.0))

    def likelihood(self, smoothing: float, target: int) -> Filtered:
        return self._forward(smoothing, self._columns([target]))

    def fit(self, smoothing: float, targets: list[int]) -> Fit:
        """In units of each target's spread."""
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
    """Of the first columns of a `Filtered` on the last ones."""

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
        return columns[..., : self._first] - columns[..., self._first :] @ self.slopes

    def diagonal(self, fit: Fit) -> Array:
        own = fit.coef[:, self._first :]
        return fit.diagonal - (own @ self.covariance * own).sum(axis=1)
