"""The compiled inner loops of direct summation.

For each entry (term, left, right, weight) of a `Program`, they compute

    out[i, left] += sum_j weight * term(x_i - y_j) * strengths[j, right].

The sources are taken in blocks that stay in the L1 cache, and in simple passes that vectorise. The
form of the kernel is passed as data, so one compilation serves every kernel and parameter.
"""

from typing import NamedTuple

import numpy as np

from skspline.compiler._elementary import exp, log, piecewise
from skspline.compiler._jit import compiled, helper
from skspline.compiler._lanes import (
    LANES,
    aligned_zeros,
    load,
    splat,
    sqrt,
    store,
    total,
    where_less,
)
from skspline.summation._profile import (
    LOGARITHM,
    LOWEST_EXPONENT,
    ROOT,
    SMALLEST_SQUARE,
    TABLE,
    Packed,
    Profile,
)
from skspline.summation._program import Program
from skspline.utils._typing import Array

# The scratch rows for this many sources fit in the L1 cache.
_SOURCES_AT_ONCE = 512


class Scratch(NamedTuple):
    """One thread's working memory."""

    delta: Array
    """The differences x - y, with a row for each axis."""
    squared: Array
    """The squared distances |x - y|^2."""
    radial: Array
    """A row for each derivative of the profile, and then one for the current term."""
    sources: Array
    strengths: Array
    transposed: Array
    """The transposed product, which is the action of the targets on the sources."""


def new_scratch(
    dim: int, packed: Packed, n_strengths: int = 0, width: int = _SOURCES_AT_ONCE
) -> Scratch:
    """Allocate one thread's working memory for `width` sources."""
    # The spare columns take padding, and keep rows out of each other's cache sets.
    heights = (dim, 1, len(packed.forms) + 1, dim, n_strengths, n_strengths)
    delta, squared, *others = (aligned_zeros(height, width + 2 * LANES + 8) for height in heights)
    return Scratch(delta, squared[0], *others)


@helper
def evaluate_profiles(packed: Packed, u: Array, n: int, radial: Array) -> None:
    """Fill `radial` with the profile's derivatives at u, in whole vectors that cover n columns."""
    forms, first = packed.forms, ((1023 + LOWEST_EXPONENT) << packed.bits) - 1
    for row in range(forms.shape[0]):
        kind, power, a, b = forms[row, 0], int(forms[row, 1]), forms[row, 2], forms[row, 3]
        if kind == TABLE:
            table = packed.tables[row]
            for j in range(0, n, LANES):
                store(radial, (row, j), piecewise(table, load(u, (j,)), packed.bits, first))
            continue
        for j in range(0, 0 if kind == ROOT else n, LANES):
            store(radial, (row, j), log(load(u, (j,))))
        for j in range(0, n, LANES):
            x = load(u, (j,))
            if kind == LOGARITHM:
                value = a * load(radial, (row, j)) + b
            else:
                value = a * (sqrt(x) if kind == ROOT else exp(b * load(radial, (row, j))))
            for _ in range(abs(power)):
                value = value * x if power > 0 else value / x
            store(radial, (row, j), where_less(x, SMALLEST_SQUARE, forms[row, 4], value))


@compiled
def _profiles_at(packed: Packed, u: Array, out: Array) -> None:
    evaluate_profiles(packed, u, u.shape[0], out)


def profile_values(profile: Profile, u: Array, order: int) -> Array:
    """Return a derivative of the profile at any squared distances, as the loops compute it."""
    padded = np.pad(u.ravel(), (0, -u.size % LANES))
    _profiles_at(
        profile.packed((order,), float(u.max())), padded, out := np.empty((1, padded.size))
    )
    return out[0, : u.size].reshape(u.shape)


@helper
def evaluate_term(term: Array, delta: Array, n: int, radial: Array) -> int:
    """Multiply a derivative of the profile by a monomial, and return its row in `radial`."""
    if term[3] == 0:
        return term[0]
    spare = radial.shape[0] - 1
    for j in range(0, n, LANES):
        value = load(radial, (term[0], j))
        for position in range(term[3]):
            value = value * load(delta, (term[4 + position], j))
        store(radial, (spare, j), value)
    return spare


@helper
def _distances(point: Array, n: int, with_delta: bool, scratch: Scratch) -> None:
    """Fill in the squared distances from a point to the sources, and perhaps the differences."""
    for j in range(0, n, LANES):
        u = splat(0.0)
        for axis in range(point.shape[0]):
            gap = splat(point[axis]) - load(scratch.sources, (axis, j))
            u = u + gap * gap
            if with_delta:
                store(scratch.delta, (axis, j), gap)
        store(scratch.squared, (j,), u)


@helper
def _fused_sum(point: Array, n: int, form: Array, strength: float, scratch: Scratch) -> float:
    """Return the first column's sum for r, r^3 or r^2 log r, and keep the values for the others.

    A single pass lets the processor do the other work while it waits for the root or the division.
    It adds `strength` times the values to the transposed product.
    """
    sums, u = splat(0.0), splat(0.0)
    is_root, is_raised, offset = form[0] == ROOT, form[1] == 1, form[3] / form[2]
    is_kept = scratch.strengths.shape[0] > 1
    # The distances are found one step ahead, which shortens the chain of dependent operations.
    for ahead in range(0, n + LANES, LANES):
        if ahead:
            j = ahead - LANES
            value = sqrt(u) if is_root else log(u) + offset
            value = value * u if is_raised else value
            sums = sums + value * load(scratch.strengths, (0, j))
            if strength:
                store(
                    scratch.transposed, (0, j), load(scratch.transposed, (0, j)) + strength * value
                )
            if is_kept:
                store(scratch.radial, (0, j), value)
        u = splat(0.0)
        for axis in range(point.shape[0]):
            gap = point[axis] - load(scratch.sources, (axis, ahead))
            u = u + gap * gap
    return total(sums)


