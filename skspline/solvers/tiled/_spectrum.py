"""The criteria of the smoothing for all rows, from a multilevel composite likelihood.

The rows are coarsened level by level, and the log likelihood is written as a telescoping sum,

    L(rows) = L(coarsest) + sum over levels and their blocks [L(block) - L(block coarsened)],

in which both terms of a block include the coarse rows around it. Each term is a sum over the
eigenvalues of a small matrix, so one histogram of those eigenvalues serves every smoothing. An
eigenvalue counts with the sign of its term. Where only a sample of the blocks is drawn, it is also
divided by its block's chance, as in the estimator of Horvitz and Thompson (1952).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._observations import Observations
from skspline.selection._criteria import BEYOND, LEAST_SUPPORT, Path, Statistics
from skspline.solvers.tiled._coarsening import Tree
from skspline.solvers.tiled._packing import Packing
from skspline.utils._tolerances import EPS, TINY
from skspline.utils._typing import Array

# A cell and a block have at most these many rows. A block then sees all scales up to a few cells.
_CELL, _BLOCK = 16, 400
# A block is conditioned on this many cells around it. Without them its edges would seem rough, and
# the smoothing would be a fifth too low.
_AROUND = 100
# With bins of this width in the log of an eigenvalue, interpolation errs by 1e-5.
_BIN = 0.02
# These are the centres of the bins, in units of the kernel's size at a usual weight.
_EIGENVALUES = np.exp(np.arange(-50, 40, _BIN))


@dataclass
class Histogram:
    """Sums over the eigenvectors in each bin. The columns are the targets, then the covariates."""

    counts: Array
    squares: Array
    """The squares of the targets, as (bins, targets)."""
    products: Array
    """The products of the covariates with all columns, as (bins, covariates, columns)."""
    scatter: Array
    """The covariates' products divided by squared chances, which give their sampling error."""

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))


def _chances(shares: Array, count: float) -> tuple[Array, Array]:
    """Draw about `count` blocks by systematic sampling, and return them with their chances."""
    chances = np.ones(len(shares))
    if count < len(shares):
        chances = np.minimum(count * shares / shares.sum(), 1.0)
    drawn = np.flatnonzero(np.diff(np.floor(np.r_[0.0, np.cumsum(chances)] + 0.5)))
    return drawn, chances[drawn]


def _around(search: cKDTree, own: Array, count: int) -> Array:
    """Return the `count` other cells that are nearest to the cells `own`, nearest first."""
    distances, found = search.query(search.data[own], range(1, min(len(own) + count, search.n) + 1))
    found = found.ravel()[np.argsort(distances, axis=None, kind="stable")]
    found = found[np.sort(np.unique(found, return_index=True)[1])]
    return found[~np.isin(found, own)][:count]


