"""The likelihood of many rows, as a product over sites given a few earlier ones (Vecchia).

Sites are ordered coarse to fine, so each rank stands for a spacing and the product holds all
scales. With `errors` each value less its prediction from the neighbours, and `variances` theirs,

    -2 log likelihood = sum weights (log variances + errors^2 / (scale variances)) + const.

The sum is sampled from every band of ranks, and `weights` make up for the rest of the band.
Values are taken less their trend through the anchors, which makes the likelihood restricted.
Covariates have errors too, on which those of the values are regressed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.geometry._neighbors import NeighborSearch, coarse_to_fine
from skspline.geometry._tree import Cube
from skspline.spaces._anchors import Anchors
from skspline.spaces._space import NativeSpace
from skspline.summation._local import ABSENT, NUGGET, kernel_size, local_table, solve_locally
from skspline.summation._radial import reach
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._typing import Array

_BAND_GROWTH = 1.5
_PER_BAND = 300  # sites, whose mean square is known to 8%
_BY_SIZE = 2500  # further sites, shared among the bands by their size, as the information is
_NEIGHBORS = (18, 4, 4)  # the nearest, and some from coarser levels, which cross tracks and noise
_LATTICE = 2.0**36  # steps across the sites, on which their ties do not depend on rounding
_COINCIDENT = 2.0**-56  # a squared distance at which any kernel's change is lost in its size
_SIZE_SITES = 23  # the size only sets the unit of the noise, so a few will do
_ALL_NEIGHBORS_UP_TO = 64  # sites, for which the exact product is as cheap


class Samples(NamedTuple):
    """Observations as one item per sample, which has the outputs of every group."""

    rows: Rows
    values: Array  # (items, outputs, targets and then covariates)
    weights: Array  # (items, outputs); zero where a sample lacks that output

    @classmethod
    def of(cls, problem: Problem, targets: Array) -> "Samples":
        spatial = problem.space.trend.spatial(problem.determined).shape[1]
        columns = np.hstack([problem.values[:, targets], problem.basis[:, spatial:]])
        data = replace(problem.data, values=columns)
        n, width = data.n_samples, sum(rows.n_outputs for rows in data.groups)
        points, terms, first = np.empty((n, data.groups[0].points.shape[1])), [], 0
        values, weights = np.zeros((n, width, data.values.shape[1])), np.zeros((n, width))
        for rows, span in zip(data.groups, row_ranges(data.groups)):
            items, outputs = (
                data.samples[span][:: rows.n_outputs],
                slice(first, first + rows.n_outputs),
            )
            points[items] = rows.points
            values[items, outputs] = data.values[span].reshape(len(items), rows.n_outputs, -1)
            weights[items, outputs] = data.weights[span].reshape(len(items), -1)
            for term in rows.terms:
                factor = None if term.factor is None else np.bincount(items, term.factor, n)
                terms.append(term._replace(output=first + term.output, factor=factor))
            first = outputs.stop
        return cls(Rows(points, tuple(terms), width), values, weights)

    def take(self, items: Array) -> "Samples":
        return Samples(self.rows.take(items), self.values[items], self.weights[items])


def takes_innovations(space: NativeSpace, data: Observations) -> bool:
    at_points = all(rows.quadrature is None for rows in data.groups)
    return at_points and space.kernel.has_fast_sums(*data.groups)


class Neighborhoods(NamedTuple):
    members: Array
    """Per sampled site, its earlier neighbours, padded with -1, and last itself."""
    weights: Array

    @classmethod
    def of(cls, points: Array, seed: int) -> "Neighborhoods":
        around = Cube.around(points)
        points = np.round((points - around.corner) / around.width * _LATTICE) / _LATTICE
        cube, n, rng = Cube.around(points), len(points), np.random.default_rng(seed)
        order, codes = cube.sort(points)
        points = points[order]
        ranks = coarse_to_fine(points, codes, cube)
        by_rank, start, chosen, weights = np.argsort(ranks), 0, [], []
        while start < n:
            band = by_rank[start : max(int(_BAND_GROWTH * start), _PER_BAND)]
            count = min(_PER_BAND + _BY_SIZE * len(band) // n, len(band))
            chosen.append(np.sort(rng.choice(band, count, replace=False)))
            weights.append(np.full(count, len(band) / count))
            start += len(band)
        sites = np.concatenate(chosen)
        counts = (n,) if n <= _ALL_NEIGHBORS_UP_TO else _NEIGHBORS
        members = NeighborSearch(points, ranks)(points[sites], ranks[sites], counts)
        members[:, -1] = sites
        return cls(np.where(members >= 0, order[members], -1), np.concatenate(weights))


class Innovations(NamedTuple):
    """One entry per sampled site and output; weights are zero where there is nothing to predict."""

    errors: Array
    variances: Array
    weights: Array
    noise: float
    """That of a row of the typical weight."""
    known_scale: float | None = None

    @property
    def _likeliest_scale(self) -> float:
        return float(self.weights @ (self.errors**2 / self.variances) / self.weights.sum()) + 1e-300

    @property
    def scale(self) -> float:
        return self.known_scale or self._likeliest_scale

    @property
    def deviance(self) -> float:
        misfit = self._likeliest_scale / self.scale - 1
        return float(self.weights @ (np.log(self.scale * self.variances) + misfit))


class Conditioner:
    """Keeps only the samples that the neighbourhoods or the anchors use."""

    def __init__(self, problem: Problem, samples: Samples, neighborhoods: Neighborhoods) -> None:
        rows, width, space = samples.rows, samples.rows.n_outputs, problem.space
        typical = np.median(samples.weights[samples.weights > 0])
        noise = np.where(samples.weights > 0, typical / np.maximum(samples.weights, 1e-300), ABSENT)
        determined, known = space.trend.spatial(problem.determined), problem.data.noise_std
        self._n_covariates = problem.determined.shape[1] - determined.shape[1]
        self._known_variance = None if known is None else known**2 / float(typical)
        index = Anchors.choose(space, rows, determined, noise.ravel()).index
        members = neighborhoods.members
        used = np.unique(np.r_[members[members >= 0], index // width])
        self._members = np.where(members >= 0, np.searchsorted(used, members), -1).astype(np.int32)
        self._index = np.searchsorted(used, index // width) * width + index % width
        self._rows, self._noise = rows.take(used), noise[used].ravel()
        self.typical_weight = float(typical)
        values = samples.values[used].reshape(self._rows.size, -1)
        self._anchors = Anchors.at(space, self._rows, determined, self._index, self._noise)
        self._cardinal = self._anchors.cardinal(self._rows)
        values = values - self._cardinal @ values[self._index]
        self._is_absent = self._noise == ABSENT
        self._is_absent[self._index] = True
        values[self._is_absent] = 0.0
        self._values = values.reshape(len(used), width, -1)
        is_target = ~self._is_absent.reshape(-1, width)[self._members[:, -1]]
        self._weights = (neighborhoods.weights[:, None] * is_target).ravel()
        self.window = _COINCIDENT, reach(self._rows.points) or 1.0

    def _size(self, space: NativeSpace, rows: Rows) -> float:
        """The variance about the trend, which no polynomial in the kernel changes."""
        some = np.linspace(0, rows.n_items - 1, _SIZE_SITES).astype(np.intp)
        index, anchors = rows.rows_of(some), self._anchors.moved(space, rows, 0 * self._noise)
        sites, cardinal = rows.take(some), self._cardinal[index]
        variances = space.kernel.diagonal(sites) - 2 * (
            cardinal * anchors.cross(sites, cardinal)
        ).sum(axis=1)
        return float(np.abs(variances).mean()) or 1.0

    def __call__(
        self,
        space: NativeSpace,
        factors: Array | None,
        noise: Callable[[float], float],
        target: int,
    ) -> Innovations:
        """`noise` gives that of a row of the typical weight, from the size of the kernel."""
        kernel, width = space.kernel.require_radial(), self._rows.n_outputs
        rows = self._rows if factors is None else self._rows.stretched(factors)
        typical, floor = noise(self._size(space, rows)), NUGGET * kernel_size(kernel, rows)
        noises = typical * self._noise + floor
        # A stretch leaves the trend's cardinal functions as they are.
        anchors = self._anchors.moved(space, rows, noises)
        terms = self._cardinal, anchors.cross(rows, self._cardinal)
        table = local_table(rows, terms, np.where(self._is_absent, ABSENT, noises))
        columns = solve_locally(kernel, rows, table, self._members, floor)[0]
        wanted = self._values[..., [target, *range(-self._n_covariates, 0)]]
        values = wanted[self._members].reshape(len(columns), -1, wanted.shape[2])
        own, counts = np.einsum("iaa->ia", columns[:, :, -width:]).ravel(), self._weights > 0
        white = np.where(counts[:, None], (columns @ values).reshape(len(own), -1), 0.0)
        errors = white[:, 0]
        if self._n_covariates:
            weighted = white * np.sqrt(self._weights)[:, None]
            coef = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0], rcond=None)[0]
            errors = errors - white[:, 1:] @ coef
        known_scale = self._known_variance and self._known_variance / typical
        variances = np.where(counts, own**-2.0, 1.0)
        return Innovations(errors / own, variances, self._weights, typical, known_scale)
