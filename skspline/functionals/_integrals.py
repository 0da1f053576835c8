"""Integrals by a quadrature rule that the user supplies, which is kept as a sparse matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from skspline.functionals._base import Functional
from skspline.functionals._domain import Domain
from skspline.inputs._arrays import as_floats, as_points, column_names
from skspline.summation._rows import Rows
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array


def stacked_rule(weights: Sequence[Array] | Array, average: bool) -> Any:
    """Return the sparse matrix of several rules, each of which has its own run of nodes."""
    ends = np.cumsum([0, *map(len, weights)])
    rule = sparse.csr_matrix((np.concatenate(list(weights)), np.arange(ends[-1]), ends))
    return averaging(rule) if average else rule


def averaging(rule: Any) -> Any:
    """Return the sparse rules scaled so that the weights of each sum to one."""
    measure = np.asarray(rule.sum(axis=1)).ravel()
    if not measure.all():
        raise ValueError(
            f"The weights sum to zero in {name_rows(np.flatnonzero(measure == 0))}, so "
            "there is no average. Use average=False."
        )
    return sparse.csr_matrix(sparse.diags(1 / measure) @ rule)


class Integral(Functional):
    """Weighted sums ``sum_j weights[i, j] f(nodes[j])``: the user's own quadrature.

    Parameters
    ----------
    nodes : array-like of shape (q, n_features) or (n, q, n_features), or list of arrays
        The nodes that all sums share, or the nodes of each sum. In a list, q may vary.
    weights : array-like of shape (q,) or (n, q), sparse matrix, or list of arrays
        The weights. Shared nodes with weights of shape (q,) make a single functional.
    average : bool, default=False
        Divide each sum by the sum of its weights.

    See Also
    --------
    BoxIntegral : Integrals over boxes, by a rule that is refined automatically.
    PolygonIntegral : Integrals over polygons.

    Examples
    --------
    This is Simpson's rule for the interval from 0 to 2.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Integral
    >>> spline = DuchonSpline(smoothing=0).fit([[0], [1], [2]], [0, 1, 4])
    >>> spline.apply(Integral([[0], [1], [2]], [1 / 3, 4 / 3, 1 / 3])).round(3)
    array([2.667])
    """

    def __init__(self, nodes: Any, weights: Any, *, average: bool = False) -> None:
        if isinstance(nodes, list | tuple | np.ndarray) and len(nodes) and np.ndim(nodes[0]) == 2:
            each = [as_points(part, "nodes") for part in nodes]
            shared = len(weights) and np.ndim(weights[0]) == 0
            parts = [
                as_floats(w, "weights") for w in ([weights] * len(each) if shared else weights)
            ]
            if [w.shape for w in parts] != [(len(part),) for part in each]:
                raise ValueError("weights must hold one number for each node of each rule.")
            self.nodes, self.weights = np.vstack(each), stacked_rule(parts, False)
        else:
            self.nodes, self._names = as_points(nodes, "nodes"), column_names(nodes)
            if not sparse.issparse(weights):
                weights = np.atleast_2d(as_floats(weights, "weights"))
            self.weights = sparse.csr_matrix(weights, dtype=float, copy=True)
            as_floats(self.weights.data, "weights")
            if self.weights.shape[1] != len(self.nodes):
                raise ValueError(
                    f"weights has {self.weights.shape[1]} columns for {len(self.nodes)} nodes."
                )
        empty = np.flatnonzero(np.asarray(abs(self.weights).sum(axis=1)).ravel() == 0)
        if len(empty):
            raise ValueError(f"weights is all zero in {name_rows(empty)}. Drop those rules.")
        if average:
            self.weights = averaging(self.weights)

    def __len__(self) -> int:
        return self.weights.shape[0]

    def _extent(self) -> Array:
        return self.nodes

    def _lower(self, domain: Domain) -> Rows:
        domain.check_names(self._names)
        return replace(domain.values(self.nodes), quadrature=self.weights)
