"""The family of sums: each term ranges over its own family, and has a variance to learn.

    x = (the log variance of each term whose smoothing is not given, each term's own coordinates)

A variance is measured against the noise at a typical weight, with the term's kernel scaled to size
one. The variances have a flat prior, as in mgcv, so that a term may shrink to its trend.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.families._base import Family, Window
from skspline.families._curved import ManifoldSettings
from skspline.families._effects import LevelSettings, LinearSettings
from skspline.families._euclidean import DuchonSettings, KernelSettings, TensionSettings
from skspline.families._settings import Settings
from skspline.functionals._domain import Domain
from skspline.spaces._space import NativeSpace, TermSpace
from skspline.spaces._sum import SumDomain, shifted, sum_space
from skspline.summation._levels import distinct_points, indicators
from skspline.summation._radial import COINCIDENT, reach
from skspline.summation._rows import Rows
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array, Plain

# Between these limits of its log variance, a term runs from its trend alone to an interpolant.
_LOG_VARIANCE_LIMIT = 22.0
# The size of a kernel only sets the start of its variance, so this many points will do to find it.
_SIZE_POINTS = 200
# A central difference errs by the square of this step, which is below the search's tolerance.
_STEP = 1e-3
# The names are those in pickles.
_KINDS: dict[str, type[Settings]] = {
    "duchon": DuchonSettings,
    "tension": TensionSettings,
    "kernel": KernelSettings,
    "manifold": ManifoldSettings,
    "linear": LinearSettings,
    "random": LevelSettings,
}


class TermSettings(NamedTuple):
    settings: Settings
    features: Array
    """The columns of X that the term depends on."""
    width: int
    """The number of its internal coordinates."""
    log_smoothing: float | None
    """The log of its smoothing, to within a constant that all terms share. A trend has none."""


def _placed(
    spaces: Sequence[NativeSpace], features: Sequence[Array], widths: Sequence[int], first: int
) -> list[TermSpace]:
    starts = first + np.cumsum([0, *widths])
    return [
        TermSpace(space, own, np.arange(start, stop), 0.0)
        for space, own, start, stop in zip(spaces, features, starts, starts[1:])
    ]


@dataclass(frozen=True, eq=False)
class SumSettings(Settings):
    terms: list[TermSettings]
    center: Array
    transform: Array
    unit: int
    """The position of the term whose smoothing stands for that of the sum."""
    n_shared: int
    """The number of functions that repeat among the terms' trends."""

    def domain(self) -> Domain:
        """Return a stand-in, since each term has a domain of its own."""
        return SumDomain(self.center, self.transform, [])

    def space(self, domain: Domain) -> NativeSpace:
        return self.of_spaces([own.space(own.domain()) for own, *_ in self.terms])

    def of_spaces(self, spaces: Sequence[NativeSpace]) -> NativeSpace:
        """Return the sum, given the space of each term."""
        _, features, widths, logs = zip(*self.terms)
        terms = _placed(spaces, features, widths, len(self.center))
        frame = partial(SumDomain, self.center, self.transform)
        return sum_space(frame, terms, logs, self.unit, self.n_shared)

    def smoothings(self, of_sum: float) -> Array:
        """Return the smoothing of each term, given that of the sum."""
        unit = self.terms[self.unit].log_smoothing or 0.0
        logs = [-math.inf if own is None else own - unit for *_, own in self.terms]
        return of_sum * np.exp(logs)

    def to_plain(self) -> Plain:
        names = {kind: name for name, kind in _KINDS.items()}
        terms = [(names[type(own)], own.to_plain(), *rest) for own, *rest in self.terms]
        return {**vars(self), "terms": terms}

    @classmethod
    def from_plain(cls, plain: Plain) -> "SumSettings":
        terms = [
            TermSettings(_KINDS[name].from_plain(own), *rest) for name, own, *rest in plain["terms"]
        ]
        return cls(**{**plain, "terms": terms})


class TermFamily(NamedTuple):
    family: Family
    features: Array
    sites: Rows
    """The values at the sites, in the coordinates of the family's reference."""
    smoothing: float | None
    """The smoothing if it is given, None if it is to be learned, and 0 if the term has none."""


