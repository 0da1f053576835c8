"""Applies a functional of longitude and latitude to the splines of a geographic map.

A functional means what it does on a flat chart, whichever way the splines see the sites. Its
derivatives reach the sphere by Faa di Bruno's formula, which sums over partitions.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skspline.auto._globe import Globe
from skspline.functionals import Functional
from skspline.functionals._domain import Domain, FlatDomain
from skspline.spaces._covariates import CovariateDomain
from skspline.summation._rows import Axes, Rows, Term
from skspline.utils._typing import Array


def partitions(axes: Axes) -> Iterator[list[Axes]]:
    """Yield every way to split the differentiations into groups."""
    if not axes:
        yield []
        return
    for rest in partitions(axes[1:]):
        yield [axes[:1], *rest]
        for i, group in enumerate(rest):
            yield [*rest[:i], axes[:1] + group, *rest[i + 1 :]]


def _in_space(rows: Rows, globe: Globe) -> tuple[Term, ...]:
    """Return the terms of rows on the chart, as derivatives in the space around the sphere."""
    factors: dict[tuple[int, Axes], Array] = {}
    for term, factor in zip(rows.terms, rows.factors()):
        for _, axes, weight in term.operator:
            for groups in partitions(axes):
                tangents = [globe.tangents(rows.points, group) for group in groups]
                for picks in itertools.product(range(3), repeat=len(groups)):
                    own = np.prod([factor, *(t[:, k] for t, k in zip(tangents, picks))], axis=0)
                    key = term.output, tuple(sorted(picks))
                    factors[key] = factors.get(key, 0.0) + weight * own
    return tuple(Term(output, ((0, axes, 1.0),), own) for (output, axes), own in factors.items())


class OnGlobe(Functional):
    """A functional of the columns of X, as one of the sites that the globe makes of them."""

    def __init__(self, functional: Functional, globe: Globe) -> None:
        self._functional, self._globe, self.rtol = functional, globe, functional.rtol

    def __len__(self) -> int:
        return len(self._functional)

    def __repr__(self) -> str:
        return repr(self._functional)

    def _extent(self) -> None:
        return None

    def _refined(self) -> "OnGlobe | None":
        finer = self._functional._refined()
        return None if finer is None else OnGlobe(finer, self._globe)

    def _lower(self, domain: Domain) -> Rows:
        base, globe = getattr(domain, "base", domain), self._globe
        assert isinstance(base, FlatDomain)
        width = base.n_features - globe.on_sphere
        chart: Domain = FlatDomain(np.zeros(width), np.ones(width))
        if isinstance(domain, CovariateDomain):
            chart = domain.over(chart)
            globe = globe.among_coordinates(chart.columns.tolist())
        rows = self._functional._lower(chart)
        terms = _in_space(rows, globe) if globe.on_sphere and rows.order else rows.terms
        points = globe.sites(rows.points) - base.center
        return replace(rows, points=points, terms=terms).stretched(base.transform)


def for_splines(functional: Functional, globe: Globe | None) -> Functional:
    """Return the functional that the splines are given."""
    if globe is None or not isinstance(functional, Functional):
        return functional
    # What lies on a flat chart already keeps its own quadrature, which knows the peaks of the fit.
    points = None if globe.on_sphere else functional._extent()
    if (
        points is not None
        and points.shape[1] > globe.lon
        and (globe.wrapped(points) == points).all()
    ):
        return functional
    return OnGlobe(functional, globe)
