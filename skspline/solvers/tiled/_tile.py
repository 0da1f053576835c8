"""The exact fit of one tile.

It has every row of its support, and all the rest of the map coarsened to

    spacing = _GRADING * distance from the support.

So each tile contains a coarse global fit, which bridges gaps of any width, and its error bars are
those of a true subset of the data.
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
from skspline.utils._typing import Array, Plain

_EXACT = {solver.name: solver for solver in (DenseSolver(), BandedSolver(), FastSolver())}
# By dimension. The rows outside then add about a third to those of a large tile.
_GRADING = {1: 1 / 256, 2: 1 / 12, 3: 1 / 3}
_FINER_AT_GAPS = 3  # no rows screen a gap from its far shore, whose slopes then count too
_GAP, _GAP_SHARE, _PROBES = 4.0, 0.02, 2000  # spacings; at random, 2% of probes are 2.4 from a row
_SKETCH_CELLS = {1: 1024, 2: 32, 3: 10}  # across a tile, so about a thousand in all
_MOST_ROWS = 2, 50_000  # times the rows of the support, and more; this bounds a tile's memory
_DENSE_UP_TO = 2500  # equations: on one core, the fast solver is quicker beyond


class Sketch(NamedTuple):
    """The rows of a tile's core, as distant tiles need them."""

    table: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits some of the targets, which share a smoothing."""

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

    def sketch(self, home: Array) -> Sketch:
        tree = Tree(self.packing, self.packing.of_targets(home, self.targets))
        low, high = (f(self.packing.points(home), axis=0) for f in (np.min, np.max))
        cuts = tree.widths > (high - low).max() / _SKETCH_CELLS[self._dim] * (1 + 1e-6)
        return Sketch(tree.coarsened(cuts, self.smoothing), low, high)

    def neighbors(self, tile: int, low: Array, high: Array) -> list[int]:
        """The tiles whose sketches are too coarse for this one, from the bounds of their rows."""
        spacings = (high - low).max(axis=1) / _SKETCH_CELLS[self._dim]
        wanted = _GRADING[self._dim] * self.tiling.distances(tile, low, high)
        return np.flatnonzero(wanted <= spacings).tolist()

    def _graded(self, tile: int, table: Array, grading: float) -> Array:
        points = self.packing.points(table)
        is_outside = self.tiling.distances(tile, points, points) > 0
        if not is_outside.any():
            return table
        tree = Tree(self.packing, table[is_outside])
        points = self.packing.points(tree.table)
        distances = self.tiling.distances(tile, points, points)
        cuts = tree.widths > grading * np.minimum(distances[1:], distances[:-1])
        return np.vstack([table[~is_outside], tree.coarsened(cuts, self.smoothing)])

    def view(self, tile: int, home: Array) -> Array:
        """What a tile takes of its own rows, or of a neighbour's."""
        table = self.packing.of_targets(home, self.targets)
        return self._graded(tile, table, _GRADING[self._dim] / _FINER_AT_GAPS)

    def _has_gaps(self, tile: int, points: Array, inside: Array) -> bool:
        """Whether points between its rows and others are often far from any."""
        rng, search = np.random.default_rng(0), cKDTree(points, balanced_tree=False)
        one, other = (rng.choice(some, _PROBES) for some in (points[inside], points))
        probes = one + rng.random((_PROBES, 1)) * (other - one) * (1 - 1e-6)
        probes = self.packing.space.domain.values_near(probes).points
        distances = search.query(probes[self.tiling.distances(tile, probes, probes) == 0])[0]
        spacing = np.median(search.query(one, [2])[0])
        return bool(np.sum(distances > _GAP * spacing) > _GAP_SHARE * len(distances))

    def fit(self, tile: int, sketches: list[Array], near: list[int], *views: Array) -> Plain:
        grading, skipped = _GRADING[self._dim], set(near)
        table = np.vstack(
            [*views, *(s for other, s in enumerate(sketches) if other not in skipped)]
        )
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
        dense, *others = _EXACT.values()
        usable = [s for s in others if data.size > _DENSE_UP_TO and not s.obstacle(task)]
        solution = [*usable, dense][0].solve(task)
        return {"targets": self.targets, "table": table, "solution": solution.to_plain()}


class OpenPart:
    def __init__(self, packing: Packing, plain: Plain) -> None:
        self.targets, self._packing = plain["targets"], packing
        self._data = packing.unpack(plain["table"])
        self._solver = _EXACT[plain["solution"]["solver"]]
        self._solution = self._solver.solution.from_plain(plain["solution"])
        self.expansion: Expansion = self._solution.expansion(packing.spatial, self._data)

    @cached_property
    def posterior(self) -> Posterior:
        """With the covariates, whose coefficients are uncertain too."""
        space, solution = self._packing.space, self._solution
        if space.covariates:
            solution = replace(solution, determined=Problem(space, self._data).determined)
        return self._solver.posterior(space, self._data, solution)
