"""The noise together with the terms of a sum that are too rough for a basis of low rank.

In units of the noise, their system is

    1 / weights + sum ratio_k K_k,    ratio_k = variance_k / smoothing,

under the side conditions of their own trend. Each subclass inverts it, roughly and exactly, by the
method that suits those terms, and gives their posterior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.solvers._interface import Contrast, Posterior, Response
from skspline.solvers._solution import Solution
from skspline.solvers.additive._term import Regressors, TermAtSites
from skspline.solvers.fast._iteration import COLUMNS_AT_ONCE, Iteration
from skspline.solvers.fast._posterior import FastPosterior
from skspline.solvers.fast._preconditioner import Preconditioner
from skspline.solvers.iterative._iteration import DirectIteration
from skspline.solvers.iterative._posterior import IterativePosterior
from skspline.solvers.krylov._conjugate_gradients import ConjugateGradients
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.spaces._sum import part_of
from skspline.summation._levels import designs
from skspline.summation._rows import Rows
from skspline.utils._linalg import add_square
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# A smooth function of another term may differ from its fit here by a small share of its range.
_TOLERANCE = 10 * SINGLE

Fit = Callable[[Rows], Array]


def gram_of_root(
    parts: Sequence[Regressors], root: Any, left: Any, right: Any, pooling: Any = None
) -> Array:
    """Return Z' R' R Z for R = root pooling - left right, where Z has the parts side by side."""
    low_rank = np.hstack([(right @ design) @ features for design, features in parts])
    if pooling is not None:  # A cell stands for many rows, so its values are found only once.
        cells = np.flatnonzero(pooling.getnnz(axis=1) > 1)
        is_single = sparse.diags(1.0 * (pooling.getnnz(axis=1) == 1))
        of_cells = np.hstack([(pooling[cells] @ design) @ features for design, features in parts])
        left = sparse.hstack([left, -root[:, cells]], format="csr")
        low_rank, root = np.vstack([low_rank, of_cells]), root @ (is_single @ pooling)
    out = np.zeros((low_rank.shape[1],) * 2, order="F")
    for rows in slices(root.shape[0], CHUNK / (len(out) + 1)) if out.size else ():
        white = np.hstack([(root[rows] @ design) @ features for design, features in parts])
        white -= left[rows] @ low_rank
        add_square(out, 1.0, white.T)
    return np.tril(out) + np.tril(out, -1).T


def weighted_gram(parts: Sequence[Regressors], weights: Array) -> Array:
    """Return Z' diag(weights) Z."""
    root, nothing = (
        sparse.diags(np.sqrt(weights), format="csr"),
        sparse.csr_matrix((0, len(weights))),
    )
    return gram_of_root(parts, root, nothing.T.tocsr(), nothing)


