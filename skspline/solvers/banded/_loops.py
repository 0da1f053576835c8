"""The compiled loops of a square-root information Kalman filter (Bierman, 1977).

The filter solves least squares on a chain of states by Givens rotations, as in Paige and Saunders
(1977). Each step adds the rows `before state + after next_state = 0`, and each node adds the row
`root value = root y`. Rotations are stable however much the sizes of those rows differ, as they do
between close sites and distant ones. The value is the last entry of a state.
"""

import math

import numpy as np

from skspline.compiler._jit import compiled, inlined
from skspline.utils._typing import Array


@inlined
def rotate(work: Array, top: int, bottom: int, width: int) -> None:
    """Zero the entry of the row `bottom` in the column `top`."""
    a, b = work[top, top], work[bottom, top]
    if b != 0.0:
        length = math.sqrt(a * a + b * b)
        if length == 0.0:  # The squares have underflowed.
            length = abs(a) + abs(b)
        cosine, sine = a / length, b / length
        work[top, top], work[bottom, top] = length, 0.0
        for j in range(top + 1, width):
            upper, lower = work[top, j], work[bottom, j]
            work[top, j], work[bottom, j] = (
                cosine * upper + sine * lower,
                cosine * lower - sine * upper,
            )


@compiled
def sweep(
    before: Array,
    after: Array,
    roots: Array,
    values: Array,
    backward: bool,
    work: Array,
    innovations: Array,
    predicted: Array,
    links: Array,
) -> float:
    """Filter along the chain, and return the log determinant of the triangular factor.

    `work` has 2p rows of 2p + k entries. It starts with the prior of the first state in its last
    rows and columns. `predicted` receives the rows [R, b] that all earlier nodes imply for each
    state, and `links` the rows [R, S] of the factor that tie it to the next. An output that is
    empty is not filled.
    """
    n, k, p = values.shape[0], values.shape[1], work.shape[0] // 2
    last, width, total = 2 * p - 1, 2 * p + k, 0.0
    for step in range(n):
        i = n - 1 - step if backward else step
        for row in range(p if predicted.shape[0] else 0):
            for j in range(p + k):
                predicted[i, row, j] = work[p + row, p + j]
        known, root = work[last, last], roots[i]
        length = math.sqrt(known * known + root * root)
        if length > 0.0:
            cosine, sine = known / length, root / length
            work[last, last] = length
            for j in range(k):
                if innovations.shape[0]:
                    innovations[i, j] = sine * (known * values[i, j] - work[last, 2 * p + j])
                work[last, 2 * p + j] = cosine * work[last, 2 * p + j] + sine * root * values[i, j]
        gap = i - 1 if backward else i
        for row in range(p):
            for j in range(p):
                work[row, j], work[row, p + j] = work[p + row, p + j], 0.0
                work[p + row, j] = before[gap, row, j] if step < n - 1 else 0.0
                work[p + row, p + j] = after[gap, row, j] if step < n - 1 else 0.0
            for j in range(2 * p, width):
                work[row, j], work[p + row, j] = work[p + row, j], 0.0
        for column in range(last):
            for row in range(max(column + 1, p), 2 * p):
                rotate(work, column, row, width)
        for row in range(p):
            total += np.log(abs(work[row, row]))
            for j in range(2 * p if links.shape[0] else 0):
                links[i, row, j] = work[row, j]
    return total


@compiled
def combine(forward: Array, backward: Array, work: Array) -> None:
    """Merge the two filters, by overwriting each node's backward rows with the joint triangle."""
    p, width = forward.shape[1], forward.shape[2]
    for i in range(forward.shape[0]):
        for row in range(p):
            for j in range(width):
                work[row, j], work[p + row, j] = forward[i, row, j], backward[i, row, j]
        for column in range(p):
            for row in range(p, p + column + 1):
                rotate(work, column, row, width)
        for row in range(p):
            for j in range(width):
                backward[i, row, j] = work[row, j]


@compiled
def accumulate(matrices: Array, x: Array) -> None:
    """Run the recurrence x[i + 1] += matrices[i] x[i] in place."""
    for i in range(x.shape[0] - 1):
        for row in range(x.shape[1]):
            for inner in range(x.shape[1]):
                for j in range(x.shape[2]):
                    x[i + 1, row, j] += matrices[i, row, inner] * x[i, inner, j]


@inlined
def _congruence(matrix: Array, inner: Array, plus: Array, scratch: Array) -> None:
    """Replace `inner` by matrix inner matrix' + plus."""
    p = matrix.shape[0]
    for a in range(p):
        for b in range(p):
            scratch[a, b] = 0.0
            for c in range(p):
                scratch[a, b] += matrix[a, c] * inner[c, b]
    for a in range(p):
        for b in range(p):
            inner[a, b] = plus[a, b]
            for c in range(p):
                inner[a, b] += scratch[a, c] * matrix[b, c]


@compiled
def condense(jumps: Array, noises: Array, is_kept: Array, work: Array, out: Array) -> None:
    """Reduce the backward recurrence state = jump next_state + noise to the nodes that are kept.

    This is the covariance recursion of the Rauch-Tung-Striebel smoother. For each node that is
    kept, `out` receives its jump, the covariance of its noise, and the covariance of its state.
    """
    p, at = jumps.shape[1], out.shape[0] - 1
    jump, noise, whole, scratch = work[0], work[1], work[2], work[3]
    for i in range(jumps.shape[0] - 1, -1, -1):
        _congruence(jumps[i], noise, noises[i], scratch)
        _congruence(jumps[i], whole, noises[i], scratch)
        for a in range(p):
            for b in range(p):
                scratch[a, b] = 0.0
                for c in range(p):
                    scratch[a, b] += jumps[i, a, c] * jump[c, b]
        for a in range(p):
            for b in range(p):
                jump[a, b] = scratch[a, b]
                if is_kept[i]:
                    out[at, 0, a, b], out[at, 1, a, b] = jump[a, b], noise[a, b]
                    out[at, 2, a, b] = whole[a, b]
                    jump[a, b], noise[a, b] = 1.0 if a == b else 0.0, 0.0
        at -= 1 if is_kept[i] else 0
