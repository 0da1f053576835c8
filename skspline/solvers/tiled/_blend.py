"""The partition of unity that blends the tiles' fits (Wendland, 2002), and their error bars.

f = sum weight_t f_t,    variance = sum weight_t variance_t
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skspline.data._observations import Observations
from skspline.data.dask._scheduling import reference
from skspline.solvers._interface import Posterior
from skspline.solvers._refusals import refuse
from skspline.solvers._solution import KnotSolution, Solution
from skspline.solvers.tiled._lazy import predict_blocks
from skspline.solvers.tiled._packing import Packing
from skspline.solvers.tiled._reader import Job, Reader
from skspline.solvers.tiled._store import Store, Tile
from skspline.solvers.tiled._tiling import Tiling
from skspline.spaces._expansion import Expansion
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import slices
from skspline.utils._typing import Array, Plain


@dataclass(frozen=True, eq=False)
class Blend(Expansion):
    """The blended function. Its `centers` are only a sample of the sites, and carry no kernels."""

    reader: Reader
    store: Store

    sums_kernels = False

    def require_whole(self, what: str) -> None:
        refuse("tiled", "parts", what)

    def lazily(
        self, blocks: Sequence[Any], shape: tuple[int, ...], tolerance: Any, scale: Array | None
    ) -> list[Any]:
        return predict_blocks(self.reader, self.store, blocks, shape, tolerance, scale)

    def total(self, rows: Rows, share: Callable[[Tile, Job], Array]) -> Array:
        """Sum each tile's weighted `share` of a result, over the tiles that cover each row."""
        if rows.caps is not None:
            refuse("tiled", "closed_form")
        pieces = [
            (tile, index[part])
            for tile, index in self.reader.tiling.covering(rows.points).items()
            for part in slices(len(index), BLOCK)
        ]
        jobs = [(tile, Job(tile, rows.take(index))) for tile, index in pieces]
        out = np.zeros((rows.size, self.trend_coef.shape[1]))
        for result, (_, index) in zip(self.store.map(share, jobs), pieces):
            out[rows.rows_of(index)] += result
        return out

    @stage("tiles")
    def __call__(self, rows: Rows, tolerance: Array | float = 0.0) -> Array:
        return rows.gather(self.total(rows.nodes(), partial(self.reader.values, tolerance)))


@dataclass(frozen=True, eq=False, kw_only=True)
class TiledSolution(KnotSolution):
    """A solution that consists of a fit on each tile. Its `knots` are a sample of the sites."""

    spread: Array | float = 0.0
    tiling: Tiling
    store: Store
    slope_covariance: Array
    """The covariance of the covariates' coefficients, with the targets on the last axis."""

    @property
    def attributes(self) -> Plain:
        return {"n_tiles_": len(self.tiling)}

    def expansion(self, space: NativeSpace, data: Observations | None) -> Blend:
        reader = Reader(Packing(space, self.tiling.low.shape[1]), self.tiling, self.trend_coef)
        return Blend(space, [self.knots], self.coef, self.trend_coef, reader, self.store)

    def sites(self, space: NativeSpace, data: Observations | None) -> list[Any]:
        import dask

        reader, read = reference(self.expansion(space, None).reader), dask.delayed(Reader.sites)
        return [read(reader, self.store.reference(i), i) for i in range(len(self.store))]

    def to_plain(self) -> Plain:
        return {**super().to_plain(), "tiling": dict(vars(self.tiling))}

    @classmethod
    def from_plain(cls, plain: Plain) -> Solution:
        store: Store | Sequence[Any] = plain["store"]
        if not isinstance(store, Store):
            store = Store([Tile(*parts) for parts in store])
        return super().from_plain({**plain, "tiling": Tiling(**plain["tiling"]), "store": store})


class TiledPosterior(Posterior):
    """The blend of the tiles' variances. Nothing is known of covariances between tiles."""

    solution: TiledSolution

    def variance(self, rows: Rows) -> Array:
        if rows.quadrature is not None:
            refuse(self.solution.solver, "integral_std")
        blend = self.solution.expansion(self.space, None)
        return blend.total(rows, blend.reader.variances)

    def coefficient_variance(self, rows: Rows) -> Array:
        assert rows.covariates is not None
        picks = rows.covariates[:, 0]
        return np.einsum("ia,abt,ib->it", picks, self.solution.slope_covariance, picks)
