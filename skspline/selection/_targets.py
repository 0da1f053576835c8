"""Compares many targets at the cost of one, by their leave-one-out errors under fixed kernels.

One eigendecomposition of a kernel matrix serves every target and every smoothing (Rifkin and
Lippert, 2007). A target's errors under a bank of plain kernels, which are rough or smooth and look
along one direction or along all, say what kind of function it is before anything is learned.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.selection._reml import deviance_per_dof
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import row_ranges
from skspline.utils._tolerances import NEGLIGIBLE, SAME, SINGLE, TINY
from skspline.utils._typing import Array

# The smoothing is sought among these multiples of the largest eigenvalue.
_SMOOTHINGS = np.geomspace(SAME, 1e2, 57)
# With this many rows, a kernel of the bank takes a hundredth of a second.
BANK_ROWS = 300
# Further columns share these many directions.
_MOST_DIRECTIONS = 32
# A kernel that looks along one direction sees all others at this share of their distance.
_ACROSS = 0.2
# An error below this share of a target's standard deviation is as good as none.
_INVISIBLE = 0.01


def _left_out(gram: Array, basis: Array, values: Array) -> Array:
    """Return the leave-one-out residuals at each target's likeliest smoothing and unit weights."""
    null = linalg.null_space(basis.T) if basis.size else np.eye(len(gram))
    eigenvalues, vectors = np.linalg.eigh(null.T @ gram @ null)
    vectors, eigenvalues = null @ vectors, eigenvalues.clip(0) / (eigenvalues.max() or 1.0)
    rotated, trials = vectors.T @ values, eigenvalues + _SMOOTHINGS[:, None]
    log_determinants = np.log(trials).sum(axis=1, keepdims=True)
    deviances = deviance_per_dof(1 / trials @ rotated**2, log_determinants, len(eigenvalues))
    inverse = 1 / trials[deviances.argmin(axis=0)].T
    # A row that alone determines part of the trend cannot be left out.
    is_free = (vectors**2).sum(axis=1, keepdims=True) > SINGLE
    return is_free * (vectors @ (inverse * rotated)) / (vectors**2 @ inverse + TINY)


def left_out_residuals(space: NativeSpace, data: Observations) -> Array:
    """Return the weighted leave-one-out residuals in a space, by row and target."""
    problem, root = Problem(space, data), np.sqrt(data.weights)[:, None]
    if problem.dof < 1:
        return np.zeros_like(data.values)
    lower = np.tril(data.gram(space.kernel, root[:, 0]))
    return _left_out(lower + np.tril(lower, -1).T, root * problem.basis, root * problem.values)


def log_errors(residuals: Array, values: Array, weights: Array) -> Array:
    """Return the logarithm of each target's mean squared residual over its variance."""
    variances = weights @ (values - np.average(values, 0, weights)) ** 2 + TINY
    return np.log((residuals**2).sum(axis=0) / variances + _INVISIBLE**2)


def _matern(r: Array) -> Array:
    return (1 + r) * np.exp(-r)


def _bank(points: Array) -> Iterator[Array]:
    """Yield the kernel matrices. They are taken on ranks, which no unit or wild entry changes."""
    ranks = stats.rankdata(np.nan_to_num(points, nan=np.inf), axis=0)
    ranks = ranks[:, np.ptp(ranks, axis=0) > 0] * np.sqrt(12) / len(ranks)
    width = ranks.shape[1]
    squares = cdist(ranks, ranks, "sqeuclidean") / max(width, 1)
    yield from (np.exp(-squares / 2), np.exp(-4 * squares), -np.sqrt(squares))
    views = [ranks[:, j::_MOST_DIRECTIONS] for j in range(min(width, _MOST_DIRECTIONS))]
    for i, j in combinations(range(width if width <= 3 else 0), 2):
        views += [(ranks[:, [i]] + sign * ranks[:, [j]]) / np.sqrt(2) for sign in (1, -1)]
    along = (cdist(view, view, "sqeuclidean") / view.shape[1] for view in views if width > 1)
    for r in (np.sqrt(squares), *(np.sqrt(own + _ACROSS**2 * squares) for own in along)):
        yield _matern(r)
    # Sums of effects of single columns, which are smooth except for one, or are all rough.
    steps = [cdist(view, view) for view in views[: min(width, _MOST_DIRECTIONS)]]
    smooth = [*map(_matern, steps)]
    total = sum(smooth, _ACROSS**2 * _matern(np.sqrt(squares)))
    yield from (total, total - sum(steps))
    yield from (total - _ACROSS * own for own in steps if 1 < width <= 3)


def bank_errors(points: Array, values: Array, weights: Array) -> Array:
    """Return the `log_errors` of the first few rows, as (targets, kernels of the bank)."""
    points, values, weights = points[:BANK_ROWS], values[:BANK_ROWS], weights[:BANK_ROWS]
    if len(points) < 2:
        return np.zeros((values.shape[1], 1))
    root, centered = np.sqrt(weights)[:, None], values - values[0]
    each = (_left_out(root * gram * root.T, root, root * centered) for gram in _bank(points))
    return np.column_stack([log_errors(residuals, centered, weights) for residuals in each])


def problem_bank_errors(problem: Problem) -> Array:
    """Return the `bank_errors` of the first output of the problem's largest group of rows."""
    data = problem.data
    rows, span = max(zip(data.groups, row_ranges(data.groups)), key=lambda pair: pair[0].n_items)
    points, first = rows.centers(), slice(span.start, span.stop, rows.n_outputs)
    some = np.random.default_rng(0).permutation(np.lexsort(points.T))[:BANK_ROWS]
    return bank_errors(points[some], problem.values[first][some], data.weights[first][some])


def profiles(errors: Array) -> Array:
    """Return what each kernel of the bank gains over the others, whatever a target's noise."""
    return errors - errors.mean(axis=1, keepdims=True)


def typical_targets(errors: Array, count: int) -> list[int]:
    """Return targets whose mean profile is that of all, by herding (Chen et al., 2010)."""
    offsets = profiles(errors) - profiles(errors).mean(axis=0)
    chosen: list[int] = []
    for _ in range(count):
        misses = np.linalg.norm(offsets + offsets[chosen].sum(axis=0), axis=1)
        misses[chosen] = np.inf
        # Two targets are equally far from their mean, and their order must not settle that.
        tied = np.flatnonzero(misses <= misses.min() + NEGLIGIBLE)
        chosen.append(int(tied[errors[tied].sum(axis=1).argmin()]))
    return chosen
