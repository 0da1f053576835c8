"""The entries of a sparse matrix's inverse on its own pattern, by nested dissection.

Unknowns are eliminated up a tree of separators. At each node, with S its own unknowns and B the
later ones that they reach, the front F gives X = F_SS^-1 F_SB. Then, down the tree (Takahashi),

    G_SB = -X G_BB,    G_SS = F_SS^-1 - G_SB X'.
"""

from typing import Any, NamedTuple

import numpy as np

from skspline.utils._typing import Array

_LEAF = 96  # unknowns; for fewer, Python costs more than the dense algebra saves


class _Front(NamedTuple):
    n_own: int
    later: Array
    entries: Array
    """The positions, in the matrix's data, of its own rows' entries that no child has."""
    at: tuple[Array, Array]
    """Where those lie in the front."""
    children: list[tuple[int, Array]]
    """Each with the positions of its later unknowns in this front."""


class Dissection:
    """For symmetric matrices of one pattern, in sorted CSR form and with the diagonal."""

    def __init__(self, matrix: Any, positions: Array) -> None:
        self._indptr, self._indices, self._positions = matrix.indptr, matrix.indices, positions
        self._fronts: list[_Front] = []
        self._mirror = np.argsort(matrix.indices, kind="stable")
        self._is_done, self._is_right = np.zeros((2, len(positions)), dtype=bool)
        self._scratch = np.zeros(len(positions), dtype=np.intp)
        self._dissect(np.arange(len(positions)))

    def _entries_of(self, rows: Array) -> tuple[Array, Array]:
        """The position among `rows`, and in the data, of each of their entries."""
        starts, counts = self._indptr[rows], self._indptr[rows + 1] - self._indptr[rows]
        row = np.arange(len(rows)).repeat(counts)
        return row, np.arange(len(row)) + (starts - np.cumsum(counts) + counts)[row]

    def _dissect(self, own: Array) -> int:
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
        """In the layout of `data`, which may be complex."""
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
