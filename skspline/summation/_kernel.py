"""What the solvers need of a kernel: blocks of its matrix, and products with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from skspline.summation._rows import Axes, Rows, row_ranges
from skspline.utils._progress import stage
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array

BLOCK = 2**18  # entries in a temporary block


class PairKernel(ABC):
    """A kernel with functionals applied to both of its arguments."""

    column_block: int | None = None
    """If a whole column costs no more than one entry: how many are best taken at once."""

    @abstractmethod
    def pointwise(self, a: Rows, b: Rows) -> Array:
        """The matrix between rows that have no quadrature."""

    def block(self, a: Rows, b: Rows) -> Array:
        """The matrix between any rows, computed on this thread."""
        if a.quadrature is None and b.quadrature is None:
            return self.pointwise(a, b)
        nodes, others = a.nodes(), b.nodes()
        parts = [
            b.gather(self.pointwise(others, nodes.take(part))).T
            for part in slices(nodes.n_items, 4 * BLOCK / (others.size * a.n_outputs))
        ]
        return a.gather(np.vstack(parts))

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        """Runs of a's items whose blocks against b are of a convenient size."""
        per_item = max(len(a.points) / a.n_items, 1) * a.n_outputs * b.n_outputs
        return slices(a.n_items, BLOCK / (per_item * max(len(b.points), 1)))

    def matrix(self, a: Rows, b: Rows) -> Array:
        """The matrix between any rows, computed on all threads."""
        out = np.empty((a.n_items, a.n_outputs, b.size))

        def fill(part: slice) -> None:
            out[part] = self.block(a.take(part), b).reshape(-1, a.n_outputs, b.size)

        run_tasks(fill, self.strips(a, b))
        return out.reshape(a.size, b.size)

    def between_groups(self, left: list[Rows], right: list[Rows]) -> Array:
        return np.block([[self.matrix(a, b) for b in right] for a in left])

    @stage("summing")
    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        """`matrix(a, b) @ coef`, in bounded memory."""
        parts = run_tasks(
            lambda part: self.block(a.take(part), b) @ coef, self.strips(a, b), advances=True
        )
        return np.vstack(parts)

    def operator(self, a: Rows, groups: list[Rows]) -> Callable[[Array], Array]:
        """`apply` for coefficients on several groups, to be called many times."""
        pairs = list(zip(groups, row_ranges(groups)))
        return lambda coef: np.sum([self.apply(a, b, coef[span]) for b, span in pairs], axis=0)

    def exchange(self, a: Rows, b: Rows, on_a: Array, on_b: Array) -> tuple[Array, Array]:
        """What the coefficients on b give at a, and those on a at b."""
        block = self.block(a, b)
        return block @ on_b, block.T @ on_a

    def diagonal(self, a: Rows) -> Array:
        def part_of(items: slice) -> Array:
            rows = a.take(items)
            return np.diag(self.block(rows, rows)).copy()

        step = 128 * a.n_items / (len(a.points) * a.n_outputs)
        return np.concatenate([part_of(items) for items in slices(a.n_items, step)])


class FunctionKernel(PairKernel):
    """A scalar kernel given by `derivative(X, Y, axes in x, axes in y)`."""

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
