"""Values or slopes at a few points, with all that does not depend on them done beforehand.

Optimisers and ODE solvers ask for one point at a time, and would otherwise pay for validation,
threads and bookkeeping many times over what the sum costs.
"""

import threading
from collections.abc import Callable

import numpy as np

from skspline.functionals._domain import FlatDomain
from skspline.spaces._expansion import Expansion
from skspline.spaces._trend import Polynomials
from skspline.summation._loops import add_sums, new_scratch
from skspline.summation._radial import reach
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

FEW_POINTS, _MOST_PAIRS = 4, 2**22  # beyond these the bookkeeping is small, and threads pay
_NEAR = 50.0  # radii of the sites, within which nothing needs a warning
_MOST_MONOMIALS = 100


class QuickSum:
    """`template` holds the wanted outputs at any one point."""

    def __init__(self, fit: Expansion, template: Rows, embed: Callable[[Array], Array]) -> None:
        kernel, trend, (centers,) = fit.space.kernel.require_radial(), fit.space.trend, fit.centers
        left, right = kernel.distinct_operators(template), kernel.distinct_operators(centers)
        dim = template.points.shape[1]
        self._embed, self._sources = embed, np.ascontiguousarray(centers.points)
        self._strengths = right.strengths(fit.coef).reshape(len(self._sources), -1)
        largest = reach(self._sources, np.full((1, dim), _NEAR))
        self._loop = kernel.prepare(left.operators, right.operators, largest)
        self._shape = len(left.operators), fit.coef.shape[1]
        self._mix = left.combine(np.eye(len(left.operators))[None])
        self._everything, self._local = np.array([[0, len(self._sources)]]), threading.local()
        # Every output of the trend is a polynomial too, whose coefficients a few values give.
        monomials = trend.monomials if isinstance(trend, Polynomials) else [()]
        self._powers = np.array(
            [np.bincount(axes, minlength=dim) if axes else [0] * dim for axes in monomials]
        ).reshape(-1, dim)
        nodes = np.random.default_rng(0).uniform(-1, 1, (4 * len(monomials) + 1, dim))
        values = trend.basis(Rows(nodes, template.terms, template.n_outputs)) @ fit.trend_coef
        self._trend = np.linalg.lstsq(
            self._monomials(nodes), values.reshape(len(nodes), -1), rcond=None
        )[0]

    @classmethod
    def of(cls, fit: Expansion, lower: Callable[[Array], Rows], point: Array) -> "QuickSum | None":
        space, template = fit.space, lower(point)
        if FEW_POINTS * sum(len(rows.points) for rows in fit.centers) > _MOST_PAIRS:
            return None
        fit = fit.joined() if fit.sums_kernels else fit
        if isinstance(space.trend, Polynomials):
            is_simple = isinstance(space.domain, FlatDomain) and space.trend.is_balanced
            is_simple &= len(space.trend.monomials) <= _MOST_MONOMIALS
        else:  # at most a constant
            is_simple = space.trend.width <= 1 and not space.covariates
        is_simple &= fit.sums_kernels and len(fit.centers) == 1 and fit.centers[0].caps is None
        is_simple &= all(term.factor is None for term in template.terms)
        if is_simple and space.kernel.radial is not None:
            return cls(fit, template, space.domain.embed)
        return None

    def _monomials(self, points: Array) -> Array:
        return np.multiply.reduce(points[:, None] ** self._powers, axis=2)

    def __call__(self, X: Array) -> Array | None:
        """As (points, outputs, targets); None for points that need the checks of the usual way."""
        points = np.ascontiguousarray(self._embed(X))
        if np.maximum.reduce(np.abs(points), axis=None) > _NEAR:
            return None
        own = vars(self._local)
        if not own:
            own["scratch"] = new_scratch(points.shape[1], self._loop[0], self._strengths.shape[1])
        sums, boxes = np.zeros((len(X), *self._shape)), np.array([[0, len(X), 0, 1]])
        sources = self._sources, self._strengths
        add_sums(
            points,
            *sources,
            boxes,
            self._everything,
            *self._loop,
            own["scratch"],
            sums,
            sources[1][:0],
        )
        out = self._mix @ sums
        out += (self._monomials(points) @ self._trend).reshape(out.shape)
        return out
