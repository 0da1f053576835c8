"""A rough fit of an exponential family, about which the learner expands its likelihood.

One count or one class says little, so the few neighbours on which Vecchia's approximation
conditions would show next to nothing. The working residuals are therefore pooled in cells. Those
are much finer than the pilot fit, so they lose little that a spline could use.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skspline.data._observations import Observations
from skspline.geometry._blocks import compact_blocks
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

# There are this many cells for each degree of freedom of the pilot fit, and at least this many.
_CELLS_PER_EDF, _FEWEST_CELLS = 8, 2000
# Smaller cells than this are not worth pooling.
_FEWEST_ROWS = 2


class PilotFit:
    """One target's rows, with the spline and the likelihood that a rough fit found for them.

    The `edf` of that fit set the number of cells.
    """

    def __init__(self, data: Observations, edf: float = 0.0) -> None:
        self.data, self._n_cells = data, max(int(_CELLS_PER_EDF * edf), _FEWEST_CELLS)

    @cached_property
    def _cell_of(self) -> Array:
        cells = compact_blocks(self.data.groups[0].points, self._n_cells)
        out = np.empty(self.data.size, dtype=np.intp)
        out[np.concatenate(cells)] = np.repeat(np.arange(len(cells)), [*map(len, cells)])
        return out

    def for_learning(self, groups: list[Rows], may_pool: bool) -> Observations:
        """Return the rows with the coordinates of another space, or else their pooled cells."""
        data = replace(self.data, groups=groups)
        if not may_pool or data.latent is None or data.size < _FEWEST_ROWS * self._n_cells:
            return data
        working, cell, points = data.linearised(), self._cell_of, self.data.groups[0].points
        totals = np.bincount(cell, working.weights)

        def means(x: Array) -> Array:
            return np.bincount(cell, working.weights * x) / totals

        # The site nearest to a cell's centre stands for it, with its own covariates and spline.
        gaps = np.sum([(x - means(x)[cell]) ** 2 for x in points.T], axis=0)
        order = np.lexsort([gaps, cell])
        sites = order[np.searchsorted(cell[order], np.arange(len(totals)))]
        values = data.latent[sites] + means(working.values[:, 0] - data.latent)
        return replace(working.reordered(sites), values=values[:, None]).with_weights(totals)
