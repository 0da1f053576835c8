"""The tolerances from which all others derive. Each is relative to the size of what it judges."""

import numpy as np

from skspline.utils._typing import Array

EPS = float(np.finfo(float).eps)
"""The spacing of double precision."""

ROUNDING = 2e-15
"""The error of one computed value, such as that of a kernel: about ten roundings."""

ACCUMULATED = 1e-13
"""The error that roundings add up to in a long sum or a factorisation."""

SAME = 1e-12
"""Two numbers that agree this closely were meant to be equal."""

NEGLIGIBLE = 1e-9
"""A difference that is well above rounding error, but that no result depends on."""

SINGLE = 1e-6
"""An error that data in single precision, or printed to seven digits, could show."""

VISIBLE = 1e-3
"""An error that a plot could show."""

TINY = 1e-300
"""This one is absolute. Added to a divisor or before a logarithm, it keeps a zero harmless."""


def rounding_level(values: Array) -> Array:
    """Return, for each column, the difference below which two entries count as equal."""
    low, high = values.min(axis=0), values.max(axis=0)
    return 8 * EPS * np.maximum(-low, high) + SAME * (high - low)
