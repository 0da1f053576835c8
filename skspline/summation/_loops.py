"""The compiled inner loops.

Work is done on tiles that stay in the L1 cache, in simple passes that vectorise. The
kernel's form is data, so each loop is compiled once for every kernel and parameter.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline._typing import Array
from skspline.summation._jit import bits_to_float, compiled, float_to_bits, helper
from skspline.summation._profile import (
    LOGARITHM,
    LOWEST_EXPONENT,
    ROOT,
    TINY,
    Packed,
    Profile,
)
from skspline.summation._program import Program

TILE = 512
LANES = 32  # tiles are padded to this, so that no scalar remainder loop runs

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2.0)
_ONE = np.int64(1)
# Chebyshev fit of 2 atanh(z) / z in z^2, for |z| < 3 - 2 sqrt(2); its error is 4e-16.
_ATANH = (
    2.0000000000000004,
    0.6666666666655292,
    0.40000000061741614,
    0.2857141602110767,
    0.22223434547517906,
    0.18121934431215214,
    0.16837659970680488,
)


class Scratch(NamedTuple):
    """One thread's working memory."""

    delta: Array  # x - y, by axis
    squared: Array  # |x - y|^2
    radial: Array  # the profile's derivatives, then one row for the current shape
    sources: Array
    strengths: Array


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


def new_scratch(
    dim: int, packed: Packed, n_strengths: int = 0, width: int = TILE
) -> Scratch:
    # The spare columns keep rows from falling into the same cache sets.
    heights = (dim, 1, len(packed.forms) + 1, dim, n_strengths)
    delta, squared, *others = (aligned_zeros(height, width + 8) for height in heights)
    return Scratch(delta, squared[0], *others)


@helper
def evaluate_profiles(packed: Packed, u: Array, n: int, radial: Array) -> None:
    """Fill the first n columns of `radial` with the profile's derivatives at u."""
    forms = packed.forms
    for slot in range(forms.shape[0]):
        out = radial[slot]
        kind, power = forms[slot, 0], int(forms[slot, 1])
        a, b, at_zero = forms[slot, 2], forms[slot, 3], forms[slot, 4]
        if kind == LOGARITHM:
            for j in range(n):
                # log u = exponent * log 2 + 2 atanh(z); libm's log does not vectorise.
                bits = float_to_bits(u[j])
                exponent = (bits - _SQRT_HALF_BITS) >> 52
                mantissa = bits_to_float(bits - (exponent << 52))
                z = (mantissa - 1.0) / (mantissa + 1.0)
                w = z * z
                w2 = w * w
                low = (_ATANH[0] + w * _ATANH[1]) + w2 * (_ATANH[2] + w * _ATANH[3])
                high = (_ATANH[4] + w * _ATANH[5]) + w2 * _ATANH[6]
                value = a * (z * (low + w2 * w2 * high) + exponent * _LOG_2) + b
                value *= u[j] if power > 0 else 1.0
                out[j] = value if u[j] >= TINY else at_zero
        elif kind == ROOT:
            for j in range(n):
                value = a * math.sqrt(u[j]) * (u[j] if power > 0 else 1.0)
                out[j] = value if u[j] >= TINY else at_zero
        else:
            table, shift = packed.tables[slot], 52 - packed.bits
            first = ((1023 + LOWEST_EXPONENT) << packed.bits) - 1
            mask, scale = (_ONE << shift) - 1, 2.0 / (_ONE << shift)
            for j in range(n):
                bits = float_to_bits(u[j])
                segment = (bits >> shift) - first
                c = table[np.uint64(segment if segment > 0 else 0)]
                z = (bits & mask) * scale - 1.0
                value = c[4] + z * (c[5] + z * (c[6] + z * c[7]))
                out[j] = c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * value)))
        for _ in range(power - 1):
            for j in range(n):
                out[j] *= u[j]
        for _ in range(-power):
            for j in range(n):
                out[j] /= u[j] if u[j] >= TINY else 1.0


@compiled
def _profiles_at(packed: Packed, u: Array, out: Array) -> None:
    evaluate_profiles(packed, u, u.shape[0], out)


def profile_values(profile: Profile, u: Array, order: int) -> Array:
    """A derivative of the profile at any squared distances, as the loops compute it."""
    out = np.empty((1, u.size))
    _profiles_at(profile.packed((order,), float(u.max())), u.ravel(), out)
    return out.reshape(u.shape)


