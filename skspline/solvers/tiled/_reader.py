"""This module evaluates one tile's share of a result, which is its own result times its weight.

Derivatives are those of that product, by Leibniz's rule. Tangent fields are derivatives of
potentials that each tile fixes differently, so their divergence and curl are weighted like values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skspline.solvers.tiled._packing import Packing
from skspline.solvers.tiled._store import Tile
from skspline.solvers.tiled._tile import OpenPart
from skspline.solvers.tiled._tiling import Tiling, subsets
from skspline.summation._rows import Axes, Rows, Term
from skspline.utils._typing import Array


@dataclass(frozen=True, eq=False)
class Job:
    """Some rows that one tile is to evaluate."""

    tile: int
    rows: Rows
    """The rows, whose points lie in the tile's support."""


def _through_weight(rows: Rows, weight: Callable[[Axes], Array]) -> Rows:
    """Return the terms of the rows of weight * f in which the weight is differentiated."""
    terms = [
        Term(term.output, ((component, rest, coefficient),), factor * weight(first))
        for term, factor in zip(rows.terms, rows.factors())
        for component, axes, coefficient in term.operator
        for first, rest in subsets(axes)
    ]
    terms += [term._replace(factor=np.zeros(rows.n_items)) for term in rows.terms]
    return Rows(rows.points, tuple(terms), rows.n_outputs)


@dataclass(frozen=True, eq=False)
class Reader:
    """The evaluator of any one tile's share. It is small, so that it can be sent to the workers."""

    packing: Packing
    tiling: Tiling
    trend_coef: Array
    """The coefficients of the trend, which are zero except for those of the covariates."""

    def _each_target(self, tile: Tile, size: int, result: Callable[[OpenPart], Array]) -> Array:
        """Compute a result from each part of a tile, and put it in the columns of its targets."""
        out = np.empty((size, self.trend_coef.shape[1]))
        for plain in tile.parts():
            part = OpenPart(self.packing, plain)
            out[:, part.targets] = result(part)
        return out

    def values(self, tolerance: Array | float, tile: Tile, job: Job) -> Array:
        """Return the tile's share of the values of the job's rows."""
        rows, space = job.rows, self.packing.space
        weight = self.tiling.weight(job.tile, rows.points)
        shares, blended = weight(()).repeat(rows.n_outputs)[:, None], np.zeros(0, np.intp)
        if rows.order and not space.domain.values_near(rows.points[:1]).order:
            blended = np.flatnonzero(weight(()) < 1)
        allowed = np.broadcast_to(tolerance, self.trend_coef.shape[1])

        def own(part: OpenPart) -> Array:
            out = shares * part.expansion(rows, allowed[part.targets])
            if len(blended):
                extra = _through_weight(rows, weight).take(blended)
                out[rows.rows_of(blended)] += part.expansion(extra, allowed[part.targets])
            return out

        out = self._each_target(tile, rows.size, own)
        return (
            out + shares * (space.trend.basis(rows) @ self.trend_coef) if space.covariates else out
        )

    def sites(self, tile: Tile, index: int) -> Array:
        """Return the sites in a tile's support, in the user's coordinates."""
        points = self.packing.points(tile.parts()[0]["table"])
        return self.packing.space.domain.restore(
            points[self.tiling.distances(index, points, points) == 0]
        )

    def variances(self, tile: Tile, job: Job) -> Array:
        """Return the tile's share of the variances of the job's rows."""
        rows = job.rows
        shares = self.tiling.weight(job.tile, rows.points)(()).repeat(rows.n_outputs)[:, None]
        return shares * self._each_target(tile, rows.size, lambda p: p.posterior.variance(rows))
