"""The kernel for tables: a shifted Duchon kernel plus a product of first-order tension kernels.

A point has smooth coordinates u, as many rough ones v, and the codes of its categories. With

    squared = |u - u'|^2 + sum smooth_steps,     taxicab = |v - v'|_1 + sum rough_steps,

both summed over the categories that differ,

    K = roughness exp(-taxicab) - rise(squared) / rise(1),    rise(t) = (1 + t / shift)^power - 1.

The first term carries steps and additive effects. K needs a constant trend, for any power below 1.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline.compiler._elementary import exp, log
from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import LANES, absolute, clip, load, splat, store, total
from skspline.summation._kernel import BLOCK, PairKernel
from skspline.summation._loops import aligned_zeros
from skspline.summation._rows import Rows
from skspline.utils._threads import slices
from skspline.utils._typing import Array

_TILE = 256  # sources, whose coordinates then stay in the cache
_FEWEST_TARGETS = 64  # in a block, which repay the copying of its sources
_SHARP = 1e150  # a gap times this, clipped, is its sign
_LEAST_POWER = 1e-3  # nearer to zero, the rise cancels


class Shape(NamedTuple):
    """The kernel's parameters, or a derivative in each."""

    power: float
    shift: float
    roughness: float
    smooth_steps: Array
    rough_steps: Array


class Derivatives(NamedTuple):
    points: Array
    """In the coordinates u and v of the first points."""
    shape: Shape


@helper
def _load_tile(sources: Array, start: int, tile: Array) -> int:
    count = min(sources.shape[0] - start, _TILE)
    for j in range(count):
        for axis in range(sources.shape[1]):
            tile[axis, j] = sources[np.uint64(start + j), axis]
    return count


@helper
def _distances(point: Array, tile: Array, n: int, shape: Shape, work: Array) -> None:
    """Into the first two rows of `work`."""
    width = (point.shape[0] - shape.smooth_steps.shape[0]) // 2
    for j in range(0, n, LANES):
        squared, taxicab = splat(0.0), splat(0.0)
        for axis in range(width):
            gap = splat(point[axis]) - load(tile, (axis, j))
            squared = squared + gap * gap
            taxicab = taxicab + absolute(splat(point[width + axis]) - load(tile, (width + axis, j)))
        for k in range(shape.smooth_steps.shape[0]):
            differs = absolute(clip(splat(point[2 * width + k]) - load(tile, (2 * width + k, j))))
            squared = squared + differs * splat(shape.smooth_steps[k])
            taxicab = taxicab + differs * splat(shape.rough_steps[k])
        store(work, (0, j), squared)
        store(work, (1, j), taxicab)


@compiled
def _fill(
    targets: Array, sources: Array, shape: Shape, unit: float, tile: Array, work: Array, out: Array
) -> None:
    power, steepness, roughness = shape.power, 1 / shape.shift, shape.roughness
    for start in range(0, sources.shape[0], _TILE):
        n = _load_tile(sources, start, tile)
        for i in range(targets.shape[0]):
            _distances(targets[i], tile, n, shape, work)
            for j in range(0, n, LANES):
                rise = exp(power * log(1.0 + steepness * load(work, (0, j)))) - 1.0
                store(work, (0, j), roughness * exp(0.0 - load(work, (1, j))) - unit * rise)
            row = out[i][start:]
            for j in range(n):
                row[j] = work[0, j]


