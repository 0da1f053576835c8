"""Expands derivatives of a radial kernel into sums that one compiled loop can run.

Every derivative of g(|x - y|^2) is a sum of *shapes*: a derivative of g times a
monomial in x - y. A program lists the shapes, and what each adds to which pair of
operators.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skspline.summation._rows import Axes, Operator
from skspline.utils._typing import Array

Shape = tuple[int, Axes]


class Program(NamedTuple):
    shapes: Array  # profile slot, first entry, last entry + 1, degree, axes...
    pairs: Array  # per entry: left operator, right operator
    weights: Array  # per entry


@lru_cache(maxsize=4096)
def radial_shapes(axes: Axes) -> dict[Shape, float]:
    """Expand the partial derivative of g(|x|^2) along `axes`."""
    if not axes:
        return {(0, ()): 1.0}
    axis, out = axes[-1], defaultdict[Shape, float](float)
    for (order, monomial), weight in radial_shapes(axes[:-1]).items():
        out[order + 1, tuple(sorted((*monomial, axis)))] += 2 * weight
        if axis in monomial:
            at = monomial.index(axis)
            lower = monomial[:at] + monomial[at + 1 :]
            out[order, lower] += monomial.count(axis) * weight
    return dict(out)


@lru_cache(maxsize=256)
def build_program(
    left: tuple[Operator, ...], right: tuple[Operator, ...], variances: tuple[float, ...]
) -> tuple[tuple[int, ...], Program]:
    """The derivatives of g that are needed, and the program for independent channels."""
    by_channel = defaultdict(list)
    for j, operator in enumerate(right):
        for channel, axes, weight in operator:
            by_channel[channel].append((j, axes, (-1) ** len(axes) * weight))
    entries = defaultdict[Shape, dict[tuple[int, int], float]](lambda: defaultdict(float))
    for i, operator in enumerate(left):
        for channel, axes, weight in operator:
            for j, other_axes, other_weight in by_channel[channel]:
                scale = weight * other_weight * variances[channel]
                both = tuple(sorted(axes + other_axes))
                for shape, count in radial_shapes(both).items():
                    entries[shape][i, j] += scale * count

    used = sorted(shape for shape, cells in entries.items() if any(cells.values()))
    orders = tuple(sorted({order for order, _ in used}))
    width = max((len(monomial) for _, monomial in used), default=0)
    shapes = np.zeros((len(used), 4 + width), dtype=np.int64)
    cells: list[tuple[tuple[int, int], float]] = []
    for row, (order, monomial) in zip(shapes, used):
        first = len(cells)
        cells += [cell for cell in entries[order, monomial].items() if cell[1]]
        header = (orders.index(order), first, len(cells), len(monomial))
        row[: 4 + len(monomial)] = header + monomial
    pairs = np.array([pair for pair, _ in cells], dtype=np.int64).reshape(-1, 2)
    return orders, Program(shapes, pairs, np.array([w for _, w in cells], dtype=float))
