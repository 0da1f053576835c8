"""Radial kernels, and the vector kernels derived from them, on the compiled loops.

K(a, b) = sum_channels variance * a_x b_y profile(|x - y|^2), for the operators of rows a and b.
"""

import copy
from dataclasses import dataclass

import numpy as np

from skspline.summation._kernel import BLOCK, PairKernel
from skspline.summation._loops import add_matrix, add_sums, new_scratch
from skspline.summation._profile import Packed, Profile
from skspline.summation._program import Program, build_program
from skspline.summation._rows import IDENTITY, Operator, Rows, collect
from skspline.utils._progress import stage
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

_PAIRS_PER_TASK = 2**23  # about 5 ms
_FEW_INTEGRALS = 3
_MOST_FUSED_COLUMNS = 12  # beyond this a matrix product is faster than the fused sum


def reach(*point_sets: Array) -> float:
    """A bound on the squared distance between any two of the points."""
    largest = max(max(float(p.max()), -float(p.min())) for p in point_sets)
    return 4.0 * point_sets[0].shape[1] * largest * largest


@dataclass(frozen=True, eq=False)
class Slots:
    """Rows split into their distinct operators and the mixing of those into outputs."""

    rows: Rows
    operators: tuple[Operator, ...]
    slot_of_term: tuple[int, ...]

    def strengths(self, coef: Array) -> Array:
        """Coefficients (size, k) as one strength per node and operator."""
        k = coef.shape[1]
        by_output = self.rows.spread(coef).reshape(-1, self.rows.n_outputs, k)
        out = np.zeros((len(by_output), len(self.operators), k))
        for term, slot in zip(self.rows.terms, self.slot_of_term):
            part = by_output[:, term.output]
            out[:, slot] += part if term.factor is None else part * term.factor[:, None]
        return out

    def combine(self, sums: Array) -> Array:
        """The transpose of `strengths`."""
        if self.rows.is_plain:
            return sums[:, 0]
        out = np.zeros((len(sums), self.rows.n_outputs, sums.shape[2]))
        for term, slot in zip(self.rows.terms, self.slot_of_term):
            part = sums[:, slot]
            out[:, term.output] += part if term.factor is None else part * term.factor[:, None]
        return self.rows.gather(out.reshape(-1, sums.shape[2]))


class RadialPairKernel(PairKernel):
    """Independent *channels*, each with the kernel `variance * profile(|x - y|^2)`.

    `components[c]` is the operator that makes component c of the field from the
    channels; by default the components are the channels.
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
        return RadialPairKernel(self.profile, variances, self.components)

    def windowed(self, low: int, high: int) -> "RadialPairKernel":
        """A copy for squared distances from 2^low to 2^high, whose tables are quick to make."""
        other = copy.copy(self)
        other.profile = self.profile.windowed(low, high)
        return other

    def on_channels(self, rows: Rows) -> tuple[Operator, ...]:
        """The operator of each term, acting on the channels."""
        if self.components is None:
            return tuple(term.operator for term in rows.terms)
        return tuple(
            collect(
                (channel, axes + inner_axes, weight * inner_weight)
                for component, axes, weight in term.operator
                for channel, inner_axes, inner_weight in self.components[component]
            )
            for term in rows.terms
        )

    def slots(self, rows: Rows) -> Slots:
        operators = self.on_channels(rows)
        distinct = tuple(dict.fromkeys(operators))
        return Slots(rows, distinct, tuple(distinct.index(op) for op in operators))

    def prepare(
        self, left: tuple[Operator, ...], right: tuple[Operator, ...], largest: float
    ) -> tuple[Packed, Program]:
        """What the compiled loops need for squared distances up to `largest`."""
        orders, program = build_program(left, right, self.variances)
        return self.profile.packed(orders, largest), program

    def pointwise(self, a: Rows, b: Rows) -> Array:
        packed, program = self.prepare(
            self.on_channels(a), self.on_channels(b), reach(a.points, b.points)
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
        """For a few integrals, fused sums are several times quicker than a matrix of nodes."""
        is_few = a.quadrature is not None and a.size <= _FEW_INTEGRALS and b.caps is None
        if is_few and len(a.points) * len(b.points) > BLOCK // 2:
            return self.apply(b, a, np.eye(a.size)).T
        return super().block(a, b)

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        k = coef.shape[1]
        # A small product is not worth compiling a second loop for.
        if k > _MOST_FUSED_COLUMNS or len(a.points) * len(b.points) <= BLOCK // 2:
            return super().apply(a, b, coef)
        left, right = self.slots(a), self.slots(b)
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

    def exchange(self, a: Rows, b: Rows, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        if on_a.shape[1] > _MOST_FUSED_COLUMNS or self.components or not a.is_plain & b.is_plain:
            return super().exchange(a, b, on_a, on_b)
        points = np.ascontiguousarray(np.vstack([a.points, b.points]))
        strengths, n = np.ascontiguousarray(np.vstack([on_a, on_b])), a.size
        packed, program = self.prepare((IDENTITY,), (IDENTITY,), reach(points))
        runs = np.array([[0, n, 0, 1]], dtype=np.int64), np.array([[n, len(points)]], np.int64)
        scratch = new_scratch(points.shape[1], packed, on_a.shape[1])
        sums, echoes = np.zeros((n, 1, on_a.shape[1])), np.zeros(on_b.shape)
        add_sums(points, points, strengths, *runs, packed, program, scratch, sums, echoes)
        return sums[:, 0], echoes


def term_outputs(rows: Rows) -> Array:
    return np.array([term.output for term in rows.terms], dtype=np.int64)
