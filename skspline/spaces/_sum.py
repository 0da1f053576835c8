"""The sum of native spaces, each on some columns of X.

Its kernel is the sum of theirs, each times a variance, and its trend is the span of their trends
and the constants (Wahba, 1990, chapter 10). An internal point is

    (the standardised columns of X, the point of the first term, that of the second, ...).

Terms may share a column of X, but never a column of that point. So one term can be moved while
the others stand still, which is how it is predicted alone, or constrained.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from skspline.functionals._domain import Chart, FlatDomain
from skspline.spaces._space import NativeSpace, TermSpace
from skspline.spaces._trend import Grade, Trend
from skspline.summation._kernel import SumKernel
from skspline.summation._rows import Axes, Operator, Rows, Term
from skspline.utils._typing import Array


def shifted(operator: Operator, block: Array) -> Operator:
    """Return the derivatives in a term's operator, along the columns of the sum's points."""
    return tuple(
        (component, tuple(block[list(axes)].tolist()), weight)
        for component, axes, weight in operator
        if axes
    )


class SumDomain(FlatDomain):
    """The domain of a sum. `center` and `transform` standardise the columns of X."""

    def __init__(self, center: Array, transform: Array, terms: Sequence[TermSpace]) -> None:
        super().__init__(center, transform)
        self.terms, self.name = terms, "a sum of terms"
        self.is_euclidean = all(term.space.domain.is_euclidean for term in terms)

    def embed(self, X: Array) -> Array:
        flat = super().embed(X)
        return np.hstack([flat, *(t.space.domain.embed(X[:, t.features]) for t in self.terms)])

    def restore(self, points: Array) -> Array:
        return super().restore(points[:, : self.n_features])

    def values_in_frame(self, points: Array) -> Rows:
        return self.values(self.restore(points))

    def check_names(self, names: Sequence[str]) -> None:
        for term in self.terms if len(names) == self.n_features else ():
            term.space.domain.check_names([names[j] for j in term.features])

    def positions(self, points: Array) -> Array:
        each = np.hstack([t.space.domain.positions(points[:, t.block]) for t in self.terms])
        return each if each.size else points[:, : self.n_features]

    def contains(self, X: Array) -> Array:
        return np.all([t.space.domain.contains(X[:, t.features]) for t in self.terms], axis=0)

    def unseen_parts(self, groups: list[Rows]) -> str | None:
        each = (t.space.domain.unseen_parts([*map(t.rows, groups)]) for t in self.terms)
        return next(filter(None, each), None)

    def chart(self, low: Array, high: Array) -> Chart | None:  # type: ignore[override]
        """Return a chart only if every term is defined on the line between any two sites."""
        for term in self.terms:
            domain = term.space.domain
            own = domain.chart(low[term.features], high[term.features])
            if not (
                isinstance(domain, FlatDomain) and own and np.all(own.is_ordered + domain.turns)
            ):
                return None
        return super().chart(low, high)

    def term_chart(self, index: int, low: Array, high: Array, point: Array) -> Chart | None:
        """Return the chart of one term, in which the others stay as they are at a point."""
        term = self.terms[index]
        own = term.space.domain.chart(low[term.features], high[term.features])
        if own is None:
            return None

        def values(X: Array) -> Rows:
            points = np.tile(point, (len(X), 1))
            points[:, term.block] = own.values(X).points
            return Rows(points)

        return own._replace(values=values, locate=lambda points: own.locate(points[:, term.block]))

    def _derivative(self, component: int, axes: Axes, weight: float = 1.0) -> Operator:
        if not axes:
            return ((component, (), weight),)
        parts: Operator = ()
        for term in self.terms:
            domain, features = term.space.domain, term.features.tolist()
            if set(axes) <= set(features):
                if not isinstance(domain, FlatDomain):
                    domain.refuse("In a sum, a derivative other than the gradient")
                own = tuple(sorted(map(features.index, axes)))
                parts += shifted(domain._derivative(component, own, weight), term.block)
        return parts

    def gradient(self, X: Array) -> Rows:
        """Return the slopes per unit of each column, so that those of all terms can be added."""
        terms = []
        for term in self.terms:
            domain, columns = term.space.domain, X[:, term.features]
            rows, lengths = domain.gradient(columns), domain.scale_factors(columns)
            for (output, operator, _), factor in zip(rows.terms, rows.factors()):
                own = shifted(operator, term.block), factor * lengths[:, output]
                terms.append(Term(term.features.item(output), *own))
        return Rows(self.embed(X), tuple(terms), self.n_features)


def by_priority(terms: Sequence[TermSpace]) -> list[int]:
    """Return the order in which terms claim a function that several have in their trend.

    Linear terms come first, and then the splines of fewer columns, as in mgcv.
    """
    return sorted(range(len(terms)), key=lambda k: bool(terms[k].variance) * len(terms[k].features))


def _trend_basis(terms: Sequence[TermSpace], rows: Rows) -> Array:
    return np.hstack([rows.on_one(), *(t.space.trend.basis(t.rows(rows)) for t in terms)])


def _joint_trend(terms: Sequence[TermSpace], n_shared: int) -> Trend:
    trends = [term.space.trend for term in terms]
    starts, grades = np.cumsum([1, *(trend.width for trend in trends)]), [Grade(np.array([0]))]
    for k in by_priority(terms):
        grades += [own._replace(columns=starts[k] + own.columns) for own in trends[k].grades]
    joint = Trend(partial(_trend_basis, terms), grades, max(own.tolerance for own in trends))
    joint.n_spare = n_shared + sum(trend.n_spare for trend in trends)
    return joint


def sum_space(
    frame: Callable[[Sequence[TermSpace]], SumDomain],
    terms: Sequence[TermSpace],
    log_smoothings: Sequence[float | None],
    unit: int,
    n_shared: int,
) -> NativeSpace:
    """Return the sum of terms whose smoothings have these logarithms, or None if they have none.

    Only their ratios matter. The smoothing and the seminorm of the sum are in the units of the term
    at the position `unit`. `n_shared` counts the functions that repeat among the trends.
    """
    logs = [
        -math.inf if log is None else term.space.log_unit - log
        for term, log in zip(terms, log_smoothings)
    ]
    largest = max(logs) if max(logs) > -math.inf else 0.0
    terms = tuple(term._replace(variance=math.exp(log - largest)) for term, log in zip(terms, logs))
    log_unit, own = largest + (log_smoothings[unit] or 0.0), terms[unit].space
    roughest = min((term.space for term in terms), key=lambda space: space.smoothness)
    return NativeSpace(
        frame(terms),
        kernel_of(terms),
        _joint_trend(terms, n_shared),
        log_green=log_unit + own.log_green - own.log_unit,
        log_unit=log_unit,
        smoothness=roughest.smoothness,
        remedy=roughest.remedy,
        terms=terms,
    )


def kernel_of(terms: Sequence[TermSpace]) -> SumKernel:
    """Return the sum of the terms' kernels."""
    present = [term for term in terms if term.variance] or terms[:1]
    return SumKernel(*(t.space.kernel.scaled(t.variance).on_columns(t.block) for t in present))


def part_of(space: NativeSpace, terms: Sequence[TermSpace]) -> NativeSpace:
    """Return the sum of some terms, for rows of the whole space."""
    assert isinstance(space.domain, SumDomain)
    domain = SumDomain(space.domain.center, space.domain.transform, terms)
    return replace(
        space, domain=domain, kernel=kernel_of(terms), trend=_joint_trend(terms, 0), terms=()
    )
