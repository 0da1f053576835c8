"""Radial profiles g(u) of the squared distance u, and their piecewise Chebyshev interpolants.

A profile without a closed form is tabulated for the compiled loops. A table cuts each octave of u
into 2^bits segments, on each of which g is a polynomial of TABLE_TERMS terms. The leading bits of
the floating-point number u give its segment, so no logarithm is needed.
"""

import copy
import math
from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from skspline.exceptions import AccuracyWarning
from skspline.utils._reporting import warn
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# These codes name the closed forms of `Profile.closed_form`, and the lack of one.
TABLE, ROOT, LOGARITHM, POWER = 0, 1, 2, 3
# Tables start at this power of two, and smaller squared distances count as zero.
LOWEST_EXPONENT = -120
SMALLEST_SQUARE = 2.0**LOWEST_EXPONENT
# A segment fills one cache line. With 16 segments an octave, a power is then exact to rounding.
TABLE_TERMS = 8
# A user's profile is refined to this error, but to no more bits, since the table would leave the
# cache.
_TABLE_GOAL, _MOST_BITS = 1e-11, 10
# A table with a larger relative error than this gives a warning.
TABLE_ERROR = 1e-7


class Packed(NamedTuple):
    """Some derivatives of a profile, in the form that the compiled loops read."""

    forms: Array
    """A row for each derivative, with the kind, p, a and b of its form and its value at zero."""
    tables: Array
    """The polynomial coefficients for each derivative and segment."""
    bits: int
    """An octave of u has 2**bits segments."""


class Profile(ABC):
    """A radial kernel as a function g(u) of the squared distance, which is smooth for u > 0."""

    smoothness: float = math.inf
    """The exponent of the first singular term r**smoothness at the origin."""
    homogeneous = False
    """Whether g is a pure power, so that one far field serves boxes of all sizes."""
    costly = False
    """Whether to build tables through `sparse_sample`, which needs g to be analytic in log u."""
    trusted = True
    """Whether g is known to be smooth. If it is not, its tables are checked and refined."""

    def __init__(self) -> None:
        self._tables: dict[tuple[int, int], Array] = {}
        self._packs: dict[tuple[tuple[int, ...], int], Packed] = {}
        self._bits = 4
        self._window = (LOWEST_EXPONENT, math.inf)

    def windowed(self, low: int, high: int) -> "Profile":
        """Return a copy that is tabulated only for 2^low <= u < 2^high, and is constant below."""
        other = copy.copy(self)
        if self.trusted:
            Profile.__init__(other)
            other._window = (max(low, LOWEST_EXPONENT), high)
        return other

    @abstractmethod
    def derivative(self, u: Array, order: int) -> Array:
        """Return the derivative of this order with respect to u, at u > 0."""

    @abstractmethod
    def at_zero(self, order: int) -> float:
        """Return the derivative of this order at u = 0. It is asked for only if it is finite."""

    def closed_form(self, order: int) -> tuple[int, int, float, float] | None:
        """Return the derivative's closed form as (kind, p, a, b), or None if it needs a table.

        ROOT stands for a u^p sqrt(u), LOGARITHM for u^p (a log u + b), and POWER for a u^p u^b.
        """
        return None

    def packed(self, orders: tuple[int, ...], largest: float) -> Packed:
        """Prepare the given derivatives for squared distances up to `largest`."""
        if not largest < 1e200:
            raise ValueError(
                "X holds points over 1e100 times as far away as the sites are spread, "
                "where the kernel overflows. Check the units of X."
            )
        top = 8 * max(1, math.ceil(math.log2(largest + 1) / 8 + 0.01))
        if (orders, top) not in self._packs:
            self._packs[orders, top] = self._pack(orders, top)
        return self._packs[orders, top]

    def _pack(self, orders: tuple[int, ...], top: int) -> Packed:
        """Gather the closed forms and the tables of the derivatives, for u up to 2^top."""
        forms = np.zeros((len(orders), 5))
        tabulated = []
        for i, order in enumerate(orders):
            # An infinite derivative only ever multiplies a monomial that vanishes faster.
            forms[i, 4] = self.at_zero(order) if 2 * order < self.smoothness else 0.0
            form = self.closed_form(order)
            if form is None:
                tabulated.append(i)
            else:
                forms[i, :4] = form
        if not self.trusted:
            self._refine([orders[i] for i in tabulated], top)
        bits = self._bits
        n_segments = ((top - LOWEST_EXPONENT) << bits) if tabulated else 0
        tables = np.zeros((len(orders), 1 + n_segments, TABLE_TERMS))
        for i in tabulated:
            tables[i, 0, 0] = forms[i, 4]
            tables[i, 1:] = self._table(orders[i], top, bits)[:n_segments]
        return Packed(forms, tables, bits)

    def _table(self, order: int, top: int, bits: int) -> Array:
        """Return the polynomial coefficients of a derivative on every segment up to 2^top."""
        table = self._tables.get((order, bits))
        if table is None or len(table) < (top - LOWEST_EXPONENT) << bits:
            nodes, to_chebyshev, to_powers = _segment_rule()
            low, high = self._window[0], int(min(self._window[1], top))
            u = _segment_points(min(low, high - 1), high, bits, nodes)
            sample = self.sparse_sample if self.costly else self.derivative
            values = sample(u.ravel(), order).reshape(u.shape)
            mean = values.mean(axis=1)
            table = (values - mean[:, None]) @ to_chebyshev @ to_powers
            table[:, 0] += mean
            below = ((high - LOWEST_EXPONENT) << bits) - len(table)
            table = np.pad(table, ((below, (top - high) << bits), (0, 0)))
            table[:below, 0] = mean[0]
            self._tables[order, bits] = table
        return table

    def sparse_sample(self, u: Array, order: int) -> Array:
        """Return a derivative from few evaluations, by Chebyshev interpolation in log u."""
        nodes = chebyshev.chebpts1(22)
        position = np.log2(u) / 2
        panel = np.floor(position).astype(int)
        starts = np.arange(panel.min(), panel.max() + 1)
        coarse = 4.0 ** (starts[:, None] + (nodes + 1) / 2)
        values = self.derivative(coarse.ravel(), order).reshape(coarse.shape)
        coef = np.linalg.solve(chebyshev.chebvander(nodes, 21), values.T)
        local = np.log2(np.ldexp(u, -2 * panel)) - 1
        return chebyshev.chebval(local, coef[:, panel - starts[0]], tensor=False)

    def _refine(self, orders: list[int], top: int) -> None:
        """Halve the segments until the tables agree with the profile between nodes."""
        probes = np.array([-0.999, 0.37, 0.999])
        for order in orders:
            while True:
                u = _segment_points(LOWEST_EXPONENT, top, self._bits, probes)
                exact = self.derivative(u.ravel(), order).reshape(u.shape)
                table = self._table(order, top, self._bits)[: len(u)]
                found = table @ np.vander(probes, TABLE_TERMS, increasing=True).T
                size = np.maximum.accumulate(np.abs(exact).max(axis=1)) + TINY
                size = np.maximum(size, np.abs(exact[u < 4]).max() * (order == 0))
                size = np.maximum(size, np.abs(exact[(u > 0.25) & (u < 4)]).max())
                error = (np.abs(found - exact).max(axis=1) / size).max()
                if error < _TABLE_GOAL or self._bits >= _MOST_BITS:
                    break
                self._bits += 2
            if not error < TABLE_ERROR:
                warn(
                    f"The kernel's profile is tabulated to a relative error of only "
                    f"{error:.1g}: it is not smooth away from r = 0. Subclass "
                    "skspline.kernels.Kernel to have it evaluated pair by pair.",
                    AccuracyWarning,
                )


