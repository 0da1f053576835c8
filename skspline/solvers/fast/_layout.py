"""Any rows at points as one batch, which is what trees, sums and local solves work on.

Each site is an item with the outputs of all groups, scaled to size one, of which it may lack some.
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
    return len(groups) == 1 and space.domain.are_values(groups[0])


def at_centers(rows: Rows) -> Rows:
    """Integrals as the same multiples of values at their centres."""
    if rows.quadrature is None:
        return rows
    terms = zip(rows.terms, (rows.quadrature @ rows.factors().T).T)
    return Rows(rows.centers(), tuple(t._replace(factor=f) for t, f in terms), rows.n_outputs)


def _items(groups: list[Rows]) -> tuple[Array, list[Array]]:
    """The points, and the item of each group's points. Within a group, repeats stay apart."""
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
    """With the size that each of its rows was divided by."""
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
    rows: Rows
    """Sorted along the Z curve of `cube`."""
    cube: Cube
    codes: Array
    gather: Any
    """The sparse matrix that makes the original rows of these; None if they are the same."""

    @classmethod
    def sorted(cls, rows: Rows) -> tuple["Layout", Array]:
        """Of one group, and the order that its rows were put in."""
        cube = Cube.around(rows.points)
        items, codes = cube.sort(rows.points)
        return cls(rows.take(items), cube, codes, None), rows.rows_of(items)

    @classmethod
    def of(cls, groups: list[Rows]) -> "Layout":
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
        """From values of the batch."""
        return values if self.gather is None else self.gather @ values

    def of_batch(self, coef: Array) -> Array:
        """From coefficients of the original rows."""
        return coef if self.gather is None else self.gather.T @ coef

    def inverted(self) -> "Layout":
        """For rows at points: the layout that does for values what this does for coefficients."""
        return self if self.gather is None else self._replace(gather=self.gather.power(-1))

    def noise(self, of_rows: Array) -> Array:
        if self.gather is None:
            return of_rows
        noise = np.full(self.rows.size, ABSENT)
        noise[self.gather.indices] = of_rows / self.gather.data**2
        return noise
