"""Polynomial and tension splines on a line, as processes with a state.

The state is (f^(p - 1), ..., f', f). Its first entry is driven by white noise, and under tension
decays at the rate tau. Over a step h, the state is multiplied by `carry(h)` and gains noise of the
covariance `spread(h)`, here for white noise of unit intensity.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline.utils._typing import Array

_SHORT, _TERMS = (
    0.5,
    18,
)  # in tau h: a longer step is doubled up from one whose series has converged


class Markov(NamedTuple):
    size: int
    """Of the state."""
    tau: float
    log_intensity: float
    """Of the white noise that gives the space's kernel."""

    @property
    def drift(self) -> Array:
        matrix = np.eye(self.size, k=-1)
        matrix[0, 0] = -self.tau
        return matrix

    def steps(self, lengths: Array) -> tuple[Array, Array]:
        """Carry and spread, each of the shape (steps, size, size)."""
        halvings = np.ceil(np.log2(np.maximum(self.tau * lengths / _SHORT, 1))).astype(np.intp)
        h, p = np.ldexp(lengths, -halvings), self.size
        decays, powers = (
            np.vander(-self.tau * h, _TERMS if self.tau else 1, True),
            np.vander(h, 2 * p, True),
        )
        first, products = (table[: decays.shape[1]] for table in _series(p))
        i, j = np.indices((p, p))
        carry = powers[:, np.abs(i - j)] * ((i >= j) / special.factorial(np.abs(i - j)))
        carry[:, :, 0] = powers[:, :p] * (decays @ first)
        spread = powers[:, i + j + 1] * (decays @ products).reshape(-1, p, p)
        for done in range(halvings.max(initial=0)):
            at = np.flatnonzero(halvings > done)
            spread[at] += carry[at] @ spread[at] @ carry[at].transpose(0, 2, 1)
            carry[at] = carry[at] @ carry[at]
        return carry, spread


@cache
def _series(size: int) -> tuple[Array, Array]:
    """In powers of -tau h: the response to an impulse, and the integrals of its products."""
    first = np.array([[1 / math.factorial(i + k) for i in range(size)] for k in range(_TERMS)])
    exponents = np.add.outer(np.arange(size), np.arange(size)) + 1
    products = [first[: n + 1].T @ first[n::-1] / (exponents + n) for n in range(_TERMS)]
    return first, np.reshape(products, (_TERMS, -1))
