"""The state-space form of polynomial and tension splines on a line (Wecker and Ansley, 1983).

This is the model that the Kalman filter and smoother work on. The state is (f^(p - 1), ..., f', f).
Its first entry is driven by white noise, and under tension it decays at the rate tau. Over a step
h, the state is multiplied by a transition matrix and gains process noise. Both come from Taylor
series, with scaling and squaring for long steps.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skspline.utils._typing import Array

# Up to this value of tau h, the series reach rounding error in this many terms.
_SHORT, _TERMS = 0.5, 18


class Markov(NamedTuple):
    """A linear stochastic differential equation whose solution has the spline's kernel."""

    size: int
    """The number of entries in the state."""
    tau: float
    log_intensity: float
    """The logarithm of the intensity of the white noise that gives the space's kernel."""

    @property
    def drift(self) -> Array:
        """The matrix F in the equation d state / dx = F state + noise."""
        matrix = np.eye(self.size, k=-1)
        matrix[0, 0] = -self.tau
        return matrix

    def steps(self, lengths: Array) -> tuple[Array, Array]:
        """Return the transition matrix and the covariance of the process noise for each step.

        Both have the shape (steps, size, size). The white noise is taken to have unit intensity.
        """
        halvings = np.ceil(np.log2(np.maximum(self.tau * lengths / _SHORT, 1))).astype(np.intp)
        h, p = np.ldexp(lengths, -halvings), self.size
        decays = np.vander(-self.tau * h, _TERMS if self.tau else 1, True)
        powers = np.vander(h, 2 * p, True)
        first, products = (table[: decays.shape[1]] for table in _series(p))
        i, j = np.indices((p, p))
        transition = powers[:, np.abs(i - j)] * ((i >= j) / special.factorial(np.abs(i - j)))
        transition[:, :, 0] = powers[:, :p] * (decays @ first)
        noise = powers[:, i + j + 1] * (decays @ products).reshape(-1, p, p)
        for done in range(halvings.max(initial=0)):
            at = np.flatnonzero(halvings > done)
            noise[at] += transition[at] @ noise[at] @ transition[at].transpose(0, 2, 1)
            transition[at] = transition[at] @ transition[at]
        return transition, noise


@cache
def _series(size: int) -> tuple[Array, Array]:
    """Return the series in -tau h of the impulse response, and of the integrals of its products."""
    first = np.array([[1 / math.factorial(i + k) for i in range(size)] for k in range(_TERMS)])
    exponents = np.add.outer(np.arange(size), np.arange(size)) + 1
    products = [first[: n + 1].T @ first[n::-1] / (exponents + n) for n in range(_TERMS)]
    return first, np.reshape(products, (_TERMS, -1))
