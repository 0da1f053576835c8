"""Ridge regression on Nystrom features: its normal equations, and their posterior.

With the trend eliminated, the weighted cross products of the features are diagonalised as vectors
spectrum vectors', which gives the basis of Demmler and Reinsch (1975). If `rhs` holds the products
of the features with the values along those vectors, then

    weights = vectors rhs / (spectrum + smoothing)
    variance(x) = missed(x) + smoothing (sum modes(x)^2 / (spectrum + smoothing) + |trend(x)|^2)

where `missed` is the part of the kernel that the knots do not represent; see `_missed`.
"""

import copy
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import interpolate

from skspline.data._observations import Observations
from skspline.data._stream import Stream, chunks
from skspline.selection._criteria import Path, Statistics, search_bounds
from skspline.selection._leave_one_out import LEAST_FREEDOM, solve_blocks
from skspline.solvers._knots import KnotBasis
from skspline.solvers._refusals import refuse
from skspline.solvers.lowrank._missed import Missed
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._linalg import add_square, cross_products, eigenpairs
from skspline.utils._progress import stage, tracked
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._tolerances import EPS, NEGLIGIBLE, ROUNDING, TINY
from skspline.utils._typing import Array

# A difference of sums of squares is rounding error below this share of them.
_CANCELLATION = 5 * ROUNDING


class Design:
    """The columns of the regression: knot features, trend, and detrended values."""

    def __init__(self, basis: KnotBasis, trend: Array, offset: Array) -> None:
        self.basis, self.trend, self.offset = basis, trend, offset
        self.width = basis.rank + trend.shape[1]

    def regressors(self, rows: Rows) -> Array:
        """Return the features and the trend at some rows, with a column for each row."""
        return np.vstack(
            [self.basis.features(rows), (self.basis.space.trend.basis(rows) @ self.trend).T]
        )

    def weighted(self, data: Observations) -> Array:
        """Return all columns, transposed and scaled by the roots of the weights."""
        out = np.empty((self.width + data.values.shape[1], data.size), order="F")
        trend, root = self.basis.space.trend.stacked(data.groups), np.sqrt(data.weights)
        for rows, span in zip(data.groups, row_ranges(data.groups)):
            np.multiply(self.basis.features(rows), root[span], out=out[: self.basis.rank, span])
        out[self.basis.rank :] = (
            np.hstack([trend @ self.trend, data.values - trend @ self.offset]).T * root
        )
        return out

    @stage("reading the rows")
    def gram(self, data: Observations) -> Array:
        """Return the lower triangle of the weighted cross products of all columns."""
        out = np.zeros((self.width + data.values.shape[1],) * 2, order="F")
        for part, _ in chunks(data, self.width):
            add_square(out, 1.0, self.weighted(part))
        return out


