"""The kernel of a random effect, which is one between rows of the same level and otherwise zero."""

import numpy as np
from scipy import sparse

from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


def distinct_points(points: Array) -> tuple[Array, Array]:
    """Return one position of each distinct point, and the number of each point among those."""
    order = np.lexsort(points.T)
    is_new = np.r_[True, (points[order[1:]] != points[order[:-1]]).any(axis=1)]
    which = np.empty(len(points), dtype=np.intp)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which


def indicators(rows: Rows, which: Array, count: int) -> sparse.csr_matrix:
    """Apply rows to the indicator functions of `count` sets, of which `which` has each node's."""
    entries = rows.nodes().on_one()[:, 0]
    columns, starts = which.repeat(rows.n_outputs), np.arange(len(entries) + 1)
    at_nodes = sparse.csr_matrix((entries, columns, starts), (len(entries), count))
    if rows.quadrature is None:
        return at_nodes
    return sparse.kron(rows.quadrature, sparse.identity(rows.n_outputs), format="csr") @ at_nodes


def designs(*groups: Rows) -> list[sparse.csr_matrix]:
    """Apply each group of rows to the indicators of all the levels that any of them has."""
    first, which = distinct_points(np.vstack([rows.points for rows in groups]))
    parts = np.split(which, np.cumsum([len(rows.points) for rows in groups]))
    return [indicators(rows, own, len(first)) for rows, own in zip(groups, parts)]


class LevelKernel(PairKernel):
    """A point is a level. The functions have no slope."""

    is_diagonal = True

    def pointwise(self, a: Rows, b: Rows) -> Array:
        left, right = designs(a, b)
        return np.asarray((left @ right.T).toarray())

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        left, right = designs(a, b)
        return left @ (right.T @ coef)

    def diagonal(self, a: Rows) -> Array:
        (design,) = designs(a)
        return np.asarray(design.multiply(design).sum(axis=1)).ravel()
