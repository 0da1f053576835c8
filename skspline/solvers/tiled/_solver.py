"""The tiled solver, which is a partition of unity method on Dask.

Dask sends each row to the tile whose core holds it. One smoothing is chosen for all rows from an
estimate of their spectrum, and then each tile is fitted exactly. Every task is a function of its
inputs alone, so Dask may repeat any of them.
"""

import importlib.util
import math
import operator
import uuid
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.data._stream import MemoryStream, trend_triangle
from skspline.data.dask._scheduling import cluster_client, compute, hold, reference, regroup
from skspline.solvers._interface import Cost, Solver, Task
from skspline.solvers._solution import Solution
from skspline.solvers.fast._iteration import LEAST_SUM_ERROR
from skspline.solvers.krylov._pilot import PILOT_SIZE, pilot_choice
from skspline.solvers.tiled._blend import TiledPosterior, TiledSolution
from skspline.solvers.tiled._packing import Packing
from skspline.solvers.tiled._spectrum import Histogram, Spectrum, SpectrumSampler
from skspline.solvers.tiled._store import ClusterStore, Store, Tile, on_one_thread
from skspline.solvers.tiled._tile import Fitter
from skspline.solvers.tiled._tiling import Tiling
from skspline.spaces._trend import triangular_factor
from skspline.summation._local import kernel_size
from skspline.utils._cluster import is_in_task
from skspline.utils._progress import stage
from skspline.utils._reporting import log
from skspline.utils._threads import slices
from skspline.utils._typing import Array, Smoothing

# By default a tile has rows within these limits. A smaller one is mostly overlap, and a larger one
# needs over a gigabyte.
_TILE_SIZES = 5000, 250_000
# By default there are at least this many tiles, to keep the workers of one machine busy.
_FEWEST_TILES = 8
# A sample of this many rows for each tile balances the tiles to within a tenth.
_SAMPLE_PER_TILE = 400
# The sample has at least the first number of rows, and the solution keeps the second as its sites.
_LEAST_SAMPLE, _SHOWN_SITES = 10_000, 1000
# This many rows at each level of the spectrum fix the scale of an even field within 1%.
_SAMPLED_ROWS = 100_000
# Each tile is coarsened to no fewer rows than this before the tiles are joined.
_LEFT_PER_TILE = 256
# The spectrum is estimated at most this many times. It has settled once the guess and the choice
# have an edf within this factor, since they then average the same rows.
_MOST_ESTIMATES, _SETTLED = 4, 2.0
# One task joins this many histograms.
_FAN_IN = 16
# A fit takes this time for each row, on two cores.
_SECONDS_PER_ROW = 2e-5


def _delayed(task: Callable[..., Any], *arguments: Any) -> Any:
    """Return a delayed call on one thread, with a name that Dask's dashboard can show."""
    import dask

    key = f"{task.__name__.strip('_').lower()}-{uuid.uuid4().hex}"
    return dask.delayed(on_one_thread)(task, *arguments, dask_key_name=key)


def _addressed(packing: Packing, tiling: Tiling, data: Observations) -> Array:
    """Pack some rows, and append the tile whose core holds each."""
    table = packing.pack(data)
    return np.column_stack([table, tiling.owners(packing.points(table))])


def _or_empty(table: Array | None, width: int) -> Array:
    return np.zeros((0, width)) if table is None else table


def _merged(
    packing: Packing, smoothing: Smoothing, duplicates: str, addressed: Array, *checks: None
) -> Array:
    """Merge the rows that arrived at a tile. The `checks` are only there to be computed first."""
    return packing.merged(addressed[:, :-1], smoothing, duplicates)


class _TileSummary(NamedTuple):
    """The number of a core's rows, the R factor of their trend, and the range of their values."""

    size: int
    triangle: Array
    low: Array
    high: Array


def _summarize(packing: Packing, core: Array) -> _TileSummary:
    data = packing.unpack(core)
    triangle = trend_triangle(packing.space, MemoryStream(data))
    return _TileSummary(data.size, triangle, data.values.min(axis=0), data.values.max(axis=0))


def _sample_tile(
    sampler: SpectrumSampler, packing: Packing, targets: list[int], n_rows: float, core: Array
) -> tuple[Histogram, Array]:
    """Return the histogram of one core's fine levels, and the coarse rows that are left."""
    return sampler.descend(
        packing.of_targets(core, targets), n_rows, max(int(n_rows / 4), _LEFT_PER_TILE)
    )


