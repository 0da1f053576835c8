"""Draws from the posterior of a large fit by Matheron's rule, at the cost of a solve each.

A draw of the prior, less the fit to the data that it would have given, is a draw of the error. The
prior is drawn from Vecchia's approximation: the sites are visited from coarse to fine, and each is
conditioned on a few earlier ones.
"""

import numpy as np

from skspline.compiler._jit import compiled
from skspline.solvers.fast._hierarchy import Hierarchy
from skspline.solvers.fast._iteration import COLUMNS_AT_ONCE, Iteration
from skspline.solvers.fast._layout import Layout
from skspline.solvers.fast._preconditioner import earlier_neighbors
from skspline.spaces._expansion import Expansion
from skspline.summation._local import ABSENT
from skspline.summation._rows import Rows
from skspline.utils._threads import serial_blas, slices
from skspline.utils._typing import Array

# A draw may err by this share of a typical standard deviation.
_ACCURACY = 1e-2


@compiled
def _substitute(order: Array, members: Array, columns: Array, x: Array) -> None:
    """Turn innovations into values in place, by forward substitution with the sparse factor."""
    width, last = columns.shape[1], members.shape[1] - 1
    for item in order:
        for output in range(width):
            weights, own = columns[item, output], x[item, output]
            for at in range(last * width + output):
                member = members[item, at // width]
                for j in range(own.shape[0] if member >= 0 else 0):
                    own[j] -= weights[at] * x[member, at % width, j]
            for j in range(own.shape[0]):
                own[j] /= weights[last * width + output]


class _PriorSampler:
    """A sampler of the prior at the rows of the data, followed by the given rows."""

    def __init__(self, iteration: Iteration, rows: Rows) -> None:
        space, groups = iteration.problem.space, iteration.problem.data.groups
        self._order: Array | slice = slice(None)
        if iteration.is_plain:
            both = space.domain.values_near(np.vstack([iteration.rows.points, rows.points]))
            self._layout, self._order = Layout.sorted(both)
            noise = np.zeros(both.size)
        else:
            self._layout = Layout.of([*groups, rows])
            noise = np.where(self._layout.gather.getnnz(axis=0) > 0, 0.0, ABSENT)
        h = Hierarchy(space, self._layout, iteration.spatial, noise)
        self._members = earlier_neighbors(h, iteration.n_neighbors)
        self._columns = h.innovation_weights(h.anchors, self._members)
        self._by_rank, self._cell_of = np.argsort(h.ranks), h.cell_of
        self._is_present = h.cell_noise.reshape(len(h.ranks), -1, 1) < ABSENT / h.rows.size

    def __call__(self, count: int, rng: np.random.RandomState) -> Array:
        x = self._is_present * rng.standard_normal((*self._columns.shape[:2], count))
        _substitute(self._by_rank, self._members, self._columns, x)
        values = self._layout.of_rows(x[self._cell_of].reshape(-1, count))
        out = np.empty_like(values)
        out[self._order] = values
        return out


def draw_errors(
    iteration: Iteration,
    smoothing: float,
    rows: Rows,
    count: int,
    typical: float,
    rng: np.random.RandomState,
) -> Array:
    """Return draws of the error at some rows, whose standard deviation is about `typical`."""
    problem, prior, out = (
        iteration.problem,
        _PriorSampler(iteration, rows),
        np.empty((rows.size, count)),
    )
    noise, goal = smoothing / problem.data.weights[:, None], _ACCURACY * typical
    for part in slices(count, COLUMNS_AT_ONCE):
        at_data, out[:, part] = np.vsplit(prior(part.stop - part.start, rng), [problem.data.size])
        offset, values = problem.split(
            at_data + np.sqrt(noise) * rng.standard_normal(at_data.shape)
        )
        with serial_blas:
            coef, kernel_part, _ = iteration.solve(
                values, smoothing, np.full(values.shape[1], goal)
            )
        trend = offset + problem.split(values - kernel_part - noise * coef).trend
        fit = Expansion(problem.space, problem.data.groups, coef, problem.determined @ trend)
        out[:, part] -= fit.joined()(rows, goal)
    return out