@compiled
def _add_derivatives(
    targets: Array,
    sources: Array,
    shape: Shape,
    adjoint: Array,
    tile: Array,
    work: Array,
    by_point: Array,
    sums: Array,
) -> None:
    """Sums over the sources, weighted by `adjoint`; `TableKernel.derivatives` scales them."""
    power, steepness, n_categories = shape.power, 1 / shape.shift, shape.smooth_steps.shape[0]
    width = (targets.shape[1] - n_categories) // 2
    for start in range(0, sources.shape[0], _TILE):
        n = _load_tile(sources, start, tile)
        for i in range(targets.shape[0]):
            point, weights = targets[i], adjoint[i][start:]
            _distances(point, tile, n, shape, work)
            for j in range(n):
                work[2, j] = weights[j]
            store(work, (2, n), splat(0.0))
            rise = by_power = by_shift = by_roughness = splat(0.0)
            for j in range(0, n, LANES):
                squared, weight = load(work, (0, j)), load(work, (2, j))
                base = 1.0 + steepness * squared
                log_base = log(base)
                value = weight * exp(power * log_base)
                slope, rough = value / base, weight * exp(0.0 - load(work, (1, j)))
                rise, by_power = rise + (value - weight), by_power + value * log_base
                by_shift, by_roughness = by_shift + slope * squared, by_roughness + rough
                store(work, (0, j), slope)
                store(work, (1, j), rough)
            sums[0] += total(rise)
            sums[1] += total(by_power)
            sums[2] += total(by_shift)
            sums[3] += total(by_roughness)
            for axis in range(width):
                pull, push, other = splat(0.0), splat(0.0), width + axis
                for j in range(0, n, LANES):
                    pull = pull + load(work, (0, j)) * (splat(point[axis]) - load(tile, (axis, j)))
                    sign = clip(splat(_SHARP) * (splat(point[other]) - load(tile, (other, j))))
                    push = push + load(work, (1, j)) * sign
                by_point[i, axis] += total(pull)
                by_point[i, other] += total(push)
            for k in range(n_categories):
                pull, push, axis = splat(0.0), splat(0.0), 2 * width + k
                for j in range(0, n, LANES):
                    differs = absolute(clip(splat(point[axis]) - load(tile, (axis, j))))
                    pull = pull + load(work, (0, j)) * differs
                    push = push + load(work, (1, j)) * differs
                sums[4 + k] += total(pull)
                sums[4 + n_categories + k] += total(push)


class TableKernel(PairKernel):
    def __init__(self, shape: Shape) -> None:
        power = math.copysign(max(abs(shape.power), _LEAST_POWER), shape.power)
        steps = (np.array(each, dtype=float) for each in shape[3:])
        self.shape = Shape(power, float(shape.shift), float(shape.roughness), *steps)
        self._unit = 1 / math.expm1(power * math.log1p(1 / shape.shift))

    def _scratch(self, points: Array) -> tuple[Array, Array]:
        width = _TILE + LANES + 8
        return aligned_zeros(points.shape[1], width), aligned_zeros(3, width)

    def between(self, targets: Array, sources: Array, out: Array | None = None) -> Array:
        targets, sources = np.ascontiguousarray(targets), np.ascontiguousarray(sources)
        out = np.empty((len(targets), len(sources))) if out is None else out
        _fill(targets, sources, self.shape, self._unit, *self._scratch(targets), out)
        return out

    def pointwise(self, a: Rows, b: Rows) -> Array:
        assert a.is_plain and b.is_plain
        return self.between(a.points, b.points)

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        return slices(a.n_items, max(BLOCK / max(b.n_items, 1), _FEWEST_TARGETS))

    def derivatives(self, targets: Array, sources: Array, adjoint: Array) -> Derivatives:
        """Of sum(adjoint * K), with the sources held still."""
        (power, shift, roughness, steps, _), unit = self.shape, self._unit
        targets, sources, adjoint = map(np.ascontiguousarray, (targets, sources, adjoint))
        width, sums = (targets.shape[1] - len(steps)) // 2, np.zeros(4 + 2 * len(steps))
        by_point = np.zeros((len(targets), 2 * width))
        scratch = self._scratch(targets)
        _add_derivatives(targets, sources, self.shape, adjoint, *scratch, by_point, sums)
        rise, by_power, by_shift, by_roughness = sums[:4]
        by_squared, at_one = -unit * power / shift, (1 + unit) * rise
        smooth, rough = sums[4:].reshape(2, -1)
        return Derivatives(
            by_point * np.repeat([2 * by_squared, -roughness], width),
            Shape(
                unit * (at_one * math.log1p(1 / shift) - by_power),
                by_squared * (at_one / (1 + shift) - by_shift / shift),
                by_roughness,
                by_squared * smooth,
                -roughness * rough,
            ),
        )
