"""Penalised least squares on a chain of states, with any rows that involve one step each.

The unknowns are the first state, the whitened noise u of each step, and the coefficients of the
covariates, with

    next_state = carry state + root u,    penalty = the sum of |u|^2.

Unlike the states themselves, these unknowns stay well conditioned however short a step is. A
backward sweep of Givens rotations eliminates each u, as in the square-root form of the Riccati
recursion (Bierman, 1977), and a forward sweep recovers them.

A row is a vector of weights on (u, state, coefficients), for the step that starts at its node.
"""

import math

import numpy as np

from skspline.compiler._jit import compiled
from skspline.solvers.banded._chain import solve_upper
from skspline.solvers.banded._loops import rotate
from skspline.summation._markov import Markov
from skspline.utils._typing import Array


@compiled
def _eliminate(
    steps: Array,
    rows: Array,
    order: Array,
    starts: Array,
    roots: Array,
    goals: Array,
    work: Array,
    gains: Array,
) -> None:
    """Sweep backwards, and leave in `gains` the rows of the triangular factor for each u.

    `work` has a row for each unknown of a step, followed by spare rows. Its last column holds the
    right-hand side. It ends with the triangle of the first state and the coefficients.
    """
    p, size = steps.shape[1], rows.shape[1]
    for i in range(steps.shape[0] - 1, -1, -1):
        # What is known of the next state is restated in terms of this step.
        for a in range(p):
            for j in range(2 * p):
                total = 0.0
                for b in range(a, p):
                    total += work[p + a, p + b] * steps[i, b, j]
                work[size + a, j] = total
            for j in range(2 * p, size + 1):
                work[size + a, j] = work[p + a, j]
            for j in range(size + 1):
                work[a, j], work[p + a, j] = 1.0 if j == a else 0.0, 0.0
        for a in range(p):
            for column in range(size):
                rotate(work, column, size + a, size + 1)
        for at in range(starts[i], starts[i + 1]):
            row = order[at]
            for j in range(size):
                work[size, j] = roots[row] * rows[row, j]
            work[size, size] = roots[row] * goals[row]
            for column in range(size):
                rotate(work, column, size, size + 1)
        for a in range(p):
            for j in range(size + 1):
                gains[i, a, j] = work[a, j]


@compiled
def _substitute(steps: Array, gains: Array, unknowns: Array) -> None:
    """Sweep forwards. The first state and all copies of the coefficients are filled in already."""
    p, size = steps.shape[1], unknowns.shape[1]
    for i in range(steps.shape[0]):
        for a in range(p - 1, -1, -1):
            total = gains[i, a, size]
            for j in range(a + 1, size):
                total -= gains[i, a, j] * unknowns[i, j]
            unknowns[i, a] = total / gains[i, a, a]
        for a in range(p if i + 1 < steps.shape[0] else 0):
            total = 0.0
            for j in range(2 * p):
                total += steps[i, a, j] * unknowns[i, j]
            unknowns[i + 1, p + a] = total


class Steps:
    """The steps between sorted nodes. The last node has a step of no length."""

    def __init__(self, markov: Markov, nodes: Array) -> None:
        self.markov, self.nodes, self.lengths = markov, nodes, np.diff(nodes, append=nodes[-1])
        carry, spread = markov.steps(self.lengths)
        self._root_intensity = math.exp(markov.log_intensity / 2)
        spread[:-1] = self._root_intensity * np.linalg.cholesky(spread[:-1])
        self.matrices = np.concatenate([spread, carry], axis=2)
        """The matrices that map (u, state) to the next state."""

    def first_row(self) -> Array:
        """Return the row of the first state's prior. Under tension, one entry is stationary."""
        row = np.zeros(2 * self.markov.size)
        row[self.markov.size] = math.sqrt(2 * self.markov.tau) / self._root_intensity
        return row

    def pieces(self, unknowns: Array) -> Array:
        """Return the pieces of a `Piecewise` function, for one target."""
        p = self.markov.size
        costates = np.zeros((len(unknowns), p, 1))
        upper = self.matrices[:-1, :, :p].transpose(0, 2, 1)
        costates[:-1] = self._root_intensity**2 * solve_upper(upper, unknowns[:-1, :p, None])
        return np.concatenate([unknowns[:, p : 2 * p, None], costates], axis=1)


class ChainLeastSquares:
    """The least squares problems that share their rows, each of which belongs to the node `at`."""

    def __init__(self, steps: Steps, at: Array, rows: Array) -> None:
        self._steps, self._at, self._rows = steps.matrices, at, np.ascontiguousarray(rows)
        self._order = np.argsort(at, kind="stable")
        self._starts = np.searchsorted(at[self._order], np.arange(len(steps.nodes) + 1))

    def solve(self, roots: Array, goals: Array) -> Array:
        """Minimise the penalty plus |roots (rows - goals)|^2, and return each step's unknowns."""
        (count, p, _), size = self._steps.shape, self._rows.shape[1]
        work, gains = np.zeros((size + p, size + 1)), np.empty((count, p, size + 1))
        _eliminate(self._steps, self._rows, self._order, self._starts, roots, goals, work, gains)
        unknowns = np.empty((count, size))
        first = solve_upper(work[None, p:size, p:size], work[None, p:size, size:])
        unknowns[:, p:] = first[0, :, 0]
        _substitute(self._steps, gains, unknowns)
        return unknowns

    def apply(self, unknowns: Array, which: slice) -> Array:
        """Return some of the rows, applied to the unknowns."""
        return np.einsum("ij,ij->i", self._rows[which], unknowns.take(self._at[which], axis=0))
