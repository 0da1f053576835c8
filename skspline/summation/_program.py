"""Expands derivatives of a radial kernel into sums that one compiled loop can run.

By the chain and product rules, every derivative of g(|x - y|^2) is a sum of terms, each of which is
a derivative of g times a monomial in x - y. A program lists those terms, and what each adds to
which pair of operators.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skspline.summation._rows import Axes, Operator
from skspline.utils._typing import Array

RadialTerm = tuple[int, Axes]
"""The order of a derivative of g, and the monomial that multiplies it."""


class Program(NamedTuple):
    """The terms of a kernel between two lists of operators, as arrays for the compiled loops.

    An entry adds one term, times a weight, to the kernel between one pair of operators.
    """

    terms: Array
    """A row of integers for each term.

    A row holds the index of the derivative in the packed profile, the start and stop of the
    term's entries, the degree of its monomial, and then that monomial's axes.
    """
    pairs: Array
    """The indices of the left and the right operator of each entry."""
    weights: Array
    """The weight of each entry."""


@lru_cache(maxsize=4096)
def radial_terms(axes: Axes) -> dict[RadialTerm, float]:
    """Return the coefficient of each term in the derivative of g(|x|^2) along `axes`."""
    if not axes:
        return {(0, ()): 1.0}
    axis, out = axes[-1], defaultdict[RadialTerm, float](float)
    for (order, monomial), weight in radial_terms(axes[:-1]).items():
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
    """Return the orders of the derivatives of g that are needed, and the program.

    The operators act on independent potentials, whose kernels are g times their variances.
    """
    by_potential = defaultdict(list)
    for j, operator in enumerate(right):
        for potential, axes, weight in operator:
            by_potential[potential].append((j, axes, (-1) ** len(axes) * weight))
    entries = defaultdict[RadialTerm, dict[tuple[int, int], float]](lambda: defaultdict(float))
    for i, operator in enumerate(left):
        for potential, axes, weight in operator:
            for j, other_axes, other_weight in by_potential[potential]:
                scale = weight * other_weight * variances[potential]
                both = tuple(sorted(axes + other_axes))
                for term, count in radial_terms(both).items():
                    entries[term][i, j] += scale * count

    used = sorted(term for term, cells in entries.items() if any(cells.values()))
    orders = tuple(sorted({order for order, _ in used}))
    width = max((len(monomial) for _, monomial in used), default=0)
    terms = np.zeros((len(used), 4 + width), dtype=np.int64)
    cells: list[tuple[tuple[int, int], float]] = []
    for row, (order, monomial) in zip(terms, used):
        first = len(cells)
        cells += [cell for cell in entries[order, monomial].items() if cell[1]]
        header = (orders.index(order), first, len(cells), len(monomial))
        row[: 4 + len(monomial)] = header + monomial
    pairs = np.array([pair for pair, _ in cells], dtype=np.int64).reshape(-1, 2)
    return orders, Program(terms, pairs, np.array([w for _, w in cells], dtype=float))
