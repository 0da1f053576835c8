"""A kernel-independent fast multipole method, for up to three dimensions.

The method is that of Greengard and Rokhlin (1987), with Chebyshev interpolation in place of
analytic expansions (Fong and Darve, 2009), compressed to skeletons. It has three passes:

    upward:    charges(box) = moments(its sources) from_moments + sum_children charges lift
    across:    field(box) = sum_(well separated boxes) charges transfer
    downward:  field(child) += field(box) lift', and leaves evaluate theirs at the targets

In the usual notation, `lift` is the M2M translation, `transfer` is M2L, and lift' is L2L. Adjacent
boxes are summed directly. Derivatives act on the Chebyshev polynomials of the leaves, so the far
field deals only with the scalar profile, once for each potential.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.compiler._jit import compiled
from skspline.geometry._tree import Cube, Level, build_levels
from skspline.summation._loops import add_sums, new_scratch
from skspline.summation._radial import RadialPairKernel, reach
from skspline.summation._rows import Rows
from skspline.summation._skeleton import FarField, MomentTransform, expected_rank
from skspline.utils._threads import run_tasks, serial_blas, slices
from skspline.utils._typing import Array

# A task of this many pairs takes about 2 ms.
_PAIRS_PER_TASK = 2**22
# The transposed products of this many tasks are held at once, which bounds their memory.
_TASKS_AT_ONCE = 24
# This many columns of charges are held at once, which bounds their memory.
_MOST_COLUMNS = 8
# The costs below were measured, in units of one directly summed pair of one profile. Each entry of
# a program adds this much to a pair.
_ENTRY_COST = 0.2
# A pair whose kernel value serves in both directions costs this much in each.
_MUTUAL_COST = 0.65
# A pair of boxes costs the first of these, plus the second for each entry of its matrix.
_TRANSFER_COST, _PRODUCT_COST = 150, 0.08


@compiled
def _add_rows(values: Array, index: Array, out: Array) -> None:
    """Add each row of `values` to the row of `out` that `index` names."""
    for i in range(index.shape[0]):
        source, target = values[i], out[index[i]]
        for j in range(source.shape[0]):
            target[j] += source[j]


@compiled
def _add_transposed(transposed: Array, boxes: Array, ranges: Array, out: Array) -> None:
    """Add the transposed products that `add_sums` listed to the sums at their sources."""
    at = 0
    for box in boxes:
        for run in range(box[2], box[3]):
            start, count = ranges[run, 0], ranges[run, 1] - ranges[run, 0]
            # A box's action on itself has been summed in full.
            for i in range(count if start != box[0] else 0):
                for column in range(out.shape[1]):
                    out[start + i, column] += transposed[at + i, column]
            at += count


class _SortedPoints(NamedTuple):
    """Points in Morton order. Repeated points are merged, since no tree could separate them."""

    points: Array
    codes: Array
    order: Array | None = None
    """The order that sorts the original points, or None if they were sorted and distinct."""
    starts: Array | None = None
    """The start of each run of repeats in that order, or None if there are no repeats."""
    position: Array | slice = slice(None)
    """The position of each original point among the sorted ones."""

    @classmethod
    def of(cls, points: Array, cube: Cube) -> "_SortedPoints":
        order, codes = cube.sort(points)
        is_new = np.r_[True, codes[1:] != codes[:-1]]
        if is_new.all() and (order[1:] > order[:-1]).all():
            return cls(np.ascontiguousarray(points), codes)
        points, ties = points.take(order, axis=0), np.flatnonzero(~is_new)
        is_new[ties] = (points[ties] != points[ties - 1]).any(axis=1)
        position = np.empty_like(order)
        position[order] = np.cumsum(is_new) - 1
        if is_new.all():
            return cls(points, codes, order, None, position)
        return cls(points[is_new], codes[is_new], order, np.flatnonzero(is_new), position)

    def collect(self, values: Array) -> Array:
        """Sort values at the original points, and add up those of repeated points."""
        values = values if self.order is None else values.take(self.order, axis=0)
        return values if self.starts is None else np.add.reduceat(values, self.starts)


class _NearTask(NamedTuple):
    """One thread's share of the near field, in the form that `add_sums` takes."""

    boxes: Array
    ranges: Array
    n_transposed: int


def _times(charges: Array, matrix: Array) -> Array:
    """Multiply the last axis by a matrix, in one product."""
    product = charges.reshape(-1, charges.shape[-1]) @ matrix
    return product.reshape(*charges.shape[:-1], -1)


