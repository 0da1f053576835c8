"""Add covariates, which are columns of X that enter linearly, to the trend of a space.

The result is a partial spline (Wahba, 1990, chapter 6). A numeric column gives one function, which
is scaled to the column's range. A categorical column gives an indicator function for each level. If
the trend already holds the constants, numeric columns are centred and the first level has no
function of its own, which is known as treatment coding.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.functionals._domain import Domain
from skspline.inputs._entries import Level
from skspline.spaces._trend import Grade, Trend
from skspline.summation._rows import Axes, Rows, Term
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import VISIBLE, rounding_level
from skspline.utils._typing import Array


class Covariate(NamedTuple):
    """A column of X that enters linearly, with its range in the training data."""

    column: int
    name: str
    levels: list[Level] | None = None
    """The levels of a categorical column, or None for a numeric one."""
    keys: Array | None = None
    """The number that stands for each level in a table of floats."""
    low: float = 0.0
    high: float = 0.0

    def with_codes(self) -> "Covariate":
        """Return the covariate for a table that holds the position of each level as its key."""
        return self if self.keys is None else self._replace(keys=np.arange(float(len(self.keys))))


class DesignColumn(NamedTuple):
    """One column of the design matrix of the covariates, as a function of X.

    It is (x[column] - center) / scale if `key` is None, and otherwise the indicator of x[column] ==
    key.
    """

    column: int
    name: str
    key: float | None
    center: float = 0.0
    scale: float = 1.0

    def __call__(self, X: Array) -> Array:
        values = X[:, self.column]
        return (values - self.center) / self.scale if self.key is None else values == self.key


def coordinate_columns(n_features: int, covariates: Sequence[Covariate]) -> Array:
    """Return the columns of X that are not covariates."""
    return np.setdiff1d(np.arange(n_features), [c.column for c in covariates])


def _spelled(level: Level) -> str:
    if isinstance(level, str):
        return level
    return str(int(level)) if float(level).is_integer() else f"{level:.15g}"


def coefficient_names(covariate: Covariate) -> list[str]:
    """Return the name of a numeric covariate, or "name=level" for each of its levels."""
    if covariate.levels is None:
        return [covariate.name]
    return [f"{covariate.name}={_spelled(level)}" for level in covariate.levels]


def design_columns(covariates: Sequence[Covariate], has_constant: bool) -> list[DesignColumn]:
    """Code the covariates as columns. `has_constant` says whether the trend has constants."""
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
    """A domain whose points hold covariates as well as the coordinates of a `base` domain.

    Rows are built by the base domain, and carry the design matrix of the covariates with them. Each
    component of a vector field has coefficients of its own.
    """

    name = "a spline with covariates, whose values are known at points only"

    def __init__(
        self, base: Domain, covariates: Sequence[Covariate], has_constant: bool = True
    ) -> None:
        super().__init__(base.n_features + len(covariates))
        self.base, self.covariates, self.n_components = base, covariates, base.n_components
        self.columns = coordinate_columns(self.n_features, covariates)
        self._has_constant = has_constant
        self.regressors = design_columns(covariates, has_constant)
        self.width = self.n_components * len(self.regressors)

    def over(self, base: Domain) -> "CovariateDomain":
        """Return the same covariates beside other coordinates."""
        return CovariateDomain(base, self.covariates, self._has_constant)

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
        """Return X without its covariates."""
        self.check_width(X)
        return X[:, self.columns]

    def embed(self, X: Array) -> Array:
        return self.base.embed(self.coordinates(X))

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        keys, tolerance = self.base.site_keys(self.coordinates(X))
        others = X[:, [c.column for c in self.covariates]]
        return np.hstack([keys, others]), np.r_[tolerance, rounding_level(others)]

    def linear_columns(self, rows: Rows) -> Array:
        return self.base.linear_columns(rows)

    def value_keys(self, X: Array, values: Array) -> Array:
        return self.base.value_keys(self.coordinates(X), values)

    def _for_each_component(self, design: Array) -> Array:
        """Repeat a design of shape (points, outputs, columns) block-diagonally over components."""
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
        """Return the rows for the slopes along every column of X, the covariates included."""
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
        """Return rows that pick out the coefficient of each design column.

        Rows need a location, so `point` must be some point in internal coordinates. It has no
        effect on their values.
        """
        first = self.base.values_near(np.tile(point, (self.width, 1))).output(0)
        terms = tuple(term._replace(factor=np.zeros(self.width)) for term in first.terms)
        return Rows(first.points, terms, covariates=np.eye(self.width)[:, None])

    @property
    def names(self) -> list[str]:
        """The names of the coefficients, with one for every level of a categorical covariate."""
        return [name for covariate in self.covariates for name in coefficient_names(covariate)]

    def by_name(self, values: Array) -> Array:
        """Convert coefficients to the user's units, and arrange them in the order of `names`.

        The shape changes from (width, targets) to (components * targets, names). A first level that
        has no function of its own gets 0.
        """
        values = values / np.resize([r.scale for r in self.regressors], (self.width, 1))
        own, names = [regressor.name for regressor in self.regressors], self.names
        count = self.n_components * values.shape[1]
        out = np.zeros((count, len(names)))
        by_component = values.reshape(self.n_components, len(own), values.shape[1])
        out[:, np.isin(names, own)] = by_component.transpose(0, 2, 1).reshape(count, len(own))
        return out


def require_seen(covariate: Covariate, seen: Array) -> None:
    """Raise unless every row has a known level, as the mask `seen` tells."""
    if not seen.all():
        raise ValueError(
            f"The covariate {covariate.name!r} has a level that is missing, or was not seen in "
            f"fit, in {name_rows(np.flatnonzero(~seen))}. Its offset is unknown: give those rows "
            "a known level, or drop them."
        )


class CovariateTrend(Trend):
    """A trend that is followed by the design columns, each in a grade of its own."""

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
        """Raise if a covariate is collinear with earlier functions, and name those functions.

        `triangle` is the R factor of the basis at the rows.
        """
        determined, first = self.determined(triangle, n_rows), self.base.width
        names = [r.name for r in self._domain.regressors] * self._domain.n_components
        if determined[first:].any(axis=1).all():
            return
        k = int(determined[first:].any(axis=1).argmin())
        earlier = triangle @ determined[:, ~determined[first + k :].any(axis=0)]
        weights = np.linalg.lstsq(earlier, triangle[:, first + k], rcond=None)[0]
        sizes = np.abs(weights) * np.linalg.norm(earlier, axis=0)
        # Much smaller terms of the linear dependence are only its rounding error.
        involved = sizes > VISIBLE * sizes.max(initial=0)
        split = len(sizes) - k
        partners = [repr(name) for name, yes in zip(names, involved[split:]) if yes]
        if involved[:split].any() or not partners:
            partners.append("the spline's own trend (a constant, or a polynomial in the sites)")
        raise ValueError(
            f"The covariate {names[k]!r} is collinear with {' and '.join(partners)}, so its "
            "coefficient is undetermined. Drop it from X and from covariates"
            + (", or add rows." if n_rows < self.dim else ".")
        )
