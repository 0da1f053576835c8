"""Solves the many small kriging systems of Vecchia's approximation, one in each SIMD lane.

Let L L' be the Cholesky factorisation of the anchored kernel plus noise on a neighbourhood, whose
last member is the one to be predicted. The last diagonal entry of L is that member's conditional
standard deviation. The vector L'^-1 e_last holds the weights of its innovation, and is one column
of the sparse inverse Cholesky factor (Vecchia, 1988).
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import LANES, load, splat, store
from skspline.summation._kernel import PairKernel
from skspline.summation._loops import (
    Scratch,
    aligned_zeros,
    evaluate_profiles,
    evaluate_term,
    new_scratch,
)
from skspline.summation._profile import Packed
from skspline.summation._program import Program
from skspline.summation._radial import RadialPairKernel, reach, term_outputs
from skspline.summation._rows import Rows
from skspline.utils._threads import run_tasks, slices
from skspline.utils._tolerances import ROUNDING
from skspline.utils._typing import Array

# A conditional variance below this share of the kernel is lost to rounding.
NUGGET = 10 * ROUNDING
# A missing neighbour is given this noise, so that it has no weight.
ABSENT = 1e100


class _LocalSystems(NamedTuple):
    """The working memory for one system in each lane."""

    matrix: Array
    """The lower triangles and later their factors, of shape (size, size, lanes)."""
    gathered: Array
    """The members' rows of the table, of shape (columns of the table, members * lanes)."""
    scale: Array
    """The reciprocals of the pivots, of shape (size, lanes)."""
    solution: Array
    """The weights of one innovation, of shape (size, lanes)."""