def _size(space: NativeSpace, sites: Rows) -> float:
    """Return a kernel's variance about its trend, or zero if the sites leave it nothing to do."""
    first = distinct_points(sites.points)[0]
    some = sites.take(
        first[np.linspace(0, len(first) - 1, min(_SIZE_POINTS, len(first)), dtype=int)]
    )
    basis = np.hstack([some.on_one(), space.trend.basis(some)])
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    q = left[:, singular > space.trend.tolerance * singular[0]]
    if q.shape[1] == some.size:
        return 0.0
    matrix = space.kernel.block(some, some)
    size = float(np.trace(matrix) - np.vdot(q, matrix @ q)) / (some.size - q.shape[1])
    return abs(size) * (abs(size) > ACCUMULATED * np.abs(matrix).max())


def _window(term: TermFamily) -> Window:
    return COINCIDENT, reach(term.sites.points) or 1.0


class SumFamily(Family):
    """`center` and `transform` standardise X, and `typical_weight` is that of its rows."""

    # A rough term that starts too large stands in for the noise, and then has no cause to shrink.
    first_noise_limits = (-3.0, 5.0)

    def __init__(
        self, terms: Sequence[TermFamily], center: Array, transform: Array, typical_weight: float
    ) -> None:
        self.terms, self._windows = terms, [*map(_window, terms)]
        spaces = [term.family.reference() for term in terms]
        sizes = [0.0 if t.smoothing == 0 else _size(own, t.sites) for own, t in zip(spaces, terms)]
        self._log_sizes = [math.log(size * typical_weight) if size else None for size in sizes]
        penalised = np.flatnonzero(sizes).tolist()
        self.learned = [k for k in penalised if terms[k].smoothing is None]
        """The terms whose variances are the first coordinates."""
        given = [k for k in penalised if k not in self.learned]
        self.smoothing = terms[given[0]].smoothing if given else None if penalised else 1.0
        """The smoothing of the sum, if that of some term fixes it, or if it has no effect."""
        ends = np.cumsum([len(self.learned), *(term.family.size for term in terms)])
        self._own, self.size = [*map(slice, ends, ends[1:])], int(ends[-1])
        self.start = np.concatenate([np.zeros(ends[0]), *(term.family.start for term in terms)])
        limits = np.tile([-_LOG_VARIANCE_LIMIT, _LOG_VARIANCE_LIMIT], (ends[0], 1))
        self.bounds = np.vstack([limits, *(term.family.bounds for term in terms)])
        self._template = SumSettings([], center, transform, [*given, *penalised, 0][0], 0)
        self._template = replace(self._template, n_shared=self._n_shared(spaces))
        self.first = self.settings(self.start)

    def _n_shared(self, spaces: Sequence[NativeSpace]) -> int:
        """Return the sum of the ranks of the trends at the sites, less the rank of them all."""
        bases = [space.trend.basis(term.sites) for space, term in zip(spaces, self.terms)]
        joint, count = self.reference().trend, len(bases[0])
        ranks = [own.trend.determined(basis, count).shape[1] for own, basis in zip(spaces, bases)]
        whole = joint.determined(np.hstack([np.ones((count, 1)), *bases]), count).shape[1]
        return 1 + sum(ranks) - whole if whole < count else 0

    def _log_smoothing(self, k: int, x: Array, space: NativeSpace) -> float | None:
        log_size, given = self._log_sizes[k], self.terms[k].smoothing
        if log_size is None:
            return None
        if given is not None:
            return math.log(given)
        return space.log_unit + log_size - float(x[self.learned.index(k)])

    def _spaces(self, x: Array) -> list[NativeSpace]:
        triples = zip(self.terms, self._own, self._windows)
        return [term.family.space(x[own], window) for term, own, window in triples]

    def smoothing_at(self, x: Array) -> float:
        """Return the smoothing at which the variances are as far above the noise as x says."""
        k = self._template.unit
        return math.exp(self._log_smoothing(k, x, self._spaces(x)[k]) or 0.0)

    def with_smoothing(self, x: Array, smoothing: float) -> Array:
        """Return the coordinates of the same member for which `smoothing_at` gives this one."""
        out = x[: self.size].copy()
        out[: len(self.learned)] += math.log(self.smoothing_at(x) / smoothing)
        return out

    def _with(
        self, x: Array, spaces: Sequence[NativeSpace], each: Sequence[Settings]
    ) -> SumSettings:
        terms = [
            TermSettings(own, t.features, t.sites.points.shape[1], self._log_smoothing(k, x, space))
            for k, (t, own, space) in enumerate(zip(self.terms, each, spaces))
        ]
        return replace(self._template, terms=terms)

    def settings(self, x: Array) -> SumSettings:
        each = [term.family.settings(x[own]) for term, own in zip(self.terms, self._own)]
        return self._with(x, self._spaces(x), each)

    def _sum(self, x: Array, spaces: Sequence[NativeSpace]) -> NativeSpace:
        return self._with(x, spaces, [self._template] * len(spaces)).of_spaces(spaces)

    def reference(self) -> NativeSpace:
        return self._sum(self.start, [term.family.reference() for term in self.terms])

    def space(self, x: Array, window: Window | None = None) -> NativeSpace:
        """Return the member at x, whose kernels serve only for the distances among the sites."""
        return self._sum(x, self._spaces(x))

    def whole_space(self, x: Array) -> NativeSpace:
        """Return the member at x for all distances, as fast sums need it."""
        return self._sum(x, [t.family.space(x[own]) for t, own in zip(self.terms, self._own)])

    def _blocks(self) -> list[Array]:
        widths = [term.sites.points.shape[1] for term in self.terms]
        starts = len(self._template.center) + np.cumsum([0, *widths])
        return [*map(np.arange, starts, starts[1:])]

    def moved(self, x: Array, data: Observations) -> Observations:
        moving = [
            (block, term.family.moved(x[own], _on_columns(data, block)).groups)
            for term, own, block in zip(self.terms, self._own, self._blocks())
            if term.family.size
        ]
        groups = [
            _replaced(rows, [(block, moved[i]) for block, moved in moving])
            for i, rows in enumerate(data.groups)
        ]
        return replace(data, groups=groups)

    def penalty(self, x: Array) -> tuple[float, Array]:
        values, gradients = zip(
            *(t.family.penalty(x[own]) for t, own in zip(self.terms, self._own))
        )
        return sum(values), np.concatenate([np.zeros(len(self.learned)), *gradients])

    def n_by_differences(self, space: NativeSpace, data: Observations) -> int:
        """Return zero, since `gradient` takes its differences of one term, and not of them all."""
        return 0

    def gradient(self, x: Array, space: NativeSpace, data: Observations, adjoint: Array) -> Array:
        out = np.zeros(self.size)
        for k, term in enumerate(space.terms):
            if term.variance:
                own = _summed_by_site(_on_columns(data, term.block), adjoint)
                by_variance, by_own = self._term_gradient(k, x, *own)
                out[self._own[k]] = term.variance * by_own
                if k in self.learned:
                    out[self.learned.index(k)] = term.variance * by_variance
        return out

    def _term_gradient(
        self, k: int, x: Array, data: Observations, adjoint: Array
    ) -> tuple[float, Array]:
        """Return the derivatives in one term's log variance and coordinates, at a unit variance."""
        term, here, window = self.terms[k], x[self._own[k]], self._windows[k]
        family, space = term.family, term.family.space(here, window)

        def inner(at: Array) -> float:
            there, groups = family.space(at, window), family.moved(at, data).groups
            # A smoothing that is given stands for a variance that changes with the parameters.
            factor = 1.0 if term.smoothing is None else math.exp(there.log_unit - space.log_unit)
            kernel = there.kernel.scaled(factor)
            return float(
                np.vdot(adjoint, np.block([[kernel.block(a, b) for b in groups] for a in groups]))
            )

        count = family.n_by_differences(space, data)
        slopes = [
            (inner(here + s) - inner(here - s)) / (2 * _STEP)
            for s in _STEP * np.eye(count, len(here))
        ]
        if count < family.size:
            slopes += family.gradient(here, space, data, adjoint.copy()).tolist()
        return inner(here), np.array(slopes)


def _on_columns(data: Observations, block: Array) -> Observations:
    return replace(data, groups=[rows.on_columns(block) for rows in data.groups])


def _replaced(rows: Rows, parts: Sequence[tuple[Array, Rows]]) -> Rows:
    """Return rows of a sum in which some blocks of columns are those of other rows."""
    points, terms = rows.points.copy(), list(rows.terms)
    for block, own in parts:
        points[:, block] = own.points
        for i, term in enumerate(own.terms if rows.order else ()):
            others = (part for part in terms[i].operator if not set(part[1]) & set(block.tolist()))
            terms[i] = term._replace(operator=(*others, *shifted(term.operator, block)))
    return replace(rows, points=points, terms=tuple(terms))


def _summed_by_site(data: Observations, adjoint: Array) -> tuple[Observations, Array]:
    """Return one row for each of a term's sites, and the adjoint between those, if they are few."""
    rows, *others = data.groups
    if others or not rows.is_plain:
        return data, adjoint
    first, which = distinct_points(rows.points)
    if 2 * len(first) > rows.size:
        return data, adjoint
    sums = indicators(rows, which, len(first)).T
    return data.reordered(first), sums @ (sums @ adjoint).T
