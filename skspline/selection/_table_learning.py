"""Learns a table's space from the restricted likelihoods of a few blocks of rows.

With `inverse` that of a block's system once the constant is removed, and coef = inverse values,

    deviance = dof log(sum values' coef) + sum log det,
    adjoint  = inverse - dof coef coef' / sum values' coef,

summed over the blocks. Random blocks give a first metric. Compact ones, which are as dense as the
data, then refine it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from skspline.families._table import Learned, TableFamily
from skspline.geometry._blocks import compact_blocks, some_blocks
from skspline.spaces._table import TableDomain, Warps
from skspline.summation._table_kernel import Shape, TableKernel
from skspline.utils._lapack import call, integers
from skspline.utils._progress import counter, stage
from skspline.utils._threads import run_tasks, serial_blas
from skspline.utils._typing import Array

_FIRST_ROWS, _FIRST_STEPS = 500, 15  # in each of two random blocks
_BLOCK_ROWS, _STEPS = 1100, 20  # the time of a step grows with the square of the first
_MOST_BLOCKS = 4
ALL_SEEN_ROWS = _MOST_BLOCKS * _BLOCK_ROWS
_FIRST_NOISES = np.log([0.03, 0.5, 30.0])
_WIDE = 0.15  # columns a row
_EMPHASIS = 10.0  # a column that explains a tenth then weighs as much as all the others
_SPARE_EVALUATIONS = 5
_TRIAL_ROWS, _TRIAL_BLOCKS = 1500, 2  # on which the spaces are compared
_INDEFINITE = 1e3  # per row: a deviance that sends the search back


class Table(NamedTuple):
    rows: Array
    values: Array
    """Standardised, as (rows, targets)."""
    weights: Array
    """Over their median."""

    @property
    def is_wide(self) -> bool:
        return self.rows.shape[1] >= _WIDE * len(self.rows)


class _Solved(NamedTuple):
    inverse: Array
    log_determinant: float
    coef: Array


def _solve(table: Table, here: Learned, target: int, index: Array) -> _Solved | None:
    points, n, info = here.warps.points(table.rows[index]), len(index), integers(1)
    matrix = TableKernel(here.shape).between(points, points).T
    # Terms in one point alone change nothing, and these make the matrix positive definite.
    means = matrix.mean(axis=0)
    matrix -= means
    matrix -= (means - means.mean() - 1)[:, None]
    matrix[np.diag_indices(n)] += here.noises[target] / table.weights[index]
    call("dpotrf", "L", n, matrix, info)
    if info[0]:
        return None
    log_determinant = 2 * np.log(np.diag(matrix)).sum()
    call("dpotri", "L", n, matrix, info)
    np.copyto(matrix, matrix.T, where=np.tri(n, k=-1, dtype=bool).T)
    sums = matrix.sum(axis=0)
    call("dger", n, n, -1 / sums.sum(), sums, 1, sums, 1, matrix)
    coef = matrix @ table.values[index, target]
    return _Solved(matrix, log_determinant + math.log(sums.sum()), coef)


def _derivative(
    table: Table, here: Learned, target: int, pull: float, block: tuple[Array, _Solved]
) -> Learned:
    index, (adjoint, _, coef) = block
    call("dger", len(coef), len(coef), -pull, coef, 1, coef, 1, adjoint)
    points, by_noise = here.warps.points(table.rows[index]), np.zeros(len(here.noises))
    by_point, by_shape = TableKernel(here.shape).derivatives(points, points, adjoint.T)
    by_noise[target] = np.diag(adjoint) @ (1 / table.weights[index])
    return Learned(here.warps.by_warps(table.rows[index], 2 * by_point), by_shape, by_noise)


def objective(
    family: TableFamily, table: Table, blocks: list[Array], x: Array
) -> tuple[float, Array]:
    """The deviance plus the priors, and its gradient."""
    here, dof = family.at(x), sum(len(index) - 1 for index in blocks)
    value, gradient = float(family.precision @ x**2), 2 * family.precision * x
    for target, values in enumerate(table.values.T):
        solved = [each for each in run_tasks(partial(_solve, table, here, target), blocks) if each]
        if len(solved) < len(blocks):
            return _INDEFINITE * dof, 0 * x
        squares = sum(values[index] @ each.coef for index, each in zip(blocks, solved))
        squares = max(squares, 0.0) + 1e-12  # the blocks may miss all that varies
        value += dof * math.log(squares) + sum(each.log_determinant for each in solved)
        differentiate = partial(_derivative, table, here, target, float(dof / squares))
        for by in run_tasks(differentiate, zip(blocks, solved)):
            gradient += family.gradient(here, by)
    return value, gradient


@stage("learning")
def _descend(family: TableFamily, table: Table, blocks: list[Array], x: Array, steps: int) -> Array:
    unit = 4 * math.sqrt(sum(map(len, blocks)))  # keeps the first step short

    def scaled(x: Array) -> tuple[float, Array]:
        value, gradient = objective(family, table, blocks, x)
        return value / unit, gradient / unit

    options = {"maxiter": steps, "maxfun": steps + _SPARE_EVALUATIONS, "maxcor": 30, "ftol": 1e-7}
    return optimize.minimize(
        scaled,
        x,
        jac=True,
        method="L-BFGS-B",
        bounds=family.bounds,
        options=options,
        callback=counter(steps),
    ).x


def _positions(table: Table, warps: Warps, shape: Shape) -> Array:
    domain = TableDomain(warps, shape)
    return domain.positions(domain.embed(table.rows))


def _emphases(table: Table) -> Array:
    """In a wide table the search would not find the few columns that matter, so those on whose
    quartiles a target plainly depends start with longer coordinates."""
    n, width = table.rows.shape
    if not table.is_wide:
        return np.zeros(width)
    quartiles = (4 * (stats.rankdata(table.rows, axis=0) - 0.5) / n).astype(int)
    centred = table.values - table.values.mean(axis=0)
    masks = [quartiles == q for q in range(4)]
    explained = np.sum([(centred.T @ m) ** 2 / m.sum(axis=0).clip(1) for m in masks], axis=0)
    excess = (explained.max(axis=0) - stats.chi2.isf(0.5 / width, 3)).clip(0) / n
    return np.log1p(_EMPHASIS * width * excess) / 2


def _start(family: TableFamily, table: Table, blocks: list[Array]) -> Array:
    """From too little noise, the search would explain the rest by a kernel of no range."""
    emphases = _emphases(table)
    starts = [family.start(emphases, log_noise) for log_noise in _FIRST_NOISES]
    return min(starts, key=lambda x: objective(family, table, blocks, x)[0])


def learn_table(family: TableFamily, table: Table, seed: int) -> Learned:
    n = len(table.rows)
    order = np.random.default_rng(seed).permutation(n)
    with serial_blas:
        if n <= 1.5 * _FIRST_ROWS:
            x = _start(family, table, [order])
            return family.at(_descend(family, table, [order], x, _FIRST_STEPS + _STEPS))
        random = np.array_split(order[: 2 * _FIRST_ROWS], 2)
        x = _descend(family, table, random, _start(family, table, random), _FIRST_STEPS)
        positions = _positions(table, *family.at(x)[:2])
        if n <= ALL_SEEN_ROWS:
            count = -(-n // _BLOCK_ROWS)
            blocks = compact_blocks(positions, count + count % 2 * (count > 1))
        else:  # the random ones keep the large scales in view
            blocks = some_blocks(positions, _BLOCK_ROWS, _MOST_BLOCKS, seed) + random
        return family.at(_descend(family, table, blocks, x, _STEPS))


class LeftOut(NamedTuple):
    """Of each space, target and row, predicted from the other rows of its block."""

    errors: Array
    variances: Array


def left_out(spaces: list[Learned], table: Table, judged: Array, seed: int) -> LeftOut:
    blocks = some_blocks(_positions(table, *spaces[0][:2]), _TRIAL_ROWS, _TRIAL_BLOCKS, seed)

    def in_block(here: Learned, target: int, index: Array) -> Array:
        solved = _solve(table, here, target, index)
        if solved is None:
            return np.ones((3, len(index))) * _INDEFINITE
        values, own = table.values[index, target], np.diag(solved.inverse)
        root = np.sqrt(table.weights[index])
        return np.array([root * solved.coef / own, root**2 / own, values * solved.coef])

    found = [
        [np.hstack(run_tasks(partial(in_block, here, j), blocks)) for j in range(len(here.noises))]
        for here in spaces
    ]
    errors, variances, squares = np.moveaxis(np.array(found), 2, 0)
    variances *= np.abs(squares.mean(axis=2, keepdims=True)) + 1e-300
    counts = np.isin(np.concatenate(blocks), judged)
    return LeftOut(errors[..., counts], variances[..., counts])