class RoughPart(ABC):
    """All rows that it is given are those of the sum, and its results are in units of the noise."""

    trend: Array
    """Its own trend at the rows of the data."""

    @abstractmethod
    def __call__(self, residual: Array) -> Array:
        """Apply a symmetric approximate inverse, whose results meet its side conditions."""

    def gram(self, parts: Sequence[Regressors]) -> Array:
        """Return Z' B Z for that inverse B, where Z has the parts side by side."""
        columns = [np.zeros((sum(own.features.shape[1] for own in parts), 0))]
        for design, features in parts:
            for some in slices(features.shape[1], CHUNK / design.shape[0]):
                found = self(design @ features[:, some])
                columns.append(np.vstack([own.transposed(found) for own in parts]))
        gram = np.hstack(columns)
        return (gram + gram.T) / 2

    @abstractmethod
    def fit(self, values: Array) -> tuple[Array, Fit]:
        """Return the coefficients that fit some columns of values, and the fitted functions."""

    @abstractmethod
    def variance(self, rows: Rows) -> Array:
        """Return the posterior variance of each row."""

    @abstractmethod
    def covariance(self, groups: list[Rows]) -> Array:
        """Return the posterior covariance of the rows."""

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the exact inverse."""

    def contrast_variance(self, contrast: Contrast) -> Array:
        return self.variance(contrast.rows())

    def coupling(self, groups: list[Rows]) -> Array:
        """Return the covariance, or a quicker approximation for the exchange method."""
        return self.covariance(groups)


class NoiseAndLevels(RoughPart):
    """The noise and one random effect, whose ratio may be zero. Each level is solved by itself."""

    def __init__(self, data: Observations, term: TermAtSites, ratio: float) -> None:
        self.trend, self._term, self._ratio = np.zeros((data.size, 0)), term, ratio
        self._weights = data.weights[:, None]
        self._variances = ratio / (1 + ratio * (term.by_site @ self._weights))

    def _effects(self, values: Array) -> Array:
        return self._variances * (self._term.by_site @ (self._weights * values))

    def __call__(self, residual: Array) -> Array:
        if self._ratio:
            residual = residual - self._effects(residual)[self._term.site_of]
        return self._weights * residual

    def gram(self, parts: Sequence[Regressors]) -> Array:
        weights, by_site = self._weights[:, 0], self._term.by_site
        if not self._ratio:
            return weighted_gram(parts, weights)
        totals, root = by_site @ weights, sparse.diags(np.sqrt(weights), format="csr")
        shares = sparse.diags((1 - (1 + self._ratio * totals) ** -0.5) / totals)
        return gram_of_root(parts, root, (root @ by_site.T @ shares).tocsr(), by_site @ root @ root)

    def fit(self, values: Array) -> tuple[Array, Fit]:
        if not self._ratio:
            return self(values), lambda rows: np.zeros((rows.size, values.shape[1]))
        effects = self._effects(values)

        def fitted(rows: Rows) -> Array:
            wanted, seen = designs(self._term.term.rows(rows), self._term.sites)
            return wanted @ (seen.T @ effects)

        return self(values), fitted

    def _by_level(self, groups: list[Rows]) -> tuple[list[sparse.csr_matrix], Array]:
        """Return the rows' weights on every level, and the variance of each, seen or not."""
        own = [self._term.term.rows(rows) for rows in groups]
        *wanted, seen = designs(*own, self._term.sites)
        return wanted, self._ratio + seen.T @ (self._variances[:, 0] - self._ratio)

    def variance(self, rows: Rows) -> Array:
        if not self._ratio:
            return np.zeros(rows.size)
        (wanted,), variances = self._by_level([rows])
        return wanted.multiply(wanted) @ variances

    def covariance(self, groups: list[Rows]) -> Array:
        if not self._ratio:
            return np.zeros((sum(rows.size for rows in groups),) * 2)
        wanted, variances = self._by_level(groups)
        return np.block([[(a.multiply(variances) @ b.T).toarray() for b in wanted] for a in wanted])

    def inverse_diagonal(self) -> Array:
        return (self._weights - self._weights**2 * self._variances[self._term.site_of])[:, 0]


