"""The criteria of the smoothing for all rows, from small dense problems at every scale.

Rows are coarsened level by level, and the likelihood is a telescoping sum:

    L(rows) = L(coarsest) + sum over levels and their blocks [L(block) - L(block coarsened)],

where both terms of a block include the coarse rows around it.
Each term is a sum over the eigenvalues of a small matrix. They are tallied in narrow bins, with
the sign of the term, and over its chance of being drawn where a level is only sampled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.selection._criteria import BEYOND, LEAST_SUPPORT, Path, Statistics
from skspline.solvers.tiled._coarsening import Tree
from skspline.solvers.tiled._packing import Packing
from skspline.utils._typing import Array

_CELL, _BLOCK = 16, 400  # rows at most: a block then sees all scales up to a few of its cells
_AROUND = 100  # cells; without them a block's edges seem rough, and the smoothing is a fifth low
_BIN = 0.02  # in the log of an eigenvalue; interpolation then errs by 1e-5
_EIGENVALUES = np.exp(np.arange(-50, 40, _BIN))  # in units of the kernel's size at a usual weight
_ROUNDING = 2e-16


@dataclass
class Tally:
    """Sums by bin. Columns are the targets, and then the covariates."""

    counts: Array
    squares: Array  # (bins, targets)
    products: Array  # (bins, covariates, columns)
    scatter: Array
    """The products of the covariates over squared chances, which give their sampling error."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))


def _chances(shares: Array, count: float) -> tuple[Array, Array]:
    """About so many blocks, evenly along the curve, and the chance with which each was drawn."""
    chances = np.ones(len(shares))
    if count < len(shares):
        chances = np.minimum(count * shares / shares.sum(), 1.0)
    drawn = np.flatnonzero(np.diff(np.floor(np.r_[0.0, np.cumsum(chances)] + 0.5)))
    return drawn, chances[drawn]


def _around(search: cKDTree, own: Array, count: int) -> Array:
    """The other cells that are nearest to some, nearest first."""
    distances, found = search.query(search.data[own], range(1, min(len(own) + count, search.n) + 1))
    found = found.ravel()[np.argsort(distances, axis=None, kind="stable")]
    found = found[np.sort(np.unique(found, return_index=True)[1])]
    return found[~np.isin(found, own)][:count]


