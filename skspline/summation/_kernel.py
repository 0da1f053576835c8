"""Defines what the solvers need of a kernel, which is blocks of its matrix and products with it.

Kernels can be added, scaled, and restricted to some columns of the points. Each states what it can
do beyond that, so that no caller has to test its class.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from skspline.summation._markov import Markov
from skspline.summation._rows import Axes, Rows, row_ranges
from skspline.utils._progress import stage
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

if TYPE_CHECKING:
    from skspline.summation._radial import RadialPairKernel


class PairKernel(ABC):
    """A kernel with functionals applied to both of its arguments."""

    markov: Markov | None = None
    """The state-space form of a kernel on a line, if it has one. It gives fits in linear time."""
    is_compiled = True
    """Whether its values come at the speed of compiled code, rather than from the user's Python."""
    is_diagonal = False
    """Whether it vanishes between any two points that differ."""
    column_block: int | None = None
    """How many columns are best taken at once, if a whole column costs no more than one entry."""

    @property
    def radial(self) -> "RadialPairKernel | None":
        """The kernel as a profile of the distance, if it is one. That form gives fast sums."""
        return None

    def require_radial(self) -> "RadialPairKernel":
        """Return the radial form, to a caller that has established that there is one."""
        assert self.radial is not None
        return self.radial

    def has_fast_sums(self, *groups: Rows) -> bool:
        """Return whether the fast multipole method can sum the kernel over these rows."""
        return False

    def windowed(self, low: int, high: int) -> "PairKernel":
        """Return the kernel for squared distances from 2^low to 2^high, if that is cheaper."""
        return self

    def __add__(self, other: "PairKernel") -> "PairKernel":
        return SumKernel(self, other)

    def scaled(self, factor: float) -> "PairKernel":
        """Return the kernel times a number. Unlike a radial kernel itself, it takes no caps."""
        return ScaledKernel(self, factor)

    def on_columns(self, columns: Array) -> "PairKernel":
        """Return the kernel for wider points, of which it sees only the given columns."""
        return ColumnKernel(self, columns)

    def summands(self, a: Rows, b: Rows) -> Iterator[tuple["PairKernel", Rows, Rows]]:
        """Yield the simple kernels that add up to this one, each with the rows as it sees them."""
        yield self, a, b

    @abstractmethod
    def pointwise(self, a: Rows, b: Rows) -> Array:
        """Return the matrix between rows that have no quadrature."""

    def add_pointwise(self, a: Rows, b: Rows, out: Array) -> None:
        """Add that matrix to `out`."""
        out += self.pointwise(a, b)

    def block(self, a: Rows, b: Rows) -> Array:
        """Return the matrix between any rows, computed on this thread."""
        if a.quadrature is None and b.quadrature is None:
            return self.pointwise(a, b)
        nodes, others = a.nodes(), b.nodes()
        parts = [
            b.gather(self.pointwise(others, nodes.take(part))).T
            for part in slices(nodes.n_items, 4 * BLOCK / (others.size * a.n_outputs))
        ]
        return a.gather(np.vstack(parts))

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        """Return runs of the items of a whose blocks against b are of a convenient size."""
        per_item = max(len(a.points) / a.n_items, 1) * a.n_outputs * b.n_outputs
        return slices(a.n_items, BLOCK / (per_item * max(len(b.points), 1)))

    def matrix(self, a: Rows, b: Rows) -> Array:
        """Return the matrix between any rows, computed on all threads."""
        out = np.empty((a.n_items, a.n_outputs, b.size))

        def fill(part: slice) -> None:
            out[part] = self.block(a.take(part), b).reshape(-1, a.n_outputs, b.size)

        run_tasks(fill, self.strips(a, b))
        return out.reshape(a.size, b.size)

    def between_groups(self, left: list[Rows], right: list[Rows]) -> Array:
        """Return the block matrix between two lists of rows."""
        return np.block([[self.matrix(a, b) for b in right] for a in left])

    @stage("summing")
    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        """Return `matrix(a, b) @ coef`, in bounded memory."""
        parts = run_tasks(
            lambda part: self.block(a.take(part), b) @ coef, self.strips(a, b), advances=True
        )
        return np.vstack(parts)

    def operator(self, a: Rows, groups: list[Rows]) -> Callable[[Array], Array]:
        """Return `apply` as a function of coefficients on several groups, for repeated use."""
        pairs = list(zip(groups, row_ranges(groups)))
        return lambda coef: np.sum([self.apply(a, b, coef[span]) for b, span in pairs], axis=0)

    def apply_both_ways(self, a: Rows, b: Rows, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        """Return the products of a block with `on_b`, and of its transpose with `on_a`."""
        block = self.block(a, b)
        return block @ on_b, block.T @ on_a

    def diagonal(self, a: Rows) -> Array:
        """Return the diagonal of `matrix(a, a)`, from small blocks along it."""

        def part_of(items: slice) -> Array:
            rows = a.take(items)
            return np.diag(self.block(rows, rows)).copy()

        step = 128 * a.n_items / (len(a.points) * a.n_outputs)
        return np.concatenate([part_of(items) for items in slices(a.n_items, step)])


class CompoundKernel(PairKernel):
    """A kernel that is made of others, and evaluated through its `summands`."""

    def __init__(self, *kernels: PairKernel) -> None:
        self._kernels = kernels
        self.is_compiled = all(kernel.is_compiled for kernel in kernels)

    def pointwise(self, a: Rows, b: Rows) -> Array:
        (first, left, right), *others = self.summands(a, b)
        out = np.ascontiguousarray(first.pointwise(left, right))
        for kernel, left, right in others:
            kernel.add_pointwise(left, right, out)
        return out

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        return min((kernel.strips(a, b) for kernel in self._kernels), key=len)

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        return np.sum(
            [k.apply(left, right, coef) for k, left, right in self.summands(a, b)], axis=0
        )

    def diagonal(self, a: Rows) -> Array:
        return np.sum([kernel.diagonal(rows) for kernel, rows, _ in self.summands(a, a)], axis=0)


class ScaledKernel(CompoundKernel):
    """A multiple of a kernel. Its summands keep their fast sums."""

    def __init__(self, kernel: PairKernel, factor: float) -> None:
        super().__init__(kernel)
        self._factor = factor

    def summands(self, a: Rows, b: Rows) -> Iterator[tuple[PairKernel, Rows, Rows]]:
        for kernel, left, right in self._kernels[0].summands(a, b):
            if (radial := kernel.radial) is None:
                yield _Multiple(kernel, self._factor), left, right
            else:
                variances = tuple(self._factor * variance for variance in radial.variances)
                yield radial.with_variances(variances), left, right


class _Multiple(PairKernel):
    """A multiple of a simple kernel that is not radial."""

    def __init__(self, kernel: PairKernel, factor: float) -> None:
        self._kernel, self._factor = kernel, factor

    def pointwise(self, a: Rows, b: Rows) -> Array:
        return self._factor * self._kernel.pointwise(a, b)

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        return self._factor * self._kernel.apply(a, b, coef)

    def diagonal(self, a: Rows) -> Array:
        return self._factor * self._kernel.diagonal(a)


class SumKernel(CompoundKernel):
    """A sum of kernels. Its native space is the sum of theirs (Aronszajn, 1950)."""

    def summands(self, a: Rows, b: Rows) -> Iterator[tuple[PairKernel, Rows, Rows]]:
        for kernel in self._kernels:
            yield from kernel.summands(a, b)


class ColumnKernel(CompoundKernel):
    """A kernel that sees only some columns of the points, and is constant along the others."""

    def __init__(self, kernel: PairKernel, columns: Array) -> None:
        super().__init__(kernel)
        self._columns = np.asarray(columns)

    def summands(self, a: Rows, b: Rows) -> Iterator[tuple[PairKernel, Rows, Rows]]:
        return self._kernels[0].summands(a.on_columns(self._columns), b.on_columns(self._columns))


class FunctionKernel(PairKernel):
    """A scalar kernel that is given by a function `derivative(X, Y, axes in x, axes in y)`."""

    is_compiled = False

    def __init__(self, derivative: Callable[[Array, Array, Axes, Axes], Array]) -> None:
        self._derivative = derivative

    def pointwise(self, a: Rows, b: Rows) -> Array:
        if a.is_plain and b.is_plain:
            return self._derivative(a.points, b.points, (), ())

        def against_b(_: int, left: Axes) -> Array:
            return b.evaluate(
                lambda _, right: self._derivative(a.points, b.points, left, right).T, len(a.points)
            ).T

        return a.evaluate(against_b, b.size)