class KnotRegression(Path):
    """The diagonalised normal equations, which give the fit at any smoothing."""

    def __init__(self, design: Design, gram: Array, n_rows: int, stream: Stream | None) -> None:
        self.design, self._stream = design, stream
        self.noise_std = None if stream is None else stream.likelihood.noise_std
        rank, width = design.basis.rank, design.width
        gram = np.tril(gram) + np.tril(gram, -1).T
        trend, others = slice(rank, width), np.r_[:rank, width : len(gram)]
        # The trend's columns are orthonormal without the weights.
        self.total_weight = n_rows * (np.diag(gram)[trend].mean() if width > rank else 1.0)
        self._trend_root = np.linalg.inv(np.linalg.cholesky(gram[trend, trend]))
        self._coupling = self._trend_root @ gram[trend][:, others]
        reduced = gram[np.ix_(others, others)] - cross_products(self._coupling)
        values, self._vectors = eigenpairs(reduced[:rank, :rank])
        rounding = EPS * float(np.trace(gram[:rank, :rank]))
        self.bounds = search_bounds(values, rounding) if rank else (1.0, 1.0)
        self._spectrum = np.maximum(values, 0.0)
        self._rhs, self._total = self._vectors.T @ reduced[:rank, rank:], np.diag(reduced)[rank:]
        self.n_rows, self.n_targets, self.dof = n_rows, len(gram) - width, n_rows - (width - rank)
        self.smoothing = np.zeros(self.n_targets)
        self._loo_curves: Any = None

    def statistics(self, smoothing: float, target: int) -> Statistics:
        shifted, rhs, total = self._spectrum + smoothing, self._rhs[:, target], self._total[target]
        weights = rhs / shifted
        penalised = max(total - rhs @ weights, 0.0) + _CANCELLATION * abs(total)
        squares = max(penalised - smoothing * (weights @ weights), _CANCELLATION * abs(total))
        log_determinant = np.log(shifted / smoothing).sum() + self.dof * np.log(smoothing)
        free = max(self.dof - len(shifted) + (smoothing / shifted).sum(), NEGLIGIBLE)
        return Statistics(penalised / smoothing, log_determinant, squares, free)

    def weights(self) -> tuple[Array, Array]:
        """Return the coefficients of the features and of the trend, at the chosen smoothing."""
        weights = self._vectors @ (self._rhs / (self._spectrum[:, None] + self.smoothing))
        rest = self._coupling[:, len(weights) :] - self._coupling[:, : len(weights)] @ weights
        return weights, self._trend_root.T @ rest

    def _decorrelated(self, regressors: Array) -> tuple[Array, Array]:
        """Return coordinates along the eigenvectors, and along an orthonormal trend."""
        rank = self.design.basis.rank
        trend = self._trend_root @ regressors[rank:]
        return self._vectors.T @ (regressors[:rank] - self._coupling[:, :rank].T @ trend), trend

    def variance(self, rows: Rows, calibrated: Missed) -> Array:
        out, basis = [], self.design.basis
        for part in tracked(
            slices(rows.n_items, CHUNK / ((self.design.width + 1) * rows.n_outputs))
        ):
            some = rows.take(part)
            regressors = self.design.regressors(some)
            modes, trend = self._decorrelated(regressors)
            missed = basis.missed_variance(some, regressors[: basis.rank])
            fitted = (modes**2).T @ (1 / (self._spectrum[:, None] + self.smoothing))
            out.append(
                calibrated.variance(missed, some)
                + self.smoothing * (fitted + (trend**2).sum(axis=0)[:, None])
            )
        return np.vstack(out)

    def covariance(self, rows: Rows, calibrated: Missed) -> Array:
        regressors, basis = self.design.regressors(rows), self.design.basis
        modes, trend = self._decorrelated(regressors)
        missed = basis.missed([rows], regressors[: basis.rank])
        own = np.maximum(np.diag(missed), TINY)
        roots = np.sqrt(calibrated.variance(own, rows) / own[:, None]).T
        each = [
            np.outer(root, root) * missed
            + x * (modes.T / (self._spectrum + x) @ modes + cross_products(trend))
            for x, root in zip(self.smoothing, roots)
        ]
        return np.stack(each, axis=-1)

    def whitened(self, regressors: Array, smoothing: float) -> Array:
        """Return columns whose cross products are the covariance within the span of the knots."""
        modes, trend = self._decorrelated(regressors)
        modes /= np.sqrt(self._spectrum + smoothing)[:, None]
        return np.sqrt(smoothing) * np.vstack([modes, trend])

    def unwhitened(self, white: Array, smoothing: float) -> tuple[Array, Array]:
        """Return coefficients of the features and the trend whose values are `whitened' white`."""
        rank, white = self.design.basis.rank, np.sqrt(smoothing) * white
        weights = self._vectors @ (white[:rank] / np.sqrt(self._spectrum + smoothing)[:, None])
        return weights, self._trend_root.T @ (white[rank:] - self._coupling[:, :rank] @ weights)

    def _left_out(self, data: Observations, smoothings: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the rows of each chunk, and their weighted leave-one-out residuals.

        The residuals have the shape (smoothings, targets, rows).
        """
        reciprocal, width = 1 / (self._spectrum[:, None] + smoothings), self.design.width
        for part, index in chunks(data, width):
            columns, blocks = self.design.weighted(part), part.blocks()
            modes, trend = self._decorrelated(columns[:width])
            values = columns[width:] - self._coupling[:, len(modes) :].T @ trend
            own, flat = modes.T[blocks], trend.T[blocks] * (blocks >= 0)[..., None]
            kept = np.eye(blocks.shape[1]) - flat @ flat.transpose(0, 2, 1)
            usable = np.linalg.eigvalsh(kept)[:, 0] > LEAST_FREEDOM
            hats = np.stack(
                [(own[:, [a]] * own) @ reciprocal for a in range(blocks.shape[1])], axis=1
            )
            out = np.empty((len(smoothings), self.n_targets, part.size))
            for target, rhs in enumerate(self._rhs.T):
                residuals = values[target] - (rhs[:, None] * reciprocal).T @ modes
                for i, residual in enumerate(residuals):
                    out[i, target] = solve_blocks(blocks, kept - hats[..., i], residual, usable)
            out[..., ~usable[part.samples]] = np.nan
            yield index, out

    def _left_out_squares(self, smoothings: Array, data: Observations) -> Array:
        return np.sum(
            [np.nansum(out**2, axis=2) for _, out in self._left_out(data, smoothings)], axis=0
        )

    def leave_one_out(self, smoothings: Array, target: int) -> Array:
        """Return the leave-one-out sums of squares, interpolated from one pass over the data."""
        if self._stream is None:
            refuse("lowrank", "loo_curve_dask")
        if self._loo_curves is None:
            grid = np.geomspace(self.bounds[0], 2 * self.bounds[1], 2 * len(self.grid()) + 2)
            detached = copy.copy(self)
            detached._stream = None  # The stream must not be sent to the workers.
            squares = self._stream.reduce(partial(detached._left_out_squares, grid), operator.add)
            self._loo_curves = interpolate.CubicSpline(np.log(grid), np.log(squares + TINY))
        return np.exp(self._loo_curves(np.log(smoothings))[:, target])

    def residuals_left_out(self, data: Observations) -> Array:
        """Return the leave-one-out residuals, at each target's own smoothing."""
        out = np.empty_like(data.values)
        for index, residuals in self._left_out(data, self.smoothing):
            out[index] = np.einsum("jji->ij", residuals) / np.sqrt(data.weights[index, None])
        return out
