"""The innovations of Vecchia's (1988) approximation: the errors of predictions from neighbours.

Sites are ordered from coarse to fine (Guinness, 2018), and each is predicted from some earlier
ones. The likelihood is then a product over sites that holds all scales. With `errors` the
innovations and `variances` theirs, the two terms of the restricted likelihood are

    objective = sum weights errors^2 / variances,    log determinant = sum weights log variances.

The sums are sampled from every band of ranks, and `weights` make up for the rest of the band.
Values are taken less their trend through the anchors, which makes the likelihood restricted.
Covariates have innovations too, on which those of the values are regressed. On a small map each
site is predicted from all earlier ones, and the likelihood is exact.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.geometry._neighbors import NeighborSearch
from skspline.geometry._ordering import coarse_to_fine
from skspline.geometry._tree import Cube
from skspline.selection._projected import INDEFINITE
from skspline.selection._reml import deviance_per_dof, likeliest_scale
from skspline.spaces._anchors import Anchors, AnchorTerms
from skspline.spaces._space import NativeSpace
from skspline.summation._local import ABSENT, NUGGET, kernel_size, local_table, solve_locally
from skspline.summation._radial import COINCIDENT, RadialPairKernel, reach
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._lapack import call, integers
from skspline.utils._linalg import add_products, solve_lower
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# Each band of ranks ends at this many times its start.
_BAND_GROWTH = 1.5
# A band gives this many sites, whose mean square is then known to 8%.
PER_BAND = 300
# These further sites are shared among the bands by their size, as the information is.
_BY_SIZE = 2500
# A site has its nearest neighbours, and some from two coarser levels, which cross tracks and noise.
_NEIGHBORS = (18, 4, 4)
# Sites are rounded to this many steps across, so that their ties do not depend on rounding error.
_LATTICE = 2.0**36
# The kernel's size only sets the unit of the noise, so a few sites will do to find it.
_SIZE_SITES = 23
# Up to this many rows, conditioning on all earlier ones is about as cheap. It is exact, and LAPACK
# does it without the wait for any loop to be compiled.
_ALL_EARLIER_UP_TO = 500
# So large a factorisation may need these further multiples of the least noise.
_FURTHER_FLOORS = np.r_[0.0, np.geomspace(10, 1e6, 6)]


class Samples(NamedTuple):
    """Observations as one item per sample, which has the outputs of every group."""

    rows: Rows
    values: Array
    """The targets and then the covariates, as (items, outputs, columns)."""
    weights: Array
    """The weight of each item and output, or zero where a sample lacks that output."""

    @classmethod
    def of(cls, problem: Problem) -> "Samples":
        spatial = problem.space.trend.spatial(problem.determined).shape[1]
        columns = np.hstack([problem.values, problem.basis[:, spatial:]])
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


def vecchia_applies(space: NativeSpace, data: Observations) -> bool:
    """Return whether near neighbours screen the rest, as they do for points in few dimensions."""
    at_points = all(rows.quadrature is None for rows in data.groups)
    return at_points and space.kernel.has_fast_sums(*data.groups)


class Neighborhoods(NamedTuple):
    """The sampled sites and their conditioning sets."""

    members: Array
    """The earlier neighbours of each site, padded with -1, and last the site itself."""
    weights: Array
    """The number of sites that each stands for."""
    is_complete: bool = False
    """Whether each site is conditioned on all before it. `members` then lists only the nearest."""

    @classmethod
    def of(
        cls, points: Array, n_outputs: int, seed: int, per_band: int = PER_BAND
    ) -> "Neighborhoods":
        around = Cube.around(points)
        points = np.round((points - around.corner) / around.width * _LATTICE) / _LATTICE
        cube, n, rng = Cube.around(points), len(points), np.random.default_rng(seed)
        order, codes = cube.sort(points)
        points = points[order]
        ranks = coarse_to_fine(points, codes, cube)
        by_rank, start, chosen, weights = np.argsort(ranks), 0, [], []
        if n * n_outputs <= _ALL_EARLIER_UP_TO:
            gaps = np.where(np.tri(n, k=-1), cdist(points[by_rank], points[by_rank]), np.inf)
            sites = order[by_rank]
            return cls(np.c_[np.r_[-1, sites[gaps[1:].argmin(axis=1)]], sites], np.ones(n), True)
        while start < n:
            band = by_rank[start : max(int(_BAND_GROWTH * start), PER_BAND)]
            count = min(per_band + _BY_SIZE * len(band) // n, len(band))
            chosen.append(np.sort(rng.choice(band, count, replace=False)))
            weights.append(np.full(count, len(band) / count))
            start += len(band)
        sites = np.concatenate(chosen)
        members = NeighborSearch(points, ranks)(points[sites], ranks[sites], _NEIGHBORS)
        members[:, -1] = sites
        return cls(np.where(members >= 0, order[members], -1), np.concatenate(weights))


class Innovations(NamedTuple):
    """One entry for each sampled site and output. Those with nothing to predict have no weight."""

    errors: Array
    variances: Array
    weights: Array
    noise: float
    """The smoothing over the typical weight."""
    known_scale: float | None = None

    @property
    def _objective(self) -> float:
        return float(self.weights @ (self.errors**2 / self.variances))

    @property
    def scale(self) -> float:
        return self.known_scale or likeliest_scale(self._objective, self.weights.sum())

    @property
    def deviance(self) -> float:
        log_determinant, dof = self.weights @ np.log(self.variances), self.weights.sum()
        return float(
            dof * deviance_per_dof(self._objective, log_determinant, dof, self.known_scale)
        )


def _given_all_earlier(
    kernel: RadialPairKernel,
    rows: Rows,
    terms: AnchorTerms,
    noises: Array,
    floor: float,
    sites: Array,
    values: Array,
) -> tuple[Array, Array]:
    """Factorise the whole matrix, with its items in the order of `sites`.

    Return the standardised innovations of the values, and the reciprocals of the pivots.
    """
    rows, order = rows.take(sites), rows.rows_of(sites)
    both, info = np.hstack(terms)[order], integers(1)
    # Rounding can make a very smooth kernel indefinite, unless the least noise is raised.
    for further in floor * _FURTHER_FLOORS:
        lower = np.asfortranarray(kernel.block(rows, rows).T)
        add_products(lower, -1.0, both, np.roll(both, terms.cross.shape[1], axis=1))
        np.einsum("ii->i", lower)[:] += noises[order] + further
        call("dpotrf", "L", len(lower), lower, info)
        if not info[0]:
            return solve_lower(lower, values.reshape(len(order), -1)[order]), 1 / np.diag(lower)
    raise ValueError(INDEFINITE)


class Conditioner:
    """Computes the innovations for any kernel. It keeps only the samples that it needs."""

    def __init__(self, problem: Problem, samples: Samples, neighborhoods: Neighborhoods) -> None:
        rows, width, space = samples.rows, samples.rows.n_outputs, problem.space
        typical = np.median(samples.weights[samples.weights > 0])
        noise = np.where(samples.weights > 0, typical / np.maximum(samples.weights, TINY), ABSENT)
        determined, known = space.trend.spatial(problem.determined), problem.data.noise_std
        self._n_covariates = problem.determined.shape[1] - determined.shape[1]
        self._known_variance = None if known is None else known**2 / float(typical)
        index = Anchors.choose(space, rows, determined, noise.ravel()).index
        members, self._is_complete = neighborhoods.members, neighborhoods.is_complete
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
        self.weights = (neighborhoods.weights[:, None] * is_target).ravel()
        self.window = COINCIDENT, reach(self._rows.points) or 1.0
        self._last: tuple[NativeSpace, Any, tuple[float, float]] | None = None

    def _size(self, space: NativeSpace, rows: Rows) -> float:
        """Return the variance about the trend, which no polynomial in the kernel changes."""
        some = np.linspace(0, rows.n_items - 1, _SIZE_SITES).astype(np.intp)
        index, anchors = rows.rows_of(some), self._anchors.moved(space, rows, 0 * self._noise)
        sites, cardinal = rows.take(some), self._cardinal[index]
        variances = space.kernel.diagonal(sites) - 2 * (
            cardinal * anchors.cross(sites, cardinal)
        ).sum(axis=1)
        return float(np.abs(variances).mean()) or 1.0

    def _sizes(self, space: NativeSpace, factors: Any, rows: Rows) -> tuple[float, float]:
        """Return the kernel's size and the least noise, which all noises and targets share."""
        last = self._last
        if last is None or last[0] is not space or not np.array_equal(last[1], factors):
            floor = NUGGET * kernel_size(space.kernel.require_radial(), rows)
            last = self._last = space, factors, (self._size(space, rows), floor)
        return last[2]

    def __call__(
        self,
        space: NativeSpace,
        factors: Array | None,
        noise: Callable[[float], float],
        target: int,
    ) -> Innovations:
        """Return one target's innovations when the points are multiplied by `factors`.

        `noise` maps the size of the kernel to the noise variance at the typical weight.
        """
        kernel = space.kernel.require_radial()
        rows = self._rows if factors is None else self._rows.stretched(factors)
        size, floor = self._sizes(space, factors, rows)
        typical = noise(size)
        noises = typical * self._noise + floor
        # A stretch leaves the trend's cardinal functions as they are.
        anchors = self._anchors.moved(space, rows, noises)
        terms = AnchorTerms(self._cardinal, anchors.cross(rows, self._cardinal))
        wanted = self._values[..., [target, *range(-self._n_covariates, 0)]]
        noises, members = np.where(self._is_absent, ABSENT, noises), self._members
        if self._is_complete:
            sites = members[:, -1]
            white, own = _given_all_earlier(kernel, rows, terms, noises, floor, sites, wanted)
        else:
            columns = solve_locally(kernel, rows, local_table(rows, terms, noises), members, floor)
            own = np.einsum("iaa->ia", columns[:, :, -rows.n_outputs :]).ravel()
            values = wanted[members].reshape(len(columns), -1, wanted.shape[2])
            white = (columns @ values).reshape(len(own), -1)
        counts = self.weights > 0
        white = np.where(counts[:, None], white, 0.0)
        errors = white[:, 0]
        if self._n_covariates:
            weighted = white * np.sqrt(self.weights)[:, None]
            coef = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0], rcond=None)[0]
            errors = errors - white[:, 1:] @ coef
        known_scale = self._known_variance and self._known_variance / typical
        variances = np.where(counts, own**-2.0, 1.0)
        return Innovations(errors / own, variances, self.weights, typical, known_scale)
