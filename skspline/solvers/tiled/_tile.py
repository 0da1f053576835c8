"""The exact fit of one tile.

A tile is fitted to every row of its support, and to all the rest of the map coarsened to

    spacing = _GRADING * distance from the support.

So each tile contains a coarse global fit, which bridges gaps of any width. Its error bars are those
of a true subset of the data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.data._problem import Problem
from skspline.data._stream import MemoryStream
from skspline.solvers._interface import Options, Posterior, Task
from skspline.solvers.banded._solver import BandedSolver
from skspline.solvers.dense._solver import DenseSolver
from skspline.solvers.fast._solver import FastSolver
from skspline.solvers.tiled._coarsening import Tree
from skspline.solvers.tiled._packing import Packing
from skspline.solvers.tiled._tiling import Tiling
from skspline.spaces._expansion import Expansion
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Plain

# These solvers fit the tiles. The registry cannot be used, since it imports this module.
_TILE_SOLVERS = {solver.name: solver for solver in (DenseSolver(), BandedSolver(), FastSolver())}
# With this grading in each dimension, the rows outside add about a third to those of a large tile.
_GRADING = {1: 1 / 256, 2: 1 / 12, 3: 1 / 3}
# No rows screen a gap from its far side, whose slopes then count too, so the grading is this much
# finer.
_FINER_AT_GAPS = 3
# A tile has gaps if more than this share of so many random points are this many spacings from any
# row. Among uniformly random rows, 2% of points are 2.4 spacings away.
_GAP, _GAP_SHARE, _PROBES = 4.0, 0.02, 2000
# In each dimension a coarse core is this many cells across, and so has about a thousand in all.
_COARSE_CELLS = {1: 1024, 2: 32, 3: 10}
# A tile has at most this multiple of the rows of its support, plus this many. That bounds its
# memory.
_MOST_ROWS = 2, 50_000
# Beyond this many equations, the fast solver is the quicker on one core.
_DENSE_UP_TO = 2500


class CoarseCore(NamedTuple):
    """The rows of a tile's core, coarsened for distant tiles, and their bounding box."""

    table: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Fitter:
    """The tasks that fit the tiles for some targets, which share a smoothing."""

    packing: Packing
    tiling: Tiling
    targets: list[int]
    smoothing: float
    slopes: Array
    """The coefficients of the covariates."""
    options: Options

    @property
    def _dim(self) -> int:
        return getattr(self.packing.space.domain, "dim", self.packing.dim)

    def coarse_core(self, core: Array) -> CoarseCore:
        """Coarsen the rows of a core for the use of distant tiles."""
        tree = Tree(self.packing, self.packing.of_targets(core, self.targets))
        low, high = (f(self.packing.points(core), axis=0) for f in (np.min, np.max))
        cuts = tree.widths > (high - low).max() / _COARSE_CELLS[self._dim] * (1 + SINGLE)
        return CoarseCore(tree.coarsened(cuts, self.smoothing), low, high)

    def neighbors(self, tile: int, low: Array, high: Array) -> list[int]:
        """Return the tiles that are too near to this one for their coarse cores to serve it."""
        spacings = (high - low).max(axis=1) / _COARSE_CELLS[self._dim]
        wanted = _GRADING[self._dim] * self.tiling.distances(tile, low, high)
        return np.flatnonzero(wanted <= spacings).tolist()

    def _graded(self, tile: int, table: Array, grading: float) -> Array:
        """Coarsen the rows outside a tile's support, the more the farther away they are."""
        points = self.packing.points(table)
        is_outside = self.tiling.distances(tile, points, points) > 0
        if not is_outside.any():
            return table
        tree = Tree(self.packing, table[is_outside])
        points = self.packing.points(tree.table)
        distances = self.tiling.distances(tile, points, points)
        cuts = tree.widths > grading * np.minimum(distances[1:], distances[:-1])
        return np.vstack([table[~is_outside], tree.coarsened(cuts, self.smoothing)])

    def view(self, tile: int, core: Array) -> Array:
        """Return the rows that a tile takes from its own core, or from a neighbour's."""
        table = self.packing.of_targets(core, self.targets)
        return self._graded(tile, table, _GRADING[self._dim] / _FINER_AT_GAPS)

    def _has_gaps(self, tile: int, points: Array, inside: Array) -> bool:
        """Return whether points between the tile's rows and others are often far from any row."""
        rng, search = np.random.default_rng(0), cKDTree(points, balanced_tree=False)
        one, other = (rng.choice(some, _PROBES) for some in (points[inside], points))
        probes = one + rng.random((_PROBES, 1)) * (other - one) * (1 - SINGLE)
        probes = self.packing.space.domain.values_near(probes).points
        distances = search.query(probes[self.tiling.distances(tile, probes, probes) == 0])[0]
        spacing = np.median(search.query(one, [2])[0])
        return bool(np.sum(distances > _GAP * spacing) > _GAP_SHARE * len(distances))

    def fit(self, tile: int, coarse: list[Array], near: list[int], *views: Array) -> Plain:
        """Fit a tile to its views of the `near` cores, and to the coarse rows of all others."""
        grading, skipped = _GRADING[self._dim], set(near)
        table = np.vstack([*views, *(s for other, s in enumerate(coarse) if other not in skipped)])
        points = self.packing.points(table)
        inside = self.tiling.distances(tile, points, points) == 0
        if self._has_gaps(tile, points, inside):
            grading /= _FINER_AT_GAPS
        table = self._graded(tile, table, grading)
        while len(table) > _MOST_ROWS[0] * inside.sum() + _MOST_ROWS[1]:
            table = self._graded(tile, table, grading := 2 * grading)
        data = self.packing.unpack(table)
        if (covariates := data.groups[0].covariates) is not None:
            data = replace(data, values=data.values - covariates[:, 0] @ self.slopes)
        task = Task(self.packing.spatial, MemoryStream(data), self.smoothing, self.options)
        dense, *others = _TILE_SOLVERS.values()
        usable = [s for s in others if data.size > _DENSE_UP_TO and not s.obstacle(task)]
        solution = [*usable, dense][0].solve(task)
        return {"targets": self.targets, "table": table, "solution": solution.to_plain()}


class OpenPart:
    """One part of a tile, rebuilt from its plain form so that it can be evaluated."""

    def __init__(self, packing: Packing, plain: Plain) -> None:
        self.targets, self._packing = plain["targets"], packing
        self._data = packing.unpack(plain["table"])
        self._solver = _TILE_SOLVERS[plain["solution"]["solver"]]
        self._solution = self._solver.solution.from_plain(plain["solution"])
        self.expansion: Expansion = self._solution.expansion(packing.spatial, self._data)

    @cached_property
    def posterior(self) -> Posterior:
        """The part's posterior, which includes the uncertain coefficients of the covariates."""
        space, solution = self._packing.space, self._solution
        if space.covariates:
            solution = replace(solution, determined=Problem(space, self._data).determined)
        return self._solver.posterior(space, self._data, solution)