@helper
def evaluate_shape(shape: Array, delta: Array, n: int, radial: Array) -> int:
    """A derivative of the profile times a monomial; returns its row of `radial`."""
    if shape[3] == 0:
        return shape[0]
    current, out = radial[shape[0]], radial[radial.shape[0] - 1]
    factor = delta[shape[4]]
    for j in range(n):
        out[j] = current[j] * factor[j]
    for position in range(1, shape[3]):
        factor = delta[shape[4 + position]]
        for j in range(n):
            out[j] *= factor[j]
    return radial.shape[0] - 1


@helper
def _distances(point: Array, n: int, with_delta: bool, scratch: Scratch) -> None:
    u, sources, dim = scratch.squared, scratch.sources, point.shape[0]
    x, y = sources[0], sources[1 if dim > 1 else 0]
    px, py, second = point[0], point[1 if dim > 1 else 0], 1.0 if dim > 1 else 0.0
    for j in range(n):
        dx, dy = px - x[j], py - y[j]
        u[j] = dx * dx + second * dy * dy
    for axis in range(2, dim):
        x, px = sources[axis], point[axis]
        for j in range(n):
            dx = px - x[j]
            u[j] += dx * dx
    for axis in range(dim if with_delta else 0):
        x, px, delta = sources[axis], point[axis], scratch.delta[axis]
        for j in range(n):
            delta[j] = px - x[j]


@helper
def _load(source: Array, start: int, count: int, tile: Array, at: int) -> None:
    """Copy rows of `source` into columns of `tile`."""
    for row in range(source.shape[1]):
        for j in range(count):
            tile[row, np.uint64(at + j)] = source[np.uint64(start + j), row]


@compiled
def add_sums(
    targets: Array,
    sources: Array,
    strengths: Array,
    boxes: Array,
    ranges: Array,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    out: Array,
) -> None:
    """Add kernel sums to `out`, of shape (targets, left operators, k).

    A row of `boxes` is a run of targets and a run of `ranges`, which are the runs of
    sources that act on them. `strengths` has shape (sources, right operators * k).
    """
    shapes, radial, k = program.shapes, scratch.radial, out.shape[2]
    for box in range(boxes.shape[0]):
        run, done = boxes[box, 2], np.int64(0)
        while run < boxes[box, 3]:
            n = np.int64(0)
            while n < TILE and run < boxes[box, 3]:
                start = ranges[run, 0] + done
                left = ranges[run, 1] - start
                count = left if left < TILE - n else TILE - n
                _load(sources, start, count, scratch.sources, n)
                _load(strengths, start, count, scratch.strengths, n)
                n += count
                done += count
                if count == left:
                    run, done = run + 1, 0
            while n % LANES:
                _load(sources, start, _ONE, scratch.sources, n)
                for row in range(strengths.shape[1]):
                    scratch.strengths[row, n] = 0.0
                n += 1
            for i in range(boxes[box, 0], boxes[box, 1]):
                _distances(targets[i], n, shapes.shape[1] > 4, scratch)
                evaluate_profiles(packed, scratch.squared, n, radial)
                for s in range(shapes.shape[0]):
                    shape = radial[evaluate_shape(shapes[s], scratch.delta, n, radial)]
                    for entry in range(shapes[s, 1], shapes[s, 2]):
                        slot, other = program.pairs[entry, 0], program.pairs[entry, 1]
                        for column in range(k):
                            weights, total = scratch.strengths[other * k + column], 0.0
                            for j in range(n):
                                total += shape[j] * weights[j]
                            out[i, slot, column] += program.weights[entry] * total


@compiled
def add_matrix(
    targets: Array,
    sources: Array,
    factors: tuple[Array, Array],
    outputs: tuple[Array, Array],
    packed: Packed,
    program: Program,
    scratch: Scratch,
    out: Array,
) -> None:
    """Add kernel entries to `out`: (targets, their outputs, sources' outputs, sources)."""
    shapes, radial = program.shapes, scratch.radial
    for start in range(0, sources.shape[0], TILE):
        left = sources.shape[0] - start
        n = left if left < TILE else TILE
        _load(sources, start, n, scratch.sources, np.int64(0))
        for i in range(targets.shape[0]):
            _distances(targets[i], n, shapes.shape[1] > 4, scratch)
            evaluate_profiles(packed, scratch.squared, n, radial)
            for s in range(shapes.shape[0]):
                shape = radial[evaluate_shape(shapes[s], scratch.delta, n, radial)]
                for entry in range(shapes[s, 1], shapes[s, 2]):
                    a, b = program.pairs[entry, 0], program.pairs[entry, 1]
                    weight = program.weights[entry] * factors[0][a, i]
                    right = factors[1][b][start:]
                    row = out[i, outputs[0][a], outputs[1][b]][start:]
                    for j in range(n):
                        row[j] += weight * shape[j] * right[j]
