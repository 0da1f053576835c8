"""The logarithm, the exponential and piecewise polynomials, in every lane of a vector.

Those of libm do not vectorise. The first two here use range reduction followed by a polynomial
(Cody and Waite, 1980). All are written as LLVM code, which Numba compiles far sooner than Python.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skspline.compiler._lanes import LANES, broadcast, shuffle

_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_MANTISSA = 2**52 - 1
_SQRT_HALF, _ONE, _TWO_TO_52 = np.array([math.sqrt(0.5), 1, 2**52]).view(np.int64).tolist()
_LOG_2 = math.log(2.0)
# This Chebyshev fit of 2 atanh(z) / z in z^2 errs by 4e-16 for |z| < 3 - 2 sqrt(2).
_ATANH = (
    2.0000000000000004,
    0.6666666666655292,
    0.40000000061741614,
    0.2857141602110767,
    0.22223434547517906,
    0.18121934431215214,
    0.16837659970680488,
)
# This Taylor series of exp(z) errs by 2e-16 for |z| < log(2) / 2.
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13))
# Arguments are clipped here, so that products of exponentials avoid slow subnormal numbers.
_UNDERFLOW = -300.0
# Adding this rounds to a whole number, and leaves its biased exponent in the last bits of the sum.
_BIASED = 1023 + 2.0**52
# Numba lets LLVM reorder any operation that has no flags, which would spoil the sums with that
# number. So every operation here has this flag, which only lets a product and a sum be fused.
_IN_ORDER = ["contract"]


def _all(number: float) -> Any:
    """Return a constant vector of integers or of floats, according to the type of the number."""
    return ir.Constant(_INTEGERS if isinstance(number, int) else _FLOATS, [number] * LANES)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=_IN_ORDER)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_IN_ORDER)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _add(builder, _multiply(builder, a, b), c)


def _polynomial(builder: Any, coefficients: Sequence[Any], x: Any) -> Any:
    """Generate a polynomial by Horner's rule, which needs the fewest registers."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = _multiply_add(builder, value, x, coefficient)
    return value


def _log(typing_context: Any, value: Any) -> Any:
    """Return the logarithm of positive normal numbers 2^n m, as n log 2 + 2 atanh(z)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # The carry makes m lie within a factor sqrt(2) of one.
        bits = builder.add(builder.bitcast(arguments[0], _INTEGERS), _all(_ONE - _SQRT_HALF))
        m = builder.add(builder.and_(bits, _all(_MANTISSA)), _all(_SQRT_HALF))
        # AVX2 cannot convert 64-bit integers, so n is read from the last bits of a float.
        n = builder.or_(builder.lshr(bits, _all(52)), _all(_TWO_TO_52))
        n, m = (
            _add(builder, builder.bitcast(n, _FLOATS), _all(-_BIASED)),
            builder.bitcast(m, _FLOATS),
        )
        z = builder.fdiv(_add(builder, m, _all(-1.0)), _add(builder, m, _all(1.0)), flags=_IN_ORDER)
        ratio = _polynomial(builder, [*map(_all, _ATANH)], _multiply(builder, z, z))
        return _multiply_add(builder, z, ratio, _multiply(builder, n, _all(_LOG_2)))

    return value(value), generate


def _exp(typing_context: Any, value: Any) -> Any:
    """Return the exponential of numbers n log 2 + z below 700, as 2^n exp(z)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = _all(_UNDERFLOW)
        x = builder.select(builder.fcmp_ordered(">", arguments[0], least), arguments[0], least)
        biased = _multiply_add(builder, x, _all(1 / _LOG_2), _all(_BIASED))
        power = builder.shl(builder.bitcast(biased, _INTEGERS), _all(52))
        z = _multiply_add(builder, _add(builder, biased, _all(-_BIASED)), _all(-_LOG_2), x)
        # So long a chain would keep the processor waiting, so the terms are first joined in pairs.
        constant, *terms = map(_all, _TAYLOR)
        pairs = [_multiply_add(builder, b, z, a) for a, b in zip(terms[::2], terms[1::2])]
        rest = _polynomial(builder, pairs, _multiply(builder, z, z))
        series = _multiply_add(builder, rest, z, constant)
        return _multiply(builder, builder.bitcast(power, _FLOATS), series)

    return value(value), generate


def _columns(builder: Any, rows: list[Any]) -> list[Any]:
    """Generate the transpose of some vectors, by interleaving them in pairs."""
    width = rows[0].type.count
    while len(rows) > width:
        rows = [shuffle(builder, a, range(2 * width), b) for a, b in zip(rows, rows[width:])]
    step, size = 1, rows[0].type.count
    while step < width:
        low = [i if not i & step else size + i - step for i in range(size)]
        high = [i + step for i in low]
        rows = [
            shuffle(builder, rows[i & ~step], high if i & step else low, rows[i | step])
            for i in range(width)
        ]
        step *= 2
    return rows


def _piecewise(typing_context: Any, table: Any, value: Any, bits: Any, first: Any) -> Any:
    """Evaluate polynomials of eight terms, with a row of `table` for each segment of an octave.

    The leading bits of a positive number, less `first`, give its row. They are the exponent and
    `bits` more. The remaining bits give its position in the segment, from -1 to 1.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        own, shift = builder.bitcast(arguments[1], _INTEGERS), broadcast(builder, arguments[2])
        index = builder.lshr(own, builder.sub(_all(52), shift))
        index = builder.sub(index, broadcast(builder, arguments[3]))
        # Numbers beyond either end of the table take the first row.
        count = broadcast(builder, builder.extract_value(array.shape, 0))
        index = builder.select(builder.icmp_unsigned("<", index, count), index, _all(0))
        place = builder.or_(builder.and_(builder.shl(own, shift), _all(_MANTISSA)), _all(_ONE))
        z = _multiply_add(builder, builder.bitcast(place, _FLOATS), _all(2.0), _all(-3.0))
        # Loading whole rows and transposing them is several times faster than gathering.
        start = builder.bitcast(array.data, ir.VectorType(ir.DoubleType(), 8).as_pointer())
        lanes = (builder.extract_element(index, ir.IntType(32)(i)) for i in range(LANES))
        rows = [builder.load(builder.gep(start, [row]), align=8) for row in lanes]
        return _polynomial(builder, _columns(builder, rows), z)

    return value(table, value, types.int64, types.int64), generate


log: Any = intrinsic(_log)
exp: Any = intrinsic(_exp)
piecewise: Any = intrinsic(_piecewise)
