"""Evaluates the real orthonormal spherical harmonics in any dimension.

They are built by separation of variables. A harmonic of degree k + n on S^dim is a harmonic of
degree k on its equator, times an orthonormal Gegenbauer polynomial of degree n in the height.
"""

import math

import numpy as np
from scipy import special

from skspline.summation._rows import Axes
from skspline.utils._typing import Array

# These are the weights of the central difference of order ten for a first derivative.
_CENTRAL_DIFFERENCE = (5 / 6, -5 / 21, 5 / 84, -5 / 504, 1 / 1260)


def harmonic_degrees(dim: int, count: int) -> Array:
    """Return the degree of each of the first `count` harmonics of S^dim."""
    degrees: list[int] = []
    while len(degrees) < count:
        n = degrees[-1] + 1 if degrees else 0
        degrees += [n] * (math.comb(n + dim, dim) - math.comb(max(n + dim - 2, 0), dim))
    return np.array(degrees[:count])


def solid_harmonics(points: Array, degree: int, axes: Axes = ()) -> Array:
    """Return a partial derivative of the harmonic polynomials up to `degree`, one per column.

    On S^2 the column of degree l and order m is l^2 + l + m, with sines for m < 0.
    """
    if axes:
        step = 0.1 / (degree + 1) * np.eye(points.shape[1])[axes[0]]
        differences = [
            weight * sign * solid_harmonics(points + sign * i * step, degree, axes[1:])
            for i, weight in enumerate(_CENTRAL_DIFFERENCE, start=1)
            for sign in (1, -1)
        ]
        return np.sum(differences, axis=0) / step.max()
    circle = points[:, 0] + 1j * points[:, 1]
    by_degree = [[np.full(len(points), 1 / math.sqrt(2 * math.pi))]]
    for n in range(1, degree + 1):
        wave = circle**n / math.sqrt(math.pi)
        by_degree.append([wave.imag, wave.real])
    for dim in range(2, points.shape[1]):
        by_degree = _raise_dimension(by_degree, points[:, : dim + 1])
    return np.column_stack([column for columns in by_degree for column in columns])


def _raise_dimension(lower: list[list[Array]], points: Array) -> list[list[Array]]:
    """Multiply the harmonics of the equator by orthonormal Gegenbauer polynomials."""
    dim, height, squared = points.shape[1] - 1, points[:, -1], (points**2).sum(axis=1)
    out: list[list[Array]] = [[] for _ in lower]
    for k, columns in enumerate(lower):
        a, link, before = k + (dim - 1) / 2, 0.0, np.zeros_like(height)
        current = np.full_like(height, special.beta(0.5, a + 0.5) ** -0.5)
        for n in range(1, len(lower) - k + 1):
            new, half = [current * column for column in columns], len(columns) // 2
            out[k + n - 1] = new[:half] + out[k + n - 1] + new[half:]
            next_link = math.sqrt(n * (n + 2 * a - 1) / ((n + a) * (n + a - 1))) / 2
            before, current = current, (height * current - link * squared * before) / next_link
            link = next_link
    return out