class Rescaled(Profile):
    """The profile `base(factor * u + shift)`."""

    def __init__(self, base: Profile, factor: float = 1.0, shift: float = 0.0) -> None:
        super().__init__()
        self.base, self.factor, self.shift = base, factor, shift
        self.smoothness = math.inf if shift else base.smoothness
        self.trusted = base.trusted

    def derivative(self, u: Array, order: int) -> Array:
        inner = self.factor * u + self.shift
        return self.factor**order * self.base.derivative(inner, order)

    def at_zero(self, order: int) -> float:
        if self.shift:
            return float(self.derivative(np.zeros(1), order)[0])
        return self.factor**order * self.base.at_zero(order)


@cache
def _segment_rule() -> tuple[Array, Array, Array]:
    """Return the nodes on [-1, 1], and the maps from values to Chebyshev series to powers."""
    nodes = chebyshev.chebpts1(TABLE_TERMS)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, TABLE_TERMS - 1)).T
    to_powers = np.zeros((TABLE_TERMS, TABLE_TERMS))
    for degree, unit in enumerate(np.eye(TABLE_TERMS)):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(unit)
    return nodes, to_chebyshev, to_powers


def _segment_points(low: int, top: int, bits: int, local: Array) -> Array:
    """Return the points at the `local` coordinates, in [-1, 1], of every segment."""
    mantissa = 1 + (np.arange(2**bits)[:, None] + (local + 1) / 2) / 2**bits
    octaves = 2.0 ** np.arange(low, top)
    return (octaves[:, None, None] * mantissa).reshape(-1, len(local))
