"""A preconditioner that combines a Nystrom approximation with a block Vecchia approximation.

This is a full-scale approximation in the sense of Sang and Huang (2012). With the features of a
`KnotBasis`, and up to terms of the trend,

    K + noise = features features' + remainder.

The remainder has a short range, so each compact block of rows is conditioned on a few earlier rows
(Vecchia, 1988). That makes remainder^-1 about white' white, for a sparse matrix `white`. The
`regressors` are the features followed by the trend. Their coefficients have the precision `prior +
regressors' white' white regressors`, and Woodbury's identity gives the inverse.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.data._stream import chunks
from skspline.geometry._blocks import compact_blocks, nearest_to_set
from skspline.selection._projected import INDEFINITE
from skspline.solvers._knots import KnotBasis, spread_out
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._lapack import call
from skspline.utils._linalg import add_products, add_square, cholesky, solve_lower
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import ACCUMULATED, TINY
from skspline.utils._typing import Array

# A block has about this many rows, which are conditioned together.
BLOCK_ROWS = 256
# A block is conditioned on this many rows. Fewer need more iterations, and more factorise slowly.
NEIGHBOR_ROWS = 768
# More knots than these limits allow would cost more than the iterations that they save.
_MOST_KNOTS, _ROWS_PER_KNOT = 2000, 12
# The knots of a preconditioner need be only roughly spread, so few candidates suffice.
_CANDIDATES_PER_KNOT = 3
# A knot has no remainder, so the terms of Woodbury's identity would cancel there. It is given this
# share of the usual remainder.
_KNOT_NUGGET = 1e-7
# While a block is indefinite, the jitter on its diagonal grows by this factor, this many times.
_ESCALATION, _MOST_ESCALATIONS = 100.0, 8
# The rows below this quantile of the conditional variances are too few to slow the iteration.
_SMALL_PIVOT = 0.02
# Blocks are handled in batches of this size, which bounds the temporary memory.
_BLOCKS_AT_ONCE = 16


def n_knot_rows(size: int) -> int:
    """Return the rank of the Nystrom part for this many equations."""
    return min(size // _ROWS_PER_KNOT + 1, _MOST_KNOTS)


class _ConditionedBlock(NamedTuple):
    """One block of rows of the sparse inverse factor of the remainder."""

    rows: Array
    """The indices of the block's rows and of those on which it is conditioned."""
    white: Array
    variances: Array
    """The variance of each of its own rows given the others, with noise, per unit of weight."""