class MultipoleSum:
    """The product `kernel.apply(targets, sources, coef)`, to about `digits` digits of the kernel.

    The tree is built once, and the object can then be called with many sets of coefficients.
    """

    def __init__(
        self, kernel: RadialPairKernel, targets: Rows, sources: Rows, digits: float
    ) -> None:
        self._left, self._right = (
            kernel.distinct_operators(targets),
            kernel.distinct_operators(sources),
        )
        dim, cube = targets.points.shape[1], Cube.around(targets.points, sources.points)
        self._mutual = targets is sources
        self._from = _SortedPoints.of(sources.points, cube)
        self._to = self._from if self._mutual else _SortedPoints.of(targets.points, cube)
        self._sources, self._targets = self._from.points, self._to.points
        left, right = self._left.operators, self._right.operators
        self._packed, self._program = kernel.prepare(
            left, right, reach(self._targets, self._sources)
        )

        potentials = [c for c, variance in enumerate(kernel.variances) if variance]
        self._variances = np.array(kernel.variances)[potentials, None, None]
        self._far = FarField(kernel.profile, dim, digits)
        self._upward = MomentTransform(right, potentials, dim, self._far.order)
        self._downward = MomentTransform(left, potentials, dim, self._far.order)
        pair_cost = len(self._packed.forms) + len(self._program.weights) * _ENTRY_COST
        pair_cost *= _MUTUAL_COST if self._mutual else 1
        box_cost = _TRANSFER_COST + _PRODUCT_COST * expected_rank(dim, digits) ** 2
        far_cost = len(potentials) * box_cost / pair_cost
        self._levels = build_levels(cube, self._to.codes, self._from.codes, far_cost)
        by_level = [_near_tasks(level, self._mutual) for level in self._levels]
        self._near_tasks = [
            own[part] for own in by_level for part in slices(len(own), _TASKS_AT_ONCE)
        ]
        first = next(
            (i for i, level in enumerate(self._levels) if len(level.far)), len(self._levels)
        )
        self._levels = self._levels[first:]
        self._far_tasks = [_far_tasks(level) for level in self._levels]
        for level in self._levels:  # The tasks hold all that is still needed of the pairs.
            level.near = level.far = np.zeros(0)
        widths = [level.width for level in self._levels]
        run_tasks(self._far.skeleton, widths[:1] if kernel.profile.homogeneous else widths)

    def __call__(self, coef: Array) -> Array:
        with serial_blas:
            parts = slices(coef.shape[1], _MOST_COLUMNS / len(self._variances))
            return np.hstack([self._sum(coef[:, part]) for part in parts])

    def _sum(self, coef: Array) -> Array:
        """Return the near field plus the far field, for a few columns of coefficients."""
        strengths = self._from.collect(self._right.strengths(coef))
        sums = np.zeros((len(self._targets), len(self._left.operators), coef.shape[1]))
        flat = strengths.reshape(len(strengths), -1)

        def add_near(task: _NearTask) -> Array:
            scratch = new_scratch(self._targets.shape[1], self._packed, flat.shape[1])
            transposed = np.empty((task.n_transposed, flat.shape[1]))
            arguments = (
                task.boxes,
                task.ranges,
                self._packed,
                self._program,
                scratch,
                sums,
                transposed,
            )
            add_sums(self._targets, self._sources, flat, *arguments)
            return transposed

        for tasks in self._near_tasks:
            for task, transposed in zip(tasks, run_tasks(add_near, tasks)):
                if self._mutual:
                    _add_transposed(transposed, task.boxes, task.ranges, sums.reshape(flat.shape))
        self._descend(self._ascend(strengths), sums)
        return self._left.combine(sums[self._to.position])

    def _over_leaves(self, level: Level, runs: Array, task: Callable[[Array], None]) -> None:
        """Run a task on batches of those leaves of a level whose runs of points are not empty."""
        leaves = np.flatnonzero(level.is_leaf & (runs[:, 1] > runs[:, 0]))
        step = np.clip(len(leaves) / 4, 16, 2**16 / self._far.order**self._far.dim)
        run_tasks(task, [leaves[part] for part in slices(len(leaves), step)])

    def _ascend(self, strengths: Array) -> list[Array]:
        """Return each level's skeleton charges, of shape (boxes, potentials, k, rank)."""
        shape = (len(self._variances), strengths.shape[2])
        charges = [
            np.zeros((len(level.centers), *shape, len(self._far.skeleton(level.width).nodes)))
            for level in self._levels
        ]

        def from_points(level: Level, out: Array, boxes: Array) -> None:
            matrix = self._far.skeleton(level.width).from_moments
            moments = np.zeros((len(boxes), *shape, len(matrix)))
            self._upward(
                True,
                self._sources,
                strengths,
                level.sources[boxes],
                level.centers[boxes],
                level.width,
                moments,
            )
            out[boxes] = _times(moments, matrix) * self._variances

        for i, level in reversed(list(enumerate(self._levels))):
            self._over_leaves(level, level.sources, partial(from_points, level, charges[i]))
            for octant, lift in enumerate(self._far.lifts(level.width) if i else []):
                boxes = np.flatnonzero(level.octant == octant)
                if len(boxes):
                    charges[i - 1][level.parent[boxes]] += _times(charges[i][boxes], lift)
        return charges

    def _descend(self, charges: list[Array], sums: Array) -> None:
        """Translate the charges across and down the tree, and add their field to `sums`."""

        def translate(
            level: Level, source: Array, field: Array, task: list[tuple[int, Array, Array]]
        ) -> None:
            for offset, targets, sources in task:
                product = _times(
                    source.take(sources, axis=0), self._far.transfer(level.width, offset)
                )
                _add_rows(product.reshape(len(targets), -1), targets, field.reshape(len(field), -1))

        def to_points(level: Level, field: Array, boxes: Array) -> None:
            moments = _times(field[boxes], self._far.skeleton(level.width).from_moments.T)
            self._downward(
                False,
                self._targets,
                sums,
                level.targets[boxes],
                level.centers[boxes],
                level.width,
                moments,
            )

        above = np.zeros(0)
        for i, level in enumerate(self._levels):
            field = np.zeros_like(charges[i])
            run_tasks(partial(translate, level, charges[i], field), self._far_tasks[i])
            field *= self._far.scale(level.width)
            for octant, lift in enumerate(self._far.lifts(level.width) if i else []):
                boxes = np.flatnonzero(level.octant == octant)
                if len(boxes):
                    field[boxes] += _times(above[level.parent[boxes]], lift.T)
            self._over_leaves(level, level.targets, partial(to_points, level, field))
            above = field


