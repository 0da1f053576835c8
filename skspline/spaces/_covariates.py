"""Columns of X that enter linearly, as further functions of the trend.

A column of numbers is one function, scaled to its range. A column of categories is an indicator
for each level. Where the trend has constants already, numbers are centred and the first level
has no function of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.functionals._domain import Domain
from skspline.spaces._trend import Grade, Trend
from skspline.summation._rows import Axes, Rows, Term
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import rounding_level
from skspline.utils._typing import Array

_INVOLVED = 1e-3  # of the largest term in a dependence; smaller ones are its rounding


class Covariate(NamedTuple):
    column: int
    name: str
    levels: list[float | str] | None = None
    keys: Array | None = None
    """The number that stands for each level in a table of floats."""
    low: float = 0.0
    high: float = 0.0


class DesignColumn(NamedTuple):
    """(x[column] - center) / scale; or with a `key`, whether x[column] equals it."""

    column: int
    name: str
    key: float | None
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, X: Array) -> Array:
        values = X[:, self.column]
        return (values - self.center) / self.scale if self.key is None else values == self.key


def coordinate_columns(n_features: int, covariates: Sequence[Covariate]) -> Array:
    return np.setdiff1d(np.arange(n_features), [c.column for c in covariates])


def coefficient_names(covariate: Covariate) -> list[str]:
    if covariate.levels is None:
        return [covariate.name]
    spelled = (x if isinstance(x, str) else f"{x:.15g}" for x in covariate.levels)
    return [f"{covariate.name}={level}" for level in spelled]


def _regressors(covariates: Sequence[Covariate], has_constant: bool) -> list[DesignColumn]:
    out, centred = [], has_constant
    for covariate in covariates:
        column, name, _, keys, low, high = covariate
        if keys is None:
            varies = high - low > rounding_level(np.array([low, high]))
            center = (low + high) / 2 if centred else 0.0
            scale = high - center if centred and varies else max(-low, high)
            out.append(DesignColumn(column, name, None, center, scale or 1.0))
        else:
            levels = zip(coefficient_names(covariate), keys.tolist())
            out += [DesignColumn(column, *level) for level in levels][has_constant:]
            has_constant = True
    return out


class CovariateDomain(Domain):
    """The user's columns: the coordinates of a domain, with covariates among them."""

    name = "a spline with covariates, whose values are known at points only"

    def __init__(
        self, base: Domain, covariates: Sequence[Covariate], has_constant: bool = True
    ) -> None:
        super().__init__(base.n_features + len(covariates))
        self.base, self.covariates, self.n_components = base, covariates, base.n_components
        self.columns = coordinate_columns(self.n_features, covariates)
        self.regressors = _regressors(covariates, has_constant)
        self.width = self.n_components * len(self.regressors)

    def check_width(self, X: Array) -> None:
        if X.shape[1] != self.n_features:
            raise ValueError(
                f"The points have {X.shape[1]} features, but need {self.n_features}, the "
                "covariates included."
            )

    def check_names(self, names: Sequence[str]) -> None:
        if len(names) == self.n_features:
            self.base.check_names([names[j] for j in self.columns])

    def coordinates(self, X: Array) -> Array:
        self.check_width(X)
        return X[:, self.columns]

    def embed(self, X: Array) -> Array:
        return self.base.embed(self.coordinates(X))

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        keys, tolerance = self.base.site_keys(self.coordinates(X))
        others = X[:, [c.column for c in self.covariates]]
        return np.hstack([keys, others]), np.r_[tolerance, rounding_level(others)]

    def value_keys(self, X: Array, values: Array) -> Array:
        return self.base.value_keys(self.coordinates(X), values)

    def _for_each_component(self, design: Array) -> Array:
        """From (points, outputs, regressors), with coefficients of its own for each."""
        (n, outputs, _), unit = design.shape, np.eye(self.n_components)
        spread = np.einsum("ab,iok->iaobk", unit, design)
        return spread.reshape(n, self.n_components * outputs, self.width)

    def values(self, X: Array) -> Rows:
        rows = self.base.values(self.coordinates(X))
        for covariate in self.covariates:
            if covariate.keys is not None:
                require_seen(covariate, np.isin(X[:, covariate.column], covariate.keys))
        design = np.empty((len(X), 1, len(self.regressors)))
        for k, regressor in enumerate(self.regressors):
            design[:, 0, k] = regressor(X)
        return replace(rows, covariates=self._for_each_component(design))

    def gradient(self, X: Array) -> Rows:
        rows, width = self.base.gradient(self.coordinates(X)), self.n_features
        outputs = (width * np.arange(self.n_components)[:, None] + self.columns).ravel()
        terms = [term._replace(output=int(outputs[term.output])) for term in rows.terms]
        others = np.setdiff1d(np.arange(width * self.n_components), outputs).tolist()
        terms += [Term(output, terms[0].operator, np.zeros(len(X))) for output in others]
        design = np.zeros((len(X), width, len(self.regressors)))
        for k, regressor in enumerate(self.regressors):
            design[:, regressor.column, k] = (regressor.key is None) / regressor.scale
        covariates = self._for_each_component(design)
        return Rows(rows.points, tuple(terms), covariates.shape[1], covariates=covariates)

    def partial(self, X: Array, axes: Axes) -> Rows:
        if len(axes) < 2 or not np.isin(axes, self.columns).all():
            return super().partial(X, axes)
        own = np.searchsorted(self.columns, axes).tolist()
        return self.base.partial(self.coordinates(X), tuple(own))

    def laplacian(self, X: Array) -> Rows:
        return self.base.laplacian(self.coordinates(X))

    def divergence(self, X: Array) -> Rows:
        return self.base.divergence(self.coordinates(X))

    def curl(self, X: Array) -> Rows:
        return self.base.curl(self.coordinates(X))

    def picks(self, point: Array) -> Rows:
        """Rows that are the coefficient of each regressor; `point` is any internal one."""
        first = self.base.values_near(np.tile(point, (self.width, 1))).output(0)
        terms = tuple(term._replace(factor=np.zeros(self.width)) for term in first.terms)
        return Rows(first.points, terms, covariates=np.eye(self.width)[:, None])

    def least(self, coef: Array) -> Array:
        """The regressors where their sum with these coefficients is least, within their ranges."""
        design = np.zeros(self.width)
        for column, _, _, keys, low, high in self.covariates:
            values = np.array([low, high]) if keys is None else keys
            X = np.broadcast_to(values[:, None], (len(values), self.n_features))
            options = np.zeros((len(values), self.width))
            for k, regressor in enumerate(self.regressors):
                options[:, k] = regressor(X) * (regressor.column == column)
            design += options[(options @ coef).argmin()]
        return design

    @property
    def names(self) -> list[str]:
        return [name for covariate in self.covariates for name in coefficient_names(covariate)]

    def by_name(self, values: Array) -> Array:
        """From (width, targets) to (components * targets, names) in the user's units.

        A first level, which has no function, gets 0.
        """
        values = values / np.resize([r.scale for r in self.regressors], (self.width, 1))
        own, names = [regressor.name for regressor in self.regressors], self.names
        count = self.n_components * values.shape[1]
        out = np.zeros((count, len(names)))
        by_component = values.reshape(self.n_components, len(own), values.shape[1])
        out[:, np.isin(names, own)] = by_component.transpose(0, 2, 1).reshape(count, len(own))
        return out