class KnotsAndBlocks:
    """The parts of the preconditioner that do not depend on the smoothing."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, data, domain = problem, problem.data, problem.space.domain
        centers, self.rows_per_sample = data.centers(), data.size / data.n_samples
        self.positions = domain.positions(centers)
        self.basis = KnotBasis.build(problem.space, domain.values_near(centers[self._knots(seed)]))
        self.regressors = np.empty((data.size, self.basis.rank + problem.basis.shape[1]))
        self._terms, prior = np.empty((data.size, 2, len(self.basis.anchors.index))), []
        for part, index in chunks(data, self.basis.rank):
            for rows, span in zip(part.groups, row_ranges(part.groups)):
                self.regressors[index[span], : self.basis.rank] = self.basis.features(rows).T
            self._terms[index] = np.vstack([self.terms_of(rows) for rows in part.groups])
            prior.append((index, np.concatenate([self.basis.prior(r) for r in part.groups])))
        self.regressors[:, self.basis.rank :] = problem.basis
        index, variances = map(np.concatenate, zip(*prior))
        features, missed = self.regressors[:, : self.basis.rank], np.empty(data.size)
        missed[index] = variances
        missed -= np.einsum("ij,ij->i", features, features)
        squares = problem.magnitudes**2
        self.floor = ACCUMULATED * (np.abs(variances / squares[index]).max() or 1.0) * squares
        nugget = _KNOT_NUGGET * np.median(missed / squares) * squares
        self.floor = np.where(missed < self.floor, np.maximum(nugget, self.floor), self.floor)
        self.blocks = self._blocks()

    def _knots(self, seed: int) -> Array:
        """Return samples that are well spread, together with those that determine the trend."""
        data, basis, rng = self.problem.data, self.problem.basis, np.random.default_rng(seed)
        count = -(-n_knot_rows(data.size) // self.problem.space.domain.n_components)
        some = rng.permutation(data.n_samples)[: _CANDIDATES_PER_KNOT * count]
        pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1] if basis.size else some
        spread = some[spread_out(self.positions[some], count, rng)]
        return np.union1d(spread, data.samples[pivots[: basis.shape[1]]])

    def _blocks(self) -> list[tuple[Array, Array]]:
        """Return the samples of each block, paired with its nearest earlier samples."""
        blocks = compact_blocks(self.positions, -(-self.problem.data.size // BLOCK_ROWS))
        order, starts = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
        points, count = self.positions[order], int(NEIGHBOR_ROWS / self.rows_per_sample)

        def earlier(i: int) -> Array:
            return order[nearest_to_set(self.positions[blocks[i]], points[: starts[i]], count)]

        return list(zip(blocks, run_tasks(earlier, range(len(blocks)))))

    def regressors_of(self, rows: Rows) -> Array:
        """Return the features and the trend at any rows."""
        trend = self.problem.space.trend.basis(rows) @ self.problem.determined
        return np.hstack([self.basis.features(rows).T, trend])

    def terms_of(self, rows: Rows) -> Array:
        """Return the cardinal and cross terms of the anchors at any rows."""
        return np.stack(self.basis.anchors.terms(rows), axis=1)

    def anchoring(self, terms: Array, index: Array) -> Array:
        """Return what anchoring subtracts from the kernel between other rows and some data."""
        return np.tensordot(terms[:, ::-1], self._terms[index], ((1, 2), (1, 2)))

    def factor(
        self, part: Observations, index: Array, regressors: Array, smoothing: float
    ) -> Array:
        """Return the Cholesky factor of the remainder among some of the data.

        Without the noise this is `KnotBasis.missed`. It is assembled here in place, in one triangle
        and from stored terms, because it is needed for every block at every smoothing.
        """
        n, terms, features = part.size, self._terms[index], regressors.T[: self.basis.rank]
        for step in range(_MOST_ESCALATIONS):
            lower = part.gram(self.problem.space.kernel, np.ones(n))
            add_products(lower, -1.0, terms.reshape(n, -1), terms[:, ::-1].reshape(n, -1))
            call("dsyrk", "L", "T", n, len(features), -1.0, features, 1.0, lower)
            floor = _ESCALATION**step * self.floor[index]
            lower[np.diag_indices(n)] += smoothing / part.weights + floor
            if cholesky(lower):
                return lower
        raise ValueError(INDEFINITE)


class Approximation:
    """The preconditioner at one smoothing. Calling it applies the approximate inverse."""

    def __init__(self, layout: KnotsAndBlocks, smoothing: float) -> None:
        self.layout, self.smoothing, self._blocks = layout, smoothing, list[_ConditionedBlock]()
        width = layout.regressors.shape[1]
        self.lower = np.diag(1.0 * (np.arange(width) < layout.basis.rank)).T
        for some in slices(len(layout.blocks), _BLOCKS_AT_ONCE):
            blocks, whitened = zip(*run_tasks(self._block, layout.blocks[some]))
            self._blocks += blocks
            for part in whitened:
                add_square(self.lower, 1.0, part.T)
        self.lower[np.diag_indices(width)] *= 1 + ACCUMULATED
        cholesky(self.lower)
        variances = np.concatenate([block.variances for block in self._blocks])
        self.least_variance, self.small_variance = np.quantile(
            variances, [0, _SMALL_PIVOT]
        ).tolist()

    def _block(self, samples: tuple[Array, Array]) -> tuple[_ConditionedBlock, Array]:
        """Condition one block on its neighbours, and return it with its whitened regressors."""
        layout, data = self.layout, self.layout.problem.data
        part, index = data.subset(np.concatenate(samples))
        own = np.flatnonzero(np.isin(data.samples[index], samples[0]))
        regressors = layout.regressors[index]
        lower = layout.factor(part, index, regressors, self.smoothing)
        # Orthonormal combinations of these are the own rows' errors given the neighbours.
        units = np.zeros((len(index), len(own)), order="F")
        units[own, np.arange(len(own))] = 1.0
        units = solve_lower(lower, units, overwrite=True)
        variances = part.weights[own] / (np.einsum("ij,ij->j", units, units) + TINY)
        orthonormal = linalg.qr(units, mode="economic", overwrite_a=True, check_finite=False)[0]
        white = solve_lower(lower, orthonormal, transposed=True, overwrite=True).T
        return _ConditionedBlock(index, white, variances), white @ regressors

    def _remainder_inverse(self, x: Array) -> Array:
        def add(some: slice) -> Array:
            out = np.zeros_like(x)
            for index, white, _ in self._blocks[some]:
                out[index] += white.T @ (white @ x[index])
            return out

        return np.sum(run_tasks(add, slices(len(self._blocks), _BLOCKS_AT_ONCE)), axis=0)

    def __call__(self, residual: Array) -> Array:
        regressors, problem = self.layout.regressors, self.layout.problem
        parts, local = slices(len(residual), CHUNK / _MOST_KNOTS), self._remainder_inverse(residual)
        along = np.sum(run_tasks(lambda part: local[part].T @ regressors[part], parts), axis=0).T
        if along.size:
            along = solve_lower(self.lower, solve_lower(self.lower, along), transposed=True)
        fitted = np.vstack(run_tasks(lambda part: regressors[part] @ along, parts))
        # Rounding leaves a little of the trend, which the iteration could never remove.
        column = problem.magnitudes[:, None] ** 2
        return problem.split(self._remainder_inverse(residual - fitted) * column).rest / column
