"""The exact posterior of a spline on a line, from the Kalman smoother.

The points that are asked about join the chain as nodes without data. The triangular factor of the
filter then gives the backward recurrence state = jump next_state + noise, which is condensed to
those nodes alone. Draws run the same recurrence, which is forward filtering and backward sampling
(Carter and Kohn, 1994).
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from skspline.selection._criteria import Path
from skspline.selection._leave_one_out import LEAST_FREEDOM
from skspline.solvers._interface import Posterior
from skspline.solvers.banded._chain import Chain, CovariateRegression, Transitions, solve_upper
from skspline.solvers.banded._loops import accumulate, condense
from skspline.solvers.banded._path import ChainPath
from skspline.solvers.banded._piecewise import Piecewise
from skspline.summation._rows import Rows
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array


def _accumulated(matrices: Array, x: Array) -> Array:
    """Return the result of `accumulate`, and leave `x` as it is."""
    x = np.array(x, order="C")
    accumulate(np.ascontiguousarray(matrices), x)
    return x


class _Condensed:
    """The Markov chain of the errors of the states, at the points of some rows."""

    def __init__(self, chain: Chain, smoothing: float, rows: Rows) -> None:
        points, self._node_of = np.unique(rows.points[:, 0], return_inverse=True)
        nodes, p, self._rows = np.union1d(chain.nodes, points), chain.markov.size, rows
        roots, is_kept = np.zeros(len(nodes)), np.zeros(len(nodes), dtype=bool)
        roots[np.searchsorted(nodes, chain.nodes)] = chain.roots(smoothing)
        is_kept[np.searchsorted(nodes, points)] = True
        links = np.empty((len(nodes), p, 2 * p))
        Transitions(chain.markov, nodes).sweep(roots, np.zeros((len(nodes), 0)), False, links=links)
        inverse = solve_upper(links[..., :p], np.tile(np.eye(p), (len(nodes), 1, 1)))
        out, noises = np.empty((len(points), 3, p, p)), inverse @ inverse.transpose(0, 2, 1)
        condense(-inverse @ links[..., p:], noises, is_kept, np.zeros((4, p, p)), out)
        self._jumps, self._noises, self._wholes = out.transpose(1, 0, 2, 3)
        units = np.eye(p)[::-1]
        self._picks = rows.nodes().evaluate(lambda _, axes: units[len(axes)], p)

    @cached_property
    def _design(self) -> sparse.csr_matrix:
        """The sparse matrix that maps the states to the rows."""
        rows, (count, p) = self._rows, self._picks.shape
        columns = p * self._node_of.repeat(rows.n_outputs)[:, None] + np.arange(p)
        entries = self._picks.ravel(), columns.ravel(), p * np.arange(count + 1)
        design = sparse.csr_matrix(entries, (count, p * len(self._jumps)))
        return design if rows.quadrature is None else rows.quadrature @ design

    def _loadings(self, weights: Array, span: slice = slice(None)) -> Array:
        """Return the weight of each node's noise in some weighted sums of the states."""
        return _accumulated(self._jumps[span].transpose(0, 2, 1), weights)

    def _from_noises(self, noises: Array) -> Array:
        """Return the errors of the rows that the given noises at the nodes cause."""
        states = _accumulated(self._jumps[-2::-1], noises[::-1])[::-1]
        return self._design @ states.reshape(-1, noises.shape[2])

    def variance(self) -> Array:
        if self._rows.quadrature is None:
            wholes = self._wholes[self._node_of.repeat(self._rows.n_outputs)]
            return np.einsum("ia,iab,ib->i", self._picks, wholes, self._picks)
        out, p, design = np.zeros(self._rows.size), self._picks.shape[1], self._design
        for i, (start, stop) in enumerate(pairwise(design.indptr)):
            if stop > start:
                index = design.indices[start:stop]
                span = slice(index.min() // p, index.max() // p + 1)
                weights = np.bincount(
                    index - p * span.start, design.data[start:stop], p * (span.stop - span.start)
                )
                loads = self._loadings(weights.reshape(-1, p, 1), span)[..., 0]
                noises = np.concatenate([self._noises[span][:-1], self._wholes[span][-1:]])
                out[i] = np.einsum("ia,iab,ib->", loads, noises, loads)
        return out

    def covariance(self) -> Array:
        weights = self._design.T.toarray().reshape(*self._jumps.shape[:2], -1)
        return self._from_noises(self._noises @ self._loadings(weights))

    def draws(self, count: int, rng: np.random.RandomState) -> Array:
        sizes = np.sqrt(np.einsum("iaa->ia", self._noises))[..., None] + TINY**0.5
        values, vectors = np.linalg.eigh(self._noises / sizes / sizes.transpose(0, 2, 1))
        roots = sizes * vectors * np.sqrt(values.clip(0))[:, None]
        return self._from_noises(roots @ rng.standard_normal((*values.shape, count)))


class BandedPosterior(Posterior):
    """The exact posterior, in time that is linear in the rows."""

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self.space, self.data)

    def _through_covariates(self, smoothing: float, rows: Rows) -> Array:
        """Return a square root of the covariance that the covariates' coefficients add to rows."""
        chain = self._chain
        if not chain.n_covariates:
            return np.zeros((rows.size, 0))
        fit, own = chain.fit(smoothing, []), chain.problem.determined[:, chain.n_spatial :]
        gap = Piecewise(self.space, self.data.groups, -fit.coef, own, -fit.pieces)
        return gap(rows) @ np.linalg.cholesky(
            CovariateRegression(fit.likelihood, chain.n_covariates).covariance
        )

    def variance(self, rows: Rows) -> Array:
        def at(x: float) -> Array:
            return _Condensed(self._chain, x, rows).variance() + (
                self._through_covariates(x, rows) ** 2
            ).sum(axis=1)

        return self._by_target(at)

    def squared_power(self, rows: Rows) -> Array:
        return self.variance(rows)

    def _covariance_doubles(self, rows: Rows) -> float:
        per_row = 5.0 * len(rows.points) * self._chain.markov.size
        return rows.size * (per_row + rows.size * len(self.solution.smoothing))

    def _covariance(self, rows: Rows) -> Array:
        def at(x: float) -> Array:
            further = self._through_covariates(x, rows)
            return _Condensed(self._chain, x, rows).covariance() + further @ further.T

        return self._by_target(at)

    def draws(self, rows: Rows, count: int, rng: np.random.RandomState) -> Array:
        def at(x: float) -> Array:
            further = self._through_covariates(x, rows)
            own = _Condensed(self._chain, x, rows).draws(count, rng)
            return own + further @ rng.standard_normal((further.shape[1], count))

        return np.stack([*map(at, self.solution.smoothing)], axis=-1)

    def leave_one_out(self) -> Array:
        def diagonal(x: float) -> Array:
            fit = self._chain.fit(x, [])
            found = CovariateRegression(fit.likelihood, self._chain.n_covariates).diagonal(fit)
            return np.where(found > LEAST_FREEDOM * fit.diagonal, found, np.nan)

        return self.solution.coef / self._by_target(diagonal)

    def path(self, criterion: str) -> Path:
        return ChainPath(self._chain)
