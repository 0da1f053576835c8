"""Evaluates radial kernels, and the matrix-valued kernels derived from them, by direct summation.

A vector field is a differential operator applied to independent scalar potentials, as in Narcowich
and Ward (1994). For the operators a and b of two rows, acting on x and on y,

    K(a, b) = sum_potentials variance * a_x b_y profile(|x - y|^2).
"""

import copy
from dataclasses import dataclass

import numpy as np

from skspline.summation._kernel import PairKernel
from skspline.summation._loops import add_matrix, add_sums, new_scratch
from skspline.summation._profile import Packed, Profile
from skspline.summation._program import Program, build_program
from skspline.summation._rows import IDENTITY, Operator, Rows, collect
from skspline.utils._progress import stage
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

# At this squared distance, the change in any kernel is lost in its size.
COINCIDENT = 2.0**-56
# A task of this many pairs takes about 5 ms.
_PAIRS_PER_TASK = 2**23
# A matrix of this many pairs takes about a millisecond, which is not worth compiling sums for.
_FEW_PAIRS = 2**20
# For up to this many integrals, direct sums are several times faster than a matrix of their nodes.
_FEW_INTEGRALS = 3
# For more columns than this, forming the matrix and multiplying is faster than direct sums.
_MOST_FUSED_COLUMNS = 12


def reach(*point_sets: Array) -> float:
    """Return an upper bound on the squared distance between any two of the points."""
    largest = max(max(float(p.max()), -float(p.min())) for p in point_sets)
    return 4.0 * point_sets[0].shape[1] * largest * largest


@dataclass(frozen=True, eq=False)
class DistinctOperators:
    """The distinct operators in a batch of rows, and the way that they mix into its outputs.

    Kernel sums are taken once for each distinct operator, however many terms share it.
    """

    rows: Rows
    operators: tuple[Operator, ...]
    operator_of_term: tuple[int, ...]

    def strengths(self, coef: Array) -> Array:
        """Convert coefficients of shape (size, k) to a strength for each node and operator."""
        k = coef.shape[1]
        by_output = self.rows.spread(coef).reshape(-1, self.rows.n_outputs, k)
        out = np.zeros((len(by_output), len(self.operators), k))
        for term, index in zip(self.rows.terms, self.operator_of_term):
            part = by_output[:, term.output]
            out[:, index] += part if term.factor is None else part * term.factor[:, None]
        return out

    def combine(self, sums: Array) -> Array:
        """Mix the sums for each node and operator into rows, as the transpose of `strengths`."""
        if self.rows.is_plain:
            return sums[:, 0]
        out = np.zeros((len(sums), self.rows.n_outputs, sums.shape[2]))
        for term, index in zip(self.rows.terms, self.operator_of_term):
            part = sums[:, index]
            out[:, term.output] += part if term.factor is None else part * term.factor[:, None]
        return self.rows.gather(out.reshape(-1, sums.shape[2]))