class Surveyor:
    """`unit` is of the eigenvalues, and `smoothing` a guess, which decides what is averaged."""

    def __init__(self, packing: Packing, determined: Array, unit: float, smoothing: float) -> None:
        self._packing, self._unit, self._smoothing = packing, unit, smoothing
        self._determined = packing.space.trend.spatial(determined)

    def _modes(self, data: Observations) -> tuple[Array, Array]:
        """The eigenvalues without the trend, and the columns in their eigenvectors."""
        space, (rows,), roots = self._packing.space, data.groups, np.sqrt(data.weights)[:, None]
        basis = space.trend.basis(rows)
        columns = np.hstack([data.values, basis[:, basis.shape[1] - space.trend.n_covariates :]])
        trend = basis @ self._determined
        if len(trend) <= trend.shape[1]:
            return np.zeros(0), columns[:0]
        contrasts = roots * np.linalg.qr(roots * trend, mode="complete")[0][:, trend.shape[1] :]
        kernel = space.kernel.block(rows, rows)
        values, vectors = linalg.eigh(contrasts.T @ kernel @ contrasts, driver="evd")
        rounding = _ROUNDING * np.abs(kernel).max() * data.weights.sum()
        return np.maximum(values, rounding), vectors.T @ (contrasts.T @ columns)

    def _tally(self, terms: list[tuple[Array, float]]) -> Tally:
        """Of tables, each with the factor on its likelihood."""
        modes = [self._modes(self._packing.unpack(table)) for table, _ in terms]
        values, columns = map(np.concatenate, zip(*modes))
        factors = np.repeat([factor for _, factor in terms], [len(own) for own, _ in modes])
        steps = np.log(values / self._unit / _EIGENVALUES[0] + 1e-300) / _BIN
        above, bins = np.modf(steps.clip(0, len(_EIGENVALUES) - 1.001))
        first = columns.shape[1] - self._packing.space.trend.n_covariates

        def binned(each: Array, factors: Array) -> Array:
            out = np.zeros((len(_EIGENVALUES), *each.shape[1:]))
            for shift, share in enumerate((1 - above, above)):
                np.add.at(out, bins.astype(int) + shift, (each.T * share * factors).T)
            return out

        products = columns[:, first:, None] * columns[:, None]
        return Tally(
            binned(np.ones(len(values)), factors),
            binned(columns[:, :first] ** 2, factors),
            binned(products, factors),
            binned(products[..., first:], factors * np.abs(factors)),
        )

    def _level(self, table: Array, n_rows: float) -> tuple[list[tuple[Array, float]], Array]:
        """The terms of blocks that hold about `n_rows`, and the coarser table."""
        tree, width = Tree(self._packing, table), self._packing.space.domain.n_components
        cuts = tree.counts > _CELL
        cells, cell_of = tree.coarsened(cuts, self._smoothing), np.r_[0, np.cumsum(cuts)]
        edges = np.flatnonzero(np.r_[True, tree.counts > _BLOCK / width, True])
        # Rough blocks are drawn more often, or a cliff could be missed.
        detail = (self._packing.values(tree.table) - self._packing.values(cells)[cell_of]) ** 2
        detail *= tree.table[:, -1:]
        roughness = np.add.reduceat(detail / (detail.sum(axis=0) + 1e-300), edges[:-1]).mean(axis=1)
        search = cKDTree(self._packing.points(cells))
        shares, terms = np.diff(edges) / len(table) + roughness, []
        for i, chance in zip(*_chances(shares, max(len(shares) * n_rows / len(table), 2))):
            start, stop = edges[i : i + 2]
            own = np.arange(cell_of[start], cell_of[stop - 1] + 1)
            given = cells[_around(search, own, _AROUND // width)]
            terms.append((np.vstack([tree.table[start:stop], given]), 1 / chance))
            terms.append((np.vstack([cells[own], given]), -1 / chance))
        return terms, cells

    def descend(self, table: Array, n_rows: float, left: int) -> tuple[Tally, Array]:
        """The tally of the levels down to one of at most `left` rows, and those rows."""
        terms = [(table[:1], 0.0)]
        while len(table) > left:
            more, table = self._level(table, n_rows)
            terms += more
        return self._tally(terms), table

    def finish(self, table: Array, n_rows: float) -> Tally:
        tally, table = self.descend(table, n_rows, 2 * _BLOCK)
        return tally + self._tally([(table, 1.0)])


class Spectrum(Path):
    """`lowest` is the least smoothing that stands clear of rounding."""

    def __init__(
        self, tally: Tally, unit: float, lowest: float, n_trend: int, noise_std: float | None
    ) -> None:
        used = tally.counts != 0
        self._tally = Tally(*(array[used] for array in vars(tally).values()))
        self._spectrum, self.noise_std = unit * _EIGENVALUES[used], noise_std
        self.n_targets, self._n_covariates = tally.squares.shape[1], tally.products.shape[1]
        self.dof = round(tally.counts.sum()) - self._n_covariates
        self.n_rows, self._lowest = self.dof + n_trend, lowest
        least, most = (self._spectrum.min(), self._spectrum.max()) if used.any() else (unit, unit)
        self.bounds = max(lowest, least / BEYOND), max(BEYOND * most, 2 * lowest)

    @cached_property
    def _gram(self) -> Array:
        return self._tally.products[..., self.n_targets :]

    def regression(self, smoothing: float) -> tuple[Array, Array]:
        """The coefficients of the covariates, and their covariance in units of the scale."""
        reciprocal = 1 / (self._spectrum + smoothing)
        products = np.tensordot(reciprocal, self._tally.products, 1)
        inverse = np.linalg.inv(products[:, self.n_targets :])
        scatter = np.tensordot(reciprocal, self._tally.scatter, 1)
        return inverse @ products[:, : self.n_targets], inverse @ scatter @ inverse

    def statistics(self, smoothing: float, target: int) -> Statistics:
        tally, reciprocal = self._tally, 1 / (self._spectrum + smoothing)
        coef, gram = (
            self.regression(smoothing)[0][:, target],
            np.tensordot(reciprocal, self._gram, 1),
        )
        squares = (
            tally.squares[:, target] - (2 * tally.products[..., target] - self._gram @ coef) @ coef
        )
        absorbed = np.linalg.solve(gram, np.tensordot(reciprocal**2, self._gram, 1)).trace()
        return Statistics(
            max(float(squares @ reciprocal), 0.0),
            float(np.linalg.slogdet(gram)[1] - tally.counts @ np.log(reciprocal)),
            max(float(squares @ (smoothing * reciprocal) ** 2), 0.0),
            float(smoothing * (tally.counts @ reciprocal - absorbed)),
        )

    @property
    def floor(self) -> float:
        return self._lowest if self.bounds[0] == self._lowest else 0.0

    def _first_supported(self, smoothings: Array) -> int:
        shares, counts = (
            smoothings[:, None] / (self._spectrum + smoothings[:, None]),
            self._tally.counts,
        )
        return int(
            np.argmax((shares @ counts) ** 2 >= LEAST_SUPPORT * self.dof * (shares**2 @ counts))
        )