@helper
def _assemble(
    dim: int,
    outputs: Array,
    width: int,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    systems: _LocalSystems,
) -> None:
    """Fill in the kernel between all members of each neighbourhood."""
    matrix, gathered, radial = systems.matrix, systems.gathered, scratch.radial
    for a in range(matrix.shape[0] // width):
        n = (a + 1) * LANES
        for j in range(0, n, LANES):
            u = splat(0.0)
            for axis in range(dim):
                gap = load(gathered, (axis, a * LANES)) - load(gathered, (axis, j))
                u = u + gap * gap
                store(scratch.delta, (axis, j), gap)
            store(scratch.squared, (j,), u)
        evaluate_profiles(packed, scratch.squared, n, radial)
        for row in range(a * width, (a + 1) * width):
            for column in range((a + 1) * width):
                store(matrix, (row, column, 0), splat(0.0))
        for s in range(program.terms.shape[0]):
            term = evaluate_term(program.terms[s], scratch.delta, n, radial)
            for entry in range(program.terms[s, 1], program.terms[s, 2]):
                left, right = program.pairs[entry, 0], program.pairs[entry, 1]
                own = splat(program.weights[entry]) * load(gathered, (dim + left, a * LANES))
                for b in range(a + 1):
                    at = (a * width + outputs[left], b * width + outputs[right], 0)
                    other = load(gathered, (dim + right, b * LANES)) * load(
                        radial, (term, b * LANES)
                    )
                    store(matrix, at, load(matrix, at) + own * other)


@helper
def _factorize(
    first: int, n_anchors: int, width: int, floor: float, systems: _LocalSystems
) -> None:
    """Anchor the matrix, add its noise and factorise it. Dependent neighbours drop out."""
    matrix, gathered, scale = systems.matrix, systems.gathered, systems.scale
    size, stride = matrix.shape[0], 2 * n_anchors + 1
    for row in range(size):
        own, mine = first + row % width * stride, row // width * LANES
        for column in range(row + 1):
            other, theirs = first + column % width * stride, column // width * LANES
            entry = load(matrix, (row, column, 0))
            for k in range(n_anchors):
                entry = entry - load(gathered, (own + k, mine)) * load(
                    gathered, (other + n_anchors + k, theirs)
                )
                entry = entry - load(gathered, (own + n_anchors + k, mine)) * load(
                    gathered, (other + k, theirs)
                )
            for k in range(column):
                entry = entry - load(matrix, (row, k, 0)) * load(matrix, (column, k, 0))
            if column < row:
                store(matrix, (row, column, 0), entry * load(scale, (column, 0)))
                continue
            store(matrix, (row, row, 0), entry + load(gathered, (own + 2 * n_anchors, mine)))
            pivots, reciprocal = matrix[row, row], scale[row]
            for j in range(LANES):
                usable = pivots[j] > floor / 2
                pivots[j] = np.sqrt(pivots[j] if usable else floor)
                reciprocal[j] = 1.0 / pivots[j] if usable or row >= size - width else 0.0


@compiled
def _solve_all(
    table: Array,
    members: Array,
    dim: int,
    outputs: Array,
    floor: float,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    systems: _LocalSystems,
    columns: Array,
    variances: Array,
) -> None:
    """Fill `columns` and `variances` for every neighbourhood, taking LANES of them at a time."""
    matrix, x, width = systems.matrix, systems.solution, variances.shape[1]
    size, first = matrix.shape[0], dim + outputs.shape[0]
    stride = (table.shape[1] - first) // width
    for start in range(0, members.shape[0], LANES):
        count = members.shape[0] - start if members.shape[0] - start < LANES else LANES
        for j in range(LANES):
            group = members[start + (j if j < count else 0)]
            for a in range(group.shape[0]):
                source = table[group[a] if group[a] >= 0 else group[group.shape[0] - 1]]
                for field in range(source.shape[0]):
                    systems.gathered[field, a * LANES + j] = source[field]
                for output in range(width if group[a] < 0 else 0):
                    systems.gathered[first + (output + 1) * stride - 1, a * LANES + j] = ABSENT
        _assemble(dim, outputs, width, packed, program, scratch, systems)
        _factorize(first, stride // 2, width, floor, systems)
        for output in range(width):
            last = size - width + output
            for row in range(size - 1, -1, -1):
                rest = splat(1.0 if row == last else 0.0)
                for below in range(row + 1, last + 1):
                    rest = rest - load(matrix, (below, row, 0)) * load(x, (below, 0))
                store(x, (row, 0), rest * load(systems.scale, (row, 0)))
            for j in range(count):
                for row in range(size):
                    columns[start + j, output, row] = x[row, j]
                for column in range(size - width, last + 1):
                    variances[start + j, output] += (
                        matrix[last, column, j] * matrix[last, column, j]
                    )


def kernel_size(kernel: PairKernel, rows: Rows) -> float:
    """Return the largest absolute entry of the kernel on a small sample of the rows."""
    some = rows.take(np.linspace(0, rows.n_items - 1, 24).astype(np.intp))
    return float(np.abs(kernel.block(some, some)).max()) or 1.0


def local_table(rows: Rows, terms: tuple[Array, Array], noise: Array) -> Array:
    """Return a row for each item with all that its systems need, so that one gather fetches it.

    A row holds the point and the factors of its terms. Then, for each output, it holds the two sets
    of `terms` that anchor the kernel, and the noise.
    """
    per_row = np.column_stack([*terms, noise]).reshape(rows.n_items, -1)
    return np.ascontiguousarray(np.hstack([rows.points, rows.factors().T, per_row]))


def solve_locally(
    kernel: RadialPairKernel,
    rows: Rows,
    table: Array,
    members: Array,
    floor: float,
    out: Array | None = None,
) -> tuple[Array, Array]:
    """Condition the last item of each row of `members` on the others, where -1 stands for none.

    Return two arrays. For each output, the first holds the weights on the members' rows that give
    its innovation with unit variance, and the second holds its conditional variance. `rows`
    supplies only the operators, and no squared pivot falls much below `floor`.

    If `out` is given, the weights are written to it in its own precision. The last member then
    holds the sum of all the weights, and the other weights apply to differences from that member,
    which avoids cancellation in single precision.
    """
    dim, width, operators = rows.points.shape[1], rows.n_outputs, kernel.on_potentials(rows)
    packed, program = kernel.prepare(
        operators, operators, reach(np.ascontiguousarray(table[:, :dim]))
    )
    size, tile = members.shape[1] * width, members.shape[1] * LANES
    columns = np.empty((len(members), width, size)) if out is None else out
    variances = np.zeros((len(members), width))

    def solve(part: slice) -> None:
        systems = _LocalSystems(
            aligned_zeros(size, size | 1, LANES),
            aligned_zeros(table.shape[1], tile + 8),
            aligned_zeros(size, LANES),
            aligned_zeros(size, LANES),
        )
        scratch = new_scratch(dim, packed, width=tile)
        _solve_all(
            table,
            members[part],
            dim,
            term_outputs(rows),
            floor,
            packed,
            program,
            scratch,
            systems,
            own := np.empty(columns[part].shape),
            variances[part],
        )
        if out is not None:
            own[..., -width:] = own.reshape(len(own), width, -1, width).sum(axis=2)
        columns[part] = own

    run_tasks(solve, slices(len(members), max(2**22 // size**2, 256) // LANES * LANES))
    return columns, variances