class RadialPairKernel(PairKernel):
    """The kernel of independent potentials, each with the kernel `variance * profile(|x - y|^2)`.

    `components[c]` is the operator that makes component c of the field from the potentials. By
    default, the components are the potentials themselves.
    """

    def __init__(
        self,
        profile: Profile,
        variances: tuple[float, ...] = (1.0,),
        components: tuple[Operator, ...] | None = None,
    ) -> None:
        self.profile, self.variances, self.components = profile, variances, components

    @property
    def radial(self) -> "RadialPairKernel":
        return self

    def has_fast_sums(self, *groups: Rows) -> bool:
        return all(rows.points.shape[1] <= 3 and rows.caps is None for rows in groups)

    def with_variances(self, variances: tuple[float, ...]) -> "RadialPairKernel":
        """Return the same kernel with other variances of its potentials."""
        return RadialPairKernel(self.profile, variances, self.components)

    def windowed(self, low: int, high: int) -> "RadialPairKernel":
        """Return a copy for squared distances from 2^low to 2^high, which is quick to tabulate."""
        other = copy.copy(self)
        other.profile = self.profile.windowed(low, high)
        return other

    def on_potentials(self, rows: Rows) -> tuple[Operator, ...]:
        """Return the operator of each term as it acts on the potentials."""
        if self.components is None:
            return tuple(term.operator for term in rows.terms)
        return tuple(
            collect(
                (potential, axes + inner_axes, weight * inner_weight)
                for component, axes, weight in term.operator
                for potential, inner_axes, inner_weight in self.components[component]
            )
            for term in rows.terms
        )

    def distinct_operators(self, rows: Rows) -> DistinctOperators:
        """Return the distinct operators that the rows apply to the potentials."""
        operators = self.on_potentials(rows)
        distinct = tuple(dict.fromkeys(operators))
        return DistinctOperators(rows, distinct, tuple(distinct.index(op) for op in operators))

    def prepare(
        self, left: tuple[Operator, ...], right: tuple[Operator, ...], largest: float
    ) -> tuple[Packed, Program]:
        """Return what the compiled loops need for squared distances up to `largest`."""
        orders, program = build_program(left, right, self.variances)
        return self.profile.packed(orders, largest), program

    def pointwise(self, a: Rows, b: Rows) -> Array:
        packed, program = self.prepare(
            self.on_potentials(a), self.on_potentials(b), reach(a.points, b.points)
        )
        out = np.zeros((len(a.points), a.n_outputs, b.n_outputs, len(b.points)))
        add_matrix(
            np.ascontiguousarray(a.points),
            np.ascontiguousarray(b.points),
            (a.factors(), b.factors()),
            (term_outputs(a), term_outputs(b)),
            packed,
            program,
            new_scratch(a.points.shape[1], packed),
            out,
        )
        return out.transpose(0, 1, 3, 2).reshape(a.size, b.size)

    def block(self, a: Rows, b: Rows) -> Array:
        is_few = a.quadrature is not None and a.size <= _FEW_INTEGRALS and b.caps is None
        if is_few and len(a.points) * len(b.points) > _FEW_PAIRS:
            return self.apply(b, a, np.eye(a.size)).T
        return super().block(a, b)

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        k = coef.shape[1]
        if k > _MOST_FUSED_COLUMNS or len(a.points) * len(b.points) <= _FEW_PAIRS:
            return super().apply(a, b, coef)
        left, right = self.distinct_operators(a), self.distinct_operators(b)
        targets, sources = np.ascontiguousarray(a.points), np.ascontiguousarray(b.points)
        packed, program = self.prepare(left.operators, right.operators, reach(targets, sources))
        strengths = right.strengths(coef).reshape(len(sources), -1)
        everything = np.array([[0, len(sources)]], dtype=np.int64)
        sums = np.zeros((len(targets), len(left.operators), k))

        def add(part: slice) -> None:
            box = np.array([[part.start, part.stop, 0, 1]], dtype=np.int64)
            scratch = new_scratch(targets.shape[1], packed, strengths.shape[1])
            add_sums(
                targets,
                sources,
                strengths,
                box,
                everything,
                packed,
                program,
                scratch,
                sums,
                strengths[:0],
            )

        with stage("summing"):
            run_tasks(
                add, slices(len(targets), max(_PAIRS_PER_TASK / len(sources), 64)), advances=True
            )
        return left.combine(sums)

    def apply_both_ways(self, a: Rows, b: Rows, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        if on_a.shape[1] > _MOST_FUSED_COLUMNS or self.components or not a.is_plain & b.is_plain:
            return super().apply_both_ways(a, b, on_a, on_b)
        points = np.ascontiguousarray(np.vstack([a.points, b.points]))
        strengths, n = np.ascontiguousarray(np.vstack([on_a, on_b])), a.size
        packed, program = self.prepare((IDENTITY,), (IDENTITY,), reach(points))
        runs = np.array([[0, n, 0, 1]], dtype=np.int64), np.array([[n, len(points)]], np.int64)
        scratch = new_scratch(points.shape[1], packed, on_a.shape[1])
        sums, transposed = np.zeros((n, 1, on_a.shape[1])), np.zeros(on_b.shape)
        add_sums(points, points, strengths, *runs, packed, program, scratch, sums, transposed)
        return sums[:, 0], transposed


def term_outputs(rows: Rows) -> Array:
    """Return the index of the output to which each term adds."""
    return np.array([term.output for term in rows.terms], dtype=np.int64)
