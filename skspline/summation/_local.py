"""Solves the many small kriging systems of Vecchia's approximation, one in each SIMD lane.

Let L L' be the Cholesky factorisation of the anchored kernel plus noise on a neighbourhood, whose
last member is the one to be predicted. The last diagonal entry of L is that member's conditional
standard deviation. The vector L'^-1 e_last holds the weights of its innovation, and is one column
of the sparse inverse Cholesky factor (Vecchia, 1988).
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import LANES, aligned_zeros, load, splat, sqrt, store, where_less
from skspline.summation._kernel import PairKernel
from skspline.summation._loops import (
    Scratch,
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
# The factorisation keeps the running sums of this many rows in registers.
_ROWS_AT_ONCE = 3


class _LocalSystems(NamedTuple):
    """The working memory for one system in each lane."""

    matrix: Array
    """The lower triangles and later their factors, of shape (rows, columns, lanes)."""
    extras: Array
    """Each row's two sets of terms that anchor the kernel, and its noise, laid out alike."""
    gathered: Array
    """The members' points and factors, of shape (columns of the table, members * lanes)."""
    scale: Array
    """The reciprocals of the pivots, of shape (rows, lanes)."""
    solution: Array
    """The weights of one innovation, of shape (rows, lanes)."""


@helper
def _gather(table: Array, members: Array, width: int, systems: _LocalSystems) -> None:
    """Copy the table's rows for each neighbourhood into a lane. Spare lanes repeat the last one."""
    gathered, extras = systems.gathered, systems.extras
    first, stride = gathered.shape[0], extras.shape[1]
    for a in range(members.shape[1]):
        for j in range(LANES):
            group = members[min(j, members.shape[0] - 1)]
            source = table[np.uint64(group[a] if group[a] >= 0 else group[group.shape[0] - 1])]
            for field in range(first):
                gathered[field, np.uint64(a * LANES + j)] = source[field]
            for output in range(width):
                row, start = np.uint64(a * width + output), first + output * stride
                for field in range(stride):
                    extras[row, field, j] = source[np.uint64(start + field)]
                if group[a] < 0:
                    extras[row, stride - 1, j] = ABSENT


@helper
def _assemble(
    n_members: int,
    n_given: int,
    width: int,
    outputs: Array,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    systems: _LocalSystems,
) -> None:
    """Fill in the kernel of each member with those before it of the first `n_given`, and itself."""
    matrix, gathered, radial = systems.matrix, systems.gathered, scratch.radial
    dim = scratch.delta.shape[0]
    for a in range(n_members):
        at = min(a, n_given)
        n = (at + 1) * LANES
        for field in range(gathered.shape[0]):
            store(gathered, (field, at * LANES), load(gathered, (field, a * LANES)))
        for j in range(0, n, LANES):
            u = splat(0.0)
            for axis in range(dim):
                gap = load(gathered, (axis, at * LANES)) - load(gathered, (axis, j))
                u = u + gap * gap
                store(scratch.delta, (axis, j), gap)
            store(scratch.squared, (j,), u)
        evaluate_profiles(packed, scratch.squared, n, radial)
        for row in range(a * width, (a + 1) * width):
            for column in range((at + 1) * width):
                store(matrix, (row, column, 0), splat(0.0))
        for s in range(program.terms.shape[0]):
            term = evaluate_term(program.terms[s], scratch.delta, n, radial)
            for entry in range(program.terms[s, 1], program.terms[s, 2]):
                left, right = program.pairs[entry, 0], program.pairs[entry, 1]
                own = program.weights[entry] * load(gathered, (dim + left, at * LANES))
                for b in range(at + 1):
                    place = (a * width + outputs[left], b * width + outputs[right], 0)
                    other = load(gathered, (dim + right, b * LANES))
                    value = own * other * load(radial, (term, b * LANES))
                    store(matrix, place, load(matrix, place) + value)