def require_seen(covariate: Covariate, seen: Array) -> None:
    if not seen.all():
        raise ValueError(
            f"The covariate {covariate.name!r} has a level that is missing, or was not seen in "
            f"fit, in {name_rows(np.flatnonzero(~seen))}. Its offset is unknown: give those rows "
            "a known level, or drop them."
        )


class CovariateTrend(Trend):
    """A trend, followed by the covariates, each as a grade of its own."""

    def __init__(self, base: Trend, domain: CovariateDomain) -> None:
        self.base, self._domain = base, domain
        own = [Grade(np.array([base.width + k])) for k in range(domain.width)]
        super().__init__(self._evaluate, [*base.grades, *own], base.tolerance)
        self.n_covariates, self.n_spare = domain.width, base.n_spare

    def _evaluate(self, rows: Rows) -> Array:
        own = np.zeros((rows.size, self.n_covariates))
        if rows.covariates is not None and self.n_covariates:
            own = rows.gather(rows.covariates.reshape(-1, self.n_covariates))
        return np.hstack([self.base.basis(rows), own])

    def require_determined(self, triangle: Array, n_rows: int) -> None:
        """`triangle` is the R factor of the basis at the rows."""
        determined, first = self.determined(triangle, n_rows), self.base.width
        names = [r.name for r in self._domain.regressors] * self._domain.n_components
        if determined[first:].any(axis=1).all():
            return
        k = int(determined[first:].any(axis=1).argmin())
        earlier = triangle @ determined[:, ~determined[first + k :].any(axis=0)]
        weights = np.linalg.lstsq(earlier, triangle[:, first + k], rcond=None)[0]
        sizes = np.abs(weights) * np.linalg.norm(earlier, axis=0)
        involved = sizes > _INVOLVED * sizes.max(initial=0)
        split = len(sizes) - k
        partners = [repr(name) for name, yes in zip(names, involved[split:]) if yes]
        if involved[:split].any() or not partners:
            partners.append("the spline's own trend (a constant, or a polynomial in the sites)")
        raise ValueError(
            f"The covariate {names[k]!r} is collinear with {' and '.join(partners)}, so its "
            "coefficient is undetermined. Drop it from X and from covariates"
            + (", or add rows." if n_rows < self.dim else ".")
        )
