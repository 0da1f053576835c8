"""Evaluate values or slopes at a few points, by a direct sum that is prepared in advance.

Optimisers and ODE solvers ask for one point at a time. On the general path, validation, threads and
bookkeeping would cost them many times more than the sum itself.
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

# With more points, or more pairs of a point and a centre, the overhead of the general path is small
# and its threads pay off.
FEW_POINTS, _MOST_PAIRS = 4, 2**22
# A point whose internal coordinates are all below this is too near the sites to need a warning.
_NEAR = 50.0
# A trend with more monomials than this would take too long to prepare.
_MOST_MONOMIALS = 100


class QuickSum:
    """A prepared evaluation of a fit. `template` holds the wanted outputs at any one point."""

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
        """Prepare the evaluation, or return None if the fit is too large or not of a simple form.

        `lower` turns the user's points into the wanted rows, and `point` is any valid point.
        """
        space, template = fit.space, lower(point)
        if FEW_POINTS * sum(len(rows.points) for rows in fit.centers) > _MOST_PAIRS:
            return None
        fit = fit.joined() if fit.sums_kernels else fit
        if isinstance(space.trend, Polynomials):
            is_simple = isinstance(space.domain, FlatDomain) and space.trend.is_balanced
            is_simple &= len(space.trend.monomials) <= _MOST_MONOMIALS
        else:
            # Any other trend is simple only if it is at most a constant.
            is_simple = space.trend.width <= 1 and not space.covariates
        is_simple &= fit.sums_kernels and len(fit.centers) == 1 and fit.centers[0].caps is None
        is_simple &= all(term.factor is None for term in template.terms)
        if is_simple and space.kernel.radial is not None:
            return cls(fit, template, space.domain.embed)
        return None

    def _monomials(self, points: Array) -> Array:
        return np.multiply.reduce(points[:, None] ** self._powers, axis=2)

    def __call__(self, X: Array) -> Array | None:
        """Return an array of shape (points, outputs, targets), or None if a point is far away.

        Such a point needs the checks of the general path.
        """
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
