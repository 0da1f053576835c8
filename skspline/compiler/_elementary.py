"""The logarithm and the exponential in forms that vectorise, which those of libm do not.

Both use range reduction followed by a polynomial (Cody and Waite, 1980). Each takes a single number
or a vector of lanes.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from skspline.compiler._jit import inlined

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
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
# Adding this to a whole number leaves that number's biased exponent in the last bits of the sum.
_BIASED = 1023 + 2.0**52


def _integers(value: Any, bits: int) -> Any:
    """Return the LLVM integer type of this many bits that has as many lanes as `value`."""
    is_vector = isinstance(value.type, ir.VectorType)
    return ir.VectorType(ir.IntType(bits), value.type.count) if is_vector else ir.IntType(bits)


def _like(value: Any, number: float) -> Any:
    """Return a constant of the same LLVM type as `value`."""
    is_vector = isinstance(value.type, ir.VectorType)
    return ir.Constant(value.type, [number] * value.type.count if is_vector else number)


def _split(typing_context: Any, value: Any) -> Any:
    """Generate (n, m) with value = 2^n m, where m is within a factor sqrt(2) of one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, bits = arguments[0], builder.bitcast(arguments[0], _integers(arguments[0], 64))
        n = builder.ashr(builder.sub(bits, _like(bits, _SQRT_HALF_BITS)), _like(bits, 52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(n, _like(bits, 52))), x.type)
        exponent = builder.sitofp(builder.trunc(n, _integers(x, 32)), x.type)
        return context.make_tuple(builder, signature.return_type, [exponent, mantissa])

    return types.UniTuple(value, 2)(value), generate


def _reduce(typing_context: Any, value: Any) -> Any:
    """Generate (2^n, z) with value = n log 2 + z, where z is as small as possible."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = _like(arguments[0], _UNDERFLOW)
        x = builder.select(builder.fcmp_ordered(">", arguments[0], least), arguments[0], least)
        name = f"v{x.type.count}f64" if isinstance(x.type, ir.VectorType) else "f64"
        kind = ir.FunctionType(x.type, [x.type])
        rint = cgutils.get_or_insert_function(builder.module, kind, f"llvm.rint.{name}")
        n = builder.call(rint, [builder.fmul(x, _like(x, 1 / _LOG_2))])
        bits = builder.bitcast(builder.fadd(n, _like(x, _BIASED)), _integers(x, 64))
        whole = builder.fmul(n, _like(x, _LOG_2))
        power = builder.bitcast(builder.shl(bits, _like(bits, 52)), x.type)
        return context.make_tuple(builder, signature.return_type, [power, builder.fsub(x, whole)])

    return types.UniTuple(value, 2)(value), generate


_exponent_and_mantissa: Any = intrinsic(_split)
_power_and_remainder: Any = intrinsic(_reduce)


@inlined
def log(x: Any) -> Any:
    """Return the logarithm of a positive normal number, as exponent * log 2 + 2 atanh(z)."""
    exponent, mantissa = _exponent_and_mantissa(x)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    w = z * z
    w2 = w * w
    low = (_ATANH[0] + w * _ATANH[1]) + w2 * (_ATANH[2] + w * _ATANH[3])
    high = (_ATANH[4] + w * _ATANH[5]) + w2 * _ATANH[6]
    return z * (low + w2 * w2 * high) + exponent * _LOG_2


@inlined
def exp(x: Any) -> Any:
    """Return the exponential of x, which must be below 700."""
    (power, z), c = _power_and_remainder(x), _TAYLOR
    value = c[8] + z * (c[9] + z * (c[10] + z * (c[11] + z * c[12])))
    value = c[4] + z * (c[5] + z * (c[6] + z * (c[7] + z * value)))
    return power * (c[0] + z * (c[1] + z * (c[2] + z * (c[3] + z * value))))