@helper
def _factorize(
    n_rows: int, n_columns: int, floor: float, kept: int, systems: _LocalSystems
) -> None:
    """Anchor the matrix, add its noise, and find the first columns of its Cholesky factor.

    A neighbour that depends on those before it drops out, unless its row is from `kept` onwards.
    """
    matrix, extras, scale = systems.matrix, systems.extras, systems.scale
    n_anchors = extras.shape[1] // 2
    # Three rows at a time share the loads of each earlier row, and stay in the L1 cache.
    for top in range(0, n_rows, _ROWS_AT_ONCE):
        for column in range(min(top + _ROWS_AT_ONCE, n_columns)):
            a = load(matrix, (top, column, 0))
            b = load(matrix, (top + 1, column, 0))
            c = load(matrix, (top + 2, column, 0))
            for k in range(2 * n_anchors):
                other = load(extras, (column, k + n_anchors if k < n_anchors else k - n_anchors, 0))
                a = a - load(extras, (top, k, 0)) * other
                b = b - load(extras, (top + 1, k, 0)) * other
                c = c - load(extras, (top + 2, k, 0)) * other
            for k in range(column):
                other = load(matrix, (column, k, 0))
                a = a - load(matrix, (top, k, 0)) * other
                b = b - load(matrix, (top + 1, k, 0)) * other
                c = c - load(matrix, (top + 2, k, 0)) * other
            if column >= top:
                pivot = a if column == top else b if column == top + 1 else c
                pivot = pivot + load(extras, (column, 2 * n_anchors, 0))
                inverse = 1.0 / sqrt(where_less(floor / 2, pivot, pivot, floor))
                if column < kept:
                    inverse = where_less(floor / 2, pivot, inverse, 0.0)
                store(scale, (column, 0), inverse)
            inverse = load(scale, (column, 0))
            store(matrix, (top, column, 0), a * inverse if column < top else splat(0.0))
            store(matrix, (top + 1, column, 0), b * inverse if column <= top else splat(0.0))
            store(matrix, (top + 2, column, 0), c * inverse if column <= top + 1 else splat(0.0))


@helper
def _write_weights(width: int, as_differences: bool, systems: _LocalSystems, out: Array) -> None:
    """Find the weights of the last member's innovations, by back substitution."""
    matrix, x, size = systems.matrix, systems.solution, out.shape[2]
    for output in range(width):
        last = size - width + output
        for row in range(size):
            store(x, (row, 0), splat(1.0 if row == last else 0.0))
        for row in range(last, -1, -1):
            weight = load(x, (row, 0)) * load(systems.scale, (row, 0))
            store(x, (row, 0), weight)
            for k in range(row):
                store(x, (k, 0), load(x, (k, 0)) - weight * load(matrix, (row, k, 0)))
        for row in range(size - width if as_differences else 0):
            own = (size - width + row % width, 0)
            store(x, own, load(x, own) + load(x, (row, 0)))
        for j in range(out.shape[0]):
            for row in range(size):
                out[j, output, row] = x[row, j]


@helper
def _write_variances(n_given: int, width: int, systems: _LocalSystems, out: Array) -> None:
    """Find the variance of each row after the first `n_given`, given those alone."""
    matrix, extras, n_anchors = systems.matrix, systems.extras, systems.extras.shape[1] // 2
    for row in range(n_given, n_given + out.shape[1]):
        rest = load(matrix, (row, n_given + row % width, 0)) + load(extras, (row, 2 * n_anchors, 0))
        for k in range(n_anchors):
            rest = rest - 2.0 * load(extras, (row, k, 0)) * load(extras, (row, k + n_anchors, 0))
        for k in range(n_given):
            rest = rest - load(matrix, (row, k, 0)) * load(matrix, (row, k, 0))
        store(systems.solution, (0, 0), rest)
        for j in range(out.shape[0]):
            out[j, row - n_given, 0] = systems.solution[0, j]


