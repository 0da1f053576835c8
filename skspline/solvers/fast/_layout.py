"""This module arranges any rows at points as one batch, for trees, sums and local solves.

Each site becomes an item that has the outputs of all groups, scaled to size one. An output that was
not observed at a site is marked as absent by a huge noise.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skspline.geometry._tree import Cube
from skspline.spaces._space import NativeSpace
from skspline.summation._local import ABSENT
from skspline.summation._rows import Rows, Term
from skspline.utils._typing import Array


def are_plain(space: NativeSpace, groups: list[Rows]) -> bool:
    """Return whether the groups are a single set of values at points."""
    return len(groups) == 1 and space.domain.are_values(groups[0])


def at_centers(rows: Rows) -> Rows:
    """Replace integrals by the same multiples of the values at their centres."""
    if rows.quadrature is None:
        return rows
    terms = zip(rows.terms, (rows.quadrature @ rows.factors().T).T)
    return Rows(rows.centers(), tuple(t._replace(factor=f) for t, f in terms), rows.n_outputs)


def _items(groups: list[Rows]) -> tuple[Array, list[Array]]:
    """Return the points of the items, and the item of each point of each group.

    Points that repeat within one group stay separate items.
    """
    points = np.vstack([rows.points for rows in groups])
    site = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    keys = []
    for own in np.split(site, np.cumsum([len(rows.points) for rows in groups])[:-1]):
        order, repeat = np.argsort(own, kind="stable"), np.empty_like(own)
        repeat[order] = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        keys.append(own + len(points) * repeat)
    _, first, item = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    return points[first], np.split(item, np.cumsum([*map(len, keys)])[:-1])


def _scaled_terms(rows: Rows, items: Array, count: int, first: int) -> tuple[list[Term], Array]:
    """Return a group's terms in the batch, and the size by which each of its rows was divided."""
    sizes, terms = rows.magnitudes().reshape(-1, rows.n_outputs), []
    varies = {term.output for term in rows.terms if term.factor is not None}
    for term, factor in zip(rows.terms, rows.factors()):
        size = sizes[:, term.output]
        if term.output in varies:
            terms.append(
                Term(first + term.output, term.operator, np.bincount(items, factor / size, count))
            )
        else:
            operator = tuple((c, axes, weight / size[0]) for c, axes, weight in term.operator)
            terms.append(Term(first + term.output, operator))
    return terms, sizes.ravel()


class Layout(NamedTuple):
    """A batch of rows in the order of a tree, with the map back to the original rows."""

    rows: Rows
    """The batch, sorted along the Z curve of `cube`."""
    cube: Cube
    codes: Array
    gather: Any
    """The sparse matrix that maps the batch to the original rows, or None if they are the same."""

    @classmethod
    def sorted(cls, rows: Rows) -> tuple["Layout", Array]:
        """Return the layout of a single group, and the order into which its rows were put."""
        cube = Cube.around(rows.points)
        items, codes = cube.sort(rows.points)
        return cls(rows.take(items), cube, codes, None), rows.rows_of(items)

    @classmethod
    def of(cls, groups: list[Rows]) -> "Layout":
        """Return the layout of any groups. Integrals are represented by their nodes."""
        (points, items), width = _items(groups), sum(rows.n_outputs for rows in groups)
        terms: list[Term] = []
        blocks, first = [], 0
        for rows, own in zip(groups, items):
            scaled, sizes = _scaled_terms(rows.nodes(), own, len(points), first)
            columns = (width * own[:, None] + first + np.arange(rows.n_outputs)).ravel()
            entries = sizes, columns, np.arange(len(sizes) + 1)
            blocks.append(sparse.csr_matrix(entries, (len(sizes), width * len(points))))
            if rows.quadrature is not None:
                blocks[-1] = (
                    sparse.kron(rows.quadrature, sparse.identity(rows.n_outputs)) @ blocks[-1]
                )
            terms, first = terms + scaled, first + rows.n_outputs
        layout, order = cls.sorted(Rows(points, tuple(terms), width))
        return layout._replace(gather=sparse.vstack(blocks, format="csr")[:, order])

    def of_rows(self, values: Array) -> Array:
        """Map values of the batch to values of the original rows."""
        return values if self.gather is None else self.gather @ values

    def of_batch(self, coef: Array) -> Array:
        """Map coefficients of the original rows to coefficients of the batch."""
        return coef if self.gather is None else self.gather.T @ coef

    def inverted(self) -> "Layout":
        """Return the layout that maps values as this one maps coefficients, for rows at points."""
        return self if self.gather is None else self._replace(gather=self.gather.power(-1))

    def noise(self, of_rows: Array) -> Array:
        """Map noise variances of the original rows to those of the batch."""
        if self.gather is None:
            return of_rows
        noise = np.full(self.rows.size, ABSENT)
        noise[self.gather.indices] = of_rows / self.gather.data**2
        return noise
