"""Central differences for the operator whose Green's function is the div-curl kernel.

    P = (-Laplacian)^(m - 1) (-Laplacian + (1 - rho) grad div)        (Dodu and Rabut, 2002, eq. 13)

With s = -(the second difference), the derivatives of one axis are exact up to degree 2 k + 3 and
2 k + 2 in

    -D^2 = sum_{j=0..k} 2 j!^2 / (2 j + 2)! s^(j + 1),
       D = sum_{j=0..k} j!^2 / (2 j + 1)! s^j D_0,

where D_0 is the central difference. Powers are taken by repeated subtraction, which loses no more
digits than the data's own rounding does. Arrays must end in `reach` zeros on every side.
"""

import math
from functools import reduce

import numpy as np

from skspline.utils._typing import Array


def reach(m: int, k: int) -> int:
    """Return the number of nodes by which the stencil extends to each side."""
    return m * (k + 1)


def _s(values: Array, axis: int) -> Array:
    """Return the negated second difference along an axis."""
    return -np.diff(values, 2, axis, prepend=0.0, append=0.0)


def _series(values: Array, axis: int, k: int, order: int) -> Array:
    """Apply the series in s that belongs to the derivative of this order."""
    total = np.zeros_like(values)
    for j in range(k + 1):
        total += order * math.factorial(j) ** 2 / math.factorial(2 * j + order) * values
        values = _s(values, axis)
    return total


def apply_operator(field: Array, steps: Array, m: int, rho: float, k: int) -> Array:
    """Apply P to an array with an axis for each coordinate, and a last one of components."""

    def first(values: Array, a: int) -> Array:
        central = np.roll(values, -1, a) - np.roll(values, 1, a)
        return _series(central, a, k, 1) / (2 * steps[a])

    def second(values: Array, a: int) -> Array:
        return -_series(_s(values, a), a, k, 2) / steps[a] ** 2

    def laplacian(values: Array) -> Array:
        return reduce(np.add, (second(values, a) for a in axes))

    axes = range(len(steps))
    out = -laplacian(field)
    slopes = [first(field[..., a], a) for a in axes]
    for a in axes:
        others = np.sum([slopes[b] for b in axes if b != a], axis=0)
        out[..., a] += (1 - rho) * (second(field[..., a], a) + first(others, a))
    for _ in range(m - 1):
        out = -laplacian(out)
    return out