@helper
def _weighted_sum(term: int, row: int, n: int, strength: float, scratch: Scratch) -> float:
    """Return the sum of a term with one row of strengths, and add to its transposed product."""
    sums = splat(0.0)
    for j in range(0, n, LANES):
        value = load(scratch.radial, (term, j))
        sums = sums + value * load(scratch.strengths, (row, j))
        if strength:
            store(
                scratch.transposed, (row, j), load(scratch.transposed, (row, j)) + strength * value
            )
    return total(sums)


@helper
def _load(source: Array, start: int, count: int, block: Array, at: int) -> None:
    """Copy rows of `source` into columns of `block`."""
    for row in range(source.shape[1]):
        for j in range(count):
            block[row, np.uint64(at + j)] = source[np.uint64(start + j), row]


@compiled
def add_sums(
    targets: Array,
    sources: Array,
    strengths: Array,
    boxes: Array,
    ranges: Array,
    packed: Packed,
    program: Program,
    scratch: Scratch,
    out: Array,
    transposed: Array,
) -> None:
    """Add kernel sums to `out`, of shape (targets, left operators, k).

    A row of `boxes` holds the start and stop of some targets, and then those of some rows of
    `ranges`. Each of those rows holds the start and stop of some sources that act on the targets.
    `strengths` has shape (sources, right operators * k).

    If targets and sources are the same, each kernel value can serve twice. Unless `transposed` is
    empty, it receives the action of the targets on each source, in the order of their visits.
    """
    terms, radial, k = program.terms, scratch.radial, out.shape[2]
    mutual, visited = transposed.shape[0] > 0, np.int64(0)
    single = terms.shape == (1, 4) and strengths.shape[1] == k and out.shape[1] == 1
    form = packed.forms[0]
    fused = (
        single
        and form[1] <= 1
        and ((form[0] == ROOT and form[1] >= 0) or (form[0] == LOGARITHM and form[1] == 1))
    )
    for box in range(boxes.shape[0]):
        run, done = boxes[box, 2], np.int64(0)
        while run < boxes[box, 3]:
            n = np.int64(0)
            while n < _SOURCES_AT_ONCE and run < boxes[box, 3]:
                start = ranges[run, 0] + done
                left = ranges[run, 1] - start
                count = left if left < _SOURCES_AT_ONCE - n else _SOURCES_AT_ONCE - n
                _load(sources, start, count, scratch.sources, n)
                _load(strengths, start, count, scratch.strengths, n)
                n += count
                done += count
                if count == left:
                    run, done = run + 1, np.int64(0)
            # Padding to whole vectors repeats a source, with no strength.
            for axis in range(sources.shape[1]):
                store(scratch.sources, (axis, n), splat(scratch.sources[axis, 0]))
            for row in range(strengths.shape[1]):
                store(scratch.strengths, (row, n), splat(0.0))
                for j in range(0, n, LANES):
                    store(scratch.transposed, (row, j), splat(0.0))
            for i in range(boxes[box, 0], boxes[box, 1]):
                if fused:
                    weight = program.weights[0] * form[2]
                    for column in range(k):
                        own = weight * strengths[i, column] if mutual else 0.0
                        out[i, 0, column] += weight * (
                            _weighted_sum(np.int64(0), column, n, own, scratch)
                            if column
                            else _fused_sum(targets[i], n, form, own, scratch)
                        )
                    continue
                _distances(targets[i], n, terms.shape[1] > 4, scratch)
                evaluate_profiles(packed, scratch.squared, n, radial)
                for s in range(terms.shape[0]):
                    term = evaluate_term(terms[s], scratch.delta, n, radial)
                    for entry in range(terms[s, 1], terms[s, 2]):
                        i_left, weight = program.pairs[entry, 0], program.weights[entry]
                        for column in range(k):
                            row = program.pairs[entry, 1] * k + column
                            own = weight * strengths[i, i_left * k + column] if mutual else 0.0
                            out[i, i_left, column] += weight * _weighted_sum(
                                term, row, n, own, scratch
                            )
            for j in range(n if mutual else 0):
                for row in range(strengths.shape[1]):
                    transposed[visited + j, row] = scratch.transposed[row, j]
            visited += n


@compiled
def add_matrix(
    targets: Array,
    sources: Array,
    factors: tuple[Array, Array],
    outputs: tuple[Array, Array],
    packed: Packed,
    program: Program,
    scratch: Scratch,
    out: Array,
) -> None:
    """Add kernel entries to `out`, of shape (targets, their outputs, sources' outputs, sources)."""
    terms, radial = program.terms, scratch.radial
    for start in range(0, sources.shape[0], _SOURCES_AT_ONCE):
        left = sources.shape[0] - start
        n = left if left < _SOURCES_AT_ONCE else _SOURCES_AT_ONCE
        _load(sources, start, n, scratch.sources, np.int64(0))
        for i in range(targets.shape[0]):
            _distances(targets[i], n, terms.shape[1] > 4, scratch)
            evaluate_profiles(packed, scratch.squared, n, radial)
            for s in range(terms.shape[0]):
                values = radial[evaluate_term(terms[s], scratch.delta, n, radial)]
                for entry in range(terms[s, 1], terms[s, 2]):
                    a, b = program.pairs[entry, 0], program.pairs[entry, 1]
                    weight = program.weights[entry] * factors[0][a, i]
                    right = factors[1][b][start:]
                    row = out[i, outputs[0][a], outputs[1][b]][start:]
                    for j in range(n):
                        row[j] += weight * values[j] * right[j]