class _ByIteration(RoughPart):
    """Terms that another solver's iteration takes, as a `space` with a smoothing of its own."""

    _posterior_type: type[Posterior]
    _columns_at_once = COLUMNS_AT_ONCE
    _block: Array | slice = slice(None)
    """The columns of the sum's points on which the terms depend."""

    def __init__(self, iteration: ConjugateGradients, data: Observations, smoothing: float) -> None:
        self._iteration, self._data, self._smoothing = iteration, data, smoothing
        self._space, self.trend = (
            iteration.problem.space,
            iteration.unsorted(iteration.problem.basis),
        )
        self._inverse = iteration.preconditioner(smoothing)

    @abstractmethod
    def _own(self, rows: Rows) -> Rows:
        """Return rows of the sum as the space sees them."""

    def __call__(self, residual: Array) -> Array:
        found = self._inverse(residual[self._iteration.order])
        return self._smoothing * self._iteration.unsorted(found)

    def fit(self, values: Array) -> tuple[Array, Fit]:
        iteration, problem = self._iteration, self._iteration.problem
        if not values.size:
            return values, lambda rows: np.zeros((rows.size, 0))
        offset, rest = problem.split(values[iteration.order])
        goal, (coef, kernel_part) = (
            _TOLERANCE * np.abs(values).max(axis=0),
            np.zeros((2, *rest.shape)),
        )
        for part in slices(len(goal), self._columns_at_once):
            coef[:, part], kernel_part[:, part], _ = iteration.solve(
                rest[:, part], self._smoothing, goal[part]
            )
        noise = self._smoothing * coef / problem.data.weights[:, None]
        trend = problem.determined @ (offset + problem.split(rest - kernel_part - noise).trend)
        fitted = Expansion(self._space, problem.data.groups, coef, trend)
        return self._smoothing * iteration.unsorted(coef), lambda rows: fitted(
            self._own(rows), goal
        )

    @cached_property
    def _posterior(self) -> Posterior:
        """The posterior of a solution whose coefficients are all one."""
        problem, one = self._iteration.problem, np.ones(1)
        coef, trend = np.ones((self._data.size, 1)), np.zeros((self._space.trend.width, 1))
        solution = Solution(
            "", coef, trend, problem.determined, self._smoothing * one, one, one, problem.dof
        )
        return self._posterior_type(self._space, self._data, solution)

    def variance(self, rows: Rows) -> Array:
        return self._posterior.variance(self._own(rows))[:, 0] / self._smoothing

    def covariance(self, groups: list[Rows]) -> Array:
        (rows,) = groups
        return self._posterior.covariance(self._own(rows))[..., 0] / self._smoothing

    def coupling(self, groups: list[Rows]) -> Array:
        return self._response.coupling([*map(self._own, groups)]) / self._smoothing

    @cached_property
    def _response(self) -> Response:
        return self._posterior.response(0)

    def inverse_diagonal(self) -> Array:
        return self._smoothing / self._posterior.leave_one_out()[:, 0]

    def contrast_variance(self, contrast: Contrast) -> Array:
        points, nodes, weights = contrast
        own = Contrast(self._own(Rows(points)).points, self._own(Rows(nodes)).points, weights)
        here = points[0, self._block]
        is_here = (nodes[:, self._block] == here).all(axis=1)
        if not ((points[:, self._block] == here).all() and weights[0] @ is_here > 0.5):
            return self._posterior.contrast_variance(own)[:, 0] / self._smoothing
        # The contrast is that of another term, which may have been given a part of their trend.
        if is_here.all():
            return np.zeros(len(points))
        covariance, weights = self.covariance([Rows(nodes[~is_here])]), weights[:, ~is_here]
        return np.einsum("ij,ij->i", weights @ covariance, weights)


class OneSurface(_ByIteration):
    """One radial term in up to three dimensions, by the fast solver's method."""

    _posterior_type = FastPosterior

    def __init__(self, data: Observations, term: TermAtSites, ratio: float) -> None:
        self._block, own = term.term.block, replace(data, groups=[term.rows])
        super().__init__(Iteration(term.space, own, None), own, 1 / ratio)

    def _own(self, rows: Rows) -> Rows:
        assert isinstance(self._block, np.ndarray)
        return rows.on_columns(self._block)

    def gram(self, parts: Sequence[Regressors]) -> Array:
        assert isinstance(self._inverse, Preconditioner)
        (factor, pooling, left, right), order = self._inverse.root(), self._iteration.order
        parts = [own._replace(design=own.design[order]) for own in parts]
        return self._smoothing * gram_of_root(parts, factor, left, right, pooling)


class SeveralTerms(_ByIteration):
    """Any terms, by the iterative solver's method."""

    _posterior_type, _columns_at_once = IterativePosterior, 64

    def __init__(
        self, space: NativeSpace, data: Observations, terms: Sequence[TermAtSites], ratios: Array
    ) -> None:
        own = [t.term._replace(variance=r / ratios.max()) for t, r in zip(terms, ratios)]
        self._block = np.concatenate([term.block for term in own])
        super().__init__(
            DirectIteration(Problem(part_of(space, own), data), 0), data, 1 / ratios.max()
        )

    def _own(self, rows: Rows) -> Rows:
        return rows
