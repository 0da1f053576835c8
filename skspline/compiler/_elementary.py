"""The logarithm and exponential in forms that vectorise, which those of libm do not."""

import math

import numpy as np

from skspline.compiler._jit import bits_to_float, float_to_bits, inlined

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2.0)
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
_TAYLOR = tuple(1 / math.factorial(n) for n in range(13))  # errs by 2e-16 up to log(2) / 2
_UNDERFLOW = -300.0  # products of such exponentials are not yet subnormal, and so slow
_INTEGER_BITS = 1023 + 2.0**52  # in a sum with this, the last bits are a biased exponent


@inlined
def log(x: float) -> float:
    """exponent * log 2 + 2 atanh(z), for a positive normal number."""
    bits = float_to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = bits_to_float(bits - (exponent << 52))
    z = (mantissa - 1.0) / (mantissa + 1.0)
    w = z * z
    w2 = w * w
    low = (_ATANH[0] + w * _ATANH[1]) + w2 * (_ATANH[2] + w * _ATANH[3])
    high = (_ATANH[4] + w * _ATANH[5]) + w2 * _ATANH[6]
    return z * (low + w2 * w2 * high) + exponent * _LOG_2


@inlined
def exp(x: float) -> float:
    """2^n exp(z), for x below 700."""
    x = x if x > _UNDERFLOW else _UNDERFLOW
    n = np.floor(x * (1 / _LOG_2) + 0.5)
    z, c = x - n * _LOG_2, _TAYLOR
    z2 = z * z
    z4 = z2 * z2
    low = (c[0] + z * c[1]) + z2 * (c[2] + z * c[3])
    middle = (c[4] + z * c[5]) + z2 * (c[6] + z * c[7])
    high = (c[8] + z * c[9]) + z2 * (c[10] + z * c[11]) + z4 * c[12]
    return (low + z4 * (middle + z4 * high)) * bits_to_float(float_to_bits(n + _INTEGER_BITS) << 52)
