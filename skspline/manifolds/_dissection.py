"""Computes the entries of a sparse matrix's inverse that lie on the matrix's own pattern.

This is selected inversion by the recurrences of Takahashi, Fagan and Chen (1973), on a multifrontal
factorisation in the order of nested dissection (George, 1973). Unknowns are eliminated up a tree of
separators. Let S be a node's own unknowns, and B the later ones that they are coupled to. The
node's frontal matrix F gives X = F_SS^-1 F_SB. The inverse G then follows down the tree:

    G_SB = -X G_BB,    G_SS = F_SS^-1 - G_SB X'.
"""

from typing import Any, NamedTuple

import numpy as np

from skspline.utils._typing import Array

# A set of this many unknowns is not split, since Python would cost more than the algebra saves.
_LEAF = 96


class _Front(NamedTuple):
    """The structure of the frontal matrix at one node of the separator tree."""

    n_own: int
    later: Array
    """The unknowns that are coupled to this node's own, and are eliminated after them."""
    entries: Array
    """The positions in the matrix's data of the entries that are first assembled at this node."""
    at: tuple[Array, Array]
    """The rows and columns of those entries in the frontal matrix."""
    children: list[tuple[int, Array]]
    """The index of each child, with the positions of its later unknowns in this front."""


class Dissection:
    """A separator tree, which serves all symmetric matrices with one sparsity pattern.

    The matrix must be in sorted CSR form and include its diagonal. The separators come from
    coordinate bisection of `positions`, which holds a point for each unknown.
    """

    def __init__(self, matrix: Any, positions: Array) -> None:
        self._indptr, self._indices, self._positions = matrix.indptr, matrix.indices, positions
        self._fronts: list[_Front] = []
        self._mirror = np.argsort(matrix.indices, kind="stable")
        self._is_done, self._is_right = np.zeros((2, len(positions)), dtype=bool)
        self._scratch = np.zeros(len(positions), dtype=np.intp)
        self._dissect(np.arange(len(positions)))

    def _entries_of(self, rows: Array) -> tuple[Array, Array]:
        """Return, for each entry of these rows, its index in `rows` and its index in the data."""
        starts, counts = self._indptr[rows], self._indptr[rows + 1] - self._indptr[rows]
        row = np.arange(len(rows)).repeat(counts)
        return row, np.arange(len(row)) + (starts - np.cumsum(counts) + counts)[row]

    def _dissect(self, own: Array) -> int:
        """Append the fronts that eliminate these unknowns, and return the index of their root."""
        children = []
        if len(own) > _LEAF:
            points = self._positions[own]
            order = np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")
            left, right = np.array_split(own[order], 2)
            self._is_right[right] = True
            row, entries = self._entries_of(left)
            touches = np.bincount(row, self._is_right[self._indices[entries]], len(left)) > 0
            self._is_right[right] = False
            own = left[touches]
            children = [self._dissect(part) for part in (left[~touches], right) if len(part)]
        row, entries = self._entries_of(own)
        is_open = ~self._is_done[self._indices[entries]]
        row, entries = row[is_open], entries[is_open]
        self._is_done[own] = True
        reached = np.concatenate(
            [self._indices[entries], *(self._fronts[c].later for c in children)]
        )
        later = np.unique(reached[~self._is_done[reached]])
        self._scratch[np.r_[own, later]] = np.arange(len(own) + len(later))
        at = row, self._scratch[self._indices[entries]]
        links = [(child, self._scratch[self._fronts[child].later]) for child in children]
        self._fronts.append(_Front(len(own), later, entries, at, links))
        return len(self._fronts) - 1

    def inverse(self, data: Array) -> Array:
        """Return the entries of the inverse in the layout of `data`, which may be complex."""
        updates, factors = dict[int, Array](), []
        for i, (n, later, entries, at, children) in enumerate(self._fronts):
            front = np.zeros((n + len(later),) * 2, dtype=data.dtype)
            front[at] = data[entries]
            for child, index in children:
                front[index[:, None], index] += updates.pop(child)
            inverse = np.linalg.inv(front[:n, :n])
            factors.append((inverse, solved := inverse @ front[:n, n:]))
            updates[i] = front[n:, n:] - front[:n, n:].T @ solved
        out = np.zeros_like(data)
        for i, (_, _, entries, at, children) in reversed(list(enumerate(self._fronts))):
            (inverse, solved), among_later = factors.pop(), updates.pop(i)
            across = -solved @ among_later
            front = np.block([[inverse - across @ solved.T, across], [across.T, among_later]])
            out[entries] = front[at]
            updates.update({child: front[index[:, None], index] for child, index in children})
            out[self._mirror[entries]] = out[entries]
        return out
