"""Two kernels for points that have numbers and then the codes of categories.

A category adds its `step` to the distance between two points if their codes differ in it. Both
kernels give the derivatives of a weighted sum of their entries, in the points and in their own
parameters, from which the many parameters of a table are learned.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from skspline.compiler._elementary import exp, log
from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import (
    LANES,
    absolute,
    aligned_zeros,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.utils._progress import stage
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# The coordinates of this many sources stay in the cache.
_TILE = 256
# A block with this many targets repays the copying of its sources.
_FEWEST_TARGETS = 64
# A difference times this, clipped to the range from -1 to 1, is its sign.
_SHARP = 1e150
# Nearer to zero than this, a power loses its digits to cancellation.
_LEAST_POWER = 1e-3


class Derivatives(NamedTuple):
    """The derivatives of sum(adjoint * K), with the sources held still."""

    points: Array
    """The derivatives in the numbers of each target."""
    steps: Array
    parameters: tuple[float, ...]
    """The derivatives in the kernel's other parameters, in the order of its constructor."""


@helper
def _load_tile(sources: Array, start: int, tile: Array) -> int:
    count = min(sources.shape[0] - start, _TILE)
    for j in range(count):
        for axis in range(sources.shape[1]):
            tile[axis, j] = sources[np.uint64(start + j), axis]
    return count


@helper
def _distances(point: Array, tile: Array, n: int, steps: Array, squared: bool, work: Array) -> None:
    """Put the squared Euclidean or else the taxicab distances into the first row of `work`."""
    width = point.shape[0] - steps.shape[0]
    for j in range(0, n, LANES):
        distance = splat(0.0)
        if squared:
            for axis in range(width):
                gap = splat(point[axis]) - load(tile, (axis, j))
                distance = distance + gap * gap
        else:
            for axis in range(width):
                distance = distance + absolute(splat(point[axis]) - load(tile, (axis, j)))
        for k in range(steps.shape[0]):
            differs = minimum(absolute(point[width + k] - load(tile, (width + k, j))), 1.0)
            distance = distance + differs * splat(steps[k])
        store(work, (0, j), distance)


@compiled
def _add_values(
    targets: Array,
    sources: Array,
    steps: Array,
    factor: float,
    power: float,
    shift: float,
    tile: Array,
    work: Array,
    out: Array,
) -> None:
    """Add a shifted power to `out`, or an exponential if `shift` is zero."""
    is_power = shift > 0
    steepness = 1 / shift if is_power else 0.0
    for start in range(0, sources.shape[0], _TILE):
        n = _load_tile(sources, start, tile)
        for i in range(targets.shape[0]):
            _distances(targets[i], tile, n, steps, is_power, work)
            if is_power:
                for j in range(0, n, LANES):
                    store(
                        work, (0, j), exp(power * log(1.0 + steepness * load(work, (0, j)))) - 1.0
                    )
            else:
                for j in range(0, n, LANES):
                    store(work, (0, j), exp(0.0 - load(work, (0, j))))
            row = out[i][start:]
            for j in range(n):
                row[j] += factor * work[0, j]


@compiled
def _add_derivatives(
    targets: Array,
    sources: Array,
    steps: Array,
    power: float,
    shift: float,
    adjoint: Array,
    is_symmetric: bool,
    tile: Array,
    work: Array,
    by_source: Array,
    by_point: Array,
    sums: Array,
) -> None:
    """Add up the terms of the derivatives, whose constant factors are left to the caller.

    `sums` receives three sums for the parameters, and then one for each step. If the matrix
    `is_symmetric`, only the pairs below its diagonal are visited, and each serves both its points.
    """
    is_power, width = shift > 0, by_point.shape[1]
    steepness = 1 / shift if is_power else 0.0
    for start in range(0, sources.shape[0], _TILE):
        count = _load_tile(sources, start, tile)
        for i in range(start + 1 if is_symmetric else 0, targets.shape[0]):
            point, weights = targets[i], adjoint[i][start:]
            n = min(count, i - start) if is_symmetric else count
            _distances(point, tile, n, steps, is_power, work)
            for j in range(n):
                work[1, j] = weights[j]
            store(work, (1, n), splat(0.0))
            values = by_power = by_shift = splat(0.0)
            # The first row of `work` becomes the weighted slope of the kernel in the distance.
            for j in range(0, n, LANES):
                distance, weight = load(work, (0, j)), load(work, (1, j))
                if is_power:
                    base = 1.0 + steepness * distance
                    log_base = log(base)
                    value = weight * exp(power * log_base)
                    slope = value / base
                    values, by_power = values + (value - weight), by_power + value * log_base
                    by_shift = by_shift + slope * distance
                else:
                    slope = weight * exp(0.0 - distance)
                    values = values + slope
                store(work, (0, j), slope)
            sums[0] += total(values)
            sums[1] += total(by_power)
            sums[2] += total(by_shift)
            for axis in range(width):
                along = splat(0.0)
                for j in range(0, n, LANES):
                    gap = splat(point[axis]) - load(tile, (axis, j))
                    term = load(work, (0, j)) * (
                        gap if is_power else maximum(minimum(_SHARP * gap, 1.0), -1.0)
                    )
                    store(by_source, (axis, j), load(by_source, (axis, j)) - term)
                    along = along + term
                by_point[i, axis] += total(along)
            for k in range(steps.shape[0]):
                along = splat(0.0)
                for j in range(0, n, LANES):
                    differs = minimum(absolute(point[width + k] - load(tile, (width + k, j))), 1.0)
                    along = along + load(work, (0, j)) * differs
                sums[3 + k] += total(along)
        for axis in range(width if is_symmetric else 0):
            for j in range(count):
                by_point[start + j, axis] += by_source[axis, j]
                by_source[axis, j] = 0.0