@compiled
def _solve_all(
    table: Array,
    members: Array,
    n_given: int,
    width: int,
    outputs: Array,
    floor: float,
    as_differences: bool,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    systems: _LocalSystems,
    out: Array,
) -> None:
    """Fill `out` for every neighbourhood, taking LANES of them at a time.

    If all members are given, it receives the last one's weights. Otherwise it receives the
    variances of the others.
    """
    size, given = members.shape[1] * width, n_given * width
    for start in range(0, members.shape[0], LANES):
        _gather(table, members[start : start + LANES], width, systems)
        _assemble(members.shape[1], n_given, width, outputs, packed, program, scratch, systems)
        _factorize(size, given, floor, size - width, systems)
        if given == size:
            _write_weights(width, as_differences, systems, out[start : start + LANES])
        else:
            _write_variances(given, width, systems, out[start : start + LANES])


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


def renumbered(labels: Array) -> tuple[Array, Array]:
    """Return the distinct labels, and each label's position among them. A label of -1 stays so."""
    # One place of each label survives the first write. No pass is made over all possible labels.
    position, flat = np.empty(labels.max() + 2, dtype=np.int32), labels.ravel().astype(np.intp)
    places = np.arange(flat.size, dtype=np.int32)
    position[flat] = places
    used = np.sort(flat[position.take(flat) == places])
    used = used[used >= 0]
    position[used], position[-1] = np.arange(len(used)), -1
    return used, position.take(flat).reshape(labels.shape)


def _solve(
    kernel: RadialPairKernel,
    rows: Rows,
    table: Array,
    members: Array,
    n_given: int,
    floor: float,
    as_differences: bool,
    out: Array,
) -> None:
    """Run the compiled loop on all threads."""
    dim, width, operators = rows.points.shape[1], rows.n_outputs, kernel.on_potentials(rows)
    packed, program = kernel.prepare(operators, operators, reach(table[:, :dim].copy(order="F")))
    size, tile, first = members.shape[1] * width, members.shape[1] * LANES, dim + len(operators)
    height, n_columns = size + _ROWS_AT_ONCE, (n_given + 1) * width

    def solve(part: slice) -> None:
        # Rows of an odd length stay out of each other's cache sets.
        systems = _LocalSystems(
            aligned_zeros(height, n_columns | 1, LANES),
            aligned_zeros(height, (table.shape[1] - first) // width, LANES),
            aligned_zeros(first, tile + 8),
            aligned_zeros(size, LANES),
            aligned_zeros(size, LANES),
        )
        loop = packed, program, new_scratch(dim, packed, width=tile), systems
        problem = table, members[part], n_given, width, term_outputs(rows), floor, as_differences
        _solve_all(*problem, *loop, own := np.empty(out[part].shape))
        out[part] = own

    run_tasks(solve, slices(len(members), max(2**20 // (size * n_columns), 128) // LANES * LANES))


def solve_locally(
    kernel: RadialPairKernel,
    rows: Rows,
    table: Array,
    members: Array,
    floor: float,
    out: Array | None = None,
) -> Array:
    """Condition the last item of each row of `members` on the others, where -1 stands for none.

    Return, for each output, the weights on the members' rows that give its innovation with unit
    variance. `rows` supplies only the operators, and no squared pivot falls much below `floor`.

    If `out` is given, the weights are written to it in its own precision. The last member then
    holds the sum of all the weights, and the other weights apply to differences from that member,
    which avoids cancellation in single precision.
    """
    width, count = rows.n_outputs, members.shape[1]
    columns = np.empty((len(members), width, count * width)) if out is None else out
    _solve(kernel, rows, table, members, count, floor, out is not None, columns)
    return columns


def local_variances(
    kernel: RadialPairKernel, rows: Rows, table: Array, given: Array, wanted: Array, floor: float
) -> Array:
    """Return the variances of the items in each row of `wanted`, given that row of `given`.

    They share one factorisation. The result has an axis for the outputs, and is at least `floor`.
    """
    members = np.hstack([given, wanted], dtype=np.int32)
    out = np.empty((len(wanted), wanted.shape[1] * rows.n_outputs, 1))
    _solve(kernel, rows, table, members, given.shape[1], floor, False, out)
    return np.maximum(out, floor).reshape(*wanted.shape, rows.n_outputs)