def _join(*partials: tuple[Histogram, Array]) -> tuple[Histogram, Array]:
    histograms, tables = zip(*partials)
    return reduce(operator.add, histograms), np.vstack(tables)


def _finish(sampler: SpectrumSampler, joined: tuple[Histogram, Array]) -> Histogram:
    """Add the coarse levels, which span all tiles, to the histogram of the fine ones."""
    return joined[0] + sampler.finish(joined[1], _SAMPLED_ROWS)


def _bounds(coarse_core: Any) -> Array:
    return np.array([coarse_core.low, coarse_core.high])


def _tables(*coarse: Any) -> list[Array]:
    return [coarse_core.table for coarse_core in coarse]


def _report(tile: Tile) -> tuple[float, int]:
    """Return a tile's largest residual, and its number of iterations."""
    solutions = [part["solution"] for part in tile.parts()]
    return max(s["residual"] for s in solutions), sum(s["n_iter"] for s in solutions)


def _store_of(tiles: list[Any]) -> Store:
    """Leave the tiles on a cluster, unless the fit is a task, whose futures would end with it."""
    if not (client := cluster_client()):
        return Store(tiles)
    return Store(client.gather(tiles)) if is_in_task() else ClusterStore(tiles)


class _TiledFit:
    """One fit in progress. Making it tiles the domain, and sends the rows to their tiles."""

    def __init__(self, task: Task) -> None:
        self._task, (space, stream, _, options) = task, task
        n = stream.size // space.domain.n_components
        size = options.tile_size or int(np.clip(math.ceil(n / _FEWEST_TILES), *_TILE_SIZES))
        count = math.ceil(n / size)
        wanted = max(_SAMPLE_PER_TILE * count, _LEAST_SAMPLE) * space.domain.n_components
        self._sample = stream.sample(wanted, options.seed)
        (rows,) = self._sample.groups
        self._packing = Packing(space, rows.points.shape[1])
        self._tiling = Tiling.of(rows.points, count)
        log(f"{len(self._tiling):,} tiles of about {n // len(self._tiling):,} rows")
        self._cores = [*map(reference, self._shuffled())]
        packing = reference(self._packing)
        sizes, triangles, low, high = zip(
            *compute([_delayed(_summarize, packing, core) for core in self._cores])
        )
        self._size, low, high = sum(sizes), np.min(low, axis=0), np.max(high, axis=0)
        self._spread = np.minimum(high - low, np.maximum(high, -low))
        triangle = triangular_factor(*triangles)[:, : space.trend.width]
        self._determined = space.trend.determined(triangle, self._size)
        self._unit = kernel_size(space.kernel.require_radial(), rows) * float(
            np.median(self._sample.weights)
        )
        self._lowest = LEAST_SUM_ERROR * math.sqrt(max(sizes)) * self._unit

    @stage("sending rows to their tiles")
    def _shuffled(self) -> list[Any]:
        """Return the merged rows of each core, which stay on the workers."""
        parts = self._task.stream.map(partial(_addressed, self._packing, self._tiling))
        width, packing = self._packing.pack(self._sample).shape[1] + 1, reference(self._packing)
        tables = regroup([_delayed(_or_empty, t, width) for t in parts.results], len(self._tiling))
        # Rows in memory were merged as they were read.
        duplicates = "keep" if self._task.stream.kept else self._task.options.duplicates
        shared = packing, self._task.smoothing, duplicates
        return hold([_delayed(_merged, *shared, t, *parts.checks) for t in tables])

    @stage("estimating the spectrum")
    def _spectrum(self, targets: list[int], guess: float) -> Spectrum:
        """Estimate the spectrum of all rows. The guessed smoothing decides which are averaged."""
        sampler = reference(SpectrumSampler(self._packing, self._determined, self._unit, guess))
        shared = sampler, reference(self._packing), targets, _SAMPLED_ROWS / len(self._tiling)
        parts = partials = [_delayed(_sample_tile, *shared, core) for core in self._cores]
        while len(parts) > 1:
            parts = [_delayed(_join, *parts[some]) for some in slices(len(parts), _FAN_IN)]
        (histogram,) = compute([_delayed(_finish, sampler, parts[0])], partials)
        known, n_trend = self._task.stream.likelihood.noise_std, self._determined.shape[1]
        return Spectrum(histogram, self._unit, self._lowest, n_trend, known)

    def _choose(self, target: int, criterion: str) -> tuple[float, Spectrum]:
        """Choose one target's smoothing by a fixed-point iteration, and return its spectrum too."""
        data, seed = self._sample.target(target), self._task.options.seed
        pilot = data.random_subset(PILOT_SIZE, seed)
        chosen = pilot_choice(self._task.space, data, pilot, criterion)[0].smoothing
        for _ in range(_MOST_ESTIMATES):
            spectrum = self._spectrum([target], guess := chosen)
            chosen = float(spectrum.choose(criterion)[0]) if spectrum.dof > 0 else guess
            log(f"smoothing {chosen:.3g} from the spectrum at {guess:.3g}, in internal units")
            edfs = [spectrum.n_rows - spectrum.statistics(x, 0).free for x in (guess, chosen)]
            if max(edfs) <= _SETTLED * min(edfs):
                break
        return chosen, spectrum

    def _fits(self, fitter: Fitter) -> list[Any]:
        """Return the delayed fit of each tile."""
        shared = reference(fitter)
        coarse = hold([_delayed(Fitter.coarse_core, shared, core) for core in self._cores])
        coarse = [*map(reference, coarse)]
        low, high = np.stack(compute([_delayed(_bounds, s) for s in coarse]), axis=1)
        tables, fits = _delayed(_tables, *coarse), []
        for tile in range(len(self._tiling)):
            near = fitter.neighbors(tile, low, high)
            views = [_delayed(Fitter.view, shared, tile, self._cores[other]) for other in near]
            fits.append(_delayed(Fitter.fit, shared, tile, tables, near, *views))
        return fits

    def solution(self, name: str) -> TiledSolution:
        """Choose the smoothings, fit the tiles, and gather the statistics of the whole."""
        space, _, smoothing, options = self._task
        every = list(range(self._sample.values.shape[1]))
        if isinstance(smoothing, str):
            sets = [([j], *self._choose(j, smoothing)) for j in every]
        else:
            sets = [(every, smoothing, self._spectrum(every, smoothing))]
        dof, fits, found = self._size - self._determined.shape[1], [], []
        for targets, x, spectrum in sets:
            slopes, covariance = spectrum.regression(x)
            fits.append(
                self._fits(Fitter(self._packing, self._tiling, targets, x, slopes, options))
            )
            ratio = dof / max(spectrum.dof, 1)
            for j, own in enumerate(slopes.T):
                objective, _, squares, free = spectrum.statistics(x, j)
                energy = max(objective - squares / x, 0.0) if x else objective
                floor = spectrum.floor * isinstance(smoothing, str)
                edf = spectrum.n_rows - free if x else self._size
                found.append((x, ratio * energy, ratio * objective, floor, edf, own, covariance))
        with stage("fitting the tiles"):
            tiles = hold([_delayed(Tile, *parts) for parts in zip(*fits)])
        residuals, steps = zip(*compute([_delayed(_report, reference(tile)) for tile in tiles]))
        chosen, energies, objectives, floors, edfs, slopes, covariances = (
            np.stack(each, axis=-1) for each in zip(*found)
        )
        sites = self._sample.random_subset(_SHOWN_SITES, 0).groups[0]
        return TiledSolution(
            name,
            np.zeros((sites.size, len(every))),
            np.vstack([np.zeros((space.trend.width - len(slopes), len(every))), slopes]),
            self._determined,
            chosen,
            energies,
            objectives,
            dof,
            residual=max(residuals),
            floor=floors,
            n_iter=max(steps),
            edf=np.minimum(edfs, self._size),
            knots=sites,
            spread=self._spread,
            tiling=self._tiling,
            store=_store_of(tiles),
            slope_covariance=covariances,
        )


class TiledSolver(Solver):
    """The distributed solver, for maps that outgrow one machine."""

    name, posterior, solution = "tiled", TiledPosterior, TiledSolution
    is_exact, is_iterative, is_distributed = False, True, True

    def obstacle(self, task: Task) -> str | None:
        if importlib.util.find_spec("dask") is None:
            return 'it needs Dask, from the extra "dask"'
        return super().obstacle(task)

    def cost(self, task: Task) -> Cost:
        return Cost(_SECONDS_PER_ROW * task.stream.size, 0.0)

    def solve(self, task: Task) -> Solution:
        return _TiledFit(task).solution(self.name)