class SpectrumSampler:
    """The builder of histograms from tables of rows.

    `unit` is the unit of the eigenvalues. `smoothing` is a guess, which decides what is averaged.
    """

    def __init__(self, packing: Packing, determined: Array, unit: float, smoothing: float) -> None:
        self._packing, self._unit, self._smoothing = packing, unit, smoothing
        self._determined = packing.space.trend.spatial(determined)

    def _modes(self, data: Observations) -> tuple[Array, Array]:
        """Return the kernel's eigenvalues without the trend, and the columns in that eigenbasis."""
        space, (rows,), roots = self._packing.space, data.groups, np.sqrt(data.weights)[:, None]
        basis = space.trend.basis(rows)
        columns = np.hstack([data.values, basis[:, basis.shape[1] - space.trend.n_covariates :]])
        trend = basis @ self._determined
        if len(trend) <= trend.shape[1]:
            return np.zeros(0), columns[:0]
        contrasts = roots * np.linalg.qr(roots * trend, mode="complete")[0][:, trend.shape[1] :]
        kernel = space.kernel.block(rows, rows)
        values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
        rounding = EPS * np.abs(kernel).max() * data.weights.sum()
        return np.maximum(values, rounding), vectors.T @ (contrasts.T @ columns)

    def _histogram(self, terms: list[tuple[Array, float]]) -> Histogram:
        """Return the histogram of some tables, each paired with the factor on its likelihood."""
        modes = [self._modes(self._packing.unpack(table)) for table, _ in terms]
        values, columns = map(np.concatenate, zip(*modes))
        factors = np.repeat([factor for _, factor in terms], [len(own) for own, _ in modes])
        steps = np.log(values / self._unit / _EIGENVALUES[0] + TINY) / _BIN
        above, bins = np.modf(steps.clip(0, len(_EIGENVALUES) - 1.001))
        first = columns.shape[1] - self._packing.space.trend.n_covariates

        def binned(each: Array, factors: Array) -> Array:
            out = np.zeros((len(_EIGENVALUES), *each.shape[1:]))
            for shift, share in enumerate((1 - above, above)):
                np.add.at(out, bins.astype(int) + shift, (each.T * share * factors).T)
            return out

        products = columns[:, first:, None] * columns[:, None]
        return Histogram(
            binned(np.ones(len(values)), factors),
            binned(columns[:, :first] ** 2, factors),
            binned(products, factors),
            binned(products[..., first:], factors * np.abs(factors)),
        )

    def _level(self, table: Array, n_rows: float) -> tuple[list[tuple[Array, float]], Array]:
        """Return the terms of blocks that hold about `n_rows` in all, and the coarser table."""
        tree, width = Tree(self._packing, table), self._packing.space.domain.n_components
        cuts = tree.counts > _CELL
        cells, cell_of = tree.coarsened(cuts, self._smoothing), np.r_[0, np.cumsum(cuts)]
        edges = np.flatnonzero(np.r_[True, tree.counts > _BLOCK / width, True])
        # Rough blocks are drawn more often, or a cliff could be missed.
        detail = (self._packing.values(tree.table) - self._packing.values(cells)[cell_of]) ** 2
        detail *= tree.table[:, -1:]
        roughness = np.add.reduceat(detail / (detail.sum(axis=0) + TINY), edges[:-1]).mean(axis=1)
        search = cKDTree(self._packing.points(cells))
        shares, terms = np.diff(edges) / len(table) + roughness, []
        for i, chance in zip(*_chances(shares, max(len(shares) * n_rows / len(table), 2))):
            start, stop = edges[i : i + 2]
            own = np.arange(cell_of[start], cell_of[stop - 1] + 1)
            given = cells[_around(search, own, _AROUND // width)]
            terms.append((np.vstack([tree.table[start:stop], given]), 1 / chance))
            terms.append((np.vstack([cells[own], given]), -1 / chance))
        return terms, cells

    def descend(self, table: Array, n_rows: float, left: int) -> tuple[Histogram, Array]:
        """Coarsen to at most `left` rows, and return the histogram of the levels and those rows."""
        terms = [(table[:1], 0.0)]
        while len(table) > left:
            more, table = self._level(table, n_rows)
            terms += more
        return self._histogram(terms), table

    def finish(self, table: Array, n_rows: float) -> Histogram:
        """Return the histogram of all remaining levels, including the coarsest."""
        histogram, table = self.descend(table, n_rows, 2 * _BLOCK)
        return histogram + self._histogram([(table, 1.0)])


class Spectrum(Path):
    """The statistics of the fit at every smoothing, from a histogram of eigenvalues.

    `lowest` is the least smoothing that stands clear of rounding.
    """

    def __init__(
        self,
        histogram: Histogram,
        unit: float,
        lowest: float,
        n_trend: int,
        noise_std: float | None,
    ) -> None:
        used = histogram.counts != 0
        self._histogram = Histogram(*(array[used] for array in vars(histogram).values()))
        self._spectrum, self.noise_std = unit * _EIGENVALUES[used], noise_std
        self.n_targets, self._n_covariates = histogram.squares.shape[1], histogram.products.shape[1]
        self.dof = round(histogram.counts.sum()) - self._n_covariates
        self.n_rows, self._lowest = self.dof + n_trend, lowest
        least, most = (self._spectrum.min(), self._spectrum.max()) if used.any() else (unit, unit)
        self.bounds = max(lowest, least / BEYOND), max(BEYOND * most, 2 * lowest)

    @cached_property
    def _gram(self) -> Array:
        return self._histogram.products[..., self.n_targets :]

    def regression(self, smoothing: float) -> tuple[Array, Array]:
        """Return the covariates' coefficients, and their covariance in units of the scale."""
        reciprocal = 1 / (self._spectrum + smoothing)
        products = np.tensordot(reciprocal, self._histogram.products, 1)
        inverse = np.linalg.inv(products[:, self.n_targets :])
        scatter = np.tensordot(reciprocal, self._histogram.scatter, 1)
        return inverse @ products[:, : self.n_targets], inverse @ scatter @ inverse

    def statistics(self, smoothing: float, target: int) -> Statistics:
        histogram, reciprocal = self._histogram, 1 / (self._spectrum + smoothing)
        coef, gram = (
            self.regression(smoothing)[0][:, target],
            np.tensordot(reciprocal, self._gram, 1),
        )
        squares = (
            histogram.squares[:, target]
            - (2 * histogram.products[..., target] - self._gram @ coef) @ coef
        )
        absorbed = np.linalg.solve(gram, np.tensordot(reciprocal**2, self._gram, 1)).trace()
        return Statistics(
            max(float(squares @ reciprocal), 0.0),
            float(np.linalg.slogdet(gram)[1] - histogram.counts @ np.log(reciprocal)),
            max(float(squares @ (smoothing * reciprocal) ** 2), 0.0),
            float(smoothing * (histogram.counts @ reciprocal - absorbed)),
        )

    @property
    def floor(self) -> float:
        return self._lowest if self.bounds[0] == self._lowest else 0.0

    def _first_supported(self, smoothings: Array) -> int:
        shares, counts = (
            smoothings[:, None] / (self._spectrum + smoothings[:, None]),
            self._histogram.counts,
        )
        return int(
            np.argmax((shares @ counts) ** 2 >= LEAST_SUPPORT * self.dof * (shares**2 @ counts))
        )