def _scratch(points: Array) -> tuple[Array, Array]:
    width = _TILE + LANES + 8
    return aligned_zeros(points.shape[1], width), aligned_zeros(2, width)


class _MixedKernel(PairKernel):
    """What the two kernels share. One pair of loops serves both, so that it is compiled once."""

    def __init__(self, steps: Array, factor: float, power: float = 0.0, shift: float = 0.0) -> None:
        self._steps, self._factor = np.array(steps, dtype=float), float(factor)
        self._power, self._shift = float(power), float(shift)

    def pointwise(self, a: Rows, b: Rows) -> Array:
        self.add_pointwise(a, b, out := np.zeros((a.size, b.size)))
        return out

    def add_pointwise(self, a: Rows, b: Rows, out: Array) -> None:
        """Add the matrix between rows that are values, or multiples of values."""
        if not (a.is_plain and b.is_plain):
            assert not (a.order or b.order)
            out += a.on_one() * self.pointwise(Rows(a.points), Rows(b.points)) * b.on_one().T
            return
        targets, sources = np.ascontiguousarray(a.points), np.ascontiguousarray(b.points)
        parameters = self._steps, self._factor, self._power, self._shift
        _add_values(targets, sources, *parameters, *_scratch(targets), out)

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        """Return thin strips, which follow the edge of a triangular matrix closely."""
        return slices(a.n_items, max(BLOCK / 2 / max(b.n_items, 1), _FEWEST_TARGETS))

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        """Return the sums at rows that are values, or first derivatives in the numbers."""
        if not b.is_plain:
            b, coef = Rows(b.points), b.on_one() * coef
        sources = [(b.take(part), coef[part]) for part in slices(b.n_items, 2 * _TILE)]

        def values(part: slice) -> Array:
            targets = a.take(part)
            return np.sum([self.pointwise(targets, some) @ own for some, own in sources], axis=0)

        if not a.order:  # Blocks that are cut along both sides stay in the cache.
            with stage("summing"):
                return np.vstack(run_tasks(values, slices(a.n_items, _TILE), advances=True))

        def gradients(part: slice) -> Array:
            targets = a.points[part]
            each = [
                self.derivatives(targets, b.points, np.tile(c, (len(targets), 1))) for c in coef.T
            ]
            return np.stack([found.points for found in each], axis=-1)

        by_axis = np.vstack(run_tasks(gradients, self.strips(a, b)))
        return a.evaluate(lambda _, axes: by_axis[:, axes[0]], coef.shape[1])

    def _sums(self, targets: Array, sources: Array | None, adjoint: Array) -> tuple[Array, Array]:
        is_symmetric, (tile, work) = sources is None, _scratch(targets)
        targets, adjoint = np.ascontiguousarray(targets), np.ascontiguousarray(adjoint)
        sources = targets if sources is None else np.ascontiguousarray(sources)
        by_point = np.zeros((len(targets), targets.shape[1] - len(self._steps)))
        sums, parameters = np.zeros(3 + len(self._steps)), (self._steps, self._power, self._shift)
        outputs = aligned_zeros(*tile.shape), by_point, sums
        _add_derivatives(targets, sources, *parameters, adjoint, is_symmetric, tile, work, *outputs)
        return by_point, 2 * sums if is_symmetric else sums

    @abstractmethod
    def derivatives(self, targets: Array, sources: Array | None, adjoint: Array) -> Derivatives:
        """Differentiate the matrix between two sets of points, in reverse mode.

        Without `sources`, the targets are the sources too, and `adjoint` must be symmetric.
        """


class ShiftedPowerKernel(_MixedKernel):
    """A generalised multiquadric in the squared distance t, which is a shifted Duchon kernel.

        K = -rise(t) / rise(1),    rise(t) = (1 + t / shift)^power - 1

    With a constant trend it is conditionally positive definite for any power below 1.
    """

    def __init__(self, power: float, shift: float, steps: Array) -> None:
        power = math.copysign(max(abs(power), _LEAST_POWER), power)
        super().__init__(steps, -1 / math.expm1(power * math.log1p(1 / shift)), power, shift)

    def derivatives(self, targets: Array, sources: Array | None, adjoint: Array) -> Derivatives:
        by_point, sums = self._sums(targets, sources, adjoint)
        (rise, by_power, by_shift), shift = sums[:3], self._shift
        slope, at_one = self._factor * self._power / shift, (1 - self._factor) * rise
        parameters = (
            self._factor * (by_power - at_one * math.log1p(1 / shift)),
            slope * (at_one / (1 + shift) - by_shift / shift),
        )
        return Derivatives(2 * slope * by_point, slope * sums[3:], parameters)


class LaplacianKernel(_MixedKernel):
    """The kernel `variance * exp(-t)` in the taxicab distance t.

    It is a product of first-order tension kernels, one for each column, and so carries steps and
    additive effects.
    """

    def __init__(self, variance: float, steps: Array) -> None:
        super().__init__(steps, variance)

    def derivatives(self, targets: Array, sources: Array | None, adjoint: Array) -> Derivatives:
        by_point, sums = self._sums(targets, sources, adjoint)
        by_variance = sums[0] + (np.trace(adjoint) if sources is None else 0.0)
        return Derivatives(-self._factor * by_point, -self._factor * sums[3:], (by_variance,))
