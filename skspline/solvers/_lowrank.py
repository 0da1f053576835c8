"""The low-rank solver: penalised regression on a knot basis, streamed over row chunks."""

import operator
from functools import partial

import numpy as np

from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.core._trend import triangular_factor
from skspline.solvers._knots import CANDIDATES_PER_KNOT, KnotBasis, spread_out
from skspline.solvers._memory import require_memory
from skspline.solvers._regression import Design, Regression
from skspline.solvers._solution import Options, Solution
from skspline.solvers._stream import MemoryStream, Stream, chunks
from skspline.summation._rows import Rows


def _trend_triangle(space: NativeSpace, data: Observations) -> Array:
    """The R factor of the trend's basis beside the values."""
    out = np.zeros((0, space.trend.width + data.values.shape[1]))
    for part, _ in chunks(data, 8 * out.shape[1]):
        columns = np.hstack([space.trend.stacked(part.groups), part.values])
        out = triangular_factor(out, columns / part.magnitudes()[:, None])
    return out


def choose_knots(space: NativeSpace, stream: Stream, n_knots: int, seed: int) -> Rows:
    """Knots are the sampled rows themselves where those are all of one kind."""
    sample = stream.sample(CANDIDATES_PER_KNOT * n_knots * space.domain.n_components, seed)
    rng, groups = np.random.default_rng(seed), sample.groups
    if len(groups) == 1 and groups[0].quadrature is None:
        candidates = groups[0]
    else:
        points = np.vstack([rows.points for rows in groups])
        limit = min(len(points), CANDIDATES_PER_KNOT * n_knots)
        candidates = space.domain.values_near(points[rng.choice(len(points), limit, replace=False)])
    return candidates.take(spread_out(space.domain.positions(candidates.points), n_knots, rng))


def _design(space: NativeSpace, knots: Rows, stream: Stream) -> tuple[Design, Array]:
    width = space.trend.width
    require_memory(
        7.0 * (knots.size + width) ** 2,
        f"A fit on {knots.size:,} knot rows",
        "Lower n_knots, or m.",
    )
    triangle = stream.reduce(partial(_trend_triangle, space), triangular_factor)
    mix = space.trend.determined(triangle[:, :width], stream.size)
    q, r = np.linalg.qr(triangle[:, :width] @ mix)
    trend = mix @ np.linalg.inv(r)
    return Design(KnotBasis.build(space, knots), trend, trend @ (q.T @ triangle[:, width:])), mix


def solve_lowrank(
    space: NativeSpace, stream: Stream, smoothing: float | str, options: Options
) -> Solution:
    knots = choose_knots(space, stream, options.n_knots, options.seed)
    design, mix = _design(space, knots, stream)
    gram = stream.reduce(partial(design.gram, verbose=options.verbose), operator.add)
    regression = Regression(design, gram, stream.size, stream)
    if not isinstance(smoothing, str):
        regression.smoothing[:] = smoothing
    else:  # where the trend alone fits the data, any smoothing will do
        regression.smoothing[:] = regression.choose(smoothing) if regression.dof else 1.0
    weights, trend = regression.weights()
    coef, anchor_trend = design.basis.expand(weights)
    saved = {}
    if not stream.keeps_data:
        saved = {
            "basis": design.basis.to_plain(),
            "trend": design.trend,
            "offset": design.offset,
            "gram": gram,
            "n_rows": stream.size,
        }
    return Solution(
        "lowrank",
        coef,
        design.offset + design.trend @ trend + anchor_trend,
        mix,
        regression.smoothing,
        energy=(weights**2).sum(axis=0),
        objective=np.array(
            [regression.statistics(x, j)[0] for j, x in enumerate(regression.smoothing)]
        ),
        dof=regression.dof,
        edf=regression.edf(regression.smoothing),
        knots=knots,
        saved=saved,
    )


def rebuild_regression(
    space: NativeSpace, data: Observations | None, solution: Solution
) -> Regression:
    saved = solution.saved
    if data is None:
        design = Design(
            KnotBasis.from_plain(space, saved["basis"]), saved["trend"], saved["offset"]
        )
        regression = Regression(design, saved["gram"], saved["n_rows"], None)
    else:
        assert solution.knots is not None
        design = _design(space, solution.knots, MemoryStream(data))[0]
        regression = Regression(design, design.gram(data), data.size, MemoryStream(data))
    regression.smoothing = solution.smoothing
    return regression