def _near_tasks(level: Level, mutual: bool) -> list[_NearTask]:
    """Cut a level's near field into tasks of equal work that share no target."""
    pairs = level.near[level.near[:, 0] <= level.near[:, 1]] if mutual else level.near
    if not len(pairs):
        return []
    a, b = pairs[np.argsort(pairs[:, 0], kind="stable")].T
    starts = np.flatnonzero(np.r_[True, a[1:] != a[:-1]])
    ranges = level.sources[b]
    boxes = np.column_stack([level.targets[a[starts]], starts, np.r_[starts[1:], len(a)]])
    visited = np.add.reduceat(np.diff(ranges)[:, 0], starts)
    work = np.cumsum((boxes[:, 1] - boxes[:, 0]) * (visited + 32))
    size = np.clip(work[-1] / 16, _PAIRS_PER_TASK / 8, _PAIRS_PER_TASK)
    cuts = np.flatnonzero(np.diff(work // size)) + 1
    return [
        _NearTask(some, ranges, int(counts.sum()) if mutual else 0)
        for some, counts in zip(np.split(boxes, cuts), np.split(visited, cuts))
    ]


def _far_tasks(level: Level) -> list[list[tuple[int, Array, Array]]]:
    """Cut a level's far field into tasks by target box, each with its pairs grouped by offset."""
    if not len(level.far):
        return []
    a, b, offset = level.far.T
    count = 2 * (len(level.centers) // 2048 + 1) if len(a) > 2000 else 1
    load = np.cumsum(np.bincount(a))
    run = ((load - 1) * count // load[-1]).clip(0)[a]
    order = np.lexsort((offset.astype(np.int16), run.astype(np.int16)))
    a, b, offset, run = a[order], b[order], offset[order], run[order]
    starts = np.flatnonzero(np.r_[True, (offset[1:] != offset[:-1]) | (run[1:] != run[:-1])])
    tasks: list[list[tuple[int, Array, Array]]] = [[] for _ in range(count)]
    for start, stop in zip(starts, [*starts[1:], len(a)]):
        tasks[run[start]].append((int(offset[start]), a[start:stop], b[start:stop]))
    return tasks
